"""Find patients with no counterpart in the other arm, and columns in which the arms do not overlap."""

import numpy as np
from scipy.optimize import linprog

from casemix.methods.subgroups.design import cells_of
from casemix.methods.subgroups.propensity_fit import Loss
from casemix.methods.subgroups.sample import Sample


def comparable(sample: Sample) -> np.ndarray:
    """The patients who can carry weight while both arms weigh the same in every group.

    The others are in a combination of subgroups that fixes their treatment: a subgroup with one arm beside
    others that cover everyone else, say. It is a linear program with two variables for each cell and arm.
    """
    groups = [*sample.subgroups, sample.overall]
    kind, patterns = cells_of(np.column_stack([sample.members[:, groups], sample.treated]))
    if len(patterns) == 2 * len(cells_of(patterns[:, :-1])[1]):
        return np.ones(len(kind), bool)
    loss, sizes = Loss.of(patterns[:, -1], sample.estimand), np.bincount(kind)
    signed, kept = patterns[:, :-1].T * loss.sign, np.ones(len(patterns), bool)
    while True:
        floors = sizes * loss.floor * kept
        ceilings = np.concatenate([floors, np.where(loss.varies * kept, np.inf, 0)])
        carried = linprog(
            np.repeat([-1.0, 0.0], len(kept)),
            A_eq=np.hstack([signed, signed]),
            b_eq=np.zeros(len(groups)),
            bounds=np.column_stack([np.zeros(len(ceilings)), ceilings]),
        ).x[: len(kept)]
        short = carried < floors - 1e-6
        if not short.any():
            return kept[kind]
        kept &= ~short


def one_sided(x: np.ndarray, treated: np.ndarray, estimand: str) -> np.ndarray:
    """The columns that could not be balanced among these patients even if nothing else had to be.

    ATE weights are at least 1, so each arm must reach past the other's nearest value. ATT weights may
    approach 0, so it is enough that the treated mean lies within the controls' range.
    """
    cases, controls = x[treated], x[~treated]
    low, high = controls.min(axis=0), controls.max(axis=0)
    if estimand == "att":
        mean = cases.mean(axis=0)
        return (mean < low - 1e-9) | (mean > high + 1e-9)
    least, most = cases.min(axis=0), cases.max(axis=0)
    return ((least >= high) & (most > low)) | ((most <= low) & (least < high))
