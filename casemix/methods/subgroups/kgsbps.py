"""kG-SBPS: G-SBPS on kernel features, tuned by Algorithm 1 of Li, Kuo and Li (2023)."""

from dataclasses import replace

import numpy as np
import pandas as pd

from casemix.methods.core.fit import NEGLIGIBLE
from casemix.methods.subgroups import kernel
from casemix.methods.subgroups.arm_differences import differences
from casemix.methods.subgroups.design import independent
from casemix.methods.subgroups.problem import Fitted, Model, Part, Problem, parts
from casemix.methods.subgroups.propensity_fit import minimize
from casemix.methods.subgroups.sample import Sample

# Some features are nearly zero in one arm of a subgroup, so that their equations have no solution. The paper
# takes whatever its optimiser reaches. This ridge gives every bandwidth one well-defined answer; it does not
# grow with patients, so the imbalance that it leaves falls as one over their number.
RIDGE = 0.001


def kgsbps(sample: Sample, bandwidth: float | None = None) -> Fitted:
    """The bandwidth with the least mean difference in subgroups, among those with none above 0.1 overall."""
    pieces = [_without_implied(sample, part) for part in parts(sample)]
    subgroups = sample.subgroups if len(sample.subgroups) else [sample.overall]
    rows, best, least, chosen = [], None, np.inf, None
    nearest_in = np.full(len(subgroups), np.inf)
    for k, candidate in enumerate(kernel.bandwidths(sample.x) if bandwidth is None else [bandwidth]):
        features, share = kernel.features(sample.x, candidate)
        fitted = Fitted([_fit(sample, part, features) for part in pieces])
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
        best = Fitted([], failure=failure, hardest=hardest)
    return replace(best, bandwidths=table)


def _without_implied(sample: Sample, part: Part) -> Part:
    members = sample.members[np.ix_(part.rows, part.groups)].astype(float)
    return Part(part.rows, part.groups[independent(members.T @ members, np.arange(len(part.groups)))])


def _fit(sample: Sample, part: Part, features: np.ndarray) -> Model:
    problem = Problem.of(sample, part, features[part.rows])
    penalty = RIDGE * (problem.design.terms % problem.design.width > 0)
    return Model(problem.rows, minimize(problem.design, problem.loss, problem.counted, penalty))
