"""The outcome model with its levels unshrunk, and the weights of `layered` as a guard on its residuals.

The weights never see an outcome, but the model does, and it chooses its terms by them.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from casemix.common.errors import count, listing
from casemix.methods.core import Fit, Note, Target, Weights
from casemix.methods.core.fit import UNIDENTIFIED
from casemix.methods.model.basis import Form
from casemix.methods.model.effects import TargetFeatures
from casemix.methods.model.outcome_model import OutcomeModel, WholeModel
from casemix.methods.model.risk import Linked
from casemix.methods.model.shape import CLEAR, OVERALL_RISK, term_names
from casemix.methods.model.shrinkage import Grid, posterior
from casemix.methods.numerics.design import split_directions
from casemix.methods.numerics.target_patients import at_risk
from casemix.methods.standardize.estimation_options import Options
from casemix.methods.standardize.estimators.linear import identified

# The prior chance that the weights find no fault in the model.
FAULTLESS = 0.9
# Shrinking a level by less than a fifth, or adding less than a fifth of the residual, goes unremarked.
NOTABLE = 0.2


@dataclass(frozen=True)
class NormalDraws:
    """Joint draws: `own` (providers,) variances, and `shared` (providers, k) loadings from common slopes."""

    estimate: np.ndarray
    own: np.ndarray
    shared: np.ndarray

    @property
    def variance(self) -> np.ndarray:
        return self.own + (self.shared**2).sum(axis=1)

    def __call__(self, rng: np.random.Generator) -> np.ndarray:
        own = np.sqrt(self.own) * rng.normal(size=len(self.own))
        return self.estimate + own + self.shared @ rng.normal(size=self.shared.shape[1])


@dataclass(frozen=True)
class Prediction:
    """In the model's working units. `limits` is (2, providers).

    free_share   1 where the provider's level is wholly its own, and less where it is shrunk
    guard_share  the part of its weighted mean residual that was added
    """

    errors: NormalDraws
    limits: np.ndarray
    free_share: np.ndarray
    guard_share: np.ndarray


def fit(model: OutcomeModel, target: Target, weights: Weights, options: Options) -> Fit:
    model = model.without_hazards
    cohort, family, units = model.cohort, model.outcome.family, model.form.units
    whole, patients = model.marking(target.rows), at_risk(cohort, target, model.outcome)
    audience = whole.audience(target.rows, patients)
    found = _predict(whole, audience, np.nan_to_num(weights.values), model.repeats, options.confidence)

    within = cohort.centred(cohort.x)
    unknown = split_directions(within.T @ within, len(within))[1]
    weights = identified(cohort, weights, cohort.case_mix - target.means, unknown)
    known = np.where(np.isfinite(cohort.sums(weights.values)) & (weights.status != UNIDENTIFIED), 1.0, np.nan)
    estimate, errors = known * (units.origin + units.unit * found.errors.estimate), found.errors
    draws = NormalDraws(estimate, units.unit**2 * errors.own, units.unit * errors.shared)
    lower, upper = known * family.clip(np.sort(units.origin + units.unit * found.limits, axis=0))
    return Fit(
        estimate,
        np.sqrt(draws.variance) * known,
        lower,
        upper,
        weights.status,
        weights.reason,
        modelled=True,
        redraw=draws,
        notes=(*patients.notes, *_describe(model, found, np.isfinite(estimate)), *weights.notes),
        borrowed=True,
    )


def _predict(
    whole: WholeModel, patients: TargetFeatures, weights: np.ndarray, repeats: np.ndarray, confidence: float
) -> Prediction:
    """`weights` are the balancing weights. As for any method, errors leave out the design effects."""
    scale, effects = whole.learned.scale, whole.effects
    groups, information = scale.groups, whole.learned.solution.equations.information
    # The error is measured at the shrunk level, where it does not vanish with the events.
    levels = scale.moved_to(whole.own_scores).levels
    carried = effects.carry(patients, levels, Linked(scale.link))
    shrunk, mass = carried.curve(levels + carried.shift), carried.curve.slope(levels + carried.shift)
    free = carried.curve(scale.free_levels(whole.own_scores) + carried.shift)
    correction, added, guard_share = _guard(whole, weights)
    own = (mass**2 * (1 / information + effects.departures.variance(carried.moved)) + added) / repeats
    shared = (mass / np.sqrt(repeats))[:, None] * carried.moved.left @ effects.root

    # A ratio magnifies noise when the target is far sicker than the provider's patients. The level stays
    # free up to the noise that weighting those patients would have; the rest of the way, it is shrunk.
    noise = scale.sensitivity**2 / scale.weights
    allowed = np.maximum(groups.sums(weights**2 * noise), groups.sums(noise) / groups.sizes**2)
    free_share = np.sqrt(allowed / np.maximum(mass**2 / information, allowed))
    estimate = scale.inside(shrunk + free_share * (free - shrunk) + correction, 0)
    errors = NormalDraws(estimate, np.where(np.isnan(scale.freedom), np.nan, own), shared)

    # The interval takes no credit for that, so that it holds for an unusual provider too.
    margin = stdtrit(np.minimum(scale.freedom, 1e9), (1 + confidence) / 2) * np.sqrt(errors.variance)
    lower, upper = scale.interval(scale.inside(free + correction, 0), margin, shrunk)
    limits = np.array([np.minimum(lower, estimate), np.maximum(upper, estimate)])
    return Prediction(errors, limits, free_share, guard_share)


def _guard(whole: WholeModel, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weighted mean residual as far as it is more than noise, the variance that this adds, and its share.

    Under a right model it is noise of known size. Under a wrong one it holds the bias as well, and adding all
    of it gives the doubly robust estimate.
    """
    scale, solution = whole.learned.scale, whole.learned.solution
    groups, precision, information = scale.groups, scale.weights, solution.equations.information
    weights, residuals = weights * scale.sensitivity, scale.response - whole.own_scores
    terms = weights * (residuals - groups.spread(groups.sums(precision * residuals) / information))
    own, shared = solution.error(groups.sums(weights), groups.sums(weights[:, None] * whole.learned.design))
    noise = groups.sums(weights**2 / precision)
    variance = noise - own - (shared**2).sum(axis=1)
    telling = variance > 1e-3 * noise
    if not telling.any():
        return np.zeros(len(noise)), np.zeros(len(noise)), np.zeros(len(noise))
    # One wild outcome under a heavy weight is no evidence against the model.
    observed = np.maximum(variance, groups.sums(terms**2) * variance / np.maximum(noise, 1e-300))
    mean = groups.sums(terms)
    # Noise falls with a provider's size, and bias does not.
    information = np.where(telling, information, 0)
    score = mean * np.sqrt(information / np.where(telling, observed, 1))
    grid = Grid.of(information[:, None], scale.typical)
    likelihood = grid.likelihood(information[:, None], score[:, None], restricted=False)[0]
    bias = grid.median(posterior(likelihood, grid.prior(FAULTLESS))) * information
    share = bias / (1 + bias)
    return share * mean, share * variance, share


def _describe(model: OutcomeModel, found: Prediction, estimated: np.ndarray) -> Iterator[Note]:
    """Which terms the model chose, and for which providers it was not enough."""
    if not estimated.any():
        return
    yield Note(_terms_in_words(model))
    guarded = int((found.guard_share[estimated] > NOTABLE).sum())
    if guarded:
        yield Note(
            f"The weighted residuals show that the model misses something, so {count(guarded, 'provider')} "
            "had the estimate corrected by them and the interval widened."
        )
    shrunk = int((found.free_share[estimated] < 1 - NOTABLE).sum())
    if shrunk:
        yield Note(
            f"For {count(shrunk, 'provider')} the target is at much higher risk than the patients treated "
            "there, so the estimate is pulled part of the way to the average. The interval is not."
        )
    if np.isnan(found.errors.own[estimated]).any():
        text = "No intervals: the model leaves no residual variation from which to measure noise."
        yield Note(text, warning=True)


def _terms_in_words(model: OutcomeModel) -> str:
    learned = model.learned
    solution, forms = learned.solution, learned.basis.forms
    names, made_of = term_names(learned.basis, model.cohort.coded)
    clear = np.abs(solution.common) > CLEAR * np.linalg.norm(solution.root, axis=1)
    clear[solution.columns] = True
    findings = {
        "curves in": np.flatnonzero(clear & np.isin(forms, [Form.SQUARE, Form.CURVE])),
        "thresholds in": np.flatnonzero(clear & (forms == Form.STEP)),
        "interactions of": np.flatnonzero(clear & (forms == Form.PRODUCT)),
        "slopes that differ between providers for": solution.columns,
    }

    def covariates(term: int) -> str:
        return OVERALL_RISK if OVERALL_RISK in names[term] else " × ".join(sorted(map(str, made_of[term])))

    parts = [
        f"{words} {listing(sorted({*map(covariates, terms)}), 8)}"
        for words, terms in findings.items()
        if len(terms)
    ]
    found = "; ".join(parts) or "no clear departure from common slopes"
    return (
        "Method adaptive chose its model by looking at the outcomes. "
        f"It models {learned.scale.subject}, and found {found}."
    )
