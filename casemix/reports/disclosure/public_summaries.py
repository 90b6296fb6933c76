"""The public cohort flow, figures about all providers together, subgroup effects, and notes."""

from dataclasses import replace

import numpy as np
import pandas as pd

from casemix.common.errors import count
from casemix.reports.disclosure.public_estimates import KEYS
from casemix.reports.disclosure.tallies import Cover, Rule, Tally, people_of
from casemix.reports.results import Results
from casemix.reports.standings import WITHHELD


def public_flows(
    results: Results, rule: Rule, covers: dict[str, Cover]
) -> tuple[pd.DataFrame, dict[str, Cover]]:
    """Only one outcome shows its steps: two outcomes' steps tend to differ by a few patients."""
    rows: list[tuple] = []
    for outcome, cover in covers.items():
        flow = results.table("cohort_flow", outcome=outcome)
        shown = np.array([row[-1] for row in rows if row[-1] is not None], int)
        left_out = _left_out(results, outcome, flow)
        analysed = int(flow["patients"].iloc[-1])
        if not cover.counts or rule.small(np.append(shown - analysed, analysed)).any():
            covers = covers | {outcome: replace(cover, counts=False, rate=False)}
            rows.append((outcome, "analysed", None, None))
        elif len(shown) or _few(left_out, rule):
            rows.append((outcome, "analysed", None, analysed))
        else:
            rows += [(outcome, *step) for step in _steps(flow, left_out, rule)]
    frame = pd.DataFrame(rows, columns=["outcome", "step", "excluded", "patients"])
    return frame.astype({"excluded": "Int64", "patients": "Int64"}), covers


def _left_out(results: Results, outcome: str, flow: pd.DataFrame) -> pd.Series:
    """The person behind each excluded row, indexed by the step."""
    rows = results.table("exclusions", outcome=outcome)
    if len(rows) == flow["excluded"].sum():
        return pd.Series(people_of(rows), rows["reason"].to_numpy())
    steps = flow["step"].repeat(flow["excluded"]).to_numpy()
    return pd.Series(np.arange(len(steps)), steps)


def _few(people: pd.Series, rule: Rule) -> bool:
    return 0 < people.nunique() < rule.threshold


def _steps(flow: pd.DataFrame, left_out: pd.Series, rule: Rule) -> list[tuple[str, int, int]]:
    steps = flow[flow["excluded"] > 0]
    merged = steps["step"].map(lambda step: _few(left_out[left_out.index == step], rule)).astype(bool)
    merged |= rule.small(steps["excluded"])
    if _few(left_out[left_out.index.isin(steps["step"][merged])], rule):
        merged[steps["excluded"][~merged].idxmin()] = True
    named = [("read", 0), *steps.loc[~merged, ["step", "excluded"]].itertuples(index=False)]
    named += [("other reasons", steps["excluded"][merged].sum())] if merged.any() else []
    remaining = flow["patients"].iloc[0] - np.cumsum([excluded for _, excluded in named])
    return [(step, int(excluded), int(left)) for (step, excluded), left in zip(named, remaining, strict=True)]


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

    equality = results.table("equality", method=results.brief.estimation.method)
    tables = {
        "equality": equality[KEYS[:3]].assign(
            p_value=banded(equality["p_value"]),
            average=significant(equality["average"], 3).where(unknowns(equality) == 0),
        )
    }
    for name, columns in SUMMARIES.items():
        if len(results.table(name)):
            table = results.load(name).filter(columns)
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
    public = notes.loc[~held, ["stage", "outcome", "target", "method", "text", "warning", "code"]]
    if not held.any():
        return public
    warnings = int(notes["warning"][held].sum())
    text = (
        f"The internal report has {count(int(held.sum()), 'more note')}, with {count(warnings, 'warning')}."
    )
    summary = pd.DataFrame({"text": [text], "warning": [warnings > 0], "code": [""]})
    return pd.concat([public, summary], ignore_index=True)
