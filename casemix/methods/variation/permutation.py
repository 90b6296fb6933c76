"""The distribution of Q when patients are shuffled among providers and every estimate is made again."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from casemix.common.errors import count
from casemix.methods.core import Cohort, Mapper, Note, Outcome, Target
from casemix.methods.core.groups import block_shuffle, weighted_gram
from casemix.methods.core.parallel import in_process, repeat
from casemix.methods.numerics.design import split_directions
from casemix.methods.numerics.percentiles import MIN_USABLE
from casemix.methods.numerics.short_follow_up import too_short
from casemix.methods.numerics.weights.compiler import entry
from casemix.methods.numerics.weights.solve import IN_REPLICATES
from casemix.methods.standardize.analysis import Analysis
from casemix.methods.standardize.estimators.linear import weighted_regression
from casemix.methods.standardize.intervals import MIN_FREEDOM
from casemix.methods.variation.spread import cochran, weighted_centre


@entry
def deal(x: np.ndarray, rows: np.ndarray, starts: np.ndarray, dealt: np.ndarray, fixed: np.ndarray) -> None:
    """dealt = x[rows], and `fixed` as a cohort has it: a provider's constant columns, NaN for the others."""
    for j in range(starts.size - 1):
        first = rows[starts[j]]
        for k in range(x.shape[1]):
            fixed[j, k] = x[first, k]
        for i in range(starts[j], starts[j + 1]):
            source = rows[i]
            for k in range(x.shape[1]):
                dealt[i, k] = value = x[source, k]
                fixed[j, k] = value if value == fixed[j, k] else np.nan


@entry
def centre(
    x: np.ndarray,
    y: np.ndarray,
    w: np.ndarray,
    inflation: np.ndarray,
    starts: np.ndarray,
    means: np.ndarray,
    leaning: np.ndarray,
    d: np.ndarray,
) -> None:
    """d is a patient's columns and outcome less their provider's weighted `means`.

    It gets a row only for each patient who has some weight. `leaning` gets Σw²d, and that with `inflation`.
    """
    size, row = x.shape[1], 0
    for j in range(starts.size - 1):
        for i in range(starts[j], starts[j + 1]):
            if w[i] != 0.0:
                for k in range(size):
                    means[j, k] += w[i] * x[i, k]
                means[j, size] += w[i] * y[i]
        for i in range(starts[j], starts[j + 1]):
            if w[i] != 0.0:
                for k in range(size):
                    d[row, k] = x[i, k] - means[j, k]
                d[row, size] = y[i] - means[j, size]
                for k in range(size + 1):
                    leaning[0, j, k] += w[i] * w[i] * d[row, k]
                    leaning[1, j, k] += w[i] * w[i] * inflation[i] * d[row, k]
                row += 1


@dataclass(frozen=True)
class Refit:
    analysis: Analysis

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """Patient rows[i] takes place i. Null cases are found again, as they would be for such data."""
        old = self.analysis.cohort
        x, fixed = np.empty(old.x.shape), np.empty(old.fixed.shape)
        deal(old.x, rows, old.starts, x, fixed)
        cohort = replace(old, positions=old.positions[rows], coded=replace(old.coded, x=x), fixed=fixed)
        new = self.analysis.on_rows(cohort, rows)
        outcome = new.outcome
        is_regression = new.options.estimator.fit is weighted_regression
        if is_regression and outcome.exposure is None and outcome.patient is None:
            found = _from_moments(cohort, new.target, new.weights.values, outcome, self._rank)
            if found is not None:
                return np.where(too_short(outcome, cohort, False) == "", found, np.nan)
        return np.array([new.fit.estimate, new.fit.se])

    @cached_property
    def _rank(self) -> int:
        x = self.analysis.cohort.x
        return split_directions(x.T @ x, len(x))[0].shape[1]


def _from_moments(
    cohort: Cohort, target: Target, w: np.ndarray, outcome: Outcome, rank: int
) -> np.ndarray | None:
    """What `weighted_regression` gives, from one pass over the patients. None in the cases that need more."""
    k, own = cohort.x.shape[1], cohort.sums(w * w)
    if np.isnan(own).any():
        return None
    inflation = np.ones(len(w)) if outcome.inflation is None else outcome.inflation
    weighted = w != 0
    means, leanings = np.zeros((len(cohort), k + 1)), np.zeros((2, len(cohort), k + 1))
    d = np.empty((weighted.sum(), k + 1))
    centre(cohort.x, outcome.y, w, inflation, cohort.starts, means, leanings, d)
    weight, influence = (cohort.spread(cohort.sizes) * w)[weighted], (w / cohort.spread(own))[weighted] ** 2
    by_weight, by_square, by_influence, by_both = (
        weighted_gram(d, factor) for factor in (weight, weight**2, influence, weight * influence)
    )
    root, _ = split_directions(by_weight[:k, :k], len(w))
    if root.shape[1] < rank:
        return None
    inverse = root @ root.T
    slopes = inverse @ by_weight[:k, k]
    outer = inverse @ by_square[:k, :k] @ inverse
    shared, inflated = cohort.sizes[:, None] * leanings[..., :k] @ inverse
    spent = 2 * ((inverse * by_both[:k, :k]).sum() - (shared * leanings[0, :, :k]).sum(axis=1) @ own**-2)
    freedom = np.maximum(1 / own - 1, 0).sum() - spent + (by_influence[:k, :k] * outer).sum()
    residual = np.append(-slopes, 1.0)
    squares = residual @ by_influence @ residual
    if freedom < MIN_FREEDOM or squares <= 1e-8 * by_influence[k, k]:
        return None
    variance = squares / freedom / np.average(inflation[weighted], weights=influence)
    if outcome.inflation is not None:
        outer = inverse @ weighted_gram(d, weight**2 * inflation[weighted])[:k, :k] @ inverse
    gaps = means[:, :k] - target.means
    total = cohort.sums(w * w * inflation) + ((gaps @ outer - 2 * inflated) * gaps).sum(axis=1)
    return np.array([means[:, k] - gaps @ slopes, np.sqrt(variance * np.maximum(total, 0))])


# Keeps these draws apart from the bootstrap's, which has the same seed.
STREAM = (5,)
# With fewer, the tails that bound tau rest on one or two shuffles.
MIN_SHUFFLES = 99
# A p-value above this, after a fifth of the shuffles, is not going to end below 0.05.
SETTLED = 0.1

# Gives the row that goes in each place.
Dealer = Callable[[np.random.Generator], np.ndarray]


@dataclass(frozen=True)
class Permutations:
    """Q(tau) under each tau: shuffles supply the noise, and normal draws the true differences.

    se       (providers,) the observed standard errors
    noise    (shuffles, providers) in standard errors from the shuffle's mean; 0 where there is no estimate
    present  (shuffles, providers)
    effects  (shuffles, providers) standard normal
    """

    se: np.ndarray
    noise: np.ndarray
    present: np.ndarray
    effects: np.ndarray

    @property
    def q(self) -> np.ndarray:
        return self._per_freedom((self.noise**2).sum(axis=1))

    def exceeding(self, q: float) -> int:
        # Rare events make ties, which rounding must not break.
        return int((self.q >= q * (1 - 1e-7)).sum())

    def p_value(self, q: float) -> float:
        return (1 + self.exceeding(q)) / (1 + len(self.noise))

    def mean(self, tau: float) -> float:
        return float(self._at(tau).mean())

    def quantile(self, tau: float, share: float) -> float:
        return float(np.quantile(self._at(tau), share, method="weibull"))

    def _at(self, tau: float) -> np.ndarray:
        values = self.se * self.noise + tau * self.effects
        return self._per_freedom(cochran(values, self.present / (self.se**2 + tau**2)))

    def _per_freedom(self, q: np.ndarray) -> np.ndarray:
        """On the observed degrees of freedom, as a shuffle may leave some providers without an estimate."""
        return q * (len(self.se) - 1) / (self.present.sum(axis=1) - 1)


def for_shuffling(analysis: Analysis) -> tuple[Analysis, list[Note]]:
    """The analysis whose Q is tested. It must be the same on the data and on every shuffle."""
    if not analysis.options.estimator.on_the_model:
        return analysis, []
    text = (
        'The test of variation and tau use the weights of "adaptive" with the plain regression of "layered", '
        "since the adaptive model would have to be learned again for every shuffle."
    )
    plain = analysis.varied(settings=analysis.options.model_copy(update={"method": "layered"}))
    return plain.given(weights=analysis.weights), [Note(text)]


def permute(
    analysis: Analysis, se: np.ndarray, shuffles: int, seed: int, mapper: Mapper = in_process
) -> tuple[Permutations | None, list[Note]]:
    """`se` has an entry for every provider of the cohort; those where it is NaN take no part in Q.

    The shuffles stop early if chance plainly explains the observed Q, as in Besag and Clifford (1991), but
    with a single look. (1 + exceedances) / (1 + shuffles done) is still a valid p-value: up to `SETTLED`
    it comes only from all the shuffles, and it is below a higher level only if the look's p-value is too.
    """
    # The solvers agree, and only the compiled one is fast enough.
    refit = Refit(replace(analysis, settings=analysis.options.model_copy(update={"solver": IN_REPLICATES})))
    patients, providers = content_order(analysis.cohort, analysis.outcome.y)
    places = np.argsort(analysis.cohort.spread(np.argsort(providers)), kind="stable")
    compared = providers[np.isfinite(se[providers])]
    once = partial(_shuffle, refit, _dealer(analysis, patients, places), compared)
    look = min(shuffles, max(MIN_SHUFFLES, shuffles // 5))
    draws = repeat(once, look, seed, mapper, STREAM)
    reference, notes = _reference(draws, se[compared])
    if look == shuffles:
        return reference, notes
    observed = float(cochran(analysis.fit.estimate[compared], se[compared] ** -2))
    if reference and len(reference.q) >= MIN_SHUFFLES and reference.p_value(observed) > SETTLED:
        text = (
            f"The shuffles stopped at {look:,} of {shuffles:,}, since {reference.exceeding(observed):,} of "
            "them gave a Q as large as the observed one. The p-value and the interval for tau rest on those "
            "shuffles alone. More permutations make both more precise."
        )
        return reference, [*notes, Note(text)]
    return _reference(draws + repeat(once, range(look, shuffles), seed, mapper, STREAM), se[compared])


def _reference(draws: list[np.ndarray], se: np.ndarray) -> tuple[Permutations | None, list[Note]]:
    estimates, errors, effects = np.stack(draws, axis=1)
    present = np.isfinite(estimates) & (errors > 0)
    usable = present.sum(axis=1) >= 2
    notes = []
    if not usable.all():
        text = f"{count(int((~usable).sum()), 'shuffle')} of {len(draws):,} gave no Q, for want of estimates."
        if usable.mean() < MIN_USABLE:
            return None, [Note(f"{text} The chi-square reference is used instead.", warning=True)]
        notes.append(Note(text))
    present, estimates, errors = present[usable], estimates[usable], errors[usable]
    estimates, errors = np.where(present, estimates, 0.0), np.where(present, errors, np.inf)
    noise = (estimates - weighted_centre(estimates, errors**-2)) / errors
    return Permutations(se, noise, present, effects[usable]), notes


def content_order(cohort: Cohort, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orders of patients and of providers that no renaming, reordering or change of units disturbs."""
    # Curved and lopsided, so that different rows hardly ever share a key.
    keys = np.arctan(cohort.x + 0.3).sum(axis=1)
    providers = np.lexsort([cohort.sums(y), cohort.sums(keys).round(6), cohort.sizes])
    return np.lexsort([keys, y]), providers


def _dealer(analysis: Analysis, patients: np.ndarray, places: np.ndarray) -> Dealer:
    """One person's rows at a provider are alike, so they move together."""
    people = analysis.outcome.patient
    if people is not None:
        return block_shuffle(analysis.cohort, people, patients)
    return partial(_deal_rows, patients, places)


def _deal_rows(patients: np.ndarray, places: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    rows = np.empty_like(patients)
    rows[places] = rng.permutation(patients)
    return rows


def _shuffle(refit: Refit, deal: Dealer, compared: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    estimate, se = refit(deal(rng))
    return np.array([estimate[compared], se[compared], rng.standard_normal(len(compared))])
