"""Each monitored patient's risk, from a model of the baseline patients or from a supplied risk."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import logit

from casemix.errors import InputError, listing
from casemix.methods.core import Note
from casemix.methods.core.columns import code
from casemix.methods.core.values import numbers
from casemix.methods.numerics.design import orthonormal, with_intercept
from casemix.methods.numerics.logistic import fit_logistic

EVENTS_A_COEFFICIENT = 10


@dataclass(frozen=True)
class Predicted:
    """risk is (patients,). Its log odds err by `loadings` (patients, rank) times standard normals."""

    risk: np.ndarray
    loadings: np.ndarray
    notes: list[Note]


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
) -> Predicted:
    """A logistic regression with no provider term. No monitored patient moves another's risk."""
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
    found = _fitted(coded.x, y, baseline)
    return Predicted(found.risk, found.loadings, notes + found.notes)


def _fitted(x: np.ndarray, y: np.ndarray, baseline: np.ndarray) -> Predicted:
    order = np.lexsort([y[baseline], *x[baseline].T])
    past, seen, notes = x[baseline][order], y[baseline][order], []
    if seen.min() == seen.max():
        raise InputError(
            f"All {len(seen):,} baseline patients had the same outcome, so no risk model can be learned from "
            "them. Lengthen the baseline, or supply a risk in expected."
        )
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
