"""Small providers pooled into clusters of like ones (Godoy Garraza et al., 2025, Appendix I)."""
