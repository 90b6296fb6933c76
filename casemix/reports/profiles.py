"""What is shown of one provider beside its result: its case mix, its completeness and its specialties."""

import numpy as np
import pandas as pd

from casemix.common.errors import count, listing
from casemix.methods.biases.patients import FEWER, MORE
from casemix.reports.blocks import CaseMix, Field, Table, formatted
from casemix.reports.results import Measure, Results
from casemix.reports.standings import Standings, totals

# Past this many columns, those with the largest gaps are shown; the `balance` table has them all.
MOST_COLUMNS = 40


def case_mix(standings: Standings) -> CaseMix | None:
    results, outcome = standings.results, standings.measure.name
    balance = results.main("balance", outcome, standings.target)
    if balance.empty:
        return None
    shape = len(standings.table), -1
    before, after = (
        balance[name].to_numpy(float, na_value=np.nan).reshape(shape) for name in ("before", "after")
    )
    first = balance.iloc[: before.shape[1]][["column", "target_mean"]]
    columns = first.merge(results.table("columns", outcome=outcome), "left", "column")
    columns = columns.assign(
        label=columns["column"],
        share=columns["level"].notna(),
        target=(columns["target_mean"] - columns["mean"]) / columns["sd"],
    )
    # A covariate's levels stay together, so that their shares add up.
    gaps = pd.Series(np.abs(before).mean(axis=0)).groupby(columns["covariate"]).transform("max")
    kept = np.sort(np.argsort(-gaps.to_numpy(), kind="stable")[:MOST_COLUMNS])
    own = before + columns["target"].to_numpy()
    return CaseMix(
        columns.loc[kept, ["label", "covariate", "share", "mean", "sd", "target"]].reset_index(drop=True),
        np.round(100 * own[:, kept], 1),
        np.round(100 * after[:, kept]),
        len(columns) - len(kept),
    )


REMARKS = {MORE: "Unusually many", FEWER: "Unusually few", "": ""}


def completeness_of(standings: Standings) -> pd.DataFrame:
    """A row a provider, the least complete first. Empty if the run has none, or it is not released.

    `best` and `worst` move the result on the target as far as the missing outcomes could move the raw one.
    """
    results, measure = standings.results, standings.measure
    key = ("completeness", measure.name, standings.target)
    if key not in results.memo:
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
    timed = standings.measure.family.timed
    return [
        Field("provider", "Provider", "provider"),
        Field("patients", "Patients", "count"),
        Field("missing_share", "Missing or lost" if timed else "Outcome missing", "percent"),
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
    # Older runs did not count these.
    censored, lost = (0 if pd.isna(own[name]) else int(own[name]) for name in ("censored", "lost"))
    if censored:
        parts.append(
            f"Follow-up ended before the horizon for {censored:,} of your {own['patients']:,} patients."
        )
    if own["missing"]:
        others = "" if pd.isna(own["elsewhere"]) else f", against {_share(own['elsewhere'])} elsewhere"
        how = "missing or lost to follow-up" if lost else "missing"
        parts.append(f"The outcome is {how} for {_share(own['missing_share'])} of your patients{others}.")
        if pd.notna(own["estimate"]):
            ends = ("at best", "at worst") if measure.better else ("at the least", "at the most")
            parts.append(
                f"With them, your result would be {measure.show(own['best'])} {ends[0]} and "
                f"{measure.show(own['worst'])} {ends[1]}."
            )
    elif censored:
        parts.append("They entered recently or left near the horizon, so none counts as lost.")
    else:
        parts.append("Your outcomes are complete: none is missing.")
    if own["incomplete_share"]:
        parts.append(
            f"A covariate is missing for {_share(own['incomplete_share'])} of your patients, "
            f"most often {own['least_complete']}."
        )
    elif standings.results.brief.covariates_of(measure.name):
        parts.append("No covariate is missing.")
    return " ".join(parts)


def _share(value: float) -> str:
    return formatted(value, "percent")


# The first screen describes so many.
DESCRIBED = 2


def specialties(results: Results, measure: Measure) -> pd.DataFrame | None:
    """With `who`, `seen` and `due` in words. None if the run did not look, or they are private."""
    if not results.sought_specialties:
        return None
    table = results.table("specialties", outcome=measure.name)
    counts = [totals(measure, *row) for row in table[["observed", "expected", "patients"]].to_numpy()]
    return table.assign(
        who=table["covariate"] + ": " + table["level"],
        seen=[seen for seen, _ in counts],
        due=[due for _, due in counts],
    )


def in_words(rows: pd.DataFrame) -> str:
    """One provider's rows, such as "worse than expected for band: young (60 against 28.2)"."""
    return ", and ".join(
        f"{row['direction']} than expected for {row['who']} ({row['seen']} against {row['due']})"
        for row in rows.to_dict("records")
    )


def answer(table: pd.DataFrame) -> tuple[str, str]:
    """To the first screen's question."""
    names = list(table["provider"].unique())
    if not names:
        return "No clear sign", "No provider's results clearly differ by kind of patient."
    sentences = [f"{name} is {in_words(table[table['provider'] == name])}." for name in names[:DESCRIBED]]
    if len(names) > DESCRIBED:
        sentences.append(f"Also {listing(names[DESCRIBED:], 3)}.")
    return f"Yes, {count(len(names), 'provider')}", " ".join(sentences)


def as_table(table: pd.DataFrame) -> Table:
    fields = [
        Field("provider", "Provider", "provider"),
        Field("who", "Kind of patient"),
        Field("direction", "Than expected"),
        Field("patients", "Patients", "count"),
        Field("seen", "Observed", "number"),
        Field("due", "Expected", "number"),
        Field("q_value", "q", "p"),
    ]
    reading = (
        "Each provider's results for this kind differ from those for its other patients by more than chance "
        "explains, among all the providers and kinds that were tried. Its best estimate allows for that, so "
        "it can lie on the other side of the average from its verdict."
    )
    return Table("Providers whose results differ by kind of patient", table, fields, reading)
