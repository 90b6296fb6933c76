"""The inputs to one propensity model, and the result of fitting it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from casemix.methods.subgroups.design import Design, interacted
from casemix.methods.subgroups.propensity_fit import Loss, Solution
from casemix.methods.subgroups.sample import Sample


@dataclass(frozen=True)
class Part:
    """Patients who are weighted together. `groups` index the sample's, and all hold both arms here."""

    rows: np.ndarray
    groups: np.ndarray


def parts(sample: Sample) -> list[Part]:
    """Overlapping subgroups are one problem. Disjoint ones are one each, and the remaining patients another.

    Balance in each part implies balance overall, and trouble in one part cannot reach the others.
    """
    subgroups = sample.subgroups
    if not sample.disjoint:
        return [Part(np.arange(len(sample.x)), np.append(subgroups, sample.overall))]
    found = [Part(np.flatnonzero(sample.members[:, group]), np.array([group])) for group in subgroups]
    rest = np.flatnonzero(~sample.members[:, subgroups].any(axis=1))
    # For the ATT the rest may be all controls, who then weigh nothing.
    if sample.treated[rest].any():
        found.append(Part(rest, np.array([sample.overall])))
    return found


@dataclass(frozen=True)
class Problem:
    """rows     (patients,) of the sample, in the design's order
    members  (patients, groups) in that order too
    counted  (terms,) the patients whom the estimand averages over in the term's group
    """

    rows: np.ndarray
    members: np.ndarray
    design: Design
    loss: Loss
    counted: np.ndarray

    @classmethod
    def of(cls, sample: Sample, part: Part, x: np.ndarray, likelihood: bool = False) -> "Problem":
        """`x` holds the part's rows."""
        members = sample.members[np.ix_(part.rows, part.groups)]
        design, order = interacted(x, members)
        rows, members = part.rows[order], members[order]
        loss = Loss.of(sample.treated[rows], sample.estimand, likelihood)
        return cls(rows, members, design, loss, np.repeat(loss.floor @ members, design.width))


@dataclass(frozen=True)
class Model:
    """A fitted problem. `used` marks those of its `rows` that take their weight from it."""

    rows: np.ndarray
    solution: Solution
    used: np.ndarray | bool = True


@dataclass(frozen=True)
class Fitted:
    """What a method returns.

    exact    the groups in which it aims at exact balance
    reasons  why a (group, column) was relaxed, where the solver found that out
    failure  why the method gives no weights at all
    hardest  after a failure, the subgroup that is most likely to have caused it
    """

    models: list[Model]
    exact: tuple[int, ...] = ()
    reasons: Mapping[tuple[int, int], str] = field(default_factory=dict)
    failure: str = ""
    bandwidths: pd.DataFrame | None = None
    hardest: int | None = None

    def weights(self, patients: int) -> np.ndarray:
        """NaN wherever a model did not converge."""
        values = np.full(patients, np.nan if self.failure else 0.0)
        for model in self.models:
            found = model.solution.weights if model.solution.converged else np.nan
            values[model.rows] = np.where(model.used, found, values[model.rows])
        return values
