"""Providers within groups, and providers over several periods: error, coverage, false flags and power."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from casemix import standardize
from casemix.synthetic.designs.plan import Plan

REPLICATES = 100
SURGEONS, HOSPITALS, PATIENTS, PERIODS = 75, 15, 80, 5
# In log-odds: the spread of providers and of groups, a doubling, and a national fall in each period.
SPREAD, GROUP_SPREAD, DOUBLED, NATIONAL = 0.3, 0.5, np.log(2), -0.1
# The correlation from one period to the next, where it is not 1.
PERSISTENCE = {"slow_drift": 0.95, "drift": 0.9, "doubled": 0.95, "no_memory": 0.0}
# From log-odds to standard deviations of a measurement's noise.
PER_LOGIT = 0.45
GROUPED = ("equal_surgeons", "one_worse", "both_differ", "no_groups")
OVER_TIME = ("slow_drift", "drift", "doubled", "national", "worsening", "no_memory")
ROLES: dict[str, Any] = {
    "provider": "provider",
    "outcome": "y",
    "numeric": ["x"],
    "better": "lower",
    "min_patients": 0,
}


def simulate(plan: Plan) -> Iterator[tuple[str, pd.DataFrame]]:
    cells = plan.cells(scenario=GROUPED + OVER_TIME, outcome=("binary", "continuous"))
    plan.progress.expect(len(cells))
    tables: dict[str, list[dict[str, Any]]] = {}
    for cell in cells:
        grouped = cell["scenario"] in GROUPED
        found = pd.DataFrame(plan.repeat(_grouped if grouped else _over_time, cell, REPLICATES)).mean()
        ratio = {"rmse_ratio": np.sqrt(found.pop("error") / found.pop("plain_error"))}
        title = f"{SURGEONS} synthetic providers " + (
            f"in {HOSPITALS} groups" if grouped else f"over {PERIODS} periods"
        )
        tables.setdefault(title, []).append(cell | ratio | found.to_dict())
    return ((title, pd.DataFrame(rows)) for title, rows in tables.items())


def patients(rng: np.random.Generator, provider: np.ndarray, level: np.ndarray, outcome: str) -> pd.DataFrame:
    """A row for each entry of `provider`, treated at that `level`."""
    x = rng.normal(0.3 * np.sin(provider), 1)
    score = -1.3 + 0.7 * x + level
    y = rng.random(len(x)) < expit(score) if outcome == "binary" else rng.normal(PER_LOGIT * score)
    return pd.DataFrame({"provider": provider, "x": x, "y": y, "level": level})


def _scores(data: pd.DataFrame, best: pd.DataFrame, plain: pd.DataFrame, outcome: str) -> dict[str, float]:
    """Against each provider's true result on all these patients. Provider 0 is the unusual one, if any is."""
    scores = -1.3 + 0.7 * data["x"].to_numpy() + data.groupby("provider")["level"].mean().to_numpy()[:, None]
    truth = (expit(scores) if outcome == "binary" else PER_LOGIT * scores).mean(axis=1)
    covered = (best["lower"] <= truth) & (truth <= best["upper"])
    return {
        "error": np.mean((best["estimate"] - truth) ** 2),
        "plain_error": np.mean((plain["estimate"] - truth) ** 2),
        "covers": covered.mean(),
        "width_ratio": (best["upper"] - best["lower"]).mean() / (plain["upper"] - plain["lower"]).mean(),
        "first_covered": covered[0],
        "first_covered_plain": plain["lower"][0] <= truth[0] <= plain["upper"][0],
    }


def _grouped(cell: dict[str, Any], rng: np.random.Generator) -> dict[str, float]:
    scenario, sizes = cell["scenario"], rng.integers(PATIENTS // 2, 2 * PATIENTS, SURGEONS)
    provider = np.repeat(np.arange(SURGEONS), sizes)
    # Groups are of uneven size, and every tenth surgeon has a third of their patients in another.
    home = np.append([0, 0, 0, 0], rng.integers(HOSPITALS, size=SURGEONS - 4))
    away = (provider % 10 == 9) & (rng.random(len(provider)) < 1 / 3)
    hospital = (home[provider] + away) % HOSPITALS
    own = rng.normal(0, SPREAD, SURGEONS) * (scenario in ("both_differ", "no_groups"))
    if scenario == "one_worse":
        own[0] = 1.0
    shared = rng.normal(0, GROUP_SPREAD, HOSPITALS) * (scenario != "no_groups")
    data = patients(rng, provider, own[provider] + shared[hospital], cell["outcome"]).assign(
        hospital=hospital
    )
    result, plain = standardize(data, **ROLES, within="hospital"), standardize(data, **ROLES)
    within = result.ranks["flag_within"] != ""
    return _scores(data, result.smoothed, plain.smoothed, cell["outcome"]) | {
        "any_flag_within": within.any(),
        "first_flag_within": within[0],
        "any_group_flag": (result.groups["flag"] != "").any(),
    }


def _over_time(cell: dict[str, Any], rng: np.random.Generator) -> dict[str, float]:
    scenario = cell["scenario"]
    persistence = PERSISTENCE.get(scenario, 1.0)
    levels = rng.normal(0, SPREAD, (PERIODS, SURGEONS))
    for t in range(1, PERIODS):
        levels[t] = persistence * levels[t - 1] + np.sqrt(1 - persistence**2) * levels[t]
    if scenario == "doubled":
        levels[:, 0] = -0.1
        levels[-1, 0] += DOUBLED
    if scenario == "worsening":
        levels[:, 0] = 0.4 * np.arange(PERIODS) - 0.6
    sizes = np.tile(rng.integers(PATIENTS // 2, 2 * PATIENTS, SURGEONS), PERIODS)
    period, provider = np.divmod(np.repeat(np.arange(levels.size), sizes), SURGEONS)
    data = patients(rng, provider, levels[period, provider] + NATIONAL * period, cell["outcome"])
    latest = data[period == PERIODS - 1]
    result = standardize(data.assign(year=2020 + period), **ROLES, period="year")
    plain, changed = standardize(latest, **ROLES), result.changes["flag"] != ""
    return _scores(latest, result.smoothed, plain.smoothed, cell["outcome"]) | {
        "same_verdicts": result.ranks["verdict"].equals(plain.ranks["verdict"]),
        "any_change": changed.any(),
        "first_changed": changed[0],
    }
