"""Whether providers really differ, what goes with it, and whether other weights would do better."""

from collections.abc import Iterator
from typing import Any

import altair as alt
import numpy as np
import pandas as pd

from casemix.common.errors import count
from casemix.reports import charts
from casemix.reports.blocks import (
    Answers,
    Block,
    Bullets,
    Chart,
    Field,
    Kind,
    Section,
    Table,
    Text,
    formatted,
)
from casemix.reports.results import Measure, Results
from casemix.reports.sections.findings import differences
from casemix.reports.standings import Standings, all_standings, lacking

# The usual line for comparing one provider with another.
RELIABLE = 0.7


def _heterogeneity(results: Results, measure: Measure, target: str) -> Iterator[Block]:
    view = {"outcome": measure.name, "target": target}
    found = results.table("heterogeneity", **view)
    if found.empty:
        return
    (standings,) = (
        each for each in all_standings(results) if (each.measure, each.target) == (measure, target)
    )
    spread, overall = found.iloc[0], standings.overall("equality")
    answers = [("More than chance?", *differences(standings))]
    if overall is not None and pd.notna(overall["spread_upper"]):
        answers.append(_size(overall, "spread", standings))
    elif not standings.smoothed and spread["tau_upper"] > 0:
        answers.append(_size(spread, "tau", standings))
    if pd.notna(spread["reliability"]):
        answers.append(_reliability(spread["reliability"]))
    yield Answers(answers)
    yield Text(
        "Real differences may come from care, or from differences between patients that were not recorded.",
        "aside",
    )
    table = results.table("shrunken", **view).merge(standings.table[["provider", "estimate"]], on="provider")
    unlike = standings.table["provider"][lacking(standings.table)]
    table = table[~table["provider"].isin(unlike)].dropna()
    if len(table):
        yield shrinkage_chart(table[["provider", "estimate", "shrunken"]], measure)
    shuffles = results.table("permutations", **view)
    if len(shuffles):
        yield _shuffles(shuffles["q"].to_numpy(), spread["q"])
    if pd.notna(spread["q"]):
        yield _details(spread, measure)


def _size(row: pd.Series, name: str, standings: Standings) -> tuple[str, str, str]:
    spread, lower, upper = row[name], row[f"{name}_lower"], row[f"{name}_upper"]
    show = standings.measure.show_gap
    text = (
        "That is how far a provider's true result typically lies from the average "
        f"({standings.confidence} interval: {show(lower).split()[0]} to {show(upper)})."
    )
    return "By how much?", show(spread), text


def _reliability(share: float) -> tuple[str, str, str]:
    verdict = "usually thought enough" if share >= RELIABLE else "too little"
    text = (
        f"For the typical provider, {share:.0%} of the variation in a result is real and the rest is chance. "
        f"That is {verdict} to rank single providers, for which {RELIABLE:.0%} is a common minimum."
    )
    return "How reliable is one result?", f"{share:.0%}", text


def _shuffles(q: np.ndarray, observed: float) -> Chart:
    counts, edges = np.histogram(q, 25)
    x = {"title": "Spread of results (Q)", "scale": alt.Scale(zero=False, padding=30)}
    bars = (
        charts.source("bars")
        .mark_rect(color=charts.PALE)
        .encode(alt.X("low:Q", **x), alt.Y("shuffles:Q", title="Shuffles"), x2="high:Q", y2=alt.datum(0))
    )
    seen = charts.source("seen").encode(x="low:Q")
    label = seen.mark_text(color=charts.INK, dy=-8, fontSize=12).encode(
        y=alt.value(0), text=alt.value("Actual")
    )
    return Chart(
        "A cross-check: the method's results against chance",
        f"Patients were dealt to providers at random {len(q):,} times, and all results worked out again. "
        "The bars show the spreads that chance alone gave. The further the line is to their right, the surer "
        "it is that providers differ.",
        (bars + seen.mark_rule(color=charts.INK, strokeWidth=2) + label).properties(height=180),
        {
            "bars": pd.DataFrame({"low": edges[:-1], "high": edges[1:], "shuffles": counts}),
            "seen": pd.DataFrame({"low": [observed]}),
        },
    )


def shrinkage_chart(table: pd.DataFrame, measure: Measure, name: str = "Best estimate") -> Chart:
    axis, scale = alt.Axis(format=measure.axis_format), alt.Scale(zero=False)
    x = alt.X("estimate:Q", title="Result by the method", axis=axis, scale=scale)
    y = alt.Y("shrunken:Q", title=name, axis=axis, scale=scale)
    return Chart(
        "Results with chance taken out",
        f"Each dot is a provider. Its {name.lower()} is pulled towards the average, most where it rests on "
        "few patients. Dots would lie on the dashed line if results held no chance at all.",
        *charts.against_equality(table, x, y, measure.axis_format),
    )


def _details(spread: pd.Series, measure: Measure) -> Table:
    references = {"Chi-square": "chi_square_"}
    if spread["permutations"]:
        references = {f"{spread['permutations']:,} shuffles": "", **references}
    columns = ("p_value", "tau", "tau_lower", "tau_upper")
    rows = [
        {"reference": label, **{name: spread[prefix + name] for name in columns}}
        for label, prefix in references.items()
    ]
    return Table(
        "The cross-check in detail",
        pd.DataFrame(rows),
        [
            Field("reference", "Reference"),
            Field("p_value", "p", "p"),
            Field("tau", "Tau of the method's results", measure.kind, ("tau_lower", "tau_upper")),
        ],
        f"Cochran's Q is {formatted(spread['q'], 'number')}, from {spread['providers']:,} providers' results "
        "by the method. Those are noisier than the evidence behind the answers above, which are the ones to "
        f"quote. Before allowing for case mix, tau is {measure.show_gap(spread['raw_tau'])}.",
        folded=True,
    )


MODELS = {
    "binomial": "Binomial meta-regression",
    "normal": "Normal meta-regression",
    "hierarchical": "Patient-level model",
}
MOST_IN_WORDS, MOST_IN_CHART = 5, 20


def _provider_kinds(results: Results, measure: Measure, target: str) -> Iterator[Block]:
    view = {"outcome": measure.name, "target": target}
    found = results.table("drivers", **view)
    if found.empty:
        return
    found = _labelled(found, "model")
    models = [model for model in MODELS if model in set(found["model"])]
    main = found[found["model"] == models[0]].dropna(subset="difference")
    main = main.iloc[(-main["difference"].abs() / main["sd"]).argsort(kind="stable")]
    if len(main):
        yield from _in_words(main, measure, results.brief.estimation.confidence)
        shown = found[found["model"].isin([models[0], "hierarchical"])]
        yield _forest(main.head(MOST_IN_CHART)[["key"]].merge(shown), measure, len(main) > MOST_IN_CHART)
    kind, units = measure.gap_kind, measure.with_unit(" Differences are in {}.")
    table, fields = _side_by_side(found, "model", {model: MODELS[model] for model in models}, kind)
    chance = table[f"probability {models[0]}"]
    table["chance"] = [">99.9%" if each > 0.999 else formatted(each, "percent") for each in chance]
    fields.insert(2, Field("chance", "Chance of that direction"))
    reading = "The meta-regressions use standardised results; the patient-level model uses no weights."
    yield Table("Every association, by each model", table, fields, reading + units, folded=True)
    rerun = results.table("drivers_by_penalty", **view)
    if len(rerun):
        labels = {penalty: f"Penalty {penalty:g}" for penalty in rerun["penalty"].unique()}
        reading = "The normal meta-regression on weights alone. A larger penalty balances case mix less."
        table, fields = _side_by_side(_labelled(rerun, "penalty"), "penalty", labels, kind)
        yield Table("Sensitivity to the penalty", table, fields, reading + units, folded=True)
    yield _fits(results.table("driver_models", **view), measure)


def _labelled(table: pd.DataFrame, by: str) -> pd.DataFrame:
    """Adds `label` and `key`. Of two levels only the second stays, as the first is its mirror image."""
    levels = table.groupby([by, "characteristic"], sort=False)["level"]
    pair, other = levels.transform("size") == 2, levels.shift().astype("string")
    numbers = [
        f"{_plain(high)} against {_plain(low)}" for low, high in zip(table["low"], table["high"], strict=True)
    ]
    change = table["level"].astype("string") + " against " + other.where(pair, "the others")
    label = table["characteristic"] + ": " + change.fillna(pd.Series(numbers))
    return table.assign(label=label, key=table.groupby(by).cumcount())[~(pair & other.isna())]


def _plain(value: float) -> str:
    return formatted(value, "count" if value == round(value, 0) else "number")


def _in_words(main: pd.DataFrame, measure: Measure, confidence: float) -> Iterator[Block]:
    clear = main[(main["lower"] > 0) | (main["upper"] < 0)]
    among = count(len(main), "comparison")
    if not len(clear):
        yield Text(f"No characteristic clearly goes with a different result, in {among}.", "lead")
    else:
        yield Text(f"A clear association appears in {len(clear):,} of {among}.", "lead")
        items = []
        for row in clear.head(MOST_IN_WORDS).to_dict("records"):
            side = "higher" if row["difference"] > 0 else "lower"
            worth = "" if measure.better is None else " (better)" if side == measure.better else " (worse)"
            few = f" This rests on {count(row['providers'], 'provider')}." if row["providers"] < 5 else ""
            gap = measure.show_gap(abs(row["difference"]))
            items.append(f"{row['label']} goes with a result {gap} {side}{worth}.{few}")
        yield Bullets("The clearest", items)
    yield Text(
        "These are associations, with the other characteristics held equal. They do not show that changing a "
        f"characteristic would change results. About 1 comparison in {1 / (1 - confidence):.0f} looks "
        "clear by chance alone."
    )


def _forest(table: pd.DataFrame, measure: Measure, shortened: bool) -> Chart:
    """Labels stand above their bars, which leaves a narrow screen its width."""
    rows, second = pd.factorize(table["key"])[0], (table["model"] == "hierarchical").to_numpy()
    data = (measure.scale * table[["difference", "lower", "upper"]]).assign(
        place=rows + 0.56 + 0.22 * second, model=table["model"].map(MODELS)
    )
    labels = pd.DataFrame({"label": table["label"], "place": rows + 0.24})[~second]
    y = alt.Y("place:Q", axis=None, scale=alt.Scale(domain=[len(labels), 0], nice=False))
    title = "Difference" + measure.with_unit(" in {}")
    marks = charts.source("differences").encode(y, alt.Color("model:N", sort=list(MODELS.values())))
    names = charts.source("labels").mark_text(align="left", fontSize=12, color=charts.INK, limit=330)
    spec = alt.layer(
        charts.source("zero").mark_rule(color=charts.PALE, strokeWidth=2).encode(x="lower:Q"),
        marks.mark_rule(strokeWidth=2).encode(
            alt.X("lower:Q", title=title, axis=alt.Axis(grid=False)), x2="upper:Q"
        ),
        marks.mark_circle(size=55, opacity=1).encode(x="difference:Q"),
        names.encode(y, x=alt.value(0), text="label:N"),
    )
    return Chart(
        "The difference that goes with each characteristic",
        "A dot is the difference in result, and its bar the interval. A bar that crosses the upright line "
        "leaves the direction in doubt. Numbers are compared near the top and the bottom of their range."
        + (f" The {MOST_IN_CHART} clearest are shown." if shortened else ""),
        spec.properties(height=42 * len(labels)),
        {"differences": data, "labels": labels, "zero": pd.DataFrame({"lower": [0.0]})},
    )


def _side_by_side(
    table: pd.DataFrame, by: str, labels: dict[Any, str], kind: Kind
) -> tuple[pd.DataFrame, list[Field]]:
    wide = table.drop_duplicates("key").set_index("key")[["label"]]
    fields = [Field("label", "Comparison")]
    for value, label in labels.items():
        rows = table[table[by] == value].set_index("key")[["difference", "lower", "upper", "probability"]]
        wide = wide.join(rows.add_suffix(f" {value}"))
        fields.append(Field(f"difference {value}", label, kind, (f"lower {value}", f"upper {value}")))
    return wide.reset_index(drop=True), fields


def _fits(fits: pd.DataFrame, measure: Measure) -> Table:
    fields = [
        Field("label", "Model"),
        Field("tau", "Unexplained standard deviation", "number", ("tau_lower", "tau_upper")),
    ]
    reading = "How far providers still differ once their characteristics are allowed for."
    link = measure.family.link
    if not link.linear:
        reading += f" It is on the outcome's scale in the normal model, and in {link.value} otherwise."
    if fits["r_hat"].notna().any():
        fields += [
            Field("r_hat", "R-hat"),
            Field("effective_draws", "Effective draws", "count"),
            Field("divergences", "Divergences", "count"),
        ]
        reading += " A sound sample has R-hat up to 1.01, 400 or more effective draws and no divergences."
    r_hat = fits["r_hat"].map("{:.3f}".format, na_action="ignore")
    return Table(
        "The models", fits.assign(label=fits["model"].map(MODELS), r_hat=r_hat), fields, reading, folded=True
    )


KINDS = {
    "study": "This study's weights",
    "balancing": "Balancing",
    "multinomial": "Multinomial",
    "boosted": "Boosted",
    "none": "No weights",
}


def _weight_comparison(results: Results, measure: Measure, target: str) -> Iterator[Block]:
    table = results.table("weight_comparison", outcome=measure.name, target=target)
    if not len(table) or table["imbalance_reduction"].isna().all():
        return
    table = table.assign(kind=table["weights"].map(KINDS), label=list(map(_label, table.to_dict("records"))))
    estimates = results.table("estimates", outcome=measure.name, target=target, method=table["method"][0])
    yield from _weights_in_words(table, bool(estimates["model_adjustment"].any()))
    yield _tradeoff(table)
    yield Table(
        "Each kind of weights",
        table,
        [
            Field("label", "Weights"),
            Field("imbalance", "Mahalanobis distance", "number"),
            Field("imbalance_reduction", "Imbalance removed", "percent"),
            Field("bias_reduction", "Bias removed", "percent"),
            Field("design_effect", "Design effect", "number"),
            Field("ess", "Effective patients", "count"),
            Field("providers", "Providers", "count"),
        ],
        "Imbalance is the mean distance from a provider's case mix to that of all patients. Bias is the part "
        "of it that predicts the outcome. A design effect of 2 is like having half as many patients.",
        folded=True,
    )


def _label(row: dict[Any, Any]) -> str:
    if pd.notna(row["penalty"]):
        return f"Balancing, penalty {row['penalty']:g}"
    if pd.notna(row["truncation"]):
        return f"Multinomial, truncated at {row['truncation']:.0%}"
    return KINDS[row["weights"]]


def _weights_in_words(table: pd.DataFrame, modelled: bool) -> Iterator[Block]:
    rest = " Its outcome model adjusts for the bias that they leave." if modelled else ""
    for own in table[table["weights"] == "study"].to_dict("records"):
        yield Text(f"On their own, this study's weights {_effect(own)}.{rest}", "lead")
    others = table[~table["weights"].isin(["study", "none"])]
    if len(others):
        best = others.loc[others["bias_reduction"].fillna(0).idxmax()].to_dict()
        yield Text(f"The fairest of the other weights ({best['label'].lower()}) {_effect(best)}.")


def _effect(row: dict[Any, Any]) -> str:
    share, kept = row["bias_reduction"], 1 / row["design_effect"]
    bias = (
        f"remove {share:z.0%} of the bias from case mix"
        if share >= 0
        else "remove none of the bias from case mix"
    )
    return f"{bias}, and keep the precision of {kept:.0%} of the patients"


def _tradeoff(table: pd.DataFrame) -> Chart:
    data = table[["label", "kind", "bias_reduction"]].assign(kept=1 / table["design_effect"])
    percent = alt.Axis(format=".0%")
    kinds = alt.Scale(domain=[kind for kind in KINDS.values() if kind in set(data["kind"])])
    points = charts.source("weights").mark_point(size=110, filled=True, opacity=0.85)
    return Chart(
        "Fairness against precision",
        "Each mark is a way to weight patients. Higher is fairer, and further right is more precise. "
        "Balancing weights move right as their penalty grows, and multinomial ones as they are truncated.",
        points.encode(
            alt.X("kept:Q", title="Precision kept", axis=percent, scale=alt.Scale(zero=False, padding=15)),
            alt.Y("bias_reduction:Q", title="Bias removed", axis=percent),
            alt.Color("kind:N", scale=kinds),
            alt.Shape("kind:N", scale=kinds),
            tooltip=alt.Tooltip("label:N", title="Weights"),
        ).properties(height=260),
        {"weights": data},
    )


# Each section's title, the stage whose notes belong in it, and its blocks.
PARTS = (
    ("Is the variation real?", "heterogeneity", _heterogeneity),
    ("Which kinds of provider differ?", "drivers", _provider_kinds),
    ("Would other weights do better?", "weight_comparison", _weight_comparison),
)


def sections(results: Results) -> Iterator[Section]:
    if not results.brief.variation:
        return
    for measure in results.measures:
        for target in results.targets:
            for title, stage, blocks in PARTS:
                found = list(blocks(results, measure, target))
                # Notes alone say why an analysis has no result, but in public it may only be withheld.
                if found or not results.public:
                    found += _notes(results, stage, measure.name, target)
                if found:
                    yield Section(title, found, measure.name, target)


def _notes(results: Results, stage: str, outcome: str, target: str) -> Iterator[Block]:
    for note in results.table("notes", stage=stage, outcome=outcome, target=target).itertuples():
        yield Text(str(note.text), "warning" if note.warning else "aside")
