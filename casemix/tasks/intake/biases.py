"""Look for what could make equal providers look different, before any of them is compared."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from pydantic import BaseModel

from casemix.common.errors import InputError, count, listing
from casemix.methods.biases.doubts import BiasChecks
from casemix.methods.biases.immortal_time import MANY_DAYS, Hazard, Spells, pushed_sides, timing
from casemix.methods.biases.patients import PatientsRead, percent
from casemix.methods.core import Note, Outcome, Output
from casemix.methods.core.cohort import LAST_STEPS
from casemix.methods.core.follow_up import CENSORED
from casemix.methods.core.values import factorize
from casemix.study import Study
from casemix.study.standardization import StandardizationTables
from casemix.tasks.context import Context, Stage
from casemix.tasks.intake import attribution, eligibility
from casemix.tasks.intake.attribution import NO_CLAIMS, NO_VISIT
from casemix.tasks.intake.eligibility import ENROLMENT_GAP, EPISODE_STEPS
from casemix.tasks.intake.inputs import stored_input
from casemix.tasks.intake.outcomes import from_dates
from casemix.tasks.stored_patients import (
    NOT_APPLICABLE,
    all_patients,
    applies_to,
    stored_outcome,
    user_columns,
)


@dataclass(frozen=True, eq=False)
class Candidates(PatientsRead):
    """In the order of the table `patients`. A clustered provider's patients have the cluster's label."""

    study: Study
    rows: pd.Index

    @classmethod
    def of(cls, context: Context, name: str) -> Self:
        database = context.database
        patients, left_out = all_patients(context), database.read("exclusions", outcome=name)
        rows = pd.Index(patients["row"])
        reasons = np.where(applies_to(context.study, name, patients), "", NOT_APPLICABLE).astype(object)
        reasons[rows.get_indexer(left_out["row"])] = left_out["reason"].to_numpy(object)
        provider = patients.get(f"provider.{name}", patients["provider"])
        unenrolled = database.read("unenrolled")
        if len(unenrolled):
            provider = provider.fillna(patients["row"].map(unenrolled.set_index("row")["provider"]))
        clusters = database.read("clusters", outcome=name)
        if len(clusters):
            provider = provider.map(clusters.set_index("member")["provider"]).fillna(provider)
        outcome = stored_outcome(context, name, patients)
        study, small = context.study, context.study.small_providers_of(name)
        covariates = study.covariates_of(name).numeric, study.covariates_of(name).categorical
        least = small.min_patients * (small.action != "keep")
        return cls(user_columns(patients), provider, reasons, outcome, *covariates, least, study, rows)

    def dates(self, column: str | None) -> np.ndarray:
        if column is None:
            return np.full(len(self.rows), np.datetime64("NaT"), "datetime64[D]")
        return self.values[column].to_numpy("datetime64[D]")

    def days(self, dates: np.ndarray | np.datetime64) -> np.ndarray:
        """From each patient's index date; NaN where either is missing."""
        return (dates - self.dates(self.study.patients.index_date)) / np.timedelta64(1, "D")

    @property
    def has_dates(self) -> bool:
        """Whether it is known when patients died, or had the event."""
        timed = self.study.outcomes[self.outcome.name].time is not None
        return timed or self.study.patients.death_date is not None

    @cached_property
    def death_day(self) -> np.ndarray:
        return self.days(self.dates(self.study.patients.death_date))

    @cached_property
    def followed_to(self) -> np.ndarray:
        """The day up to which the study itself could follow each patient."""
        end = self.study.patients.follow_up_end
        return np.full(len(self.rows), np.inf) if end is None else self.days(np.datetime64(end))

    @cached_property
    def too_recent(self) -> np.ndarray:
        """Those whose horizon may fall after the end of follow-up, which is no provider's doing."""
        asked, settings = self.study.outcomes[self.outcome.name], self.study.attribution
        if self.outcome.follow_up is None or not asked.from_dates:
            return np.zeros(len(self.rows), bool)
        start = settings.window_days[1] * (asked.after == "first_visit")
        start = start if settings.landmark_days is None else settings.landmark_days
        # With no stated end, the last date in the file shows when it was drawn.
        end = self.followed_to
        if self.study.patients.follow_up_end is None:
            end = self.days(np.nanmax(self.dates(self.study.patients.follow_up_date)))
        return end < start + self.outcome.follow_up.horizon

    @cached_property
    def due(self) -> np.ndarray:
        return super().due & ~(self.too_recent & ~self.analysed)

    @cached_property
    def absent(self) -> np.ndarray:
        """With dates, a patient who is lost before the horizon lacks an outcome too, and may hide a death."""
        absent, follow_up = np.isnan(self.outcome.y), self.outcome.follow_up
        if follow_up is not None and self.study.outcomes[self.outcome.name].from_dates:
            absent = absent | (follow_up.lost & ~self.too_recent)
        return self.due & absent

    def from_day(self, context: Context, day: int | None) -> Outcome:
        """The outcome of those still at risk after `day`, with its clock, if it has one, starting then.

        None stands for everyone, from the index date.
        """
        study, outcome = self.study, self.outcome
        asked, gone = study.outcomes[outcome.name], np.zeros(len(self.rows), bool)
        if day is not None or asked.from_dates:
            for column in (study.patients.death_date, *asked.event_date, *asked.competing_date):
                gone |= self.days(self.dates(column)) <= (-1 if day is None else day)
        if asked.from_dates:
            start = pd.Series(self.dates(study.patients.index_date) + np.timedelta64(day or 0, "D")).mask(
                gone
            )
            try:
                found = from_dates(context, stored_input(context, "patients"), outcome.name, start)[0]
            except InputError:
                # Follow-up ends before the later horizon.
                return replace(outcome, y=np.full(len(gone), np.nan))
            return replace(found, name=outcome.name, better=outcome.better, patient=outcome.patient)
        if day is not None and outcome.follow_up is not None and study.attribution.landmark_days is None:
            left, horizon = outcome.follow_up.time - day, max(outcome.follow_up.horizon - day, 0)
            gone |= ~(left > 0)
            outcome = replace(outcome, follow_up=replace(outcome.follow_up, time=left, horizon=horizon))
        return replace(outcome, y=np.where(gone, np.nan, outcome.y))


ABOUT_PROVIDERS = (*StandardizationTables.model_fields, "small_providers", "trend")
# Only a rerun sets this one.
UNASKED = "small_providers.naming"
INSTEAD = {
    "estimation.method": "subgroups.method",
    "estimation.compare": "subgroups.compare",
    "estimation.confidence": "subgroups.confidence",
    "bootstrap.replicates": "subgroups.bootstrap",
    "targets": "subgroups.estimand",
}


def idle_settings(study: Study) -> Iterator[Note]:
    if study.has_providers:
        return
    idle = [key for name in ABOUT_PROVIDERS for key in _changed(study, name) if key != UNASKED]
    if idle:
        text = (
            f"{listing(idle, 20)} {'has' if len(idle) == 1 else 'have'} no effect: "
            "this study has only subgroups, and compares no providers."
        )
        instead = [INSTEAD[key] for key in idle if key in INSTEAD]
        yield Note(text + (f" For subgroups, set {listing(instead)}." if instead else ""), warning=True)


def _changed(study: Study, name: str) -> list[str]:
    """The keys that differ from their defaults. A stored study lists every key, set or not."""
    given, usual = getattr(study, name), Study.model_fields[name].get_default(call_default_factory=True)
    if isinstance(given, BaseModel) and isinstance(usual, BaseModel):
        return [f"{name}.{key}" for key, value in given if value != getattr(usual, key)]
    return [name] if given != usual else []


def check_exclusions(context: Context, everyone: Candidates) -> Output:
    study, name = context.study, everyone.outcome.name
    steps = list(context.database.read("cohort_flow", outcome=name)["step"])
    # Those left out may have no first visit, so everyone's clock starts on one day.
    unlinked = not np.isin(steps, ("read", *LAST_STEPS)).all()
    outcome = everyone.from_day(context, study.attribution.landmark_days) if unlinked else None
    return everyone.check_exclusions(steps, outcome, _advice(study))


def _advice(study: Study) -> dict[str, str | None]:
    advice = {
        # Other years are left out by design, and drift is what compares them.
        eligibility.OTHER_PERIOD: None,
        # These are part of an outcome's definition.
        **dict.fromkeys((*EPISODE_STEPS, eligibility.EARLY_DEATH, eligibility.EARLY_EVENT)),
        eligibility.INELIGIBLE: "Check that eligibility.where uses only what was known before care began.",
    }
    if study.enrolment and study.enrolment.window_days[1] > 0:
        shorter = "end enrolment.window_days on day 0"
        advice[eligibility.ENROLMENT_GAP] = (
            f"Patients may lose their cover as they fall ill, so {shorter}."
            if study.patients.death_date
            else f"Enrolment ends at death. Name patients.death_date, so that the dead stay in, or {shorter}."
        )
    last = study.attribution.window_days[1]
    if study.attribution.landmark_days is None and last > 0:
        landmark = f"Patients who die early have no visit. {landmark_advice(study)}."
        advice |= dict.fromkeys((attribution.NO_CLAIMS, attribution.NO_VISIT), landmark)
    return advice


def landmark_advice(study: Study) -> str:
    needs = "" if study.patients.death_date else ", and name patients.death_date"
    return f"Set landmark_days = {study.attribution.safe_landmark} in [attribution]{needs}"


def check_timing(context: Context, everyone: Candidates) -> Iterator[Output]:
    study, name = context.study, everyone.outcome.name
    if not study.attributes:
        return
    if study.attribution.landmark_days is not None:
        yield Output({}, {}, list(_about_the_landmark(everyone)))
    elif cause := study.attribution.immortal_time(study.outcomes[name].after):
        table = _measure(context, everyone)
        yield Output({"outcome": name}, {"immortal_time": table}, [_verdict(everyone, table, cause)])


def timing_doubts(context: Context, everyone: Candidates) -> tuple[Outcome | None, pd.Series | None]:
    """Where immortal time matters: the outcome at a landmark or, failing that, the side each is pushed to."""
    study, name = context.study, everyone.outcome.name
    table = context.database.read("immortal_time", outcome=name)
    if table.empty or not table["matters"].any():
        return None, None
    if everyone.has_dates:
        return everyone.from_day(context, study.attribution.safe_landmark), None
    steps = context.database.read("excluded_outcomes", outcome=name)
    return None, pushed_sides(table, steps[steps["step"].isin([NO_CLAIMS, NO_VISIT])])


def _about_the_landmark(everyone: Candidates) -> Iterator[Note]:
    """Once for the study."""
    study, settings = everyone.study, everyone.study.attribution
    if everyone.outcome.name != next(iter(study.outcomes)):
        return
    day = settings.landmark_days
    if settings.counted_days != settings.window_days:
        text = (
            f"attribution.window_days runs to day {settings.window_days[1]}, past landmark_days. "
            f"Visits after day {day} are not counted."
        )
        yield Note(text, warning=True)
    if any(each.after == "first_visit" for each in study.outcomes.values()):
        yield Note(f'The clock starts at the landmark, day {day}, in place of after = "first_visit".')


def _measure(context: Context, everyone: Candidates) -> pd.DataFrame:
    study, name, database = context.study, everyone.outcome.name, context.database
    stored = database.read("attribution_spells")
    clusters = database.read("clusters", outcome=name)
    if len(clusters):
        pooled = stored["provider"].map(clusters.set_index("member")["provider"])
        stored["provider"] = pooled.fillna(stored["provider"])
    names = pd.Index(factorize(everyone.provider[everyone.analysed])[1])
    at, provider = everyone.rows.get_indexer(stored["row"]), names.get_indexer(stored["provider"])
    seen, joined, left = (stored[day].to_numpy(float, na_value=np.nan) for day in ("seen", "joined", "left"))
    settings = study.outcomes[name]
    # An outcome from a column has no known horizon, so survival is followed through the window.
    follow_up = everyone.outcome.follow_up
    days = study.attribution.safe_landmark if follow_up is None else follow_up.horizon
    ends = days + seen * (settings.after == "first_visit")
    # A provider lost a patient even if that patient is not analysed with the next one.
    counted = (provider >= 0) & (everyone.analysed[at] | ~np.isnan(left))
    spells = Spells(*(each[counted] for each in (provider, joined, left, ends)))
    hazard = None
    if everyone.has_dates:
        first = np.unique(at, return_index=True)[1]
        hazard = _hazard(everyone, at[first], joined[first])
    table = timing(spells, hazard, len(names))
    table.insert(0, "provider", pd.array(names, "string"))
    return table


def _hazard(everyone: Candidates, at: np.ndarray, first_seen: np.ndarray) -> Hazard:
    study, follow_up = everyone.study, everyone.outcome.follow_up
    asked = study.outcomes[everyone.outcome.name]
    if follow_up is not None and not asked.from_dates:
        # A column of times says when each patient stopped being able to reach a visit.
        known = ~np.isnan(follow_up.time[at])
        at, entered = at[known], np.maximum(first_seen[known], 0)
        return Hazard.of(entered, follow_up.time[at], follow_up.status[at] != CENSORED)
    death, followed = everyone.death_day[at], np.full(len(at), np.inf)
    if study.patients.follow_up_date:
        followed = np.nan_to_num(everyone.days(everyone.dates(study.patients.follow_up_date))[at])
    last = np.minimum(np.where(np.isnan(death), followed, death), everyone.followed_to[at])
    # Nobody who died before the index date is in the study, so no one is at risk until then.
    return Hazard.of(np.maximum(first_seen, 0), last, death == last)


def _verdict(everyone: Candidates, table: pd.DataFrame, cause: str) -> Note:
    study, name = everyone.study, everyone.outcome.name
    size, remedy = _size(table), landmark_advice(study)
    if table["matters"].any():
        held = "this landmark would remove" if everyone.has_dates else "the timing could explain"
        text = f"Immortal time biases {name}: {cause}.{size} {remedy}."
        return Note(f"{text} Until then, flags that {held} are withheld.", warning=True)
    early = -np.average(table["joined_day"], weights=table["patients"])
    if early >= MANY_DAYS and study.outcomes[name].after == "first_visit":
        text = f"Immortal time inflates {name} at every provider, by {early:,.0f} days on average: {cause}."
        return Note(f"{text} {remedy}.", warning=True)
    text = f"Immortal time could bias {name}, as {cause}, but here it makes little difference."
    return Note(f"{text}{size} {remedy}, to rule it out.")


def _size(table: pd.DataFrame) -> str:
    """A sentence on the two providers that timing sets furthest apart, if it sets any apart."""
    measured = table["advantage"].notna().any()
    by = table["advantage" if measured else "head_start"]
    # The extremes of small providers are mostly chance, so those that matter are quoted first.
    sure = by.where(table["matters"], 0) + 1e-6 * by
    high, low = table.loc[sure.idxmax()], table.loc[sure.idxmin()]
    if measured:
        most, least = percent(high["equal_care"]), percent(low["equal_care"])
        return (most != least) * (
            f" With equal care, the timing of visits alone would show survival of {most} at provider "
            f"{high['provider']} against {least} at {low['provider']}."
        )
    days = round(high["head_start"] - low["head_start"])
    return (days > 0) * (
        f" Patients of provider {high['provider']} have survived {count(days, 'day')} more than those of "
        f"{low['provider']} just by being attributed."
    )


def look_for_biases(context: Context) -> None:
    context.note(idle_settings(context.study))
    for name in context.each(context.outcomes):
        everyone = Candidates.of(context, name)
        # A reader may see only the first few warnings, so those about flags lead.
        context.store(*check_timing(context, everyone))
        if context.study.has_providers:
            context.store(everyone.check_completeness())
        context.store(everyone.check_covariates(), check_exclusions(context, everyone))
    # Nothing later needs the text, and it can be large.
    context.memo.pop(("input", "patients"), None)


def bias_checks(context: Context, outcome: str) -> BiasChecks:
    """What the stage that flags providers must allow for."""
    everyone = Candidates.of(context, outcome)
    steps = context.database.read("excluded_outcomes", outcome=outcome, step=ENROLMENT_GAP)
    unenrolled = ENROLMENT_GAP if len(steps) and steps["differs"].any() else None
    study = context.study
    return BiasChecks(
        everyone,
        study.features_of(outcome),
        *timing_doubts(context, everyone),
        unenrolled,
        study.inference.shape,
    )


STAGE = Stage(
    "biases",
    "Look for biases",
    look_for_biases,
    more_settings=lambda study: () if study.has_providers else ABOUT_PROVIDERS,
)
