"""The effects' covariance, their bootstrap, and intervals that hold for all subgroups at once.

The propensity model's equations are stacked with those of the weighted means (Stefanski and Boos, 2002).
Balance makes this covariance far smaller than the one that takes the weights as known.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special
from scipy.sparse import csr_array

from casemix.methods.core import Mapper, Outcome
from casemix.methods.core.parallel import generator, repeat
from casemix.methods.numerics.percentiles import percentiles
from casemix.methods.subgroups.propensity import PropensityModel, solve_hessian
from casemix.methods.subgroups.sample import ArmPatients
from casemix.methods.subgroups.weighting import Weighting, weigh_without

MAX_LEVERAGE = 0.9


@dataclass(frozen=True)
class TreatmentEffects:
    """means, ess  (2, groups) of the treated, then of the controls
    df          (groups,) Satterthwaite's; NaN where an arm has nothing left to estimate a variance from
    """

    means: np.ndarray
    ess: np.ndarray
    covariance: np.ndarray
    df: np.ndarray

    @property
    def estimate(self) -> np.ndarray:
        return self.means[0] - self.means[1]

    def among(self, places: np.ndarray) -> "TreatmentEffects":
        """Spread over all groups, with NaN outside the mask."""
        means, ess = np.full((2, 2, len(places)), np.nan)
        covariance, df = np.full((len(places),) * 2, np.nan), np.full(len(places), np.nan)
        means[:, places], ess[:, places], df[places] = self.means, self.ess, self.df
        covariance[np.ix_(places, places)] = self.covariance
        return TreatmentEffects(means, ess, covariance, df)


def shares_of(weighting: Weighting) -> tuple[np.ndarray, np.ndarray]:
    """(2, patients) the arms, and (patients, estimable groups) each patient's share of their arm's weight."""
    sample = weighting.sample
    arms = np.array([sample.treated, ~sample.treated], float)
    weights = np.nan_to_num(weighting.weights)[:, None] * sample.members[:, weighting.estimable]
    return arms, weights / (arms.T @ (arms @ weights))


def effects(weighting: Weighting, outcome: Outcome) -> TreatmentEffects:
    """`outcome` is that of the weighting's patients. A group that cannot be estimated gets NaN."""
    (arms, shares), y = shares_of(weighting), outcome.y
    means, ess = arms @ (shares * y[:, None]), 1 / (arms @ shares**2)
    residuals = shares * (y[:, None] - arms.T @ means)
    influence, leverage = (arms[0] - arms[1])[:, None] * residuals, np.zeros(len(y))
    for model in weighting.fitted.models:
        if model.solution.converged and weighting.estimable.any():
            through_weights, own = _through_weights(model, residuals[model.rows])
            influence[model.rows] -= through_weights
            leverage[model.rows] += own
    # A fit passes close to its influential patients, so their residuals are too small. The correction is
    # HC3's for the slopes and HC2's for the means, which with no covariates gives Welch's interval.
    influence /= (1 - leverage.clip(max=MAX_LEVERAGE))[:, None] * np.sqrt(1 - shares.clip(max=MAX_LEVERAGE))
    variances = arms @ influence**2
    spare = ess**2 * (arms @ (shares**2 * (1 - leverage)[:, None])) - 1
    if outcome.patient is not None:
        # A person's rows move an effect together, and the degrees of freedom are counted in people.
        person = np.unique(outcome.patient, return_inverse=True)[1]
        together = csr_array((np.ones(len(y)), (person, np.arange(len(y)))))
        people = np.array([1 / ((together @ (arm[:, None] * shares)) ** 2).sum(axis=0) for arm in arms])
        spare, influence = (spare + 1) * people / ess - 1, together @ influence
    with np.errstate(divide="ignore", invalid="ignore"):
        df = variances.sum(axis=0) ** 2 / (variances**2 / spare).sum(axis=0)
    df[(spare < 1 - 1e-9).any(axis=0)] = np.nan
    return TreatmentEffects(means, ess, influence.T @ influence, df).among(weighting.estimable)


def _through_weights(model: PropensityModel, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How each patient moves the effects by moving the coefficients, and their leverage on the slopes."""
    solution = model.solution
    design, loss = solution.design, solution.loss
    score, curvature = loss.derivatives(solution.margin)
    # Where a level's patients all sit at their least weight, the Hessian is singular and its inverse noise.
    curvature = curvature + 1e-7 * curvature.mean()
    inverse = solve_hessian(design, curvature, solution.penalty, np.eye(len(design.terms)))
    elastic = model.used * loss.excess(solution.margin) / solution.weights
    slopes = inverse @ design.totals(elastic[:, None] * residuals)
    leverage = design.quadratic(inverse)
    # The intercepts' part of the leverage is counted by arm, with the means.
    intercepts = design.only(design.terms[design.terms % design.width == 0])
    count = len(intercepts.terms)
    leverage -= intercepts.quadratic(solve_hessian(intercepts, curvature, np.zeros(count), np.eye(count)))
    return score[:, None] * design.predict(slopes), model.used * np.clip(curvature * leverage, 0, 1)


@dataclass(frozen=True)
class SubgroupResample:
    """Each replicate relaxes what it must. The kernel keeps the bandwidth that was chosen."""

    sample: ArmPatients
    y: np.ndarray
    patient: np.ndarray | None
    method: str
    bandwidth: float | None

    def __call__(self, rng: np.random.Generator) -> np.ndarray:
        # People are numbered by their first row, so that their ids change no draw.
        person = np.arange(len(self.y)) if self.patient is None else pd.factorize(self.patient)[0]
        people = person.max() + 1
        copies = np.bincount(rng.integers(people, size=people), minlength=people)
        rows = np.repeat(np.arange(len(self.y)), copies[person])
        # Subgroups without overlap are gone already. To drop the worst replicates would hide variance.
        none = np.zeros(len(self.sample.names), bool)
        weighting = weigh_without(self.sample.take(rows), self.method, none, self.bandwidth)
        arms, shares = shares_of(weighting)
        estimates = np.full(len(self.sample.names), np.nan)
        estimates[weighting.estimable] = ((arms[0] - arms[1]) * self.y[rows][weighting.kept]) @ shares
        return estimates


def bootstrap_columns(
    weighting: Weighting,
    outcome: Outcome,
    wanted: np.ndarray,
    replicates: int,
    confidence: float,
    seed: int,
    mapper: Mapper,
) -> dict[str, np.ndarray]:
    """For each `wanted` group, its usable replicates, standard error and percentile interval."""
    kept = outcome.take(weighting.kept)
    scheme = SubgroupResample(weighting.sample, kept.y, kept.patient, weighting.method, weighting.bandwidth)
    draws = repeat(scheme, replicates, seed, mapper) if wanted.any() else np.empty((0, len(wanted)))
    found = percentiles(np.array(draws), wanted, confidence)
    return {f"bootstrap_{name}": values for name, values in found.items()}


DRAWS = 100_000


@dataclass(frozen=True)
class EqualityTest:
    """`statistic` is referred to an F distribution. All is NaN unless two subgroups can be compared."""

    subgroups: int
    statistic: float = np.nan
    df: float = np.nan
    denominator_df: float = np.nan
    p_value: float = np.nan


def correlation(covariance: np.ndarray) -> np.ndarray:
    se = np.sqrt(covariance.diagonal())
    return covariance / np.outer(se, se)


def simultaneous_level(covariance: np.ndarray, confidence: float, seed: int) -> float:
    """The level at which separate intervals all cover together with probability `confidence`.

    It comes from the largest |z|, so overlapping subgroups pay less than Bonferroni would charge.
    """
    order = np.argsort(covariance.diagonal())
    related = correlation(covariance)[np.ix_(order, order)]
    independent = confidence ** (1 / max(len(order), 1))
    if np.allclose(related, np.eye(len(order)), atol=1e-9):
        return independent
    values, vectors = np.linalg.eigh(related)
    root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
    largest = np.abs(root @ generator(seed, 0, [1]).standard_normal((len(order), DRAWS))).max(axis=0)
    # Šidák's inequality gives the bounds, which only chance in the draws could cross.
    return float(np.clip(2 * special.ndtr(np.quantile(largest, confidence)) - 1, confidence, independent))


def equality_test(
    estimate: np.ndarray, covariance: np.ndarray, df: np.ndarray, members: np.ndarray
) -> EqualityTest:
    """A Wald test with Welch's (1951) small-sample correction. `members` is (patients, subgroups).

    When two sets of subgroups each cover all patients, one effect all but follows from the others. The test
    counts only as many contrasts as the memberships leave free.
    """
    free = np.linalg.matrix_rank(members.T @ members.astype(float)) - 1 if len(estimate) else 0
    if free < 1:
        return EqualityTest(len(estimate))
    se = np.sqrt(covariance.diagonal())
    common = 1 / se / np.linalg.norm(1 / se)
    centring = np.eye(len(se)) - np.outer(common, common)
    values, vectors = np.linalg.eigh(centring @ correlation(covariance) @ centring)
    # Subgroups that differ only by patients who weigh nothing leave fewer still.
    free = min(free, int((values > 1e-9).sum()))
    if free < 1:
        return EqualityTest(len(estimate))
    wald = ((vectors[:, -free:].T @ (estimate / se)) ** 2 / values[-free:]).sum()
    noise = ((1 - common**2) ** 2 / df).sum() / (free * (free + 2))
    statistic, denominator = wald / free / (1 + 2 * (free - 1) * noise), 1 / (3 * noise)
    p_value = special.fdtrc(free, denominator, statistic)
    return EqualityTest(len(estimate), float(statistic), float(free), float(denominator), float(p_value))
