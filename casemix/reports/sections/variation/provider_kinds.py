"""What the characteristics of providers go with. Nothing here is called a cause."""

from collections.abc import Iterator
from typing import Any

import altair as alt
import pandas as pd

from casemix.errors import count
from casemix.reports import charts
from casemix.reports.blocks import Block, Bullets, Chart, Field, Kind, Table, Text
from casemix.reports.formats import formatted
from casemix.reports.results import Measure, Results

MODELS = {
    "binomial": "Binomial meta-regression",
    "normal": "Normal meta-regression",
    "hierarchical": "Patient-level model",
}
MOST_IN_WORDS, MOST_IN_CHART = 5, 20


def blocks(results: Results, measure: Measure, target: str) -> Iterator[Block]:
    view = {"outcome": measure.name, "target": target}
    if not results.has("drivers") or not len(found := results.table("drivers", **view)):
        return
    found = _labelled(found, "model")
    models = [model for model in MODELS if model in set(found["model"])]
    main = found[found["model"] == models[0]].dropna(subset="difference")
    main = main.iloc[(-main["difference"].abs() / main["sd"]).argsort(kind="stable")]
    if len(main):
        yield from _in_words(main, measure, results.study.estimation.confidence)
        shown = found[found["model"].isin([models[0], "hierarchical"])]
        yield _forest(main.head(MOST_IN_CHART)[["key"]].merge(shown), measure, len(main) > MOST_IN_CHART)
    kind, units = measure.gap_kind, measure.with_unit(" Differences are in {}.")
    table, fields = _side_by_side(found, "model", {model: MODELS[model] for model in models}, kind)
    chance = table[f"probability {models[0]}"]
    table["chance"] = [">99.9%" if each > 0.999 else formatted(each, "percent") for each in chance]
    fields.insert(2, Field("chance", "Chance of that direction"))
    reading = "The meta-regressions use standardised results; the patient-level model uses no weights."
    yield Table("Every association, by each model", table, fields, reading + units, folded=True)
    if results.has("drivers_by_penalty") and len(rerun := results.table("drivers_by_penalty", **view)):
        labels = {penalty: f"Penalty {penalty:g}" for penalty in rerun["penalty"].unique()}
        reading = "The normal meta-regression on weights alone. A larger penalty balances case mix less."
        table, fields = _side_by_side(_labelled(rerun, "penalty"), "penalty", labels, kind)
        yield Table("Sensitivity to the penalty", table, fields, reading + units, folded=True)
    if results.has("driver_models"):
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
        + f" The {MOST_IN_CHART} clearest are shown."
        * shortened,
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
    if not (link := measure.family.link).linear:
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
