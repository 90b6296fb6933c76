"""Every provider's best estimate for one described patient, from a model that has already been fitted."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from casemix.common.errors import InputError, count, listing
from casemix.methods.compare.best_estimates import Question, best_estimates
from casemix.methods.compare.like_target import like_target
from casemix.methods.core import Cohort, Note, Outcome, Target
from casemix.methods.core.targets import of_values
from casemix.methods.model.basis import Basis
from casemix.methods.model.effects import TargetFeatures
from casemix.methods.model.providers import FittedProviders
from casemix.methods.numerics.target_patients import at_risk

ASKED = "asked"
NOBODY_ALIKE = Note(
    "No provider has treated patients like this one, so every result is extrapolated.", warning=True
)
ALL_ALIKE = Note(
    "The data cannot tell these providers apart for this patient: their likely ranks all overlap.",
    warning=True,
)


@dataclass(frozen=True)
class Answer:
    """`table` is as `smoothed`, with the providers that have treated similar patients first."""

    table: pd.DataFrame
    average: float
    notes: tuple[Note, ...]


@dataclass(frozen=True)
class AskedModel:
    """One outcome's fitted model, with the patients who fill in whatever a description leaves out.

    doubted  (providers,) they get no rank, because of a doubt about their data
    unasked  covariates that the run added, and that describe no patient
    """

    cohort: Cohort
    outcome: Outcome
    basis: Basis
    fitted: FittedProviders | None
    doubted: np.ndarray
    confidence: float
    seed: int
    unasked: tuple[str, ...] = ()

    @property
    def covariates(self) -> list[str]:
        return [name for name in self.cohort.coded.covariates() if name not in self.unasked]

    def ask(self, values: Mapping[str, Any]) -> Answer:
        """The same steps as for a target of these `values`, so the figures are the same."""
        cohort = self.cohort
        target = self._target(values)
        cautions = list(self._beyond_the_data(target))
        patients = at_risk(cohort, target, self.outcome)
        features = TargetFeatures(patients.x, self.basis(patients.x), patients.shares)
        like = like_target(cohort, target)
        question = Question(cohort, self.outcome, target, features, like, None, self.doubted)
        best = best_estimates(self.fitted, question, self.confidence, self.seed)
        table = best.table.sort_values("extrapolated", kind="stable")
        notes = [*cautions, *_about_the_providers(table)]
        omitted = [name for name in self.covariates if name not in values]
        if omitted:
            notes.append(Note(f"Not given, so taken as among all patients: {listing(omitted, 20)}."))
        return Answer(table, best.average, tuple(notes))

    def _target(self, values: Mapping[str, Any]) -> Target:
        try:
            return of_values(ASKED, self.cohort, values)
        except InputError as error:
            raise InputError(str(error).removeprefix(f"Target {ASKED!r}: ")) from None

    def _beyond_the_data(self, target: Target) -> Iterator[Note]:
        """A number just outside the patients' range is warned of. One far outside it is a mistake."""
        coded = self.cohort.coded
        lows, highs = self.cohort.column_ranges
        least, most, given = map(coded.in_units, (lows.min(axis=0), highs.max(axis=0), target.means))
        for column, low, high, value in zip(coded.columns, least, most, given, strict=True):
            outside = max(low - value, value - high) / (high - low)
            if column.sources or outside < 1e-9:
                continue
            text = f"{column.name} is {value:.6g}, but analysed patients have {low:.6g} to {high:.6g}."
            if outside > 1:
                raise InputError(f"{text} Check the value and its units.")
            yield Note(f"{text} Every result is extrapolated.", warning=True)


def _about_the_providers(table: pd.DataFrame) -> Iterator[Note]:
    answered = table.dropna(subset="estimate")
    if answered.empty:
        yield Note("The data cannot give any provider a result for this patient.", warning=True)
        return
    similar = answered[~answered["extrapolated"]]
    if similar.empty:
        yield NOBODY_ALIKE
    ranked = (similar if len(similar) else answered).dropna(subset="rank")
    if len(ranked) > 1:
        # Ranks leave out the error that moves all providers alike, which the intervals include.
        front = int((ranked["rank_lower"] <= ranked["rank_upper"].min()).sum())
        if front == len(ranked):
            yield ALL_ALIKE
        elif front > 1:
            yield Note(f"The data cannot say which of {front:,} providers comes first for this patient.")
    doubted = list(answered["provider"][answered["rank"].isna()])
    if doubted:
        text = (
            f"No rank is given for {count(len(doubted), 'provider')}, because of a doubt about the data "
            f"that the report explains: {listing(doubted)}."
        )
        yield Note(text, warning=True)


def described(values: Any) -> dict[str, Any]:
    """A caller's description of a patient."""
    if not isinstance(values, Mapping | pd.Series) or not len(values):
        raise InputError('Describe the patient by one or more covariates, such as {"AGE": 82, "SEX": "F"}.')
    return dict(values)


def for_caller(table: pd.DataFrame, notes: Sequence[Note]) -> pd.DataFrame:
    """With the notes attached. Warnings are also raised, since a ranked table looks sure of itself."""
    table.attrs["notes"] = tuple(map(str, notes))
    for note in notes:
        if note.warning:
            warnings.warn(note.text, stacklevel=3)
    return table
