"""Small providers pooled into clusters of like ones (Godoy Garraza et al., 2025, Appendix I)."""

from casemix.methods.clustering.clusters import cluster_providers

__all__ = ["cluster_providers"]
