"""The most work that a study or a call may ask for. Each is far above real use, and stops a typing slip."""

MOST_REPLICATES = 100_000
# Each of these is a whole analysis: a simulated data set, or a refit of the decomposition.
MOST_REFITS = 10_000
MOST_OUTCOMES = 200
MOST_TARGETS = 500
MOST_LEVELS = 5
MOST_PENALTIES = 50
MOST_PROVIDERS_IN_DEMO = 60_000
# The inverse-probability methods give each patient a chance of going to each provider.
MOST_PROPENSITIES = 1_000_000_000
