"""Each monitored patient's risk, from a model of the baseline patients or from a supplied risk."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import logit

from casemix.errors import InputError, listing
from casemix.methods.core import Groups, Note
from casemix.methods.core.columns import code
from casemix.methods.core.follow_up import FollowUp
from casemix.methods.core.values import numbers
from casemix.methods.numerics.cox import fit_stratified
from casemix.methods.numerics.design import covariance_root, orthonormal, with_intercept
from casemix.methods.numerics.logistic import fit_logistic
from casemix.methods.numerics.risk_sets import Exits, RiskSets

EVENTS_A_COEFFICIENT = 10


@dataclass(frozen=True)
class Predicted:
    """risk is (patients,). Its log odds err by `loadings` (patients, rank) times standard normals.

    Under censoring, `risk` and `hazard` are as in `Series`, and the errors are in the log hazard.
    """

    risk: np.ndarray
    loadings: np.ndarray
    notes: list[Note]
    hazard: np.ndarray | None = None


def as_supplied(risks: np.ndarray) -> Predicted:
    return Predicted(risks, np.zeros((len(risks), 0)), [])


def recalibrated(risks: np.ndarray, y: np.ndarray, baseline: np.ndarray) -> Predicted:
    return _fitted(logit(risks)[:, None], y, baseline)


def from_covariates(
    data: pd.DataFrame,
    numeric: Sequence[str],
    categorical: Sequence[str],
    y: np.ndarray,
    baseline: np.ndarray,
    censored: FollowUp | None,
) -> Predicted:
    """A regression with no provider term. No monitored patient moves another's risk."""
    columns, levels, notes = {name: data[name] for name in categorical}, list(categorical), []
    for name in numeric:
        missing = np.isnan(values := numbers(data[name]))
        usual = np.sort(values[baseline & ~missing]).mean() if (baseline & ~missing).any() else 0.0
        columns[name] = pd.Series(np.where(missing, usual, values), data.index)
        if missing.any():
            levels.append(f"{name} missing")
            columns[levels[-1]] = pd.Series(np.where(missing, "yes", "no"), data.index)
            text = f"In monitoring, a missing {name} takes the baseline's mean, and an indicator marks it."
            notes.append(Note(text, int(missing.sum())))
    coded = code(pd.DataFrame(columns, data.index), numeric, levels)
    lacking = np.array([c.level is not None for c in coded.columns], bool) & (coded.x[baseline] < 0).all(
        axis=0
    )
    if lacking.any():
        names = listing([name for name, absent in zip(coded.names, lacking, strict=True) if absent])
        text = f"No baseline patient has {names}, so the risk model gives such patients a middling effect."
        notes.append(Note(text, int((coded.x[:, lacking] > 0).any(axis=1).sum()), warning=True))
    found = _fitted(coded.x, y, baseline) if censored is None else _cox(coded.x, censored, baseline)
    return replace(found, notes=notes + found.notes)


def _cox(x: np.ndarray, follow_up: FollowUp, baseline: np.ndarray) -> Predicted:
    order = np.flatnonzero(baseline)[
        np.lexsort([follow_up.events[baseline], follow_up.time[baseline], *x[baseline].T])
    ]
    time, events, past = follow_up.time[order], follow_up.events[order], x[order]
    _require_both(events)
    sets = RiskSets.of(time, events, Exits.at(time))
    # The mild prior keeps a kind of patient with no baseline event from having no hazard at all.
    slopes = fit_stratified(past, sets, Groups.of_sizes(np.array([len(past)])), penalty=1.0).slopes
    risks = np.exp((x - past.mean(axis=0)) @ slopes)
    accrued = sets.running(sets.hazards(risks[order]))
    # How long a patient with the event could have been followed is unknown. The horizon is the safe guess.
    possible = np.where(follow_up.events > 0, follow_up.horizon, follow_up.time)
    expected, hazard = (
        risks * accrued[np.searchsorted(sets.times, t, "right") - 1] for t in (follow_up.time, possible)
    )
    # The errors are nearly those of a Poisson regression with these means.
    basis = orthonormal(past)
    root = covariance_root((basis.columns.T * expected[order]) @ basis.columns + np.eye(basis.back.shape[1]))
    return Predicted(expected, with_intercept(x) @ basis.back @ root, [], hazard)


def _require_both(seen: np.ndarray) -> None:
    if seen.min() == seen.max():
        raise InputError(
            f"All {len(seen):,} baseline patients had the same outcome, so no risk model can be learned from "
            "them. Lengthen the baseline, or supply a risk in expected."
        )


def _fitted(x: np.ndarray, y: np.ndarray, baseline: np.ndarray) -> Predicted:
    order = np.lexsort([y[baseline], *x[baseline].T])
    past, seen, notes = x[baseline][order], y[baseline][order], []
    _require_both(seen)
    model = fit_logistic(past, seen)
    if model.separated or not model.converged:
        # A risk of zero would make a signal of any event. This adds half an event for each coefficient.
        added = (orthonormal(past).columns ** 2).sum(axis=1) / len(past)
        model = fit_logistic(past, (seen + added / 2) / (1 + added), 1 + added)
        notes.append(
            Note("Some kind of baseline patient had no event, or only events, so risks were shrunk.")
        )
    if min(seen.sum(), len(seen) - seen.sum()) < EVENTS_A_COEFFICIENT * (model.root.shape[1] - 1):
        text = (
            f"The baseline has under {EVENTS_A_COEFFICIENT} events for each coefficient, so its risk model "
            "is unsteady. Lengthen it, or use fewer covariates."
        )
        notes.append(Note(text, warning=True))
    return Predicted(model.probabilities(x).clip(1e-9, 1 - 1e-9), with_intercept(x) @ model.root, notes)
