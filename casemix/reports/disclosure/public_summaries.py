"""The public cohort flow, figures about all providers together, subgroup effects, and notes."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from casemix.common.errors import count
from casemix.methods.core.cohort import SMALL_PROVIDER
from casemix.methods.core.values import natural
from casemix.reports.disclosure.covers import Cover
from casemix.reports.disclosure.public_estimates import KEYS
from casemix.reports.disclosure.tallies import Rule, Tally, people_of
from casemix.reports.results import Results
from casemix.reports.standings import WITHHELD

# Why a provider was not analysed.
TOO_SMALL, NO_PATIENTS = "too_small", "no_patients"


def flow_steps(results: Results, rule: Rule) -> dict[str, pd.DataFrame] | None:
    """The rows left out of the first outcome, by step. None if not even their number can be shown.

    Steps that exclude few people are merged. Two outcomes' steps tend to differ by a few patients, so the
    others show none.
    """
    outcome = results.measures[0].name
    rows = results.table("exclusions", outcome=outcome)
    rows = rows.assign(person=people_of(rows))
    people = rows.groupby("reason")["person"].nunique()
    steps = [step for step in results.table("cohort_flow", outcome=outcome)["step"] if step in people]
    if rule.small(rows["person"].nunique()) or _narrows_the_small(results, outcome, rule):
        return None
    merged = [step for step in steps if people[step] < rule.threshold]
    if rule.small(rows["person"][rows["reason"].isin(merged)].nunique()):
        merged.append(str(people.drop(merged).idxmin()))
    found = {step: rows[rows["reason"] == step] for step in steps if step not in merged}
    if merged:
        found["other reasons"] = rows[rows["reason"].isin(merged)]
    return {step: own[["row", "provider"]] for step, own in found.items()}


def public_flows(
    results: Results, covers: Mapping[str, Cover], steps: Mapping[str, pd.DataFrame] | None
) -> pd.DataFrame:
    """`steps` is from `flow_steps`."""
    rows: list[tuple] = []
    for outcome, cover in covers.items():
        analysed = len(results.table("cohort", outcome=outcome))
        if rows or steps is None or not cover.steps:
            rows.append((outcome, "analysed", None, analysed if cover.counts else None))
            continue
        remaining = analysed + sum(map(len, steps.values()))
        rows.append((outcome, "read", 0, remaining))
        for step, left_out in steps.items():
            remaining -= len(left_out)
            rows.append((outcome, step, len(left_out), remaining))
    frame = pd.DataFrame(rows, columns=["outcome", "step", "excluded", "patients"])
    return frame.astype({"excluded": "Int64", "patients": "Int64"})


def _narrows_the_small(results: Results, outcome: str, rule: Rule) -> bool:
    """Providers that were too small are listed, so their total could show how small each is."""
    sizes = results.table("exclusions", outcome=outcome, reason=SMALL_PROVIDER)["provider"].value_counts()
    if len(sizes) < 2:
        return False
    others, limit = len(sizes) - 1, results.brief.least(outcome) - 1
    least, most = sizes.sum() - others * limit, sizes.sum() - others
    return bool(most < rule.threshold or 1 < least < rule.threshold)


def not_analysed(results: Results, rule: Rule) -> pd.DataFrame:
    """For each outcome, every known provider that has no place among its results, with the reason."""
    tables = ("patients", "cohort", "exclusions", "provider_names", "providers")
    known = pd.concat([results.table(name)["provider"] for name in tables])
    clusters = results.table("clusters")
    known = set(known.dropna()) - set(clusters["provider"]) | set(clusters["member"])
    rows = []
    for outcome in (measure.name for measure in results.measures):
        placed = {*results.table("cohort", outcome=outcome)["provider"].dropna()}
        placed |= {*results.table("clusters", outcome=outcome)["member"]}
        small = set(results.table("exclusions", outcome=outcome, reason=SMALL_PROVIDER)["provider"])
        # If only the very smallest are left out, to tell them from those with none would nearly give a count.
        alike = results.brief.least(outcome) <= rule.threshold // 2
        for provider in sorted(known - placed, key=natural):
            rows.append((outcome, provider, TOO_SMALL if alike or provider in small else NO_PATIENTS))
    return pd.DataFrame(rows, columns=["outcome", "provider", "reason"], dtype="string")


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
