"""The cell-size rule: no count of patients from 1 to threshold − 1 is shown, or can be worked out.

Public reports and exports read only what `release` returns. It starts from nothing, so a table or column that
is not named here stays private. docs/publishing.md gives the rules and their limits.
"""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from casemix.methods.core.families import outcome_row
from casemix.methods.standardize.analysis import Analysis
from casemix.reports.disclosure.covers import covers_of
from casemix.reports.disclosure.public_best import PublicBest
from casemix.reports.disclosure.public_estimates import KEYS, public_estimates
from casemix.reports.disclosure.public_relations import public_groups, public_history
from casemix.reports.disclosure.public_summaries import (
    flow_steps,
    not_analysed,
    public_flows,
    public_notes,
    public_subgroups,
    public_summaries,
)
from casemix.reports.disclosure.tallies import Rule, tally
from casemix.reports.results import Results


def release(
    results: Results, threshold: int, analyses_of: Callable[[str], Sequence[Analysis]] | None = None
) -> Results:
    """The run as the public may see it.

    Narrow targets and best estimates need `analyses_of`, which gives an outcome's analysis of each target,
    the whole cohort first.
    """
    rule, measures = Rule(threshold), results.measures
    providers = pd.Index(results.table("cohort")["provider"].fillna("").unique()).sort_values()
    tallies = {measure.name: tally(results, measure, providers) for measure in measures}
    compared = [measure for measure in measures if len(results.table("estimates", outcome=measure.name))]
    analyses = {each.name: analyses_of(each.name) for each in compared} if analyses_of else {}
    steps = flow_steps(results, rule)
    covers = covers_of(results, rule, providers, tallies, analyses, list((steps or {}).values()))
    flows = public_flows(results, covers, steps)
    outcomes = pd.DataFrame(
        [outcome_row(each.name, each.label, each.family, each.better) for each in measures]
    )
    # For a censored time or a rate, the mean of y is not the overall result.
    outcomes["overall"] = [
        tallies[each.name].patients["y"].mean() if covers[each.name].rate and each.family.is_plain else np.nan
        for each in measures
    ]
    tables = {"outcomes": outcomes, "cohort_flow": flows, "notes": public_notes(results.table("notes"))}
    if results.targets:
        rows = [
            public_estimates(
                results, each, target, rule, providers, tallies[each.name], covers[each.name], k == 0
            )
            for k, each in enumerate(compared)
            for target in results.table("estimates", outcome=each.name)["target"].unique()
        ]
        tables["not_analysed"] = not_analysed(results, rule)
        tables["estimates"] = pd.concat(rows, ignore_index=True)
        tables |= public_summaries(results, tables["estimates"])
        if analyses and results.has_best_estimates:
            parts: dict[str, list[pd.DataFrame]] = {}
            for name in analyses:
                best = PublicBest(results, analyses[name], rule, providers, tallies[name], covers[name])
                absent = int((tables["not_analysed"]["outcome"] == name).sum())
                own = best.tables(tables["estimates"], absent) | public_groups(best) | public_history(best)
                for table, rows_shown in own.items():
                    parts.setdefault(table, []).append(rows_shown)
            tables |= {table: pd.concat(each, ignore_index=True) for table, each in parts.items()}
            tables |= _in_agreement(tables)
    # The effect of being seen by some providers would give away a result that is withheld for them.
    asked = results.brief.subgroups
    if asked and asked.treatment not in (None, results.brief.provider_column):
        tables |= public_subgroups(results, rule, asked.method, tallies)
    tables |= _descriptions(results)
    facts = {**results.facts, "Smallest count shown": str(threshold)}
    return Results(results.brief, facts, sorted(tables), tables.__getitem__, public=True)


def _in_agreement(tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """One average and one flag, wherever they appear. A second, exact, copy would undo the first's cover."""
    averages = tables["equality"].query("target == 'system'").set_index("outcome")["average"]
    estimates = tables["estimates"]
    flags = estimates[KEYS].merge(tables["ranks"], how="left")["flag"].mask(estimates["flag"].isna())
    return {
        "outcomes": tables["outcomes"].assign(overall=tables["outcomes"]["outcome"].map(averages)),
        "estimates": estimates.assign(flag=flags),
    }


def _descriptions(results: Results) -> dict[str, pd.DataFrame]:
    """Tables that hold no count. A date is cut to its month, since the first and the last are a patient's."""
    columns = {"clusters": ["outcome", "provider", "member"], "provider_names": ["provider", "name"]}
    columns["periods"] = ["period", "time", "in_window"]
    columns["target_kinds"] = ["outcome", "target", "each", "column", "level"]
    tables = {name: results.table(name)[kept] for name, kept in columns.items() if name in results.names}
    dates = results.table("dates")
    if len(dates):
        months = {end: dates[end].astype("string").str[:7] for end in ("first", "last")}
        tables["dates"] = dates[["outcome"]].assign(**months)
    return tables
