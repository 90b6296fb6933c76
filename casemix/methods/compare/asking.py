"""Every provider's best estimate for one described patient, from a model that has already been fitted."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from casemix.common.errors import InputError, count, listing
from casemix.methods.compare.best_estimates import BestEstimates, Question, best_estimates
from casemix.methods.compare.like_target import like_target
from casemix.methods.core import Cohort, Note, Outcome, Target
from casemix.methods.core.targets import of_values
from casemix.methods.model.basis import Basis
from casemix.methods.model.effects import TargetFeatures
from casemix.methods.model.imputation import Imputation
from casemix.methods.model.providers import FittedProviders
from casemix.methods.numerics.target_patients import at_risk

ASKED = "asked"
NOBODY_ALIKE = Note(
    "No provider has treated patients like this one, so every result is extrapolated.", warning=True
)
ALL_ALIKE = Note(
    "The data cannot tell these providers apart for this patient: none is clearly ahead of another.",
    warning=True,
)
# Each provider is set against this many of the foremost, to see whether it is clearly behind one.
LEADERS = 200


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
    imputation: Imputation | None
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
        x = patients.x if self.imputation is None else self.imputation.of_target(patients.x)
        features = TargetFeatures(x, self.basis(x), patients.shares)
        like = like_target(cohort, target)
        question = Question(cohort, self.outcome, target, features, like, None, self.doubted)
        best = best_estimates(self.fitted, question, self.confidence, self.seed)
        table = best.table.sort_values("extrapolated", kind="stable")
        notes = [*cautions, *_about_the_providers(best, self.confidence)]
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


def _about_the_providers(best: BestEstimates, confidence: float) -> Iterator[Note]:
    answered = best.table.dropna(subset="estimate")
    if answered.empty or best.on_target is None:
        yield Note("The data cannot give any provider a result for this patient.", warning=True)
        return
    similar = answered[~answered["extrapolated"]]
    if similar.empty:
        yield NOBODY_ALIKE
    ranked = (similar if len(similar) else answered).dropna(subset="rank").sort_values("rank").index
    if len(ranked) > 1:
        # These levels leave out the error that moves all providers alike, which the intervals include.
        levels = best.on_target.cautious
        front = int((~_behind(levels.centre[ranked], levels.total_variance[ranked], confidence)).sum())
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


def _behind(centres: np.ndarray, variances: np.ndarray, confidence: float) -> np.ndarray:
    """Of providers in order of rank, a mask of those that are clearly behind an earlier one."""
    gaps = np.abs(centres[:, None] - centres[:LEADERS])
    noise = np.sqrt(variances[:, None] + variances[:LEADERS])
    clear = gaps > ndtri((1 + confidence) / 2) * noise
    return np.tril(clear, -1).any(axis=1)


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
