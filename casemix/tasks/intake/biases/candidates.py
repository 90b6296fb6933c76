"""Every patient who was read, from the run's tables and with their dates."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from casemix.errors import InputError
from casemix.methods.biases.patients import Patients
from casemix.methods.core import Outcome
from casemix.study import Study
from casemix.tasks.context import Context
from casemix.tasks.intake.dated_outcomes import from_dates
from casemix.tasks.intake.inputs import stored_input
from casemix.tasks.stored_patients import all_patients, stored_outcome, user_columns


@dataclass(frozen=True, eq=False)
class Candidates(Patients):
    """In the order of the table `patients`. A clustered provider's patients have the cluster's label."""

    study: Study
    rows: pd.Index

    @classmethod
    def of(cls, context: Context, name: str) -> Self:
        database = context.database
        patients, left_out = all_patients(context), database.read("exclusions", outcome=name)
        rows, reasons = pd.Index(patients["row"]), np.full(len(patients), "", object)
        reasons[rows.get_indexer(left_out["row"])] = left_out["reason"].to_numpy(object)
        provider = patients.get(f"provider.{name}", patients["provider"])
        if len(unenrolled := database.read_if_any("unenrolled")):
            provider = provider.fillna(patients["row"].map(unenrolled.set_index("row")["provider"]))
        if len(clusters := database.read_if_any("clusters", outcome=name)):
            provider = provider.map(clusters.set_index("member")["provider"]).fillna(provider)
        outcome = stored_outcome(context, name, patients)
        study, small = context.study, context.study.small_providers
        covariates = study.covariates.numeric, study.covariates.categorical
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
