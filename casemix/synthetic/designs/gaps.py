"""False flags and power when covariates are blank or up-coded, or patients are lost to follow-up.

There are 30 synthetic providers, whose case mix differs. The first five have the fault.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from casemix.methods.biases.coding import upcoded
from casemix.methods.biases.doubts import BiasChecks
from casemix.methods.biases.patients import PatientsRead
from casemix.methods.core import Outcome
from casemix.methods.core.families.binary import BINARY
from casemix.methods.core.families.continuous import CONTINUOUS
from casemix.methods.core.families.count import COUNT
from casemix.methods.core.outcome_reading import from_follow_up
from casemix.methods.core.targets import of_system
from casemix.methods.model.preparation import Specification, prepare
from casemix.methods.standardize.analysis import Analysis
from casemix.synthetic.designs.plan import Plan

PROVIDERS, PATIENTS, FAULTY, HORIZON = 30, 200, 5, 5.0
STATES, STATE_EFFECTS = np.array(["alert", "drowsy", "unconscious"]), np.array([0.0, 1.3, 2.6])
# What a provider that is truly different adds to the score, by kind of outcome.
OUTLIER = {"binary": 0.75, "curved": 0.75, "cost": 0.25, "count": 0.4, "time": 0.45}
BLANKS = ("lot", "provider", "outcome", "mild", "outlier")
LOSSES = ("equal", "dying", "dying_alone", "outlier")
CODING = ("equal", "upcoded", "outlier")


def simulate(plan: Plan) -> Iterator[tuple[str, pd.DataFrame]]:
    ways = sorted({*BLANKS, *LOSSES, *CODING})
    chosen = plan.select(fault=("blanks", "losses", "coding"), kind=tuple(OUTLIER), how=ways)
    blanks = [{"kind": kind, "how": how} for kind in chosen["kind"] for how in BLANKS if how in chosen["how"]]
    losses = [{"how": how} for how in LOSSES if how in chosen["how"]]
    coding = [{"how": how, "patients": n} for how in CODING if how in chosen["how"] for n in (200, 800)]
    parts = {
        "blanks": ("Blank covariates", _blanks, blanks),
        "losses": ("Loss to follow-up", _losses, losses),
        "coding": ("Up-coding", _coding, coding),
    }
    plan.progress.expect(sum(len(parts[fault][2]) for fault in chosen["fault"]))
    for title, once, cells in (parts[fault] for fault in chosen["fault"]):
        if cells:
            rows = [{**cell, **pd.DataFrame(plan.repeat(once, cell, 100)).mean()} for cell in cells]
            yield title, pd.DataFrame(rows)


def patients(
    rng: np.random.Generator, kind: str, effect: float = 0.0, size: int = PATIENTS
) -> tuple[pd.DataFrame, Outcome]:
    """Synthetic patients, with each one's `score` at an average provider. Provider 0 adds `effect` to it."""
    provider = np.arange(PROVIDERS).repeat(size)
    age = rng.normal(rng.normal(0, 0.25, PROVIDERS)[provider])
    severity = 0.3 * age + rng.normal(rng.normal(0, 0.25, PROVIDERS)[provider])
    state = np.searchsorted([0.6, 1.6], severity)
    score = -2.3 + 0.6 * age + STATE_EFFECTS[state]
    if kind == "curved":
        # A bend and an interaction, neither of which the imputation's equations have.
        score += 0.35 * (age**2 - 1) - 0.6 * age * (state > 0)
    data = pd.DataFrame({"provider": provider, "age": 70 + 12 * age, "state": STATES[state], "score": score})
    added = effect * (provider == 0)
    if kind == "cost":
        return data, Outcome(1000 * np.exp(0.4 * score + added + rng.normal(0, 0.7, len(data))), CONTINUOUS)
    if kind == "count":
        return data, Outcome(rng.poisson(np.exp(0.5 * score + added)).astype(float), COUNT)
    if kind == "time":
        wait = 6 * rng.exponential(size=len(data)) / np.exp(0.6 * score + added)
        return data, from_follow_up(wait, np.ones(len(data), int), HORIZON, None)
    return data, Outcome(1.0 * (rng.random(len(data)) < expit(score + added)), BINARY)


def blanked(data: pd.DataFrame, outcome: Outcome, how: str, rng: np.random.Generator) -> pd.DataFrame:
    faulty, lots = (data["provider"] < FAULTY).to_numpy(), rng.random((2, len(data)))
    bad = outcome.y > np.quantile(outcome.y, 0.6)
    if outcome.follow_up is not None:
        bad = outcome.follow_up.events > 0
    at_lot = faulty & (lots[0] < 0.6)
    masks = {
        "lot": list(lots < 0.2),
        "provider": [at_lot] * 2,
        "outcome": [faulty & (lots[0] < np.where(bad, 0.6, 0.15))] * 2,
        "mild": [np.zeros(len(data), bool), at_lot & (data["state"] == STATES[0]).to_numpy()],
        "outlier": [(data["provider"] == 0).to_numpy() & (lots[0] < 0.3)] * 2,
    }
    age, state = masks[how]
    return data.assign(age=data["age"].mask(age), state=data["state"].mask(state))


def analysed(data: pd.DataFrame, outcome: Outcome) -> Analysis:
    """As a study would, but with no weights."""
    covariates, reasons = (["age"], ["state"]), np.full(len(data), "", object)
    outcome = replace(outcome, better="lower")
    found = prepare(data, data["provider"], outcome, Specification(*covariates))
    checks = BiasChecks(PatientsRead(data, data["provider"], reasons, outcome, *covariates, 0))
    return Analysis(found.cohort, found.outcome, of_system(found.cohort), bias_checks=checks)


def _flags(analysis: Analysis) -> np.ndarray:
    return (analysis.flags["flag"] != "").to_numpy()


def _blanks(cell: dict[str, Any], rng: np.random.Generator) -> dict[str, float]:
    is_outlier = cell["how"] == "outlier"
    effect = OUTLIER[cell["kind"]] * is_outlier
    data, outcome = patients(rng, cell["kind"], effect)
    analysis = analysed(blanked(data, outcome, cell["how"], rng), outcome)
    found = {"withheld": analysis.withheld.providers[:FAULTY].mean()}
    if not is_outlier:
        found["any_flag"] = _flags(analysis).any()
    else:
        complete = analysed(data, outcome)
        found |= {"power": _flags(analysis)[0], "power_complete": _flags(complete)[0]}
    if cell["kind"] in ("binary", "curved"):
        watched = slice(1 if is_outlier else FAULTY)
        truth, best = expit(data["score"] + effect).mean(), analysis.best.table[watched]
        found["coverage"] = ((best["lower"] <= truth) & (truth <= best["upper"])).mean()
        found["width"] = (best["upper"] - best["lower"]).mean()
        if is_outlier:
            lower, upper = complete.best.table.loc[0, ["lower", "upper"]]
            found |= {"coverage_complete": lower <= truth <= upper, "width_complete": upper - lower}
    return found


def with_losses(outcome: Outcome, faulty: np.ndarray, staggered: bool, rng: np.random.Generator) -> Outcome:
    """The `faulty` lose 30% of their dying shortly before death. Staggered entry censors a third of all."""
    assert outcome.follow_up is not None
    time, status = outcome.follow_up.time, outcome.follow_up.status
    hidden = faulty & (status > 0) & (rng.random(len(time)) < 0.3)
    ends = np.where(hidden, time * rng.uniform(0.8, 1, len(time)), np.inf)
    if staggered:
        ends = np.minimum(ends, rng.uniform(0.2, 2.2, len(time)) * HORIZON)
    return from_follow_up(np.minimum(time, ends), status * (time < ends), HORIZON, None)


def _losses(cell: dict[str, Any], rng: np.random.Generator) -> dict[str, float]:
    how = cell["how"]
    data, outcome = patients(rng, "time", -0.4 * (how == "outlier"), 500)
    faulty = (data["provider"] < FAULTY).to_numpy() & how.startswith("dying")
    analysis = analysed(data, with_losses(outcome, faulty, how != "dying_alone", rng))
    watched = slice(1 if how == "outlier" else FAULTY)
    unguarded = analysis.plain_tests.q_values <= analysis.inference.false_discovery_rate
    return {
        "flagged": _flags(analysis)[watched].mean(),
        "flagged_unguarded": unguarded[watched].mean(),
        "withheld": analysis.withheld.providers[watched].mean(),
        "any_withheld": analysis.withheld.providers.any(),
        "any_other_flag": _flags(analysis)[FAULTY:].any(),
    }


def upcoding(data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Provider 0 records three in ten of its patients one state worse than they are."""
    raised = (data["provider"] == 0) & (rng.random(len(data)) < 0.3)
    worse = dict(zip(STATES, STATES[[1, 2, 2]], strict=True))
    return data.assign(state=data["state"].mask(raised, data["state"].map(worse)))


def _coding(cell: dict[str, Any], rng: np.random.Generator) -> dict[str, float]:
    """The outlier is honest and truly better, by about as much as the up-coder seems to be."""
    data, outcome = patients(rng, "binary", -0.5 * (cell["how"] == "outlier"), cell["patients"])
    analysis = analysed(upcoding(data, rng) if cell["how"] == "upcoded" else data, outcome)
    warned, flagged = upcoded(analysis.tests), _flags(analysis)[0]
    return {
        "flagged": flagged,
        "warned": warned[0],
        "warned_if_flagged": warned[0] if flagged else np.nan,
        "any_other_warned": warned[1:].any(),
    }
