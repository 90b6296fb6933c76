"""The groups above providers, such as hospitals and regions, and the periods that patients belong to."""

import re
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from casemix.common.errors import InputError, listing
from casemix.methods.core.groups import Groups
from casemix.methods.core.output import Note
from casemix.methods.core.values import factorize, label

# The work grows with the cube of the number of groups.
MOST_GROUPS = 3000
MOST_PERIODS = 60
YEAR_FIRST = re.compile(r"[A-Za-z ]*\d{4}(\D|\d\d$|$)")


class Period(NamedTuple):
    """`time` counts periods from any origin. Those `in_window` are judged together."""

    label: str
    time: float
    in_window: bool


def periods_in(column: pd.Series) -> tuple[list[Period], np.ndarray]:
    """A column's periods in order, with the last as the window, and each row's place among them or −1.

    Whole numbers, such as years, count as time. Other periods are taken to follow one another without a gap.
    """
    is_ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
    if is_ordered:
        ordered = column.cat.remove_unused_categories()
        codes, labels = ordered.cat.codes.to_numpy(int), [label(each) for each in ordered.cat.categories]
    else:
        codes, labels = factorize(column)
    if not 0 < len(labels) <= MOST_PERIODS:
        raise InputError(
            f"period: {column.name!r} has {len(labels):,} values, and needs 1 to {MOST_PERIODS}. Give each "
            'row its year, quarter or month, as with dates.dt.year or dates.dt.to_period("Q").'
        )
    times = np.arange(len(labels))
    if all(text.isdecimal() and len(text) <= 4 for text in labels):
        times = np.array(labels, int)
    elif not is_ordered and not all(map(YEAR_FIRST.match, labels)):
        raise InputError(
            f"period: the order of {listing(labels)} in {column.name!r} is not clear. Begin each with its "
            "year, as in 2024-Q1, or make the column an ordered categorical."
        )
    return [
        Period(text, float(time), text == labels[-1]) for text, time in zip(labels, times, strict=True)
    ], codes


@dataclass(frozen=True)
class Membership:
    """One level of groups. A provider may be in several, by way of different patients.

    of_patient  (patients,) each one's place in `groups`, in the cohort's order; one past the last for none
    """

    level: str
    groups: np.ndarray
    of_patient: np.ndarray

    @classmethod
    def of(cls, column: pd.Series) -> Self:
        codes, groups = factorize(column)
        if not groups:
            raise InputError(f"within: {column.name!r} is empty for every analysed patient.")
        if len(groups) > MOST_GROUPS:
            raise InputError(
                f"within: {column.name!r} has {len(groups):,} groups, and the most is {MOST_GROUPS:,}. Name "
                "a column of the groups above providers, such as a region."
            )
        return cls(str(column.name), np.array(groups, object), np.where(codes < 0, len(groups), codes))

    @property
    def grouped(self) -> np.ndarray:
        """(patients,) those who have a group."""
        return self.of_patient < len(self.groups)

    @property
    def notes(self) -> list[Note]:
        if self.grouped.all():
            return []
        text = f"Where {self.level} is missing, a patient is in no group's result and no test within groups."
        return [Note(text, int((~self.grouped).sum()), warning=True)]

    def sums(self, values: np.ndarray) -> np.ndarray:
        """From (patients,) to (groups,)."""
        return np.bincount(self.of_patient, values)[: len(self.groups)]

    def cells(self, providers: Groups, values: np.ndarray) -> sparse.csr_array:
        """(providers, groups) sums of (patients,) values. Any patients with no group make a last column."""
        shape = len(providers), int(self.of_patient.max()) + 1
        return sparse.csr_array((values, (providers.labels, self.of_patient)), shape)

    def shares(self, providers: Groups) -> sparse.csr_array:
        """The share of each provider's patients that is in each group."""
        return self.cells(providers, 1 / providers.spread(providers.sizes))
