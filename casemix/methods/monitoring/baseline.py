"""Each monitored patient's risk, from the outcome model of the baseline patients or from a supplied risk."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from casemix.common.errors import InputError, listing
from casemix.methods.core import Cohort, Groups, Note, Outcome
from casemix.methods.core.columns import Coded, code
from casemix.methods.core.families.binary import BINARY
from casemix.methods.core.families.time_to_event import Risk
from casemix.methods.core.follow_up import FollowUp
from casemix.methods.core.values import numbers
from casemix.methods.model.counts import HazardRisk
from casemix.methods.model.outcome_model import OutcomeModel, Shaping
from casemix.methods.numerics.logistic import fitted_exactly

EVENTS_A_COEFFICIENT = 10
SHRUNK = Note("Some kind of baseline patient had no event, or only events, so risks were shrunk.")


@dataclass(frozen=True)
class Predicted:
    """risk is (patients,). Its log odds err by `loadings` (patients, rank) times standard normals.

    Under censoring, `risk` and `hazard` are as in `Series`, and the errors are in the log hazard.
    """

    risk: np.ndarray
    loadings: np.ndarray
    notes: list[Note]
    hazard: np.ndarray | None = None


@dataclass(frozen=True)
class Baseline:
    """Whom risks are learned from. Arrays are (patients,), over the baseline and the monitored alike.

    rows      marks the baseline
    provider  a number for each patient's provider
    censored  the follow-up, if ratios are of hazards
    """

    rows: np.ndarray
    provider: np.ndarray
    y: np.ndarray
    censored: FollowUp | None
    shaping: Shaping


def as_supplied(risks: np.ndarray) -> Predicted:
    return Predicted(risks, np.zeros((len(risks), 0)), [])


def recalibrated(risks: np.ndarray, baseline: Baseline) -> Predicted:
    """With a new level and slope."""
    coded = code(pd.DataFrame({"risk": logit(risks)}), ["risk"], [])
    return _predicted(coded, replace(baseline, shaping="as_given"))


def from_covariates(
    data: pd.DataFrame, numeric: Sequence[str], categorical: Sequence[str], baseline: Baseline
) -> Predicted:
    """No monitored patient moves another's risk."""
    columns, levels, notes = {name: data[name] for name in categorical}, list(categorical), []
    for name in numeric:
        values = numbers(data[name])
        missing = np.isnan(values)
        known = np.sort(values[baseline.rows & ~missing])
        columns[name] = pd.Series(np.where(missing, known.mean() if len(known) else 0.0, values), data.index)
        if missing.any():
            levels.append(f"{name} missing")
            columns[levels[-1]] = pd.Series(np.where(missing, "yes", "no"), data.index)
            text = f"In monitoring, a missing {name} takes the baseline's mean, and an indicator marks it."
            notes.append(Note(text, int(missing.sum())))
    coded = code(pd.DataFrame(columns, data.index), numeric, levels)
    indicator = np.array([column.level is not None for column in coded.columns], bool)
    lacking = indicator & (coded.x[baseline.rows] < 0).all(axis=0)
    if lacking.any():
        names = listing([name for name, absent in zip(coded.names, lacking, strict=True) if absent])
        text = f"No baseline patient has {names}, so the risk model gives such patients a middling effect."
        notes.append(Note(text, int((coded.x[:, lacking] > 0).any(axis=1).sum()), warning=True))
    found = _predicted(coded, baseline)
    return replace(found, notes=notes + found.notes)


def _predicted(coded: Coded, baseline: Baseline) -> Predicted:
    events = baseline.y[baseline.rows]
    if events.min() == events.max():
        raise InputError(
            f"All {len(events):,} baseline patients had the same outcome, so no risk model can be learned "
            "from them. Lengthen the baseline, or supply a risk in expected."
        )
    x, model = _model(coded, baseline)
    risk, notes = model.risk, []
    if model.shape is not None and model.shape.columns:
        notes.append(Note(f"Monitoring also allows for {model.shape.in_words}, as the baseline showed."))
    score = model.scores(x)
    if fitted_exactly(risk.score - np.median(risk.score)).any():
        score, notes = _shrunk(model, x), [*notes, SHRUNK]
    if min(events.sum(), len(events) - events.sum()) < EVENTS_A_COEFFICIENT * risk.root.shape[1]:
        text = (
            f"The baseline has under {EVENTS_A_COEFFICIENT} events for each coefficient, so its risk model "
            "is unsteady. Lengthen it, or use fewer covariates."
        )
        notes.append(Note(text, warning=True))

    # The level is best known at the baseline's centre, where it is independent of the slopes.
    weights = risk.information(risk.score)
    centred = model.extended(x) - weights @ risk.cohort.x / weights.sum()
    loadings = np.column_stack([np.full(len(x), weights.sum() ** -0.5), centred @ risk.root])
    follow_up = baseline.censored
    if follow_up is None:
        # The model finds its level from binned scores. One exact step makes expected equal observed.
        fitted = expit(score[baseline.rows])
        score = score + (events.sum() - fitted.sum()) / (fitted @ (1 - fitted))
        return Predicted(expit(score).clip(1e-9, 1 - 1e-9), loadings, notes)
    assert isinstance(risk, HazardRisk)
    times, accrued = risk.hazards.sets.times, risk.hazards.steps.cumsum()
    # How long a patient with the event could have been followed is unknown. The horizon is the safe guess.
    possible = np.where(follow_up.events > 0, follow_up.horizon, follow_up.time)
    expected, hazard = (
        np.exp(score) * accrued[np.searchsorted(times, each, "right") - 1]
        for each in (follow_up.time, possible)
    )
    return Predicted(expected, loadings, notes, hazard)


def _model(coded: Coded, baseline: Baseline) -> tuple[np.ndarray, OutcomeModel]:
    """Everyone's columns on the baseline's own scale, so that later patients cannot change the model."""
    rows, follow_up = np.flatnonzero(baseline.rows), baseline.censored
    times = np.zeros(len(rows)) if follow_up is None else follow_up.time[rows]
    rows = rows[np.lexsort([baseline.y[rows], times, *coded.x[rows].T, baseline.provider[rows]])]
    varies = np.ptp(coded.x[rows], axis=0) > 0
    past = coded.x[np.ix_(rows, varies)]
    x = (coded.x[:, varies] - past.mean(axis=0)) / past.std(axis=0)
    columns = tuple(column for column, kept in zip(coded.columns, varies, strict=True) if kept)
    providers, sizes = np.unique(baseline.provider[rows], return_counts=True)
    never_fixed = np.full((len(sizes), len(columns)), np.nan)
    cohort = Cohort(
        Groups.of_sizes(sizes).starts, providers, rows, Coded(x[rows], columns, (), ()), never_fixed
    )
    if follow_up is None:
        return x, OutcomeModel(cohort, Outcome(baseline.y[rows], BINARY), baseline.shaping)
    outcome = Outcome(baseline.y[rows], Risk(follow_up.horizon), follow_up=follow_up.take(rows))
    return x, OutcomeModel(cohort, outcome, baseline.shaping, "hazards")


def _shrunk(model: OutcomeModel, x: np.ndarray) -> np.ndarray:
    """Scores under the mild prior with which the model is learned. A risk of zero would signal any event."""
    learned = model.learned
    past, score = learned.design @ learned.solution.common, learned.basis(x) @ learned.solution.common
    return score + replace(model.risk, score=past).level_of(np.ones(len(past), bool))
