"""Whether providers really differ, and what goes with it (Godoy Garraza et al. 2025, the Kenya paper)."""

from casemix.methods.variation.notebook import heterogeneity, meta_regression

__all__ = ["heterogeneity", "meta_regression"]
