"""The test that all providers are equal, from the sum of their own tests' squared deviates."""

import numpy as np
from scipy.special import chdtrc

from casemix.methods.compare.provider_tests import Tests


def equality_test(tests: Tests) -> tuple[float, float, float, int]:
    """A chi-squared statistic, Satterthwaite's degrees of freedom, the p-value and the providers tested."""
    kept, covariance = np.isfinite(tests.deviates) & tests.counted, tests.covariance
    if kept.sum() < 2 or (tests.unexplained[kept] != "").any():
        return np.nan, np.nan, np.nan, int(kept.sum())
    # A large provider is much of the average, so its deviate largely repeats the others'.
    weights = 1 - covariance.own[kept] / covariance.own[kept].sum()
    scale = np.sqrt(weights / covariance.variances[kept])
    own = covariance.own[kept] * scale**2
    left, right = covariance.left[kept] * scale[:, None], covariance.right[kept] * scale[:, None]
    small = right.T @ left
    squares = own @ own + 2 * own @ (left * right).sum(axis=1) + (small * small.T).sum()
    freedom = weights.sum() ** 2 / squares
    statistic = weights @ tests.deviates[kept] ** 2 * freedom / weights.sum()
    return float(statistic), float(freedom), float(chdtrc(freedom, statistic)), int(kept.sum())
