"""One table of providers for each outcome and target, with the words that describe each result."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from casemix.reports.blocks import Field
from casemix.reports.results import Measure, Results

USUAL = "No clear gap"
WITHHELD = "withheld"
BASES = {"own": "Own patients", "mixed": "Own and model", "model": "Partly model"}
EXPLANATIONS = {
    "own": "Its own patients, weighted, are close to the target.",
    "mixed": "Its own patients are weighted towards the target, and a model adjusts for what is left.",
    "model": "It lacks some kinds of patient in the target. For those, a model of all providers stands in.",
    "unbalanced": "Even weighted, its patients differ from the target. The interval ignores this.",
    "out_of_range": "The model gives a rate outside 0% to 100%, so read the interval rather than the number.",
}
ON_REQUEST = ("held", "Show extrapolated results")
OPTIONAL = {"flag": "", "extrapolated": False, "unbalanced": False, "out_of_range": False}


@dataclass(frozen=True)
class Standings:
    """`table` is the main method's `estimates` joined to its `ranks`, with words added."""

    results: Results
    measure: Measure
    target: str
    table: pd.DataFrame

    def overall(self, table: str) -> pd.Series | None:
        """This outcome and target's row in a table such as `equality`, if it has a p-value."""
        if not self.results.has(table):
            return None
        rows = self.results.main(table, self.measure.name, self.target).dropna(subset="p_value")
        return rows.iloc[0] if len(rows) else None

    @property
    def average(self) -> float | None:
        """A public report may have only the raw result of all patients, which serves for the whole cohort."""
        equality = self.overall("equality")
        average = np.nan if equality is None else equality["average"]
        if np.isnan(average) and self.target == "system":
            average = self.results.table("outcomes", outcome=self.measure.name).iloc[0].get("overall", np.nan)
        return None if np.isnan(average) else float(average)

    @property
    def confidence(self) -> str:
        return f"{100 * self.results.study.estimation.confidence:g}%"

    @property
    def flags(self) -> tuple[str, str]:
        return ("better", "worse") if self.measure.better else ("lower", "higher")

    @property
    def fields(self) -> list[Field]:
        kind = self.measure.kind
        return [
            Field("n", "Patients", "count"),
            Field("raw", "Raw result", kind),
            Field("estimate", f"On the target ({self.confidence} interval)", kind, ("lower", "upper")),
            Field("verdict", "Against the average"),
            Field("rank", "Rank (range)", "count", ("rank_lower", "rank_upper")),
        ]

    @property
    def details(self) -> list[Field]:
        more = [
            Field("ess", "Effective patients", "count"),
            Field("explanation", "What the result rests on"),
            Field("null_cases", "All or none of its patients have"),
            Field("members", "A cluster of"),
        ]
        return self.fields + more


def all_standings(results: Results) -> list[Standings]:
    if "standings" not in results.memo:
        results.memo["standings"] = [
            Standings(results, measure, target, _worded(_joined(results, table, measure, target)))
            for measure in results.measures
            for target in results.targets
            if len(table := results.main("estimates", measure.name, target))
        ]
    return results.memo["standings"]


def extrapolated(table: pd.DataFrame) -> pd.Series:
    """The providers whose result does not rest on patients like the target's."""
    return (table["extrapolated"] | table["unbalanced"].astype(bool)) & table["estimate"].notna()


def supported_first(standings: Standings, table: pd.DataFrame) -> pd.DataFrame:
    """With `held` marking the rows shown only on request. On the whole cohort there are none."""
    held = extrapolated(table) & (standings.target != "system")
    return table.assign(held=held).sort_values("held", kind="stable")


def _joined(results: Results, table: pd.DataFrame, measure: Measure, target: str) -> pd.DataFrame:
    if results.has("ranks"):
        ranks = results.main("ranks", measure.name, target)
        table = table.merge(ranks[["provider", *ranks.columns.difference(table.columns)]], "left", "provider")
    if "rank" in table:
        table["rank"] = table["rank"].where(table["rank_lower"].notna())
    if results.has("clusters"):
        members = results.table("clusters", outcome=measure.name).groupby("provider")["member"].agg(", ".join)
        table["members"] = table["provider"].map(members).astype("string")
    return table.assign(
        **{name: table[name].fillna(empty) if name in table else empty for name, empty in OPTIONAL.items()}
    )


def _worded(table: pd.DataFrame) -> pd.DataFrame:
    missing, withheld = table["estimate"].isna(), table["status"] == WITHHELD
    flagged = table["flag"] != ""
    verdict = np.select(
        [withheld, missing, flagged, table["lower"].isna()],
        ["Withheld", "No estimate", table["flag"].str.capitalize(), "No interval"],
        USUAL,
    )
    unbalanced, beyond = table["unbalanced"].astype(bool), table["out_of_range"].astype(bool)
    sentences = zip(
        table["basis"].mask(unbalanced, "unbalanced").map(EXPLANATIONS).fillna(""),
        table["reason"].fillna(""),
        np.where(beyond, EXPLANATIONS["out_of_range"], ""),
        strict=True,
    )
    far = table["extrapolated"].astype(bool)
    rests_on = table["basis"].map(BASES).mask(unbalanced, "Unlike the target").mask(far, "Extrapolation")
    return table.assign(
        verdict=verdict,
        extrapolated=far,
        rests_on=rests_on.fillna("").mask(beyond, rests_on + "; outside 0–100%"),
        explanation=[" ".join(filter(None, parts)) for parts in sentences],
    )
