"""Read back one outcome's analysed patients, and their providers, from the run's tables."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from casemix.methods.clustering.clusters import pooled_characteristics
from casemix.methods.core import Outcome
from casemix.methods.core.families import better_of, stored_family
from casemix.methods.core.follow_up import FollowUp
from casemix.methods.core.groups import person_numbers
from casemix.methods.core.levels import Period
from casemix.methods.core.matching import matches
from casemix.methods.core.values import natural
from casemix.methods.model.preparation import Prepared, Specification, prepare
from casemix.readers.request import VALUE
from casemix.study import Study
from casemix.tasks.context import Context

OUTCOME, TIME, STATUS, EXPOSURE = "outcome.", "time.", "status.", "exposure."
PERIODS_BACK = "periods before the latest"
NOT_APPLICABLE = "outcome does not apply"


@dataclass(frozen=True)
class Analysed:
    """One outcome's patients: `keys` has row, patient and provider; `values` every column the study uses.

    A patient of a clustered provider has the cluster's label as provider.
    """

    keys: pd.DataFrame
    values: pd.DataFrame
    read: Outcome


def all_patients(context: Context) -> pd.DataFrame:
    """The table `patients`, which several stages need and none may change."""
    if "patients" not in context.memo:
        context.memo["patients"] = context.database.read("patients")
    return context.memo["patients"]


def user_columns(table: pd.DataFrame) -> pd.DataFrame:
    """A stored table's columns from the user's file, under their own names."""
    return table.rename(columns=lambda name: name.removeprefix(VALUE)).loc[
        :, table.columns.str.startswith(VALUE)
    ]


def applies_to(study: Study, outcome: str, patients: pd.DataFrame) -> np.ndarray:
    """A mask of the rows of `patients` that meet the outcome's own `where`."""
    return matches(user_columns(patients), study.outcomes[outcome].where)


def outcome_columns(name: str, outcome: Outcome) -> dict[str, np.ndarray]:
    """The columns of `patients` that hold an outcome."""
    columns = {OUTCOME + name: outcome.y}
    if outcome.exposure is not None:
        columns[EXPOSURE + name] = outcome.exposure
    if outcome.follow_up is not None:
        columns |= {TIME + name: outcome.follow_up.time, STATUS + name: outcome.follow_up.status}
    return columns


def stored_outcome(context: Context, name: str, patients: pd.DataFrame) -> Outcome:
    """For any rows of `patients`. Here y takes the censored as having no event; `prepare` corrects that."""
    row = context.database.read("outcomes", outcome=name).to_dict("records")[0]
    y, time, exposure = (
        patients[part + name].to_numpy(float, na_value=np.nan) if part + name in patients else None
        for part in (OUTCOME, TIME, EXPOSURE)
    )
    assert y is not None
    follow_up = None
    if time is not None:
        horizon = row["horizon"] if pd.notna(row["horizon"]) else context.study.outcomes[name].alive_days
        follow_up = FollowUp(time, patients[STATUS + name].to_numpy(int), float(horizon or 0))
    people = person_numbers(patients["patient"]) if patients["patient"].duplicated().any() else None
    return Outcome(y, stored_family(row), name, better_of(row), exposure, follow_up, people)


def analysed(context: Context, outcome: str) -> Analysed:
    key = "analysed", outcome
    if key not in context.memo:
        keys = context.database.read("cohort", outcome=outcome)[["row", "patient", "provider"]]
        patients = all_patients(context).set_index("row").loc[keys["row"]].reset_index(drop=True)
        values = with_groups(context, patients, outcome)
        context.memo[key] = Analysed(keys, values, stored_outcome(context, outcome, patients))
    return context.memo[key]


def specification(study: Study, outcome: str) -> Specification:
    asked, covariates = study.outcomes[outcome], study.covariates_of(outcome)
    return Specification(
        covariates.numeric,
        covariates.categorical,
        study.features_of(outcome),
        asked.expected,
        asked.recalibrate,
        asked.cap,
        study.within,
    )


def with_groups(context: Context, patients: pd.DataFrame, outcome: str) -> pd.DataFrame:
    """The user's columns for rows of `patients`, with the groups that a file of providers gives them."""
    values = user_columns(patients)
    if not context.study.groups_by_provider:
        return values
    listed = user_columns(context.database.read("providers").set_index("provider"))
    provider = patients.get(f"provider.{outcome}", patients["provider"]).astype("string")
    return values.assign(**{name: provider.map(listed[name]) for name in context.study.within})


def stored_periods(context: Context) -> list[Period]:
    table = context.database.read("periods")
    return [Period(*row) for row in table[["period", "time", "in_window"]].itertuples(index=False)]


def prepared(context: Context, outcome: str) -> Prepared:
    """The outcome's cohort. In a study with no providers, its patients are one group."""
    key = "prepared", outcome
    if key not in context.memo:
        patients, asked = analysed(context, outcome), specification(context.study, outcome)
        provider, rows = patients.keys["provider"].fillna("all"), patients.keys["row"].to_numpy()
        values = patients.values
        if context.study.calendar.window > 1:
            # So that a provider whose patients came late is not credited with a national change.
            times = context.database.read("period_cohort", outcome=outcome).set_index("row")["time"]
            back = (stored_periods(context)[-1].time - times[rows]).astype(int).astype(str)
            values = values.assign(**{PERIODS_BACK: back.to_numpy()})
            asked = replace(asked, categorical=(*asked.categorical, PERIODS_BACK))
        context.memo[key] = prepare(values, provider, patients.read, asked, rows)
    return context.memo[key]


def characteristics(context: Context, outcome: str) -> pd.DataFrame:
    """The columns of `[providers]`, indexed by each provider or cluster analysed for this outcome.

    Numbers are floats and categories text. Both are missing for a provider that the file does not list.
    """
    database, settings = context.database, context.study.providers
    assert settings is not None
    sizes = database.read("cohort", outcome=outcome)["provider"].value_counts()
    members = pd.DataFrame({"provider": sizes.index, "member": sizes.index, "patients": sizes.to_numpy()})
    clusters = database.read("clusters", outcome=outcome)
    if len(clusters):
        members = pd.concat([members[~members["provider"].isin(clusters["provider"])], clusters])
    listed = user_columns(database.read("providers").set_index("provider"))
    pooled = pooled_characteristics(
        listed.reindex(members["member"]).reset_index(drop=True),
        members["provider"].to_numpy(object),
        members["patients"].to_numpy(float),
        settings.numeric,
        settings.categorical,
    )
    return pooled.loc[sorted(sizes.index, key=natural)]
