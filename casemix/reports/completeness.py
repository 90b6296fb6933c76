"""How complete each provider's data are, as the report and the feedback sheets show it."""

import numpy as np
import pandas as pd

from casemix.methods.biases.missing_outcomes import FEWER, MORE
from casemix.reports.blocks import Field
from casemix.reports.formats import formatted
from casemix.reports.standings import Standings

REMARKS = {MORE: "Unusually many", FEWER: "Unusually few", "": ""}


def completeness_of(standings: Standings) -> pd.DataFrame:
    """A row a provider, the least complete first. Empty if the run has none, or it is not released.

    `best` and `worst` move the result on the target as far as the missing outcomes could move the raw one.
    """
    results, measure = standings.results, standings.measure
    if not results.has("completeness"):
        return pd.DataFrame()
    if (key := ("completeness", measure.name, standings.target)) not in results.memo:
        table = results.table("completeness", outcome=measure.name)
        estimate = table["provider"].map(standings.table.set_index("provider")["estimate"]).astype(float)
        share = table["missing_share"]
        ends = [measure.family.clip(estimate + table[end] - table["raw"]) for end in ("lowest", "highest")]
        best, worst = ends[::-1] if measure.better == "higher" else ends
        table = table.assign(estimate=estimate, best=best, worst=worst, remark=table["unusual"].map(REMARKS))
        results.memo[key] = table.iloc[np.lexsort([-table["incomplete_share"], -share])]
    return results.memo[key]


def fields(standings: Standings) -> list[Field]:
    kind, better = standings.measure.kind, standings.measure.better
    return [
        Field("provider", "Provider", "provider"),
        Field("patients", "Patients", "count"),
        Field("missing_share", "Outcome missing", "percent"),
        Field("remark", "Beside the others"),
        Field("estimate", "On all patients", kind),
        Field("best", "Best case" if better else "Lowest case", kind),
        Field("worst", "Worst case" if better else "Highest case", kind),
        Field("incomplete_share", "A covariate missing", "percent"),
        Field("least_complete", "Most often"),
    ]


def completeness_sentence(standings: Standings, provider: str) -> str:
    """Addressed to the provider, and naming no other."""
    table, measure = completeness_of(standings), standings.measure
    if table.empty or (rows := table[table["provider"] == provider]).empty:
        return ""
    own, parts = rows.iloc[0], []
    if own["missing"]:
        others = "" if pd.isna(own["elsewhere"]) else f", against {_share(own['elsewhere'])} elsewhere"
        parts.append(f"The outcome is missing for {_share(own['missing_share'])} of your patients{others}.")
        if pd.notna(own["estimate"]):
            ends = ("at best", "at worst") if measure.better else ("at the least", "at the most")
            parts.append(
                f"With them, your result would be {measure.show(own['best'])} {ends[0]} and "
                f"{measure.show(own['worst'])} {ends[1]}."
            )
    else:
        parts.append("Your outcomes are complete: none is missing.")
    if own["incomplete_share"]:
        parts.append(
            f"A covariate is missing for {_share(own['incomplete_share'])} of your patients, "
            f"most often {own['least_complete']}."
        )
    elif standings.results.study.covariates.names:
        parts.append("No covariate is missing.")
    return " ".join(parts)


def _share(value: float) -> str:
    return formatted(value, "percent")
