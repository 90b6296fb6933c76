"""One table of providers for each outcome and target, with the words that describe each result."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from casemix.methods.compare.tables import NO_CLEAR_GAP, NOT_JUDGED, PERHAPS
from casemix.methods.compare.withheld import Reason, in_words
from casemix.reports.blocks import ABSENT, Field, formatted
from casemix.reports.naming import level_label
from casemix.reports.results import Measure, Results


def totals(measure: Measure, observed: float, expected: float, patients: float) -> tuple[str, str]:
    """Observed and expected as a reader sees them: numbers of events, or means."""
    if measure.family.counts_events:
        return formatted(observed, "count"), f"{expected:,.1f}"
    return measure.show(observed / patients), measure.show(expected / patients)


def counts_in_words(measure: Measure, observed: float, expected: float, patients: float) -> str:
    if not patients:
        return ""
    seen, due = totals(measure, observed, expected, patients)
    if not measure.family.counts_events:
        return f"A mean of {seen}, where {due} was expected"
    noun = measure.event_noun
    verb = " had the outcome" if noun == "patient" else ""
    nouns = noun if seen == "1" else f"{noun}s"
    return f"{seen} {nouns}{verb}, where {due} were expected"


def chance_in_words(value: float) -> str:
    """Never as a certainty."""
    return ABSENT if pd.isna(value) else "<1%" if value < 0.01 else "99%+" if value > 0.99 else f"{value:.0%}"


def hidden_factor_in_words(measure: Measure, row: Mapping[Any, Any]) -> str:
    """From a row that has the columns of the `sensitivity` table; empty for a provider with no flag."""
    if pd.isna(row["strength"]):
        return ""
    text = (
        f"To remove the flag, something unrecorded would have to move the expected result by "
        f"{measure.show_gap(abs(row['shift']))}. That takes a factor which changes a patient's risk "
        f"{row['strength']:.1f}-fold and is also {row['strength']:.1f} times as common, or as rare, here as "
        "elsewhere."
    )
    if pd.isna(row["recorded"]):
        return text
    verdict = "could" if abs(row["recorded_shift"]) >= abs(row["shift"]) else "could not"
    return (
        f"{text} The strongest recorded factor here, {row['recorded']}, moves it by "
        f"{measure.show_gap(abs(row['recorded_shift']))}, so one more as strong {verdict} explain the flag."
    )


def dates_covered(results: Results, outcome: str) -> str:
    dates = results.table("dates", outcome=outcome)
    if dates.empty:
        return ""
    # A public report has only the month.
    first, last = (
        f"{int(day[8:]) if day[8:] else ''} {pd.Timestamp(day):%B %Y}".strip()
        for day in dates[["first", "last"]].iloc[0]
    )
    return f"From {first} to {last}."


USUAL = "No clear gap"
# The order in which verdicts sort, from the one that most needs attention.
SEVERITY = ["worse", "higher", "perhaps_worse", "perhaps_higher", NO_CLEAR_GAP, "perhaps_lower"]
SEVERITY += ["perhaps_better", "lower", "better", NOT_JUDGED]
WITHHELD = "withheld"
# Providers scatter far beyond chance if their deviates vary this many times more than chance makes them.
FAR_BEYOND = 3
# That matters once it gives this share of them a firm verdict.
MANY_MARKED = 0.1
BASES = {"own": "Own patients", "mixed": "Own and model", "model": "Partly model"}
EXPLANATIONS = {
    "own": "Its own patients, weighted, are close to the target.",
    "mixed": "Its own patients are weighted towards the target, and a model adjusts for what is left.",
    "model": "It lacks some kinds of patient in the target. For those, a model of all providers stands in.",
    "unbalanced": "Even weighted, its patients differ from the target. The interval ignores this.",
    "out_of_range": "The model gives a rate outside 0% to 100%, so read the interval rather than the number.",
}
APPROXIMATE = "Its best estimate is approximate, so that it gives away no small count."
EXTRAPOLATED = "It lacks many of the target's kinds of patient, so its best estimate is extrapolated."
ON_REQUEST = ("held", "Show extrapolated results")
# A public report or an older run leaves these missing, which reads as nothing to say.
TEXTS = ("flag", "signal", "direction", "withheld", "withheld_code", "remark", "remark_code")
MARKS = ("extrapolated", "unbalanced", "out_of_range", "extreme", "approximate", "best_extrapolated")
BEST = {"estimate": "best", "lower": "best_lower", "upper": "best_upper", "rank": "place"}
BEST |= {"rank_lower": "place_lower", "rank_upper": "place_upper", "extrapolated": "best_extrapolated"}


@dataclass(frozen=True)
class Standings:
    """`table` joins the main method's `estimates`, `ranks` and best estimates, and adds words.

    `best` and `place`, with their limits, are what a reader is shown first. A run stored before there were
    best estimates has the method's result and rank there. On a narrow target `n` and `raw` are of such
    patients.

    code      the one verdict, as `ranks` stores it; `verdict` is the same in words, and `severity` its order
    side      its direction if it is firm, such as "worse", or else empty
    leaning   its direction even if it is only a "perhaps"
    """

    results: Results
    measure: Measure
    target: str
    table: pd.DataFrame

    def overall(self, table: str) -> pd.Series | None:
        """This outcome and target's row in a table such as `equality`, if it has a p-value."""
        rows = self.results.main(table, self.measure.name, self.target).dropna(subset="p_value")
        return rows.iloc[0] if len(rows) else None

    @property
    def average(self) -> float | None:
        """A public report may have only the raw result of all patients, which serves for the whole cohort."""
        equality = self.overall("equality")
        average = np.nan if equality is None else equality["average"]
        if np.isnan(average) and self.target == "system":
            average = self.results.table("outcomes", outcome=self.measure.name)["overall"].iloc[0]
        return None if np.isnan(average) else float(average)

    @property
    def confidence(self) -> str:
        return f"{100 * self.results.brief.estimation.confidence:g}%"

    @property
    def flags(self) -> tuple[str, str]:
        return ("better", "worse") if self.measure.better else ("lower", "higher")

    @property
    def smoothed(self) -> bool:
        return self.results.has_best_estimates

    @property
    def adjusted(self) -> bool:
        return self.results.brief.adjusts(self.measure.name)

    @property
    def standard(self) -> float | None:
        return self.results.brief.standards.get(self.measure.name)

    @property
    def yardstick(self) -> str:
        """What the verdict is against."""
        if self.standard is not None:
            return f"the standard of {self.measure.show(self.standard)}"
        return "its group" if self.results.brief.inference.against == "group" else "the average"

    @property
    def verdict_label(self) -> str:
        return f"Against {self.yardstick}"

    @property
    def scatter(self) -> float | None:
        """How many times more providers scatter than by chance, if that makes the rule mark ordinary ones."""
        phi = self.results.table("overdispersion", outcome=self.measure.name)["phi"].max()
        by_chance = self.results.brief.inference.verdict != "spread" and self.target == "system"
        marked = (self.table["side"] != "").sum()
        marks_more = marked > self.table["extreme"].sum() and marked >= MANY_MARKED * len(self.table)
        return phi if by_chance and phi >= FAR_BEYOND and marks_more else None

    @property
    def within(self) -> list[Field]:
        """Its groups and, unless that is the verdict already, how it does against the nearest."""
        fields = [Field("groups", "Group")]
        if self.yardstick != "its group":
            fields.append(Field("in_group", "Against its group"))
        return fields if self.table["groups"].count() else []

    @property
    def best_label(self) -> str:
        return "Best estimate" if self.smoothed else "On the target" if self.adjusted else "Result"

    @property
    def fields(self) -> list[Field]:
        kind = self.measure.kind
        narrow = self.target != "system" and has_tests(self.table)
        own = [
            Field("n", "Such patients" if narrow else "Patients", "count"),
            Field("raw", "Their raw result" if narrow else "Raw result", kind),
        ]
        return [
            *(own if narrow or self.target == "system" else []),
            Field(
                "best", f"{self.best_label} ({self.confidence} interval)", kind, ("best_lower", "best_upper")
            ),
            Field("verdict", self.verdict_label),
            Field(
                "place",
                "Likely rank (range)" if self.smoothed else "Rank (range)",
                "count",
                ("place_lower", "place_upper"),
            ),
        ]

    @property
    def by_method(self) -> list[Field]:
        """What the study's method gives. Without best estimates, its result is already among `fields`."""
        method = self.results.brief.estimation.method
        own = [
            Field("estimate", f"By method {method}", self.measure.kind, ("lower", "upper")),
            Field("rank", "Rank by the method (cautious range)", "count", ("rank_lower", "rank_upper")),
        ]
        effective = Field("ess", "Effective patients", "count")
        return [*own, effective] if self.smoothed else [effective]

    @property
    def details(self) -> list[Field]:
        more = [
            Field("counts", "Observed against expected"),
            *self.within,
            Field("past", "By period"),
            Field("p_value", f"p, against {self.yardstick}", "p"),
            Field("chance", f"Chance of being {self.flags[0]} than average"),
            Field("reliability", "Reliability", "percent"),
            Field("similar", "Effective patients like the target", "count"),
            *self.by_method,
            Field("why", "Please note"),
            Field("hidden", "Could unrecorded case mix explain it?"),
            Field("explanation", "What the method's result rests on"),
            Field("null_cases", "All or none of its patients have"),
            Field("members", "A cluster of"),
        ]
        return self.fields + more


def all_standings(results: Results) -> list[Standings]:
    if "standings" not in results.memo:
        results.memo["standings"] = [
            Standings(
                results, measure, target, _worded(results, _joined(results, table, measure, target), measure)
            )
            for measure in results.measures
            for target in results.targets
            if len(table := results.main("estimates", measure.name, target))
        ]
    return results.memo["standings"]


def on_all_patients(results: Results) -> list[Standings]:
    return [each for each in all_standings(results) if each.target == "system"]


def has_tests(table: pd.DataFrame) -> bool:
    """Whether it holds the counts behind the tests, which format 1 and a public report do not."""
    return bool(table["tested"].count())


def extrapolated(table: pd.DataFrame) -> pd.Series:
    """The providers whose result by the method does not rest on patients like the target's."""
    return (table["extrapolated"] | table["unbalanced"].astype(bool)) & table["estimate"].notna()


def lacking(table: pd.DataFrame) -> pd.Series:
    """The providers that have a result, but no patients of the target's kind."""
    if has_tests(table):
        return (table["tested"] == 0) & table["best"].notna()
    if table["carried"].count():
        # In public the counts behind the tests are missing, but the best estimate says what it lacks.
        return table["best_extrapolated"] & table["best"].notna() & ~table["own_patients"]
    return extrapolated(table) & ~table["own_patients"]


def unjudged(table: pd.DataFrame) -> pd.Series:
    """One that only seems to differ because an outlier moved the average is judged: it is ordinary."""
    return ~table["withheld_code"].isin(["", Reason.PULLED_AVERAGE])


def repeated_signals(standings: Standings) -> list[str]:
    """The providers that stand out now, and had a signal on the same side before this window."""
    results, table = standings.results, standings.table
    history = results.table("history", outcome=standings.measure.name)
    before = history[history["time"] <= history["time"].max() - results.brief.window]
    then = set(zip(before["provider"], before["verdict"].str.removeprefix(PERHAPS), strict=True))
    return [name for name, side in table[["provider", "leaning"]].to_numpy() if (name, side) in then]


def supported_first(standings: Standings, table: pd.DataFrame) -> pd.DataFrame:
    """With `held` marking the rows shown only on request. On the whole cohort there are none."""
    held = table["provider"].isin(standings.table["provider"][lacking(standings.table)])
    return table.assign(held=held & (standings.target != "system")).sort_values("held", kind="stable")


def _joined(results: Results, table: pd.DataFrame, measure: Measure, target: str) -> pd.DataFrame:
    for name, renamed in {"ranks": {}, "smoothed": BEST, "sensitivity": {}}.items():
        more = results.main(name, measure.name, target).drop(columns=["outcome", "target", "method"])
        more = more.drop(columns="se", errors="ignore").rename(columns=renamed)
        shared = table.columns.intersection(more.columns).drop("provider")
        if more.empty:
            more = more.drop(columns=shared)
        else:
            table = table.drop(columns=shared)
        table = table.merge(more, "left", "provider")
    table["rank"] = table["rank"].where(table["rank_lower"].notna())
    if not results.has_best_estimates:
        table = table.assign(**{new: table[old] for old, new in BEST.items() if old != "extrapolated"})
    # On a narrow target, figures of all its patients would be taken for those of the target's kind.
    if has_tests(table) or target != "system":
        table = table.assign(n=table["tested"], raw=table["tested_raw"])
    members = results.table("clusters", outcome=measure.name).groupby("provider")["member"].agg(", ".join)
    return table.assign(
        **{name: table[name].fillna("") for name in TEXTS},
        **{name: table[name].astype("boolean").fillna(False).astype(bool) for name in MARKS},
        groups=table["provider"].map(_groups_of(results, measure)).astype("string"),
        past=table["provider"].map(_past_of(results, measure)).astype("string"),
        members=table["provider"].map(members).astype("string"),
        # On the whole cohort, a best estimate always rests on the provider's own patients.
        own_patients=results.has_best_estimates and target == "system",
    )


def _groups_of(results: Results, measure: Measure) -> pd.Series:
    members = results.table("members", outcome=measure.name)
    names = [level_label(results.brief, *pair) for pair in members[["level", "group"]].to_numpy()]
    return pd.Series(names, dtype="string").groupby(members["provider"]).agg(", ".join)


def _past_of(results: Results, measure: Measure) -> pd.Series:
    """Each provider's verdicts and best estimates by period, and its trend, in words."""
    history = results.table("history", outcome=measure.name).sort_values("time", kind="stable")
    if history["time"].nunique() < 2:
        return pd.Series(dtype="string")
    verdicts = history["verdict"].map(verdict_in_words).str.lower()
    entries = history["period"] + ": " + history["estimate"].map(measure.show) + ", " + verdicts
    changes = results.table("changes", outcome=measure.name).set_index("provider")["flag"]
    trends = " Against the national trend, its results are getting " + changes[changes != ""] + "."
    past = entries.groupby(history["provider"]).agg("; ".join) + "."
    return past + trends.reindex(past.index).fillna("")


def verdict_in_words(code: str) -> str:
    return code.replace("_", " ").capitalize()


def _codes(table: pd.DataFrame) -> pd.Series:
    """Formats 1 and 2 stored no verdict. Theirs follows from the flag and the signal, as by default."""
    cases = {"flag": table["flag"] != "", "signal": table["signal"] != "", "withheld": unjudged(table)}
    codes = [table["flag"], PERHAPS + table["direction"], NOT_JUDGED]
    implied = np.select(list(cases.values()), codes, NO_CLEAR_GAP)
    return table["verdict"].astype(object).where(table["verdict"].notna(), implied).astype(str)


def _verdicts(results: Results, table: pd.DataFrame, hidden: pd.Series) -> np.ndarray:
    words = table["code"].map(verdict_in_words)
    if results.brief.inference.verdict != "flags":
        # Audits that judge by limits speak of alarms and alerts, which are for bad news.
        signal = np.where(table["side"] != "", " (alarm)", " (alert)")
        words += np.where(table["leaning"].isin(["", "better"]), "", signal)
    otherwise = {
        "Withheld": hidden,
        "Not judged (carried from its overall figure)": table["carried"].fillna(False).astype(bool),
        "Not judged": table["code"] == NOT_JUDGED,
        "No estimate": table["best"].isna(),
        "No interval": table["best_lower"].isna(),
        f"{USUAL} (approximate)": table["approximate"].astype(bool),
    }
    return np.select([table["leaning"] != "", *otherwise.values()], [words, *otherwise], USUAL)


def _worded(results: Results, table: pd.DataFrame, measure: Measure) -> pd.DataFrame:
    hidden = (table["status"] == WITHHELD) & table["best"].isna()
    code = _codes(table)
    leaning = code.str.removeprefix(PERHAPS).mask(code.isin([NO_CLEAR_GAP, NOT_JUDGED]), "")
    side = leaning.where(leaning == code, "")
    table = table.assign(code=code, leaning=leaning, side=side, severity=code.map(SEVERITY.index))
    verdict = _verdicts(results, table, hidden)
    in_group = table["flag_within"].fillna("").str.capitalize().replace("", USUAL)
    in_group = in_group.mask(table["p_value_within"].isna(), "No other to compare with")
    table["in_group"] = in_group.mask(unjudged(table), "Not judged").where(table["flag_within"].notna())
    table = table.assign(counts=None, chance=None, hidden=None)
    if has_tests(table):
        table["counts"] = [
            counts_in_words(measure, *row) for row in table[["observed", "expected", "tested"]].to_numpy()
        ]
    if table["chance_better"].count():
        table["chance"] = table["chance_better"].map(chance_in_words)
    if table["strength"].count():
        table["hidden"] = [hidden_factor_in_words(measure, row) for row in table.to_dict("records")]
    unbalanced, beyond = table["unbalanced"].astype(bool), table["out_of_range"].astype(bool)
    sentences = zip(
        table["basis"].mask(unbalanced, "unbalanced").map(EXPLANATIONS).fillna(""),
        table["reason"].fillna(""),
        np.where(beyond, EXPLANATIONS["out_of_range"], ""),
        strict=True,
    )
    far = table["extrapolated"].astype(bool)
    rests_on = table["basis"].map(BASES).mask(unbalanced, "Unlike the target").mask(far, "Extrapolation")
    rough = table["approximate"].map({True: APPROXIMATE}).fillna("")
    unlike = (table["best_extrapolated"].astype(bool) & table["best"].notna()).map(
        {True: EXTRAPOLATED, False: ""}
    )
    reasons = map(in_words, table["withheld_code"], table["withheld"])
    notes = zip(reasons, table["remark"], unlike, rough, strict=True)
    return table.assign(
        verdict=verdict,
        why=[" ".join(filter(None, parts)) for parts in notes],
        hidden_result=hidden,
        extrapolated=far,
        rests_on=rests_on.fillna("").mask(beyond, rests_on + "; outside 0–100%"),
        explanation=[" ".join(filter(None, parts)) for parts in sentences],
    )
