"""The distribution of Q when patients are shuffled among providers and the weights are solved again."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from casemix.errors import count
from casemix.methods.core import Cohort, Mapper, Note
from casemix.methods.core.parallel import in_process, repeat
from casemix.methods.core.people import block_shuffle
from casemix.methods.numerics.percentiles import MIN_USABLE
from casemix.methods.numerics.weights.solve import IN_REPLICATES
from casemix.methods.standardize.analysis import Analysis
from casemix.methods.variation.refitting import Refit
from casemix.methods.variation.spread import cochran, weighted_centre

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
    if analysis.options.method != "adaptive":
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
    if (people := analysis.outcome.patient) is not None:
        return block_shuffle(analysis.cohort, people, patients)
    return partial(_deal_rows, patients, places)


def _deal_rows(patients: np.ndarray, places: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    rows = np.empty_like(patients)
    rows[places] = rng.permutation(patients)
    return rows


def _shuffle(refit: Refit, deal: Dealer, compared: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    estimate, se = refit(deal(rng))
    return np.array([estimate[compared], se[compared], rng.standard_normal(len(compared))])
