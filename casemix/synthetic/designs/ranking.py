"""False flags among identical providers, and how often rank sets and contrasts cover the truth."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr
from scipy.stats import false_discovery_control

from casemix.api.standardize import standardize
from casemix.api.standardize_result import Standardization
from casemix.synthetic.designs.plan import Plan
from casemix.synthetic.providers import population

EVENT_RATES = {"continuous": None, "skewed": None, "25%": 0.25, "7%": 0.07}
QUALITY_SD = {"identical": 0.0, "different": 0.5}
TARGETS = {"system": None, "patient": {"x1": 1.0, "c1": "b", "c4": "c"}}
TITLES = {
    "identical": "100 identical providers, layered: the share of studies (of pairs, for contrasts)",
    "different": "100 providers that differ, layered: the share of studies or of providers",
}
LIKELY = 0.5


def simulate(plan: Plan) -> Iterator[tuple[str, pd.DataFrame]]:
    cells = plan.cells(providers=list(QUALITY_SD), outcome=list(EVENT_RATES), target=list(TARGETS))
    plan.progress.expect(len(cells))
    for providers, title in TITLES.items():
        rows = []
        for cell in (each for each in cells if each["providers"] == providers):
            found = pd.DataFrame(plan.repeat(_once, cell, 250 if providers == "identical" else 50))
            rows.append({"outcome": cell["outcome"], "target": cell["target"], **found.mean()})
        if rows:
            yield title, pd.DataFrame(rows)


def _once(cell: dict[str, Any], rng: np.random.Generator) -> dict[str, float]:
    made = population(rng, event_rate=EVENT_RATES[cell["outcome"]], quality_sd=QUALITY_SD[cell["providers"]])
    data = made.data
    if cell["outcome"] == "skewed":
        # As with costs, a few patients are far above the rest.
        data = data.assign(y=data["y"] + rng.lognormal(0, 1, len(data)))
    result = standardize(
        data,
        provider="provider",
        outcome="y",
        numeric=made.numeric,
        categorical=made.categorical,
        target=TARGETS[cell["target"]],
    )
    # No provider has slopes of its own, so the true order is the same on every target.
    return _identical(result) if cell["providers"] == "identical" else _different(result, made.truth)


def _identical(result: Standardization) -> dict[str, float]:
    ranks = result.ranks.dropna(subset="rank")
    # Tied providers may stand in any order, so only the whole list covers.
    whole = (ranks["simultaneous_lower"] == 1) & (ranks["simultaneous_upper"] == len(ranks))
    pairs = result.contrasts(ranks["provider"].iloc[0]).dropna()
    return {
        "any_flag": (ranks["flag"] != "").any(),
        "any_by_z": _flagged_by_z(result).any(),
        "equality_rejected": result.equality["p_value"] < 0.05,
        "simultaneous_covers": whole.all(),
        "contrast_covers": ((pairs["lower"] <= 0) & (pairs["upper"] >= 0)).mean(),
    }


def _different(result: Standardization, truth: pd.Series) -> dict[str, float]:
    ranks = result.ranks.dropna(subset="rank").set_index("provider")
    true, likely = truth[ranks.index].rank(), ranks["chance_top"] >= LIKELY
    return {
        "flagged": (ranks["flag"] != "").mean(),
        "flagged_by_z": _flagged_by_z(result).mean(),
        "simultaneous_covers": true.between(ranks["simultaneous_lower"], ranks["simultaneous_upper"]).all(),
        "marginal_covers": true.between(ranks["rank_lower"], ranks["rank_upper"]).mean(),
        "marginal_width": (ranks["rank_upper"] - ranks["rank_lower"] + 1).mean() / len(ranks),
        "chance_top": ranks["chance_top"][likely].mean(),
        "truly_top": (true[likely] <= round(len(ranks) / 5)).mean(),
    }


def _flagged_by_z(result: Standardization) -> np.ndarray:
    """For comparison: the same false-discovery control, on each difference over its standard error."""
    z = (result.ranks["difference"] / result.estimates["se"]).dropna().to_numpy()
    return false_discovery_control(2 * ndtr(-np.abs(z))) <= 0.05
