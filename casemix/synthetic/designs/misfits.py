"""Flags when providers differ in case mix, and straight lines with even noise would be the wrong model."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from casemix import standardize
from casemix.synthetic.designs.plan import Plan

REPLICATES, PROVIDERS = 200, 30
FAULTS = ("curve", "interaction", "score", "earlier", "later", "noise")
# The log-odds of the one worse provider, and from log-odds to standard deviations of a measurement's noise.
WORSE, PER_LOGIT = 0.5, 0.45
HORIZON = 5.0
# With a shape under 1, the same number of events by the horizon come earlier.
WEIBULL_SHAPES = {"earlier": 0.4, "later": 2.5}


def simulate(plan: Plan) -> Iterator[tuple[str, pd.DataFrame]]:
    cells = plan.cells(fault=FAULTS, shape=("learned", "as_given"))
    plan.progress.expect(len(cells))
    rows = [cell | pd.DataFrame(plan.repeat(_once, cell, REPLICATES)).mean().to_dict() for cell in cells]
    title = f"Any flag among {PROVIDERS} equal synthetic providers, and the power to flag one that is worse"
    yield title, pd.DataFrame(rows)


def registry(rng: np.random.Generator, fault: str, worse: float) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The patients, and the arguments that read their outcome. The last provider is `worse`."""
    provider = np.repeat(np.arange(PROVIDERS), 400)
    size = len(provider)
    # The first three are centres for the old and the urgent, and the next three see only the middle-aged.
    centre, narrow = provider < 3, (provider >= 3) & (provider < 6)
    age = rng.normal(rng.normal(0, 0.3, PROVIDERS)[provider] + centre, np.where(narrow, 0.5, 1.1))
    urgent = rng.random(size) < np.where(centre, 0.8, rng.uniform(0.1, 0.5, PROVIDERS)[provider])
    data = pd.DataFrame({"provider": provider, "age": age, "urgent": urgent})
    extra = {"curve": 0.3 * age**2 - 0.4, "interaction": age * (urgent - 0.5)}.get(fault, 0)
    plain = -1.6 + 0.5 * age + 0.6 * urgent
    score = plain + extra + worse * (provider == PROVIDERS - 1)
    covariates: dict[str, Any] = {"numeric": ["age"], "categorical": ["urgent"]}
    if fault == "noise":
        return data.assign(
            y=rng.normal(PER_LOGIT * score, np.exp(0.4 * age + 0.6 * urgent - 0.4))
        ), covariates
    if fault in WEIBULL_SHAPES:
        shape = np.where((provider >= 6) & (provider < 9), WEIBULL_SHAPES[fault], 1)
        struck = HORIZON * (rng.exponential(size=size) / np.exp(score + 0.4)) ** (1 / shape)
        lost = rng.uniform(0, 3 * HORIZON, size)
        data = data.assign(y=struck <= lost, time=np.minimum(struck, lost))
        return data, covariates | {"time": "time", "horizon": HORIZON}
    data["y"] = rng.random(size) < expit(score)
    if fault == "score":
        return data.assign(risk=expit(-1.5 + (plain + 1.35) / 0.6)), {"expected": "risk"}
    return data, covariates


def _once(cell: dict[str, Any], rng: np.random.Generator) -> dict[str, float]:
    flags = []
    for worse in (0.0, WORSE):
        data, arguments = registry(rng, cell["fault"], worse)
        result = standardize(data, provider="provider", outcome="y", shape=cell["shape"], **arguments)
        flags.append(result.ranks["flag"].to_numpy(str))
    return {"any_flag": (flags[0] != "").any(), "power": flags[1][-1] == "higher"}
