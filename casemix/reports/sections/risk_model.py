"""The risk model: what it makes of each covariate, and how well it fits these patients."""

from collections.abc import Iterator
from dataclasses import replace

import altair as alt
import numpy as np
import pandas as pd

from casemix.methods.compare.model_fit import BY_RISK, INTERCEPT
from casemix.methods.core.families.continuous import CONTINUOUS
from casemix.reports import charts
from casemix.reports.blocks import Answers, Block, Chart, Field, Section, Table, Text, formatted
from casemix.reports.results import Measure, Results

# Among a few dozen groups, chance alone seldom takes one this many standard errors out.
NOTABLE = 3
OVER_TIME = ("rate ratio", "hazard ratio")


def sections(results: Results) -> Iterator[Section]:
    for measure in results.measures:
        model = results.table("risk_model", outcome=measure.name)
        if len(model):
            yield Section("The risk model", list(_blocks(results, measure, model.iloc[0])), measure.name)


def _blocks(results: Results, measure: Measure, model: pd.Series) -> Iterator[Block]:
    groups = results.table("calibration", outcome=measure.name)
    groups["verdict"] = np.select(
        [groups["z"] > NOTABLE, groups["z"] < -NOTABLE], ["above expected", "below expected"], ""
    )
    yield Text(f"The risk model gives each patient's expected result. {model['description']}")
    if model["scale"] in OVER_TIME:
        yield Text(
            "Here observed and expected are events for each patient, over the patient's own time at risk."
        )
        measure = replace(measure, family=CONTINUOUS)
    yield Answers(list(_answers(measure, model, groups)))
    bands = groups[groups["grouping"] == BY_RISK]
    if len(bands):
        yield _chart(measure, bands)
    yield _coefficients(results.table("coefficients", outcome=measure.name), model["scale"])
    fields = [
        Field("grouping", "Patients by"),
        Field("group", "Group"),
        Field("patients", "Patients", "count"),
        Field("observed", "Observed", measure.kind, ("lower", "upper")),
        Field("expected", "Expected", measure.kind),
        Field("verdict", "Misfit"),
    ]
    reading = (
        "A model fits the levels of its own covariates almost by construction, so look most at the bands of "
        "numbers and of the expected result. A gap is not marked if it follows from which providers treated "
        "the group, and one by provider size may be a real difference in care."
    )
    yield Table("Fit in the main groups of patients", groups, fields, reading, folded=True)


def _answers(measure: Measure, model: pd.Series, groups: pd.DataFrame) -> Iterator[tuple[str, str, str]]:
    overall, wrong = groups.iloc[0], groups[groups["verdict"] != ""]
    c = model["c_statistic"]
    if pd.notna(c):
        pair = (
            "only one of whom had the event"
            if pd.notna(model["brier"])
            else "one of whom had the event sooner"
        )
        yield (
            "Does it tell patients apart?",
            f"c-statistic {c:.3f}",
            f"Of two patients, {pair}, it gives that one the higher risk "
            f"{c:.0%} of the time. Guessing would give 50%.",
        )
    if pd.notna(model["brier"]):
        plain = overall["observed"] * (1 - overall["observed"])
        yield (
            "How close are its risks?",
            f"Brier score {model['brier']:.4f}",
            f"This is the mean squared error. One risk for every patient would give {plain:.4f}.",
        )
    elif pd.notna(share := model["r_squared"]):
        yield "Does it tell patients apart?", f"R² {share:.3f}", f"It explains {share:.0%} of the variance."
    expected, observed = (measure.show(overall[name]) for name in ("expected", "observed"))
    unit = " events a patient" if model["scale"] in OVER_TIME else ""
    sentence = f"Overall it expects {expected}{unit}, and {observed} was seen."
    slope = model["calibration_slope"]
    if pd.notna(slope):
        sentence += f" The calibration slope is {formatted(slope, 'number')}; under 1, risks are too extreme."
    yield "In how many groups does it miss?", f"{len(wrong):,} of {len(groups):,}", sentence


def _chart(measure: Measure, bands: pd.DataFrame) -> Chart:
    values = bands[["expected", "lower", "upper"]].to_numpy()
    ends = np.array([values.min(), values.max()])
    x = alt.X("expected:Q", title="Expected").axis(format=measure.axis_format, tickCount=6).scale(zero=False)
    y = alt.Y("observed:Q", title="Observed").axis(format=measure.axis_format, tickCount=6).scale(zero=False)
    tips = [
        "patients:Q",
        *(alt.Tooltip(f"{n}:Q", format=measure.axis_format) for n in ("observed", "expected")),
    ]
    spec = alt.layer(
        charts.source("equal").mark_line(color=charts.GREY, strokeDash=[4, 4], strokeWidth=1).encode(x, y),
        charts.source("bands")
        .mark_rule(color=charts.INK)
        .encode(x, alt.Y("lower:Q", title="Observed"), y2="upper:Q"),
        charts.source("bands").mark_circle(color=charts.INK, size=50, opacity=1).encode(x, y, tooltip=tips),
    )
    data = {
        "bands": bands[["patients", "expected", "observed", "lower", "upper"]],
        "equal": pd.DataFrame({"expected": ends, "observed": ends}),
    }
    reading = (
        "Patients are put in order of their expected result, and split into equal groups. Each mark is a "
        "group, with an interval. If the model fits, the marks lie along the dashed line."
    )
    return Chart("Calibration", reading, spec, data, name="calibration")


def _coefficients(table: pd.DataFrame, scale: str) -> Table:
    unit = pd.Series("for each unit", table.index).mask(table["level"].notna(), "against the other patients")
    against = (
        ("against " + table["reference"].astype("string")).fillna(unit).mask(table["term"] == INTERCEPT, "")
    )
    # The usual three digits would show the ratio for a year of age, and both its limits, as 1.00.
    ratios = {name: table[name].map(_ratio) for name in ("ratio", "ratio_lower", "ratio_upper")}
    fields = [Field("term", "Term"), Field("against", "Compared")]
    if table["ratio"].notna().any():
        fields.append(Field("ratio", scale.capitalize(), "number", ("ratio_lower", "ratio_upper")))
    fields.append(Field("estimate", "Coefficient", "number", ("lower", "upper")))
    if (table["reason"] != "").any():
        fields.append(Field("reason", "Remark"))
    reading = "Each is for patients who are otherwise alike, in the covariate's own units."
    if (table["term"] == INTERCEPT).any():
        reading += " The intercept is for zero on every number, and the levels that others are set against."
    return Table("Coefficients", table.assign(against=against, **ratios), fields, reading)


def _ratio(value: float) -> str | None:
    if pd.isna(value):
        return None
    if abs(value - 1) < 0.02:
        return f"{value:.4f}"
    return f"{value:.3f}" if 0.1 < value < 2 else formatted(value, "number")
