"""Choose the tolerance, and trace balance against effective sample size. Neither looks at an outcome."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from casemix.methods.core import Cohort, Target
from casemix.methods.core.fit import SOLVED
from casemix.methods.standardize.estimation_options import Options
from casemix.methods.standardize.estimators import ESTIMATORS

TOLERANCES = (0.0001, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1)
PENALTIES = (1e-5, 1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 1.0)


def tune_tolerance(cohort: Cohort, target: Target, options: Options) -> pd.DataFrame:
    """Algorithm 1 of Wang and Zubizarreta (2020): the weights that stay best balanced under resampling.

    A row for each candidate, one of them `chosen`. A provider with no weights counts as unweighted.
    """
    rows = []
    for tolerance in TOLERANCES:
        candidate = options.model_copy(update={"tolerance": tolerance})
        weights = options.estimator.weigh(cohort, target, candidate, lambda done: None)
        w = np.where(np.isnan(weights.values), cohort.equal_weights, weights.values)
        imbalance = np.sqrt((resampled_squares(cohort, target, w) * weights.balanced).sum(axis=1)).mean()
        rows.append((tolerance, imbalance, (1 / cohort.sums(w**2)).mean(), (weights.status == SOLVED).sum()))
    table = pd.DataFrame(rows, columns=["tolerance", "imbalance", "ess", "solved"])
    return table.assign(chosen=table.index == table["imbalance"].round(10).idxmin())


def resampled_squares(cohort: Cohort, target: Target, w: np.ndarray) -> np.ndarray:
    """(providers, columns) the mean squared imbalance over bootstrap samples that keep their weights.

    The paper draws the samples. This is their limit, which needs no seed: a resampled weighted mean is a
    ratio, expanded here to second order in its denominator.
    """
    means = cohort.weighted_case_mix(w)
    pulls, uneven = w[:, None] * (cohort.x - cohort.spread(means)), w - cohort.equal_weights
    gaps, bias = means - target.means, -cohort.sums(w[:, None] * pulls)
    inflation = 1 - 2 * uneven + 3 * cohort.spread(cohort.sums(uneven**2))
    return (gaps + bias) ** 2 + 5 * bias**2 + cohort.sums(inflation[:, None] * pulls**2)


def penalty_curve(
    cohort: Cohort, target: Target, options: Options, penalties: Sequence[float]
) -> pd.DataFrame:
    """For `penalized` weights: providers' mean imbalance, the share of it removed, and their mean ESS."""

    def distances(w: np.ndarray) -> np.ndarray:
        gaps = cohort.weighted_case_mix(w) - target.means
        return np.sqrt((gaps**2).sum(axis=1) / max(1, gaps.shape[1]))

    before, rows = distances(cohort.equal_weights).mean(), []
    for penalty in sorted(set(penalties)):
        candidate = options.model_copy(update={"penalty": penalty})
        w = ESTIMATORS["penalized"].weigh(cohort, target, candidate, lambda done: None).values
        after, ess = np.nanmean(distances(w)), 1 / cohort.sums(w**2)
        removed = 1 - after / before if before > 1e-12 else np.nan
        rows.append((penalty, after, removed, np.nanmean(ess), np.nanmean(ess / cohort.sizes)))
    return pd.DataFrame(rows, columns=["penalty", "imbalance", "imbalance_removed", "ess", "ess_share"])
