"""The variance of a continuous outcome, which may differ between patients and between providers.

Were it taken as constant, noisy patients would pass for differences in slopes, and a target made of them
would get too narrow an interval.
"""

import numpy as np

from casemix.methods.core import Groups
from casemix.methods.model.basis import TIED
from casemix.methods.model.equations import Solution
from casemix.methods.numerics.design import with_intercept

# With fewer degrees of freedom than this, there is no noise to measure.
MIN_FREEDOM = 1.0
# Of the response's variance: less noise than this is rounding.
NO_NOISE = 1e-10
# The z at which a column is believed to change the variance, and the most columns that may.
EVIDENT = 3.5
MOST_COLUMNS = 5
# No patient counts as less noisy than this share of the mean, so that a few cannot carry a provider.
QUIETEST = 0.1


def precisions(solution: Solution, design: np.ndarray, simple: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each patient's inverse variance, and each provider's degrees of freedom: NaN if no noise is left.

    `simple` marks the columns on which the noise may depend.
    """
    weights, groups = solution.equations.weights, solution.equations.groups
    # Each squared residual is expected to be the variance times `left`.
    squares, left = solution.residuals() ** 2 / weights, np.maximum(1 - solution.leverages(), 0)
    total, unknown = left.sum() - solution.freedom, np.full(len(groups), np.nan)
    if total < MIN_FREEDOM:
        return weights, unknown
    if squares.sum() < NO_NOISE * total:
        return np.full(len(left), 1 / NO_NOISE), unknown
    left *= total / left.sum()
    variances = patient_variances(squares, left, design[:, simple], design @ solution.common)
    factors, freedom = _by_provider(squares / variances, left, groups)
    return 1 / (variances * groups.spread(np.maximum(factors, QUIETEST**2))), freedom


def patient_variances(
    squares: np.ndarray, left: np.ndarray, columns: np.ndarray, score: np.ndarray
) -> np.ndarray:
    """(patients,) from squared residuals, each expected to be `left` times the variance.

    It is constant unless the `columns`, or the order of the `score`, clearly change it.
    """
    rank = _ranks(score)
    candidates = np.column_stack([np.clip(columns, -3, 3), rank, rank**2, rank * rank**2])
    variances = _by_patient(squares, left, candidates - candidates.mean(axis=0))
    return np.maximum(variances, QUIETEST * variances.mean())


def _ranks(values: np.ndarray) -> np.ndarray:
    """From -1 to 1. Values that differ only by rounding share one."""
    order, ranks = np.argsort(values), np.empty(len(values))
    ordered = values[order]
    ranks[order] = sum(np.searchsorted(ordered, ordered + side) for side in (-TIED, TIED)) / len(order) - 1
    return ranks


def _by_patient(squares: np.ndarray, left: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """A gamma regression with a log link, on columns chosen one at a time."""
    variances = np.full(len(squares), squares.sum() / left.sum())
    chosen: list[int] = []
    squared = candidates**2
    for _ in range(MOST_COLUMNS):
        excess = squares / variances - left
        spread = np.maximum(excess**2 @ squared, np.mean(excess**2) * squared.sum(axis=0))
        z = np.abs(excess @ candidates) / np.sqrt(spread + 1e-9)
        z[chosen] = 0
        if z.max() < EVIDENT:
            break
        chosen.append(int(z.argmax()))
        design = with_intercept(candidates[:, chosen])
        inverse = np.linalg.pinv(design.T @ design, 1e-9, hermitian=True)
        for _ in range(6):
            step = design @ (inverse @ ((squares / variances - left) @ design))
            variances *= np.exp(step / max(1, np.abs(step).max()))
            variances *= (squares / variances).sum() / left.sum()
    return variances


def _by_provider(squares: np.ndarray, left: np.ndarray, groups: Groups) -> tuple[np.ndarray, np.ndarray]:
    """Providers' own variances, shrunk towards 1 by a one-way analysis of the squared residuals.

    Long tails make those variances noisy, which the analysis sees, and so it pools them more.
    """
    freedom = np.maximum(groups.sums(left), 1e-9)
    own, total, providers = groups.sums(squares) / freedom, freedom.sum(), len(freedom)
    between = 0.0
    if providers > 1 and total > 2 * providers:
        within = max(((squares - left * groups.spread(own)) ** 2).sum() / (left @ left), 2.0)
        excess = freedom @ (own - 1) ** 2 - (providers - 1) * within
        between = max(excess, 0) / max(total - freedom @ freedom / total, 1e-9) / within
    share = freedom * between / (1 + freedom * between)
    return 1 + share * (own - 1), 1 / (share / freedom + (1 - share) / total)
