"""The one model of an outcome. It depends on neither the target nor the method.

Its steps are computed on first use, in this order:

0. `filled`   the cohort with its blank covariates imputed, on which all the rest is fitted
1. `form`     the scale on which effects add up, which follows from the kind of outcome
2. `learned`  the terms that matter, and how much their slopes differ between providers
3. `risk`     expected outcomes: the clear terms, fitted within providers by the exact likelihood
4. `whole`    every provider's departures from the common shape
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from casemix.methods.core import Cohort, Outcome
from casemix.methods.core.columns import Column
from casemix.methods.core.groups import Blocks
from casemix.methods.core.steps import step
from casemix.methods.model import counts, events, measurements
from casemix.methods.model.departures import Departures
from casemix.methods.model.effects import Effects, TargetFeatures
from casemix.methods.model.imputation import Imputation
from casemix.methods.model.kinds import Bands, Contrasts, Kinds
from casemix.methods.model.learning import REPEATS, Learned, learn, refit, with_marker
from casemix.methods.model.risk import ModelForm, RiskModel
from casemix.methods.model.shape import Shape
from casemix.methods.model.timing import EventTiming
from casemix.methods.numerics.repeated_rows import design_effects
from casemix.methods.numerics.target_patients import TargetPatients

Shaping = Literal["learned", "as_given"]
# By the name that a family gives. A time to an event has two, and the test of its hazards chooses.
FORMS: dict[str, Callable[[Cohort, Outcome], ModelForm]] = {
    "events": events.of_events,
    "measurements": measurements.of_measurements,
    "rates": counts.of_rates,
    "hazards": counts.of_hazards,
    "horizon": events.at_horizon,
}
# Of more providers than twice this, so many teach the terms. What they all miss is too small to move one.
TEACHERS = 320


@dataclass(frozen=True)
class WholeModel:
    """The model with every provider's departures, on the cohort's patients.

    `x` is the cohort's columns, followed by the marker of a target if it has one.
    """

    learned: Learned
    x: np.ndarray
    bands: Bands
    contrasts: Contrasts
    effects: Effects
    imputation: Imputation | None

    @classmethod
    def of(
        cls, learned: Learned, x: np.ndarray, columns: tuple[Column, ...], imputation: Imputation | None
    ) -> Self:
        solution, scale, kinds = learned.solution, learned.scale, Kinds.of(x, columns)
        bands = kinds.bands(x)
        contrasts = Contrasts.of(bands, scale, solution.predict(learned.design))
        departures = Departures.of(learned, bands, contrasts, kinds.prior)
        centres = np.hstack([solution.equations.centres[:, :-1], contrasts.shares])
        reference = np.average(centres, axis=0, weights=solution.equations.information)
        highest = scale.highest - float(np.median(scale.levels))
        common = kinds, scale.link, solution.common, solution.root
        effects = Effects(*common, centres, reference, highest, departures)
        return cls(learned, x, bands, contrasts, effects, imputation)

    def audience(self, rows: np.ndarray | None, patients: TargetPatients) -> TargetFeatures:
        """A target's patients in the model's terms. `rows` marks them in the cohort, if they are in it."""
        if rows is None:
            x = patients.x if self.imputation is None else self.imputation.of_target(patients.x)
            return TargetFeatures(x, self.learned.basis(x), patients.shares)
        if rows.all():
            return TargetFeatures(self.x, self.learned.design, patients.shares)
        return TargetFeatures(self.x[rows], self.learned.design[rows], patients.shares)

    @step
    def own_scores(self) -> np.ndarray:
        """(patients,) at their own provider, without its level."""
        effects, design, groups = self.effects, self.learned.design, self.learned.scale.groups
        active, (slopes, jumps) = effects.departures.active, effects.departures.expected()
        at_centres = (slopes * effects.centres[:, active]).sum(axis=1)
        at_centres += (jumps * effects.centres[:, design.shape[1] :]).sum(axis=1)
        added = np.einsum("ik,ik->i", design[:, active], groups.spread(slopes))
        return effects.scores(design) + added + self.bands.effects(groups, jumps) - groups.spread(at_centres)


@dataclass(frozen=True, eq=False)
class OutcomeModel:
    """`outcome` is in the order of the cohort's rows. `insisted` names a form, in place of the usual one."""

    cohort: Cohort
    outcome: Outcome
    shaping: Shaping = "learned"
    insisted: str | None = None

    @step
    def imputation(self) -> Imputation | None:
        return Imputation.of(self.cohort, self.outcome)

    @property
    def filled(self) -> Cohort:
        """Its values have seen the outcomes, so no weight may be made from them."""
        return self.cohort if self.imputation is None else self.imputation.cohort

    @step
    def timing(self) -> EventTiming | None:
        """For a time to an event, the tests of proportional hazards."""
        follow_up = self.outcome.follow_up
        if self.outcome.family.model != "hazards" or follow_up is None or not follow_up.events.any():
            return None
        return EventTiming.of(self.filled, follow_up)

    @property
    def form_name(self) -> str:
        if self.insisted is not None:
            return self.insisted
        return self.outcome.family.model if self.timing is None or self.timing.proportional else "horizon"

    def in_form(self, name: str) -> Self:
        if name == self.form_name:
            return self
        other = replace(self, insisted=name)
        vars(other)["imputation"] = self.imputation
        return other

    @step
    def without_hazards(self) -> Self:
        """The model of the result itself, which for a time to an event assumes nothing about its timing."""
        return self.in_form("horizon") if self.outcome.family.model == "hazards" else self

    @step
    def form(self) -> ModelForm:
        form = FORMS[self.form_name](self.filled, self.outcome)
        # One patient's rows must not pass for independent evidence.
        return replace(form, scale=form.scale.inflated(self.repeats))

    @step
    def _taught(self) -> Learned:
        cohort, scale, rows = self.filled, self.form.scale, np.ones(len(self.cohort.x), bool)
        if self.outcome.patient is not None:
            # One person's rows agree with each other, which would pass for a slope of their provider's own.
            rows, scale = _one_row_each(cohort, self.outcome.patient), scale.inflated(1 / self.repeats)
        if len(cohort) > 2 * TEACHERS:
            # Evenly spaced in an order that neither names nor rows can change.
            order = np.lexsort([cohort.means(scale.y), *cohort.case_mix.T.round(9), cohort.sizes])
            teachers = np.zeros(len(cohort), bool)
            teachers[order[np.linspace(0, len(cohort) - 1, TEACHERS).astype(int)]] = True
            rows &= cohort.spread(teachers)
        search = self.shaping == "learned"
        if rows.all():
            return learn(cohort.x, scale, search)
        return learn(cohort.x[rows], scale.among(rows), search)

    @step
    def learned(self) -> Learned:
        if len(self._taught.design) == len(self.cohort.x):
            return self._taught
        return refit(self._taught, self.filled.x, self.form.scale)

    @step
    def shape(self) -> Shape | None:
        """None if it is as given."""
        return Shape.of(self._taught, self.cohort.coded) if self.shaping == "learned" else None

    @step
    def risk(self) -> RiskModel:
        if self.shape is None and self.outcome.expected is not None:
            return events.as_supplied(self.cohort, self.outcome)
        risk = self.form.fit(self.filled if self.shape is None else self.shape.of_cohort(self.filled))
        return risk if self.imputation is None else self.imputation.allowed_for(risk, self._shaped)

    def scores(self, x: np.ndarray) -> np.ndarray:
        """The `risk` model's scores of any patients, from their columns on the cohort's scale."""
        risk = self.risk
        intercept = np.mean(risk.score - risk.cohort.x @ risk.slopes)
        return intercept + self.extended(x) @ risk.slopes

    def extended(self, x: np.ndarray) -> np.ndarray:
        """Any patients' columns in the `risk` model."""
        if self.imputation is not None and self.risk.imputed is not None:
            x = self.imputation.with_means(x)
        return self._shaped(x)

    def _shaped(self, x: np.ndarray) -> np.ndarray:
        return x if self.shape is None else self.shape.extend(x)

    @step
    def repeats(self) -> np.ndarray:
        """(providers,) the design effect of patients who have several rows."""
        return design_effects(self.cohort, self.outcome, np.ones(len(self.cohort.x), bool))

    @step
    def whole(self) -> WholeModel:
        return WholeModel.of(self.learned, self.filled.x, self.cohort.coded.columns, self.imputation)

    def marking(self, rows: np.ndarray | None) -> WholeModel:
        """With being in a target as a kind of patient, since the covariates may not tell who is."""
        if rows is None:
            return self.whole
        within = self.cohort.centred(rows.astype(float))
        marker = (rows - rows.mean()) / (rows.std() or 1.0)
        is_a_column = np.abs(marker @ self.filled.x).max(initial=0) > REPEATS * len(rows)
        if is_a_column or not within.any():
            return self.whole
        columns = (*self.cohort.coded.columns, Column("(target)", "(target)", "yes", 0.0, 1.0))
        x = np.column_stack([self.filled.x, marker])
        return WholeModel.of(with_marker(self.learned, rows), x, columns, self.imputation)


def _one_row_each(cohort: Cohort, patient: np.ndarray) -> np.ndarray:
    """A mask of one row for each person at each provider. Rows are sorted, so people take turns at which."""
    blocks = Blocks.of(cohort, patient).of_row
    sizes = np.bincount(blocks)
    by_block = np.argsort(blocks, kind="stable")
    rows = np.zeros(len(patient), bool)
    rows[by_block[np.cumsum(sizes) - 1 - np.arange(len(sizes)) % sizes]] = True
    return rows
