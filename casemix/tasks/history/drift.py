"""Describe this period's patients, and warn where they differ from the last period's."""

from typing import Any

from casemix.errors import listing
from casemix.methods.core import Note
from casemix.methods.monitoring import drift
from casemix.tasks.context import Context, Stage
from casemix.tasks.intake.eligibility import OTHER_PERIOD
from casemix.tasks.stored_patients import analysed, prepared


def check_drift(context: Context) -> None:
    database, covariates = context.database, context.study.covariates
    for outcome in context.study.outcomes:
        patients, flow = analysed(context, outcome), database.read("cohort_flow", outcome=outcome)
        # That share changes whenever a year is added to the file.
        flow.loc[flow["step"] == OTHER_PERIOD, "excluded"] = 0
        now = drift.profile(
            patients.values,
            covariates.numeric,
            covariates.categorical,
            prepared(context, outcome).in_data_order.y,
            flow,
        )
        database.append("profile", now, {"outcome": outcome})
        if (earlier := database.read_if_any("earlier_profile", outcome=outcome)).empty:
            continue
        found, period = drift.drift(earlier[list(now)], now), earlier["period"].iloc[0]
        database.append("drift", found, {"outcome": outcome, "earlier_period": period})
        if moved := list(dict.fromkeys(map(_name, found[found["drifted"]].to_dict("records")))):
            text = (
                f"For {outcome}, these have drifted since period {period}: {listing(moved, 12)}. "
                "Check that the data were extracted and coded in the same way."
            )
            context.note([Note(text, warning=True)], outcome)


def _name(row: dict[str, Any]) -> str:
    """Without levels or values, from which a small count could be worked out."""
    return {
        drift.COUNT: f"the number of {row['column']}",
        drift.EXCLUDED: f"the share excluded ({row['column']})",
        drift.OUTCOME: "the outcome itself",
        drift.COVARIATE: row["column"],
    }[row["kind"]]


STAGE = Stage("drift", "Look for drift", check_drift)
