"""Best estimates: each provider's own evidence, combined with what the spread of all providers suggests."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from casemix.methods.compare.like_target import similar_patients
from casemix.methods.compare.provider_tests import Tests
from casemix.methods.core import Cohort, Note, Outcome, Target
from casemix.methods.core.fit import NEGLIGIBLE
from casemix.methods.core.parallel import generator
from casemix.methods.model.departures import Departures
from casemix.methods.model.effects import Effects, TargetFeatures
from casemix.methods.model.kinds import Kinds
from casemix.methods.model.outcome_model import WholeModel
from casemix.methods.model.prior import Known
from casemix.methods.model.providers import FittedProviders, Mixture, OnTarget
from casemix.methods.model.relations import Relations, related_posterior
from casemix.methods.model.risk import RiskModel

NUMBERS = ("estimate", "lower", "upper", "reliability", "chance_better")
RANKS = ("rank", "rank_lower", "rank_upper")
MORE = ("se", "volume_shift")
# Draws times providers, for the ranks.
RANK_WORK, STREAM = 800_000, (4,)
# Volume is mentioned if it moves some estimate by this share of its standard error.
NOTABLE = 0.5
VOLUME_NOTE = Note(
    "Results go with volume here, so the best estimate of a small or a large provider leans towards others "
    "of its size. Flags and signals do not. To leave volume out, set use_volume = false in [inference].",
    code="volume",
)
# A best estimate is extrapolated once this share of the target is of a kind that the provider never treated.
UNSEEN_SHARE = 0.25


@dataclass(frozen=True)
class BestEstimates:
    """table    a row a provider; its numbers are missing where the data cannot give a best estimate
    chances  (2, providers) of being in the top and in the bottom fifth
    average  the result of the average provider on the target
    spread   the standard deviation of true results between providers, with its lower and upper limit
    on_target  each one's level on the target, on the model's scale
    """

    table: pd.DataFrame
    chances: np.ndarray
    average: float
    spread: tuple[float, float, float]
    on_target: OnTarget | None = None
    notes: tuple[Note, ...] = ()


def fit_providers(
    whole: WholeModel, risk: RiskModel, uncounted: np.ndarray, use_volume: bool, relations: Relations
) -> FittedProviders | None:
    """The posterior of every provider's level. The `uncounted` do not shape the law. None if none has one."""
    learned, common = whole.learned, whole.effects.scores(whole.learned.design)
    variances = 1 / (learned.scale.weights * learned.scale.inflation)
    own = risk.with_scores(whole.own_scores, variances, learned.solution.spent).levelled()
    tests = Tests.of(own, np.ones(len(common), bool), uncounted)
    origin = float(own.score[0] - whole.own_scores[0])
    return _fitted(tests, whole.effects, common, origin, use_volume, relations)


def fit_levels(tests: Tests, use_volume: bool) -> FittedProviders | None:
    """As if providers differed in level alone, so that nothing but their totals matters."""
    risk, cohort = tests.risk, tests.risk.cohort
    weights = risk.information(risk.score) + 1e-300
    centres = cohort.weighted_case_mix(weights / cohort.spread(cohort.sums(weights)))
    reference = np.average(centres, axis=0, weights=cohort.sums(weights))
    nothing, departures = Kinds.of(cohort.x, ()), Departures.none(*centres.shape)
    slopes = risk.outcome.family.link, risk.slopes, risk.root
    effects = Effects(nothing, *slopes, centres, reference, np.inf, departures)
    common = effects.scores(cohort.x)
    return _fitted(tests, effects, common, float(np.mean(risk.score - common)), use_volume, Relations())


def _fitted(
    tests: Tests, effects: Effects, common: np.ndarray, origin: float, use_volume: bool, relations: Relations
) -> FittedProviders | None:
    """`tests` are of scores that hold the departures, and lie `origin` above those of the `effects`."""
    risk, cohort, plain, departures = tests.risk, tests.risk.cohort, tests.plain, effects.departures
    known = np.isfinite(plain.dispersion)
    counted = known & tests.counted
    if not counted.any():
        return None
    traits = np.column_stack([np.log(cohort.sizes) * use_volume, cohort.means(common)])
    traits = (traits - traits.mean(axis=0)) / np.maximum(traits.std(axis=0), 1e-6)
    own = effects.from_reference
    # If either side of a jump d may be the unusual one, the level moves by about d/√3.
    unusual = departures.jump_squares / 3
    prior = Known(
        traits, 1.0 * counted, departures.specialist, unusual, own.means, departures.covariances(own, own)
    )
    # Error in the common slopes weakens the evidence. The average's own error is left to the prior.
    precision = tests.covariance.own / plain.dispersion**2
    weakening = 1 + precision * ((own.left @ effects.root) ** 2).sum(axis=1)
    dispersion = np.where(known, plain.dispersion * weakening, np.inf)
    evidence = replace(plain, dispersion=dispersion).for_estimates()
    found, structure = related_posterior(evidence, prior, risk.usual_spread, relations)
    zero = origin + plain.offset[0]
    average = replace(risk, score=common + origin).level_of(cohort.spread(counted))
    return FittedProviders(
        effects,
        found.shifted(zero),
        risk.response,
        origin + average,
        np.nan_to_num(precision / weakening) * (len(cohort) > 1),
        found.effects[0] * traits[:, 0],
        known,
        risk.unknown,
        None if structure is None else replace(structure, origin=zero),
    )


def average_on(tests: Tests, target: Target) -> float | None:
    """The average provider's result on a target that has patients of its own, as the tests see it."""
    if target.rows is None:
        return None
    results = tests.risk.result(tests.risk.score[target.rows] + tests.level)
    return float(np.average(results, weights=tests.risk.outcome.sizes[target.rows]))


@dataclass(frozen=True)
class Question:
    """Whom best estimates are wanted for.

    like     (patients,) those of the cohort who are like the target
    average  the average provider's result, if it is known without the model
    doubted  (providers,) they get no rank and no chances, which would reward hiding outcomes
    """

    cohort: Cohort
    outcome: Outcome
    target: Target
    patients: TargetFeatures
    like: np.ndarray
    average: float | None
    doubted: np.ndarray


def best_estimates(
    fitted: FittedProviders | None, asked: Question, confidence: float, seed: int
) -> BestEstimates:
    """Posterior means and central intervals of each provider's true result on the target."""
    cohort, target = asked.cohort, asked.target
    table = pd.DataFrame(np.nan, range(len(cohort)), [*NUMBERS, *RANKS, *MORE])
    table.insert(0, "provider", cohort.providers)
    table["similar"] = similar_patients(cohort, target, asked.like)
    table["extrapolated"] = (table["similar"] == 0) | cohort.lacks(target.means, UNSEEN_SHARE)
    chances, kept = np.full((2, len(cohort)), np.nan), np.zeros(len(cohort), bool)
    if fitted is not None:
        unknown = fitted.unknown[: len(target.means)]
        gaps = np.abs((cohort.case_mix - target.means) @ unknown @ unknown.T)
        kept = fitted.known & (gaps <= NEGLIGIBLE).all(axis=1)
    if fitted is None or not kept.any():
        average = np.nan if asked.average is None else asked.average
        return BestEstimates(_typed(table), chances, average, (np.nan, np.nan, np.nan))

    found, family = fitted.on(asked.patients), asked.outcome.family
    levels, tails = found.levels, np.array([1 - confidence, 1 + confidence]) / 2

    def result(at: np.ndarray) -> np.ndarray:
        return family.clip(found.curve(at))

    nodes, masses = found.own.quadrature()
    estimate, ends = (masses * result(nodes)).sum(axis=1), np.sort(result(levels.quantiles(tails)), axis=1)
    se = np.sqrt((masses * (result(levels.quadrature()[0]) - estimate[:, None]) ** 2).sum(axis=1))
    average = float(result(np.array(fitted.average))) if asked.average is None else asked.average

    grid = found.curve.x
    sign = -1 if found.curve(grid[-1]) < found.curve(grid[0]) else 1
    average_level = np.interp(sign * average, np.maximum.accumulate(sign * found.curve(grid)), grid)
    lower = levels.below(np.full((len(cohort), 1), average_level))[:, 0]
    lowest_first = (asked.outcome.better == "higher") != (sign > 0)
    between = _variance_between(found.own, kept)
    reliability = between * fitted.precision / (1 + (between + found.carried) * fitted.precision)
    by_volume = (1 - reliability) * fitted.volume
    table[[*NUMBERS, *MORE]] = np.column_stack(
        [
            estimate,
            np.minimum(ends[:, 0], estimate),
            np.maximum(ends[:, 1], estimate),
            reliability,
            lower if lowest_first else 1 - lower,
            se,
            result(levels.centre) - result(levels.centre - by_volume),
        ]
    )
    ranked = kept & ~asked.doubted
    if ranked.any():
        best_first = -estimate if asked.outcome.better == "higher" else estimate
        ranks, chances[:, ranked] = likely_ranks(
            found.cautious, ranked, best_first, lowest_first, tails, seed
        )
        table.loc[ranked, list(RANKS)] = ranks.T
    table.loc[~kept, [*NUMBERS, *MORE]] = np.nan
    table.loc[~ranked, "chance_better"] = np.nan
    moved = (table["volume_shift"].abs() > NOTABLE * table["se"]).any()
    spread = _spread(fitted, found, kept, tails)
    return BestEstimates(_typed(table), chances, average, spread, found, (VOLUME_NOTE,) if moved else ())


def _typed(table: pd.DataFrame) -> pd.DataFrame:
    return table.astype(dict.fromkeys(RANKS, "Int64"))


def _variance_between(levels: Mixture, kept: np.ndarray) -> float:
    """The expected variance of these providers' true levels."""
    return float(levels.centre[kept].var() + levels.total_variance[kept].mean())


def _spread(
    fitted: FittedProviders, found: OnTarget, kept: np.ndarray, tails: np.ndarray
) -> tuple[float, float, float]:
    """The spread of providers' own levels, rescaled to that of their results on the target."""
    if kept.sum() < 2:
        return np.nan, np.nan, np.nan
    nodes, masses = (each[kept] for each in found.own.quadrature())
    results, own = found.curve(nodes), fitted.posterior
    of_results = (masses * (results - (masses * results).sum(axis=1).mean()) ** 2).sum(axis=1).mean()
    of_levels = _variance_between(Mixture(own.chance, own.mean, own.variance), kept)
    spreads = np.quantile(own.spreads, [0.5, *tails], weights=own.weights, method="inverted_cdf")
    middle, lower, upper = spreads * np.sqrt(of_results / of_levels)
    return middle, lower, upper


def likely_ranks(
    found: Mixture, kept: np.ndarray, estimate: np.ndarray, lowest_first: bool, tails: np.ndarray, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """(3, providers) the rank of each `estimate` with its likely range, and (2, providers) the chances."""
    total, estimate = int(kept.sum()), estimate[kept]
    draws = int(np.clip(RANK_WORK / total, 200, 2000))
    # Dealt in order of value, so that providers' names change nothing.
    order = np.argsort(estimate, kind="stable")
    levels = found.quantiles((np.arange(draws) + 0.5) / draws)[kept][order] * (1 if lowest_first else -1)
    places = np.empty((draws, total), np.int32)
    ordered = np.ascontiguousarray(generator(seed, 0, STREAM).permuted(levels, axis=1).T).argsort(axis=1)
    np.put_along_axis(places, order[ordered], np.arange(1, total + 1), axis=1)
    value = np.round(estimate / (np.abs(estimate).max() + 1e-300), 10)
    rank, fifth = 1 + np.searchsorted(np.sort(value), value), max(1, round(total / 5))
    lower, upper = np.quantile(places, tails, axis=0, method="inverted_cdf")
    chances = np.array([(places <= fifth).mean(axis=0), (places > total - fifth).mean(axis=0)])
    ranks = np.array([rank, np.minimum(lower, rank), np.maximum(upper, rank)])
    return ranks, chances if total > 1 else np.full((2, 1), np.nan)


def as_shrunken(best: pd.DataFrame) -> pd.DataFrame:
    """Best estimates under the names that the analysis of variation gives them."""
    names = {
        "estimate": "shrunken",
        "se": "shrunken_se",
        "lower": "shrunken_lower",
        "upper": "shrunken_upper",
    }
    return best[["provider", "reliability", *names]].rename(columns=names)
