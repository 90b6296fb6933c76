"""One provider among 30 does well by most of its patients, and badly by a kind that it seldom treats."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from casemix import standardize
from casemix.synthetic.designs.plan import Plan

REPLICATES, PROVIDERS = 100, 30
# How the kind is recorded: as a category, only as age over 80, or not at all because there is no specialist.
KINDS = ("category", "step", "none")
OUTCOMES = ("binary", "continuous", "skewed", "count", "time")
# The specialist's log-odds against the others', for its usual patients and for the kind that it fails.
USUAL, FAILED = -0.6, 1.0
# From log-odds to standard deviations of a measurement's noise, or to logarithms.
PER_LOGIT = 0.45
HORIZON = 1.0
READING: dict[str, dict[str, Any]] = {
    "time": {"time": "time", "horizon": HORIZON},
    "count": {"type": "count"},
}
# A fully described patient of the kind that the specialist fails.
PATIENT = {"age": 70.0, "sex": "f", "severity": 0.0, "band": "young"}


@dataclass(frozen=True)
class SpecialistRegistry:
    """`data` has a row a patient. `effects` is (providers, 2): for the young, and for the old."""

    outcome: str
    data: pd.DataFrame
    effects: np.ndarray

    def truth(self, patients: pd.DataFrame) -> np.ndarray:
        """Each provider's true result on these patients."""
        scores = _common(patients) + self.effects[:, (patients["age"] > 80).to_numpy(int)]
        return _mean(self.outcome, scores).mean(axis=1)


def simulate(plan: Plan) -> Iterator[tuple[str, pd.DataFrame]]:
    cells = plan.cells(kind=KINDS, outcome=OUTCOMES)
    plan.progress.expect(len(cells))
    rows = []
    for cell in cells:
        trials = pd.DataFrame(plan.repeat(_once, cell, REPLICATES))
        rows.append(cell | trials.mean().to_dict() | trials.filter(like="rank").median().to_dict())
    yield f"A specialist among {PROVIDERS} synthetic providers; ranks are medians", pd.DataFrame(rows)


def registry(rng: np.random.Generator, outcome: str, specialist: bool) -> SpecialistRegistry:
    """Provider 0 has 600 patients, of whom five in six are over 80. Of the others' 250, a third are."""
    provider = np.repeat(np.arange(PROVIDERS), [600] + [250] * (PROVIDERS - 1))
    size = len(provider)
    age = np.round(rng.normal(np.where(provider == 0, 88, 76), np.where(provider == 0, 8, 10)))
    data = pd.DataFrame(
        {
            "provider": provider,
            "age": age,
            "band": np.where(age > 80, "old", "young"),
            "sex": rng.choice(["f", "m"], size),
            "severity": rng.normal(size=size),
        }
    )
    effects = np.tile(rng.normal(0, 0.15, (PROVIDERS, 1)), 2)
    if specialist:
        effects[0] = FAILED, USUAL
    mean = _mean(outcome, _common(data) + effects[provider, (age > 80).astype(int)])
    if outcome == "time":
        struck, lost = rng.exponential(-HORIZON / np.log1p(-mean)), rng.exponential(4 * HORIZON, size)
        return SpecialistRegistry(
            outcome, data.assign(y=struck <= lost, time=np.minimum(struck, lost)), effects
        )
    draws = {
        "binary": lambda: rng.random(size) < mean,
        "continuous": lambda: rng.normal(mean),
        "skewed": lambda: mean * rng.lognormal(-0.5, 1, size),
        "count": lambda: rng.poisson(mean * rng.gamma(2, 0.5, size)),
    }
    return SpecialistRegistry(outcome, data.assign(y=draws[outcome]()), effects)


def _common(patients: pd.DataFrame) -> np.ndarray:
    score = -1.5 + 0.04 * (patients["age"] - 76) + 0.5 * patients["severity"] + 0.2 * (patients["sex"] == "m")
    return score.to_numpy(float)


def _mean(outcome: str, score: np.ndarray) -> np.ndarray:
    if outcome == "binary":
        return expit(score)
    if outcome == "time":
        return -np.expm1(-np.exp(score))
    return PER_LOGIT * score if outcome == "continuous" else np.exp(1 + PER_LOGIT * score)


def _once(cell: dict[str, Any], rng: np.random.Generator) -> dict[str, float]:
    made = registry(rng, cell["outcome"], cell["kind"] != "none")
    categorical = ["sex"] if cell["kind"] == "step" else ["sex", "band"]
    settings: dict[str, Any] = {"numeric": ["age", "severity"], "categorical": categorical, "better": "lower"}
    settings |= READING.get(cell["outcome"], {})
    result = standardize(made.data, provider="provider", outcome="y", **settings)
    best, truth, named = result.smoothed, made.truth(made.data), set(result.specialties["provider"])
    covered = (best["lower"] <= truth) & (truth <= best["upper"])
    found = {"others_covered": covered[1:].mean(), "others_named": len(named - {"0"}) > 0}
    if cell["kind"] == "none":
        return found | {"any_named": len(named) > 0}
    patient = {name: PATIENT[name] for name in ["age", "severity", *categorical]}
    for_her = standardize(made.data, provider="provider", outcome="y", target=patient, **settings).smoothed
    hers = made.truth(pd.DataFrame([PATIENT]))[0]
    return found | {
        "named": "0" in named,
        "covered": covered[0],
        "error": best["estimate"][0] - truth[0],
        "width": best["upper"][0] - best["lower"][0],
        "rank": best["rank"][0],
        "patient_covered": for_her["lower"][0] <= hers <= for_her["upper"][0],
        "patient_rank": for_her["rank"][0],
    }
