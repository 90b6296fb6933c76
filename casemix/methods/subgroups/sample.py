"""The analysed patients as the weights see them: their arms and covariates, and no outcomes."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from casemix.common.errors import InputError, listing, suggest
from casemix.methods.core import Note
from casemix.methods.core.columns import Coded, code
from casemix.methods.core.values import NO, YES, factorize, label, token
from casemix.methods.subgroups.subgroup_options import OVERALL


def code_treatment(
    values: pd.Series, treated: Sequence[Any] = (), missing: Sequence[Any] = ()
) -> tuple[np.ndarray, list[Note]]:
    """1 for the `treated` values, 0 for all others, NaN where missing. With none named, yes is treated."""
    codes, labels = factorize(values)
    absent = set(map(_spelling, missing))
    present = {text: spelt for text in labels if (spelt := _spelling(text)) not in absent}
    if not treated and not set(present.values()) <= YES | NO:
        raise InputError(
            f"Treatment {values.name!r} holds {listing(list(present))}, which is not 0/1, yes/no or "
            "true/false. Say in `treated` which values mean treated."
        )
    for value in treated:
        if _spelling(value) not in present.values():
            hint = suggest(label(value), present) or f" It holds {listing(list(present))}."
            raise InputError(f"No analysed patient has {value!r} in treatment {values.name!r}.{hint}")
    wanted = set(map(_spelling, treated)) or YES
    others = {spelt: text for text, spelt in present.items() if spelt not in wanted}
    notes = []
    if treated and len(others) > 1:
        notes.append(
            Note(f"The controls are all other values of {values.name}: {listing([*others.values()])}.")
        )
    arms = [present[text] in wanted if text in present else np.nan for text in labels]
    return np.array([*arms, np.nan], float)[codes], notes


def require_both_arms(treated: np.ndarray) -> None:
    if treated.all() or not treated.any():
        arm = "a control" if treated.any() else "treated"
        raise InputError(
            f"None of the {len(treated):,} patients with a treatment and an outcome is {arm}, "
            "so there is nothing to compare. Check how the treatment is defined."
        )


def _spelling(value: Any) -> str:
    # The treatment may be a provider, and provider 007 is not provider 7.
    text = label(value).strip()
    return text if re.fullmatch("0[0-9]+", text) else token(value)


# The solver holds a square matrix with a row for each group and column.
MAX_CONSTRAINTS = 8000
MAX_SUBGROUPS = 200


@dataclass(frozen=True)
class ArmPatients:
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

    def take(self, rows: np.ndarray) -> "ArmPatients":
        return replace(self, x=self.x[rows], treated=self.treated[rows], members=self.members[rows])


def assemble(
    data: pd.DataFrame,
    numeric: Sequence[str],
    categorical: Sequence[str],
    treated: np.ndarray,
    subgroups: Mapping[str, np.ndarray],
    estimand: str,
    tiebreak: np.ndarray,
) -> tuple[ArmPatients, Coded, np.ndarray]:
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
    sample = ArmPatients(coded.x, treated, members, (*subgroups, OVERALL), estimand)
    return sample.take(order), coded, order


# A difference below this is exact balance.
EXACT = 1e-6


def arm_means(x: np.ndarray, treated: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(2, ...) weighted means of the treated and of the controls."""
    arms = weights * np.array([treated, ~treated])
    return (arms / arms.sum(axis=1, keepdims=True)) @ x


def spreads(x: np.ndarray, treated: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Each column's standard deviation pooled over the arms, as in step 4 of the paper's Algorithm 1.

    A column that is constant within each arm takes the standard deviation of both together. One that is
    constant throughout takes infinity, so that its difference is 0.
    """
    variance = np.zeros(x.shape[1])
    for arm in (treated, ~treated):
        share = np.ones(arm.sum()) if weights is None else weights[arm]
        share, own = share / share.sum(), x[arm]
        variance += share @ (own - share @ own) ** 2 / max(1 - share @ share, 1e-12) / 2
    flat = variance < 1e-20
    variance[flat] = x[:, flat].var(axis=0)
    return np.where((x != x[0]).any(axis=0), np.sqrt(variance), np.inf)


def differences(sample: ArmPatients, weights: np.ndarray) -> np.ndarray:
    """(groups, columns) treated minus controls, over the weighted spread. NaN for a group with one arm."""
    found = np.full((len(sample.names), sample.x.shape[1]), np.nan)
    for group in np.flatnonzero(sample.has_both_arms):
        within = sample.members[:, group]
        own = sample.x[within], sample.treated[within], weights[within]
        found[group] = np.subtract(*arm_means(*own)) / spreads(*own)
    return found
