"""What commands print: a run's findings, a forecast, and how bands and signals differ between runs."""

import textwrap
from collections.abc import Iterator

import pandas as pd

from casemix.common.errors import count, listing
from casemix.methods.monitoring.signals import WITHDRAWN
from casemix.methods.standardize.planning import POWER, RELIABLE, Forecast
from casemix.reports.naming import for_readers
from casemix.reports.results import Measure, Results
from casemix.reports.sections import monitoring, ratios
from casemix.reports.sections.findings import answers, scatter
from casemix.reports.standings import on_all_patients


def check_summary(results: Results) -> str:
    if results.brief.totals:
        return "\n".join(["The study is valid.", *ratios.news(results), *_warnings(results)])
    lines = [f"The study is valid: {count(len(results.table('validation')), 'check')} made."]
    return "\n".join([*lines, *_cohorts(results), *_warnings(results)])


def console_summary(results: Results) -> str:
    results = for_readers(results)
    found = [*_findings(results), *ratios.news(results), *monitoring.news(results)]
    return "\n".join([results.brief.title, *_cohorts(results), *found, *_warnings(results)])


def _findings(results: Results) -> list[str]:
    lines = []
    for standings in on_all_patients(results):
        lines += [f"{standings.measure.label}:"] if len(results.measures) > 1 else []
        lines += [f"  {question} {headline}." for question, headline, _ in answers(standings)[2:]]
        lines += [f"  {text}" for text in scatter(standings)]
    stars = results.table("composite")["stars"]
    if stars.count():
        lines.append(
            f"Composite: {(stars == 3).sum():,} with three stars, and {(stars == 1).sum():,} with one."
        )
    return lines


def _cohorts(results: Results) -> list[str]:
    lines = []
    for measure in results.measures:
        flow = results.table("cohort_flow", outcome=measure.name)
        patients, providers = int(flow["patients"].iloc[-1]), int(flow["providers"].iloc[-1])
        where = f" at {count(providers, 'provider')}" if providers else ""
        lines.append(
            f"{measure.label}: {count(patients, results.row_noun)}{where}; {flow['excluded'].sum():,} "
            "excluded."
        )
    return lines


def _warnings(results: Results) -> list[str]:
    return [f"Warning: {text}" for text in results.table("notes", warning=True)["text"].unique()]


METHODS = (
    "How would each method do? These are simulated on your patients with a moderate spread, from a risk "
    "model that is exactly right. That flatters the methods that lean on a model."
)
NO_METHODS = (
    "The methods are not tried on simulated outcomes, because those would miss how alike one patient's rows "
    "are; the figures above allow for it."
)


def forecast_text(found: Forecast, measure: Measure, whom: str, providers: int) -> str:
    def result(value: float) -> str:
        return "none" if pd.isna(value) else measure.show(value)

    def gap(value: float) -> str:
        return "none" if pd.isna(value) else measure.show_gap(value).replace("percentage ", "")

    detectable, reliability = found.detectable, found.reliability
    sizes = detectable["provider"] + " (" + detectable["patients"].map(lambda n: count(n, "patient")) + ")"
    tables = {
        f"What could be detected? A true result at or beyond these gives the signal {POWER:.0%} of the "
        "time.": {
            "provider": sizes.mask(sizes.duplicated(), ""),
            "signal": detectable["signal"],
            "as low as": detectable["below"].map(result),
            "as high as": detectable["above"].map(result),
        },
        "How reliable would a typical provider's result be? Ranking is usually thought to need "
        f"{RELIABLE:.0%}. If this cohort is one year's patients, the last column is the years to pool for "
        "that.": {
            "if providers' spread is": reliability["spread"] + " (" + reliability["gap"].map(gap) + ")",
            "reliability": reliability["reliability"].map("{:.0%}".format),
            "cohorts to pool": reliability["cohorts"].map("{:,.0f}".format),
        },
    }
    if found.methods is not None:
        methods = found.methods.dropna(subset="error")
        tables[METHODS] = {
            "method": methods["method"],
            "typical error": methods["error"].map(gap),
            "interval width": methods["width"].map(gap),
            "intervals cover": methods["coverage"].map("{:.0%}".format),
            "providers answered": methods["answered"].map("{:.0%}".format),
        }
    parts = [
        f"{measure.label}, on {whom}: {count(providers, 'provider')}, averaging {result(found.average)}."
    ]
    for question, columns in tables.items():
        table = pd.DataFrame(columns).to_string(index=False)
        parts.append(textwrap.fill(question, 100) + "\n" + textwrap.indent(table, "  "))
    if found.methods is None:
        parts.append(textwrap.fill(NO_METHODS, 100))
    return "\n\n".join(parts) + "\n"


NAMED = 20


def band_and_signal_changes(old: Results, new: Results) -> dict[str, list[str]]:
    """A part for each kind of result that both runs have."""
    changes = {}
    if len(old.table("ratios")) and len(new.table("ratios")):
        changes["Bands"] = list(_bands(old.table("ratios"), new.table("ratios")))
    if old.brief.monitoring and new.brief.monitoring:
        changes["Signals"] = list(_signals(old.table("signals"), new.table("signals")))
    return changes


def _bands(old: pd.DataFrame, new: pd.DataFrame) -> Iterator[str]:
    keys = [name for name in ("outcome", "group", "provider") if old[name].count() and new[name].count()]
    old, new = (each.assign(repeat=each.groupby(keys).cumcount()) for each in (old, new))
    both = old.merge(new, "outer", on=[*keys, "repeat"], suffixes=("_old", "_new"))
    names = both[keys].agg(" ".join, axis="columns")
    moved = int(((both["ratio_new"] - both["ratio_old"]).abs() > 1e-12).sum())
    if moved:
        yield f"{moved:,} of {count(len(both), 'ratio')} moved"
    for column, prefix in (("band", ""), ("tier", "tier ")):
        if old[column].count() and new[column].count():
            ends = [both[f"{column}_{side}"].convert_dtypes().astype("string") for side in ("old", "new")]
            for (before, after), own in names.groupby(
                [each.fillna("absent").replace("", "no band") for each in ends]
            ):
                if before != after:
                    yield f"{prefix}{before} -> {prefix}{after}: {listing(list(own), NAMED)}"


def _signals(old: pd.DataFrame, new: pd.DataFrame) -> Iterator[str]:
    before, after = (
        [
            f"{row['outcome']}, provider {row['provider']}, {row['direction']} on {row['date']:%Y-%m-%d}"
            for row in table[table["status"] != WITHDRAWN].to_dict("records")
        ]
        for table in (old, new)
    )
    yield from (f"new: {each}" for each in after if each not in before)
    yield from (f"gone: {each}" for each in before if each not in after)
