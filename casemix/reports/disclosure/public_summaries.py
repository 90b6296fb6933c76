"""Figures about all providers together, subgroup effects, and notes."""

import numpy as np
import pandas as pd

from casemix.errors import count
from casemix.reports.disclosure.public_estimates import KEYS
from casemix.reports.disclosure.tallies import Rule, Tally
from casemix.reports.results import Results
from casemix.reports.standings import WITHHELD

# A statistic of all providers could be solved for this few withheld ones.
FEW_UNKNOWNS = 4
P_BANDS = np.array([0.001, 0.01, 0.05, 1])
# Analyses of the whole cohort that hold no count of patients.
SUMMARIES = {
    "heterogeneity": ["outcome", "target", "method", "p_value", "tau", "tau_lower", "tau_upper"],
    "decomposition": ["outcome", "model", "component", "variance", "share", "share_lower", "share_upper"],
}
EFFECTS = ["estimate", "se", "lower", "upper", "simultaneous_lower", "simultaneous_upper", "imbalance"]


def public_summaries(results: Results, estimates: pd.DataFrame) -> dict[str, pd.DataFrame]:
    withheld = (estimates["status"] == WITHHELD).groupby([estimates["outcome"], estimates["target"]]).sum()

    def unknowns(table: pd.DataFrame) -> np.ndarray:
        views = zip(table["outcome"], table.get("target", ["system"] * len(table)), strict=True)
        return np.array([withheld.get(view, 0) for view in views])

    equality = results.table("equality", method=results.study.estimation.method)
    tables = {
        "equality": equality[KEYS[:3]].assign(
            p_value=banded(equality["p_value"]),
            average=significant(equality["average"], 3).where(unknowns(equality) == 0),
        )
    }
    for name, columns in SUMMARIES.items():
        if results.has(name):
            table = results.table(name).filter(columns)
            table = table[(unknowns(table) == 0) | (unknowns(table) > FEW_UNKNOWNS)]
            digits = {c: 3 if c.startswith("share") else 2 for c in table.select_dtypes(float)}
            tables[name] = table.assign(**{c: significant(table[c], each) for c, each in digits.items()})
    return tables


def public_subgroups(
    results: Results, rule: Rule, method: str, tallies: dict[str, Tally]
) -> dict[str, pd.DataFrame]:
    """Rounded differences only: with no size and no arm's own rate, there is nothing to solve for a count."""
    table = results.table("subgroup_effects", method=method)
    people = table["outcome"].map(
        {name: each.patients["person"].nunique() / len(each.patients) for name, each in tallies.items()}
    )
    thin = table[["ess_treated", "ess_controls"]].min(axis="columns") * people < rule.threshold
    effects = table[["outcome", "method", "estimand", "subgroup"]].assign(
        **{name: significant(table[name]).mask(thin) for name in EFFECTS},
        status=table["status"].mask(thin, WITHHELD),
    )
    tests = results.table("subgroup_equality", method=method)
    tests = tests[~tests["outcome"].isin(table["outcome"][thin])]
    equality = tests[["outcome", "method"]].assign(p_value=significant(tests["p_value"]))
    return {"subgroup_effects": effects, "subgroup_equality": equality}


def banded(p_values: pd.Series) -> pd.Series:
    """The least of the usual limits that each is under."""
    return p_values.where(p_values.isna(), P_BANDS[np.searchsorted(P_BANDS, p_values.fillna(1))])


def significant(values: pd.Series, digits: int = 2) -> pd.Series:
    return values.map(lambda value: float(f"{value:.{digits}g}")).astype(float)


def public_notes(notes: pd.DataFrame) -> pd.DataFrame:
    """A note with any figure in it is held back, as nothing says what the figure counts."""
    held = notes["text"].str.contains(r"\d")
    public = notes.loc[~held, ["stage", "outcome", "target", "method", "text", "warning"]]
    if not held.any():
        return public
    warnings = int(notes["warning"][held].sum())
    text = (
        f"The internal report has {count(int(held.sum()), 'more note')}, with {count(warnings, 'warning')}."
    )
    return pd.concat([public, pd.DataFrame({"text": [text], "warning": [warnings > 0]})], ignore_index=True)
