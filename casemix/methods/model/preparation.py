"""The one way in: from patients' values and a specification to the cohort that every statistic works on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from casemix.common.errors import InputError, listing, suggest
from casemix.methods.core import Cohort, Note, Outcome
from casemix.methods.core.cohort import assemble
from casemix.methods.core.columns import MISSING, Column
from casemix.methods.core.families.count import Count
from casemix.methods.core.families.time_to_event import TimeToEvent
from casemix.methods.core.features import Features
from casemix.methods.core.levels import Membership
from casemix.methods.model.extremes import capped, without_extremes
from casemix.methods.model.supplied import with_supplied_risk
from casemix.methods.numerics.counts import within_providers
from casemix.methods.numerics.pseudo_outcomes import Transformation

# As the power of a count's variance nears 2, a small provider's upper limit grows without bound.
HIGHEST_POWER = 1.8


@dataclass(frozen=True)
class Specification:
    """What to adjust for. `expected` names a column of supplied risks, and `cap` is as the user gave it.

    `within` names the columns of the groups above a provider, nearest first. `blank_as_level` names the
    covariates whose blanks mean something and are not imputed, or is true for all. `seed` fixes the draws.
    """

    numeric: Sequence[str] = ()
    categorical: Sequence[str] = ()
    features: Features | None = None
    expected: str | None = None
    recalibrate: bool = False
    cap: float | None = None
    within: Sequence[str] = ()
    blank_as_level: bool | Sequence[str] = False
    seed: int = 0

    @property
    def columns(self) -> list[str]:
        """Those of the user's columns that it needs."""
        supplied = [] if self.expected is None else [self.expected]
        return list(dict.fromkeys([*self.numeric, *self.categorical, *supplied, *self.within]))


@dataclass(frozen=True)
class Prepared:
    """`outcome` is in the order of the cohort's rows. `notes` count whatever was cut, held or filled."""

    cohort: Cohort
    outcome: Outcome
    notes: tuple[Note, ...]
    within: tuple[Membership, ...] = ()

    @property
    def in_data_order(self) -> Outcome:
        """With extreme values as they were read, for analyses that do not compare providers."""
        return self.outcome.as_read.take(np.argsort(self.cohort.positions))


def prepare(
    values: pd.DataFrame,
    provider: pd.Series,
    outcome: Outcome,
    specification: Specification,
    rows: Sequence[Any] | None = None,
) -> Prepared:
    """The arguments have a row for each analysed patient. Notes name them by `rows`, or by the index."""
    outcome, about_cap = capped(outcome, specification.cap)
    outcome, about_extremes = without_extremes(outcome, values.index if rows is None else rows)
    values, numeric, outcome = with_supplied_risk(
        values, specification.numeric, outcome, specification.expected, specification.recalibrate
    )
    cohort = assemble(
        values, provider, numeric, specification.categorical, outcome.tiebreak, specification.features
    )
    cohort, about_blanks = _with_blanks_marked(cohort, specification)
    about_risks = () if outcome.supplied is None else outcome.supplied.notes
    ordered = completed(cohort, outcome.take(cohort.positions))
    within = tuple(Membership.of(values[name].iloc[cohort.positions]) for name in specification.within)
    about_groups = [note for membership in within for note in membership.notes]
    notes = (*about_cap, *about_extremes, *about_risks, *about_groups, *about_blanks)
    return Prepared(cohort, ordered, notes, within)


def _with_blanks_marked(cohort: Cohort, specification: Specification) -> tuple[Cohort, list[Note]]:
    """Name the covariates that the model is to impute. The cohort's own columns, and so the weights, stay."""
    coded, kept = cohort.coded, specification.blank_as_level
    if kept is True:
        return cohort, []
    for name in kept or ():
        if name not in coded.covariates():
            hint = suggest(name, coded.covariates())
            raise InputError(f"blank_as_level: {name!r} is not a covariate.{hint}")
    # Where only one value is ever recorded, as with a box that is ticked or left empty, blank is the other.
    varied = {name for name, own in coded.covariates().items() if _takes_several_values(own)}
    markers = {
        column.covariate: k
        for k, column in enumerate(coded.columns)
        if column.level == MISSING
        and not column.sources
        and column.covariate in varied.difference(kept or ())
    }
    if not markers:
        return cohort, []
    text = (
        f"Expected outcomes and best estimates impute the blanks in {listing(list(markers), 12)}, from the "
        "other covariates, the provider and the outcome. Weights and the methods' own regressions mark them "
        "as missing. If a blank means something, list its covariate in blank_as_level."
    )
    patients = int((coded.x[:, list(markers.values())] > 0).any(axis=1).sum())
    marked = replace(coded, imputed=tuple(markers), seed=specification.seed)
    return replace(cohort, coded=marked), [Note(text, patients, code="imputed")]


def _takes_several_values(columns: Sequence[Column]) -> bool:
    """Of one covariate's columns, leaving its blanks aside."""
    recorded = [column for column in columns if column.level != MISSING]
    return len(recorded) > 1 or any(column.level is None and column.sd > 0 for column in recorded)


def completed(cohort: Cohort, outcome: Outcome) -> Outcome:
    """Censored patients get pseudo-outcomes, and counts learn how overdispersed they are."""
    if outcome.censored:
        assert outcome.follow_up is not None and isinstance(outcome.family, TimeToEvent)
        pseudo = Transformation.fitted(cohort.x, outcome.follow_up, cohort.groups)(outcome.family)
        return replace(outcome, y=pseudo.y, inflation=pseudo.inflation)
    if not isinstance(outcome.family, Count):
        return outcome
    model = within_providers(cohort, outcome)
    means = model.expected * outcome.events.sum() / model.expected.sum()
    dispersion = model.dispersion(means)
    power = min(2 - model.scale * means.sum() / (dispersion @ means), HIGHEST_POWER)
    return replace(outcome, family=Count(power), inflation=dispersion / outcome.sizes)
