"""Signals that rest on something other than the provider's own care, and are therefore withheld."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from casemix.errors import listing
from casemix.methods.compare.provider_tests import SIGNALS, Tests, outside
from casemix.methods.compare.risk_models.base import RiskModel
from casemix.methods.core.products import weighted_gram, weighted_sums
from casemix.methods.numerics.design import split_directions

# A curve in a covariate is believed at this z.
CURVED = 3.5
# A signal is fragile if another reading takes it inside the 95% limits, and moves it this many deviates.
MOVED = 1.0
DRAGGED = "It differs from the average only because an extreme provider pulls the average the other way."

# What curves add to each patient's score, and the covariates that curve.
Curves = tuple[np.ndarray, list[str]]


def fragile_signals(tests: Tests, false_discovery_rate: float, curved: Callable[[], Curves]) -> np.ndarray:
    """(providers,) why each one's signal is not its own doing, or empty text.

    `curved` gives the `curves` of the risk model, which are costly and the same for every target.
    """
    reason = np.full(len(tests.counted), "", object)
    if not (outside(tests.deviates) > 0).any():
        return reason
    if (extreme := outside(tests.beyond_usual) == SIGNALS["alarm"]).any():
        without = Tests.of(tests.risk, tests.rows, extreme | ~tests.counted)
        # One in twenty of the others is still outside the 95% limits by chance, and must not keep a flag.
        unflagged = (tests.q_values <= false_discovery_rate) & (without.q_values > false_discovery_rate)
        moved = np.abs(tests.deviates - without.deviates) > MOVED
        reason[_lost(tests, without) | (unflagged & moved)] = DRAGGED
    bend, names = curved()
    if names:
        bent = replace(tests.risk, score=tests.risk.score + bend)
        reason[_lost(tests, Tests.of(bent, tests.rows, ~tests.counted))] = (
            f"Its gap goes once risk may curve in {listing(names)}. Add a spline for that in [features]."
        )
    return reason


def _lost(tests: Tests, other: Tests) -> np.ndarray:
    towards = other.deviates * np.sign(tests.deviates)
    gone = (outside(np.maximum(towards, 0)) == 0) & (np.abs(tests.deviates) - towards > MOVED)
    return gone & (outside(tests.deviates) > 0)


def curves(risk: RiskModel) -> Curves:
    """What squares of the numeric covariates would add to each score, by one Newton step within providers."""
    cohort = risk.cohort
    numeric = np.array([column.level is None and not column.sources for column in cohort.coded.columns], bool)
    if not numeric.any():
        return np.zeros(0), []
    score = risk.score + cohort.spread(risk.likelihood(np.ones(len(risk.score), bool)).peak(1e-6))
    weights = risk.information(score) + 1e-12
    steepness = (risk.mean(score + 1e-4) - risk.mean(score)) / 1e-4
    pull = weights * (risk.observed - risk.mean(score)) / np.where(steepness == 0, np.inf, steepness)
    values = cohort.x[:, numeric]
    squares = values.clip(-4, 4) ** 2
    # A first look, which spares the full adjustment where nothing is near.
    rough = squares - squares.mean(axis=0) - values * (values * squares).mean(axis=0)
    if (np.abs(pull @ rough) < (CURVED - 1) * np.sqrt(pull**2 @ rough**2 + 1e-9)).all():
        return np.zeros(0), []
    within = np.column_stack([cohort.x, squares])
    means = weighted_sums(cohort.starts, weights, within) / cohort.sums(weights)[:, None]
    for rows, mean in zip(cohort.slices, means, strict=True):
        within[rows] -= mean
    gram, known = weighted_gram(within, weights), slice(0, cohort.x.shape[1])
    root = split_directions(gram[known, known], len(score))[0]
    # What each square holds that the model's columns do not.
    added = np.vstack([-root @ (root.T @ gram[known, known.stop :]), np.eye(numeric.sum())])
    information, new = added.T @ gram @ added, within @ added
    z = np.abs(pull @ new) / np.sqrt(pull**2 @ new**2 + 1e-9)
    clear = (z > CURVED) & (information.diagonal() > 1e-6 * weights.sum())
    step = np.linalg.lstsq(information[np.ix_(clear, clear)], pull @ new[:, clear])[0]
    slopes = added[:, clear] @ step
    bend = cohort.x @ slopes[known] + squares @ slopes[known.stop :]
    return bend - bend.mean(), [str(name) for name in np.array(cohort.names_of(numeric), object)[clear]]
