"""Every patient who was read, from the run's tables and with their dates."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from casemix.methods.biases.patients import Patients
from casemix.methods.core import Outcome
from casemix.methods.core.families import stored_family
from casemix.methods.core.outcome import alive_after
from casemix.study import Study
from casemix.tasks.context import Context
from casemix.tasks.stored_patients import OUTCOME, user_columns


@dataclass(frozen=True, eq=False)
class Candidates(Patients):
    """In the order of the table `patients`. A clustered provider's patients have the cluster's label."""

    study: Study
    rows: pd.Index

    @classmethod
    def of(cls, context: Context, name: str) -> Self:
        database = context.database
        patients, left_out = database.read("patients"), database.read("exclusions", outcome=name)
        rows, reasons = pd.Index(patients["row"]), np.full(len(patients), "", object)
        reasons[rows.get_indexer(left_out["row"])] = left_out["reason"].to_numpy(object)
        provider = patients.get(f"provider.{name}", patients["provider"])
        if len(clusters := database.read_if_any("clusters", outcome=name)):
            provider = provider.map(clusters.set_index("member")["provider"]).fillna(provider)
        row = database.read("outcomes", outcome=name).iloc[0]
        y = patients[OUTCOME + name].to_numpy(float, na_value=np.nan)
        outcome = Outcome(y, stored_family(row), name, None if pd.isna(row["better"]) else row["better"])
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

    @cached_property
    def death_day(self) -> np.ndarray:
        return self.days(self.dates(self.study.patients.death_date))

    def from_day(self, day: int | None) -> Outcome:
        """The outcome of those alive after `day`, with its clock, if it has one, starting then.

        None stands for everyone, from the index date.
        """
        settings, outcome = self.study.patients, self.outcome
        if (days := self.study.outcomes[outcome.name].alive_days) is not None:
            start = self.dates(settings.index_date) + np.timedelta64(day or 0, "D")
            seen = self.dates(settings.follow_up_date) if settings.follow_up_date else None
            end = np.datetime64(settings.follow_up_end) if settings.follow_up_end else None
            outcome = replace(
                outcome, y=alive_after(start, days, self.dates(settings.death_date), seen, end).y
            )
        return (
            outcome if day is None else replace(outcome, y=np.where(self.death_day <= day, np.nan, outcome.y))
        )
