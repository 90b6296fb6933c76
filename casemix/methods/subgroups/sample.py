"""The analysed patients, as the weights see them: without outcomes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from casemix.errors import InputError, listing
from casemix.methods.core.columns import Coded, code
from casemix.methods.subgroups.subgroup_options import OVERALL

# The solver holds a square matrix with a row for each group and column.
MAX_CONSTRAINTS = 8000
MAX_SUBGROUPS = 200


@dataclass(frozen=True)
class Sample:
    """x        (patients, columns) scaled covariates
    treated  (patients,)
    members  (patients, groups) the subgroups, and last a group that holds everyone
    """

    x: np.ndarray
    treated: np.ndarray
    members: np.ndarray
    names: tuple[str, ...]
    estimand: str

    @property
    def overall(self) -> int:
        return len(self.names) - 1

    @property
    def has_both_arms(self) -> np.ndarray:
        return self.members[self.treated].any(axis=0) & self.members[~self.treated].any(axis=0)

    @property
    def subgroups(self) -> np.ndarray:
        """Those that have both arms, smallest first. The order owes nothing to their names."""
        usable = np.flatnonzero(self.has_both_arms[:-1])
        members = self.members[:, usable]
        return usable[np.lexsort([np.arange(len(members)) @ members, members.sum(axis=0)])]

    @property
    def disjoint(self) -> bool:
        return bool((self.members[:, self.subgroups].sum(axis=1) <= 1).all())

    def take(self, rows: np.ndarray) -> "Sample":
        return replace(self, x=self.x[rows], treated=self.treated[rows], members=self.members[rows])


def assemble(
    data: pd.DataFrame,
    numeric: Sequence[str],
    categorical: Sequence[str],
    treated: np.ndarray,
    subgroups: Mapping[str, np.ndarray],
    estimand: str,
    tiebreak: np.ndarray,
) -> tuple[Sample, Coded, np.ndarray]:
    """The sample, its columns, and where each of its rows stood in `data`.

    Rows are sorted by their distance from the mean, which no change of units, names or order alters.
    The kernel's pivots and the bootstrap's draws go by position, so they inherit that.
    """
    if OVERALL in subgroups:
        raise InputError(f"{OVERALL!r} is the name for all patients together. Give the subgroup another.")
    if len(subgroups) > MAX_SUBGROUPS:
        raise InputError(
            f"There are {len(subgroups):,} subgroups ({listing(list(subgroups), 3)}), and the limit is "
            f"{MAX_SUBGROUPS}. Merge some; give a measurement ranges rather than a subgroup for each value."
        )
    coded = code(data, numeric, categorical)
    members = np.column_stack([*subgroups.values(), np.ones(len(data), bool)])
    distance = np.einsum("ij,ij->i", coded.x, coded.x).round(8)
    content = coded.x.round(8) @ np.sqrt(np.arange(2, coded.x.shape[1] + 2))
    sizes = members @ np.sqrt(members.sum(axis=0))
    order = np.lexsort([content, sizes.round(8), tiebreak, treated, distance])
    sample = Sample(coded.x, treated, members, (*subgroups, OVERALL), estimand)
    return sample.take(order), coded, order
