"""The types that every topic shares: patients grouped by provider, outcomes, targets and fits."""
