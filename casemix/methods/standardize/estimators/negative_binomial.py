"""Negative binomial regression with a level for each provider, as R's `MASS::glm.nb` fits it."""

from functools import partial

from casemix.methods.standardize.estimators import poisson

weigh = poisson.weigh
fit = partial(poisson.fit_levels, overdispersed=True)
