"""From posteriors for providers' levels to results on the target, chances and likely ranks."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from casemix.methods.compare.provider_tests import Tests
from casemix.methods.compare.risk_models.base import Likelihood
from casemix.methods.compare.smoothing.posterior import Posterior, posterior
from casemix.methods.core import Note, Target
from casemix.methods.core.fit import NEGLIGIBLE
from casemix.methods.core.parallel import generator
from casemix.methods.numerics.target_patients import population

NUMBERS = ("estimate", "lower", "upper", "reliability", "chance_better")
RANKS = ("rank", "rank_lower", "rank_upper")
MORE = ("se", "volume_shift")
# Draws times providers, for the ranks.
RANK_WORK, STREAM = 800_000, (4,)
# Volume is mentioned if it moves some estimate by this share of its standard error.
NOTABLE = 0.5
VOLUME_NOTE = (
    "Results go with volume here, so the best estimate of a small or a large provider leans towards others "
    "of its size. Flags and signals do not. To leave volume out, set use_volume = false in [inference]."
)


@dataclass(frozen=True)
class BestEstimates:
    """table    a row a provider; its numbers are missing where the data cannot give a best estimate
    chances  (2, providers) of being in the top and in the bottom fifth
    average  the result of the average provider on the target
    spread   the standard deviation of true results between providers, with its lower and upper limit
    """

    table: pd.DataFrame
    chances: np.ndarray
    average: float
    spread: tuple[float, float, float]
    notes: tuple[Note, ...] = ()


def target_scores(tests: Tests, target: Target) -> tuple[np.ndarray, np.ndarray]:
    """The target's patients as a few hundred scores with their shares."""
    risk, cohort = tests.risk, tests.risk.cohort
    if target.rows is not None:
        scores, shares = risk.score[target.rows], risk.outcome.sizes[target.rows]
    else:
        patients = population(cohort, target)
        # Whatever the score holds beside the columns' effects, such as a supplied risk.
        rest = (risk.score - cohort.x @ risk.slopes)[tests.rows].mean()
        scores, shares = patients.x @ risk.slopes + rest, patients.shares
    bins = ((scores - scores.min()) / (np.ptp(scores) + 1e-9) * 500).astype(int)
    masses = np.bincount(bins, shares)
    used = masses > 0
    return np.bincount(bins, shares * scores)[used] / masses[used], masses[used] / masses.sum()


def best_estimates(
    tests: Tests,
    target: Target,
    confidence: float,
    use_volume: bool,
    seed: int,
    doubted: np.ndarray | bool = False,
) -> BestEstimates:
    """A provider whose data are `doubted` gets no rank and no chances, which would reward hiding outcomes."""
    risk, cohort = tests.risk, tests.risk.cohort
    scores, shares = target_scores(tests, target)
    average = float(risk.result(scores + tests.level) @ shares)
    if target.rows is not None:
        results = risk.result(risk.score[target.rows] + tests.level)
        average = float(np.average(results, weights=risk.outcome.sizes[target.rows]))
    table = pd.DataFrame(np.nan, range(len(cohort)), [*NUMBERS, *RANKS, *MORE])
    table.insert(0, "provider", cohort.providers)
    chances, spread = np.full((2, len(cohort)), np.nan), (np.nan, np.nan, np.nan)
    gaps = np.abs((cohort.case_mix - target.means) @ risk.unknown @ risk.unknown.T)
    kept = (gaps <= NEGLIGIBLE).all(axis=1) & np.isfinite(tests.plain.dispersion)
    if not (kept & tests.counted).any():
        return BestEstimates(table.astype(dict.fromkeys(RANKS, "Int64")), chances, average, spread)

    traits = np.column_stack([np.log(cohort.sizes) * use_volume, cohort.means(risk.score)])
    traits = (traits - traits.mean(axis=0)) / np.maximum(traits.std(axis=0), 1e-6)
    own = _evidence(tests, kept)
    others = None if tests.rows.all() else _evidence(Tests.of(risk, ~tests.rows), kept)
    found = posterior(own, others, traits, kept & (tests.counted | (tests.patients == 0)), risk.usual_spread)
    found = _widened(found, _shared_error(tests, target))

    grid = np.linspace(found.levels.min() - 0.1, found.levels.max() + 0.1, 400)
    curve = CubicSpline(grid, risk.result(scores + tests.plain.offset[0] + grid[:, None]) @ shares)
    bounded: Callable[[np.ndarray], np.ndarray] = lambda at: risk.outcome.family.clip(curve(at))  # noqa: E731
    results, tails = bounded(found.levels), np.array([1 - confidence, 1 + confidence]) / 2
    estimate, ends = found.mean(results), np.sort(bounded(found.quantiles(tails)), axis=1)
    level, variance = found.mean(found.levels), found.weights @ found.spreads**2
    precision = np.nan_to_num(tests.precision) if len(cohort) > 1 else np.zeros(1)
    reliability = variance * precision / (1 + variance * precision)
    lower = found.chance_below(tests.level - tests.plain.offset[0])
    lowest_first = (risk.outcome.better == "higher") != (tests.sign > 0)
    by_volume = (1 - reliability) * (found.weights @ found.effects[:, 0]) * traits[:, 0]
    table[[*NUMBERS, *MORE]] = np.column_stack(
        [
            estimate,
            np.minimum(ends[:, 0], estimate),
            np.maximum(ends[:, 1], estimate),
            reliability,
            lower if lowest_first else 1 - lower,
            np.sqrt(found.mean((results - estimate[:, None]) ** 2)),
            bounded(level) - bounded(level - by_volume),
        ]
    )
    best_first = estimate * (-1 if risk.outcome.better == "higher" else 1)
    if (ranked := kept & np.logical_not(doubted)).any():
        ranks, chances[:, ranked] = _ranks(found, ranked, best_first, lowest_first, tails, seed)
        table.loc[ranked, list(RANKS)] = ranks.T
    table.loc[~kept, [*NUMBERS, *MORE]], table.loc[~ranked, "chance_better"] = np.nan, np.nan
    if kept.sum() > 1:
        # From levels to results, at the rate at which these providers' results move with their levels.
        scale = np.sqrt(found.mean((results - estimate[kept].mean()) ** 2)[kept].mean())
        scale /= np.sqrt(found.mean((found.levels - level[kept].mean()) ** 2)[kept].mean())
        spread = tuple(
            scale * np.quantile(found.spreads, [0.5, *tails], weights=found.weights, method="inverted_cdf")
        )
    moved = (table["volume_shift"].abs() > NOTABLE * table["se"]).any()
    return BestEstimates(
        table.astype(dict.fromkeys(RANKS, "Int64")),
        chances,
        average,
        spread,
        (Note(VOLUME_NOTE),) * int(moved),
    )


def _evidence(tests: Tests, kept: np.ndarray) -> Likelihood:
    """Weakened by error in the slopes. The average's own error is left to the prior."""
    plain = tests.plain
    factor = 1 + tests.slope_error * tests.covariance.own / plain.dispersion**2
    dispersion = np.where(kept & np.isfinite(factor), plain.dispersion * factor, np.inf)
    return replace(plain, dispersion=dispersion).for_estimates()


def _shared_error(tests: Tests, target: Target) -> float:
    """The variance from carrying the slopes from the patients who were tested to the target itself."""
    risk = tests.risk
    return float((((risk.cohort.x[tests.rows].mean(axis=0) - target.means) @ risk.root) ** 2).sum())


def _widened(found: Posterior, variance: float) -> Posterior:
    mean = found.mean(found.levels)[:, None]
    stretch = np.sqrt(1 + variance / found.mean((found.levels - mean) ** 2))[:, None]
    return replace(found, levels=mean + stretch * (found.levels - mean))


def _ranks(
    found: Posterior, kept: np.ndarray, estimate: np.ndarray, lowest_first: bool, tails: np.ndarray, seed: int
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
