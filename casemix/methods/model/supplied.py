"""Risks from a published model, used as they stand or recalibrated to the cohort."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import logit

from casemix.common.errors import InputError, count, listing
from casemix.methods.core import Note, Outcome
from casemix.methods.core.outcome import SuppliedRisk
from casemix.methods.core.values import numbers
from casemix.methods.numerics.logistic import Logistic, fit_logistic

# A risk of exactly 0 or 1 is a rounded one, and has no log odds.
EDGE = 1e-6
# Observed over expected beyond this factor, and beyond chance, is worth a warning.
DRIFTED = 1.1


def read_risks(values: pd.Series) -> tuple[np.ndarray, list[Note]]:
    """Risks strictly between 0 and 1, and NaN where there is none."""
    risks, name = numbers(values), values.name
    known = risks[~np.isnan(risks)]
    if not len(known):
        raise InputError(f"expected: column {name!r} is empty.")
    stray = known[(known < 0) | (known > 1)]
    if len(stray):
        percentages = known.min() >= 0 and known.max() <= 100
        remedy = "If they are percentages, divide them by 100. " if percentages else ""
        raise InputError(
            f"expected: column {name!r} must hold risks from 0 to 1, and {count(len(stray), 'value')} did "
            f"not, such as {listing([f'{v:g}' for v in np.unique(stray)[:3]])}. {remedy}"
            "A score that is not a risk belongs among the numeric covariates."
        )
    if np.isin(known, (0, 1)).all():
        raise InputError(f"expected: column {name!r} holds only 0 and 1. Name a column of risks.")
    text = f"Where {name} is exactly 0 or 1, it was moved inwards by one in a million."
    certain = int(np.isin(known, (0, 1)).sum())
    return np.clip(risks, EDGE, 1 - EDGE), ([Note(text, certain)] if certain > 0 else [])


def recalibration(risks: np.ndarray, y: np.ndarray) -> Logistic:
    """A new intercept and slope on the log odds (Cox, 1958), fitted in an order that rows cannot change."""
    order = np.lexsort([y, risks])
    return fit_logistic(logit(risks[order])[:, None], y[order])


def with_supplied_risk(
    data: pd.DataFrame, numeric: Sequence[str], outcome: Outcome, expected: str | None, recalibrate: bool
) -> tuple[pd.DataFrame, tuple[str, ...], Outcome]:
    """The analysed rows with the risk's log odds as one more numeric covariate, and `outcome.expected` set.

    The covariate is how methods that weight or regress adjust for the risk.
    """
    if expected is None:
        if recalibrate:
            raise InputError("recalibrate applies to a supplied risk. Name its column in expected.")
        return data, tuple(numeric), outcome
    if not outcome.family.takes_risks:
        raise InputError(
            f"expected is each patient's risk of a yes/no outcome, and {outcome.name!r} is not one. "
            f"List {expected!r} among the numeric covariates instead."
        )
    risks, notes = read_risks(data[expected])
    score, known, y = logit(risks), ~np.isnan(risks), outcome.y
    coefficients = None
    if recalibrate:
        model = recalibration(risks[known], y[known])
        risks[known] = model.probabilities(score[known, None])
        coefficients = np.column_stack([model.coefficients, np.sqrt(np.diag(model.covariance))])
        notes.append(Note(f"{expected} was recalibrated to these patients, with a new intercept and slope."))
    else:
        notes += _misfit(expected, risks[known], y[known])
    if np.cov(score[known], y[known], ddof=0)[0, 1] < -3 * score[known].std() * y.std() / known.sum() ** 0.5:
        text = f"The event is rarer where {expected} is higher. Is it the risk of the opposite outcome?"
        notes.append(Note(text, warning=True))
    if not known.all():
        risks[~known] = (y[~known].sum() + y.mean()) / ((~known).sum() + 1)
        text = f"Patients with no {expected} were given the event rate of all such patients as their risk."
        notes.append(Note(text, int((~known).sum()), warning=True))
    source = SuppliedRisk(expected, coefficients, tuple(notes))
    supplied = replace(outcome, expected=np.clip(risks, EDGE, 1 - EDGE), supplied=source)
    return data.assign(**{source.covariate: score}), (*numeric, source.covariate), supplied


def _misfit(name: str, risks: np.ndarray, y: np.ndarray) -> list[Note]:
    ratio = y.sum() / risks.sum()
    if 1 / DRIFTED < ratio < DRIFTED or abs(y.sum() - risks.sum()) < 3 * np.sqrt(risks @ (1 - risks)):
        return []
    text = (
        f"These patients had {ratio:.2f} times the events that {name} predicts, so a typical provider's "
        "ratio of observed to expected is not 1. Set recalibrate to centre the ratios on this cohort."
    )
    return [Note(text, warning=True)]
