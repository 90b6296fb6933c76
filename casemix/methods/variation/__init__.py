"""Whether providers really differ, and what goes with it (Godoy Garraza et al. 2025, the Kenya paper)."""
