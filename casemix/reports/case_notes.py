"""One provider's patients for case-note review, with the most unexpected poor outcomes first."""

import numpy as np
import pandas as pd

from casemix.common.errors import InputError
from casemix.reports.naming import column_label, level_label
from casemix.reports.results import Brief, Measure, Results


def review_lists(results: Results) -> dict[str, pd.DataFrame]:
    """For each provider, a row a patient and outcome. These are patient data, for that provider alone."""
    if results.table("expected").empty:
        raise InputError("This run does not store each patient's expected outcome. Run the study again.")
    patients = results.table("patients").set_index("row")
    everyone = pd.concat([_ranked(results, measure, patients) for measure in results.measures])
    return {str(provider): rows.drop(columns="judged_as") for provider, rows in everyone.groupby("judged_as")}


def _ranked(results: Results, measure: Measure, patients: pd.DataFrame) -> pd.DataFrame:
    table = results.table("expected", outcome=measure.name)
    own, name = patients.loc[table["row"]].reset_index(), measure.name
    observed, poor_is_high = own[f"outcome.{name}"], measure.better != "higher"
    if measure.family.timed:
        observed = (own[f"status.{name}"] == 1).astype(float)
        poor_is_high ^= bool(results.table("overdispersion", outcome=name)["reversed"].iloc[0])
    elif f"exposure.{name}" in own:
        observed = (observed * own[f"exposure.{name}"]).round()
    gap = (observed - table["expected"]) * (1 if poor_is_high else -1)
    # A poor outcome comes before any other, however high its risk was.
    events = measure.family.timed & (observed > 0) & poor_is_high
    listed = {
        "judged_as": table["provider"],
        "provider": own["provider"],
        "outcome": measure.label,
        "patient": own["patient"],
        "row": own["row"],
        "observed": observed,
        "expected": table["expected"].round(4),
    }
    brief = results.brief
    known = [each for each in (brief.index_date, "admitted", *brief.covariates) if f"value.{each}" in own]
    more = {column_label(brief, str(each)): _worded(brief, str(each), own[f"value.{each}"]) for each in known}
    more = {label + (" " if label in listed else ""): values for label, values in more.items()}
    return pd.DataFrame(listed | more).iloc[np.lexsort([own["row"], -gap, ~events])]


def _worded(brief: Brief, column: str, values: pd.Series) -> pd.Series:
    if column not in brief.categorical:
        return values
    return values.map({each: level_label(brief, column, str(each)) for each in values.dropna().unique()})
