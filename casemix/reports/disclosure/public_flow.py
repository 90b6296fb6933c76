"""The cohort flow, with the steps that exclude few people merged."""

from dataclasses import replace

import numpy as np
import pandas as pd

from casemix.reports.disclosure.covers import Cover
from casemix.reports.disclosure.tallies import Rule, people_of
from casemix.reports.results import Results


def public_flows(
    results: Results, rule: Rule, covers: dict[str, Cover]
) -> tuple[pd.DataFrame, dict[str, Cover]]:
    """Only one outcome shows its steps: two outcomes' steps tend to differ by a few patients."""
    rows: list[tuple] = []
    for outcome, cover in covers.items():
        flow = results.table("cohort_flow", outcome=outcome)
        shown = np.array([row[-1] for row in rows if row[-1] is not None], int)
        analysed = int(flow["patients"].iloc[-1])
        if not cover.counts or rule.small(np.append(shown - analysed, analysed)).any():
            covers = covers | {outcome: replace(cover, counts=False, rate=False)}
            rows.append((outcome, "analysed", None, None))
        elif len(shown) or _few(left_out := _left_out(results, outcome, flow), rule):
            rows.append((outcome, "analysed", None, analysed))
        else:
            rows += [(outcome, *step) for step in _steps(flow, left_out, rule)]
    frame = pd.DataFrame(rows, columns=["outcome", "step", "excluded", "patients"])
    return frame.astype({"excluded": "Int64", "patients": "Int64"}), covers


def _left_out(results: Results, outcome: str, flow: pd.DataFrame) -> pd.Series:
    """The person behind each excluded row, indexed by the step."""
    if (
        results.has("exclusions")
        and len(rows := results.table("exclusions", outcome=outcome)) == flow["excluded"].sum()
    ):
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
