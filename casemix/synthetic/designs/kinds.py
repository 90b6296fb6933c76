"""Bias, coverage, width and flags for censored times, counts, and patients with several rows."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from casemix.api.standardize import standardize
from casemix.synthetic import follow_up
from casemix.synthetic.designs.plan import Plan

PROVIDERS, MEDIAN_SIZE, QUALITY_SD = 40, 120, 0.3
WEIGHTING = ("layered", "adaptive")
# Each scenario, and the methods that are tried on it.
SCENARIOS = {
    "proportional": (*WEIGHTING, "cox"),
    "not_proportional": (*WEIGHTING, "cox"),
    "competing": (*WEIGHTING, "cox"),
    "restricted_mean": (*WEIGHTING, "cox"),
    "counts": (*WEIGHTING, "poisson", "negative_binomial"),
    "repeated_binary": (*WEIGHTING, "logistic_fixed_effects"),
    "repeated_continuous": WEIGHTING,
}
TITLES = {
    "estimates": f"{PROVIDERS} providers that differ: error on the whole cohort, and 95% intervals",
    "flags": f"{PROVIDERS} equal providers: the share of studies with a flag, and of providers with a signal",
}


def simulate(plan: Plan) -> Iterator[tuple[str, pd.DataFrame]]:
    cells = plan.cells(table=list(TITLES), scenario=list(SCENARIOS))
    plan.progress.expect(len(cells))
    for table, once, usual in (("estimates", _estimates, 100), ("flags", _flags, 400)):
        rows = [
            pd.concat(plan.repeat(once, cell["scenario"], usual))
            .groupby(level=0, sort=False)
            .mean()
            .assign(scenario=cell["scenario"])
            for cell in cells
            if cell["table"] == table
        ]
        if rows:
            found = pd.concat(rows).rename_axis("method").reset_index().set_index("scenario").reset_index()
            if table == "estimates":
                found["rmse"] **= 0.5
            yield TITLES[table], found.drop(columns=["method"] * (table == "flags"))


def draw(
    scenario: str, rng: np.random.Generator, quality_sd: float
) -> tuple[pd.DataFrame, dict[str, Any], np.ndarray]:
    """The data, the arguments that describe its outcome, and each provider's true result."""
    if scenario.startswith("repeated"):
        made = follow_up.patients(rng, PROVIDERS, MEDIAN_SIZE // 4, quality_sd)
        data, truth = follow_up.repeated(rng, made, scenario.endswith("binary"))
        return data, {"patient": "person"}, truth
    made = follow_up.patients(rng, PROVIDERS, MEDIAN_SIZE, quality_sd)
    if scenario == "counts":
        data, truth = follow_up.counts(rng, made)
        return data, {"exposure": "days"}, truth
    # Providers that are to be equal must not differ in the shape of their hazards either.
    proportional = scenario != "not_proportional" or not quality_sd
    data, truths = follow_up.censored(rng, made, proportional, scenario == "competing")
    kind = "restricted_mean" if scenario == "restricted_mean" else "risk"
    competing = 2 if scenario == "competing" else None
    return (
        data,
        {"time": "time", "horizon": follow_up.HORIZON, "type": kind, "competing": competing},
        truths[kind],
    )


def _estimates(scenario: str, rng: np.random.Generator) -> pd.DataFrame:
    data, arguments, truth = draw(scenario, rng, QUALITY_SD)
    rows = {}
    for method in SCENARIOS[scenario]:
        result = standardize(data, **follow_up.COLUMNS, **arguments, method=method, min_patients=0)
        rows[method] = _judged(result.estimates, truth)
    rows["best estimate"] = _judged(result.smoothed, truth)
    censored = result.estimates.filter(["censored"]).to_numpy().sum() / len(data)
    return pd.DataFrame(rows).T.assign(censored=censored)


def _judged(table: pd.DataFrame, truth: np.ndarray) -> dict[str, float]:
    known = table.assign(truth=truth).dropna(subset="estimate")
    errors = known["estimate"] - known["truth"]
    return {
        "bias": errors.mean(),
        "rmse": (errors**2).mean(),
        "coverage": known["truth"].between(known["lower"], known["upper"]).mean(),
        "width": (known["upper"] - known["lower"]).mean(),
        "estimated": len(known) / len(table),
    }


def _flags(scenario: str, rng: np.random.Generator) -> pd.DataFrame:
    data, arguments, _ = draw(scenario, rng, 0.0)
    # The tests are the same whatever the method, so the quickest is used.
    ranks = standardize(data, **follow_up.COLUMNS, **arguments, method="fixed_effects", min_patients=0).ranks
    p = ranks["p_value"].dropna()
    return pd.DataFrame(
        [{"any_flag": (ranks["flag"] != "").any(), "alerts": (p < 0.05).mean(), "alarms": (p < 0.002).mean()}]
    )
