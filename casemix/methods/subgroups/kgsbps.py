"""kG-SBPS: G-SBPS on kernel principal components, tuned by Algorithm 1 of Li, Kuo and Li (2023)."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist

from casemix.methods.core.fit import NEGLIGIBLE
from casemix.methods.subgroups.propensity import (
    BalanceProblem,
    FittedPart,
    FittedWeights,
    PropensityModel,
    independent,
    minimize,
    parts,
)
from casemix.methods.subgroups.sample import ArmPatients, differences

# Li, Kuo and Li (2023), section 2.3, keep the components that hold this share of the kernel's trace.
SHARE = 0.99
# With many covariates that share takes thousands of components, more than any subgroup could balance.
MAX_FEATURES = 150
# The factor stops at this rank, or when it leaves only this share of the trace.
MAX_RANK, LEFT_OVER = 320, 1e-3
PIVOTS_AT_ONCE = 32
CANDIDATES = 20
PAIRED = 1000


def bandwidths(x: np.ndarray) -> np.ndarray:
    """Candidates evenly spaced in logarithm between the 0.1 and 0.9 quantiles of squared distance.

    The paper says "distances", but its kernel divides a squared distance by the bandwidth.
    """
    squares = pdist(x[np.linspace(0, len(x) - 1, min(len(x), PAIRED)).astype(int)], "sqeuclidean")
    # Many pairs are identical when all covariates are categories, and a bandwidth cannot be 0.
    squares = squares[squares > 1e-12]
    if not len(squares):
        return np.ones(1)
    low, high = np.quantile(squares, [0.1, 0.9])
    return np.geomspace(low, high, CANDIDATES if high > low * (1 + 1e-9) else 1)


def kernel_features(x: np.ndarray, bandwidth: float) -> tuple[np.ndarray, float]:
    """(patients, features) leading components of exp(−‖a − b‖²/bandwidth), and their share of its trace."""
    factor = _factor(x, bandwidth)
    values, vectors = np.linalg.eigh(factor @ factor.T)
    shares = np.cumsum(values[::-1]) / len(x)
    kept = min(int(np.searchsorted(shares, SHARE)) + 1, len(shares), MAX_FEATURES)
    return factor.T @ np.ascontiguousarray(vectors[:, : -kept - 1 : -1]), float(shares[kept - 1])


def _factor(x: np.ndarray, bandwidth: float) -> np.ndarray:
    """(rank, patients) F with F.T @ F near the kernel: Cholesky's factor, pivoting a block at a time.

    Pivots are spread evenly over what is left of the diagonal, so that they go where many patients are
    still poorly represented. Taking the largest entries would spend the rank on outliers.
    """
    norms = np.einsum("ij,ij->i", x, x)[:, None] / bandwidth
    ones = np.ones_like(norms)
    # One product of these gives minus the squared distances over the bandwidth.
    near, far = np.hstack([2 * x / bandwidth, -norms, -ones]), np.hstack([x, ones, norms])
    factor, left, rank = np.empty((MAX_RANK, len(x))), np.ones(len(x)), 0
    while rank + PIVOTS_AT_ONCE <= MAX_RANK and left.mean() > LEFT_OVER:
        running = np.cumsum(left)
        # An irrational offset keeps each mark off the boundary between two patients.
        marks = (np.arange(PIVOTS_AT_ONCE) + 0.5**0.5) / PIVOTS_AT_ONCE * running[-1]
        pivots = np.unique(np.searchsorted(running, marks))
        rows = np.exp(near[pivots] @ far.T) - factor[:rank, pivots].T @ factor[:rank]
        values, vectors = np.linalg.eigh(rows[:, pivots])
        new = values > 1e-8 * values[-1]
        added = factor[rank : rank + new.sum()]
        np.matmul((vectors[:, new] / np.sqrt(values[new])).T, rows, out=added)
        left = np.maximum(left - np.einsum("ij,ij->j", added, added), 0)
        rank += len(added)
    return factor[:rank]


# Some features are nearly zero in one arm of a subgroup, so that their equations have no solution. The paper
# takes whatever its optimiser reaches. This ridge gives every bandwidth one well-defined answer; it does not
# grow with patients, so the imbalance that it leaves falls as one over their number.
RIDGE = 0.001


def kgsbps(sample: ArmPatients, bandwidth: float | None = None) -> FittedWeights:
    """The bandwidth with the least mean difference in subgroups, among those with none above 0.1 overall."""
    pieces = [_without_implied(sample, part) for part in parts(sample)]
    subgroups = sample.subgroups if len(sample.subgroups) else [sample.overall]
    rows, best, least, chosen = [], None, np.inf, None
    nearest_in = np.full(len(subgroups), np.inf)
    for k, candidate in enumerate(bandwidths(sample.x) if bandwidth is None else [bandwidth]):
        features, share = kernel_features(sample.x, candidate)
        fitted = FittedWeights([_fit(sample, part, features) for part in pieces])
        gaps = np.abs(differences(sample, fitted.weights(len(features))))
        overall = gaps[sample.overall].max(initial=0.0)
        within = gaps[subgroups].sum() / max(gaps[subgroups].size, 1)
        nearest_in = np.fmin(nearest_in, gaps[subgroups].max(axis=1, initial=0.0))
        rows.append((candidate, features.shape[1], share, overall, within))
        # A bootstrap replicate is given its bandwidth, and dropping the worst replicates would hide variance.
        if (overall <= NEGLIGIBLE or bandwidth is not None) and within < least:
            best, least, chosen = fitted, within, k
    table = pd.DataFrame(rows, columns=["bandwidth", "features", "trace_share", "overall", "in_subgroups"])
    table["chosen"] = table.index == chosen
    if best is None:
        nearest = table["overall"].min()
        failure = f"no bandwidth brings every column within {NEGLIGIBLE} overall" + (
            f"; the best leaves {nearest:.2f}" if np.isfinite(nearest) else ", as no fit converged"
        )
        hardest = int(subgroups[int(nearest_in.argmax())]) if len(subgroups) > 1 else None
        best = FittedWeights([], failure=failure, hardest=hardest)
    return replace(best, bandwidths=table)


def _without_implied(sample: ArmPatients, part: FittedPart) -> FittedPart:
    members = sample.members[np.ix_(part.rows, part.groups)].astype(float)
    return FittedPart(part.rows, part.groups[independent(members.T @ members, np.arange(len(part.groups)))])


def _fit(sample: ArmPatients, part: FittedPart, features: np.ndarray) -> PropensityModel:
    problem = BalanceProblem.of(sample, part, features[part.rows])
    penalty = RIDGE * (problem.design.terms % problem.design.width > 0)
    return PropensityModel(problem.rows, minimize(problem.design, problem.loss, problem.counted, penalty))
