"""Small providers pooled into clusters of like ones."""
