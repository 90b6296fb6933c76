"""Multiple imputation of blank covariates, from the other covariates, the provider and the outcome.

The model of the outcome is fitted once, to a cohort in which each provider has its most typical draw. All the
draws then measure how far its expected total could be off, which widens its test and its intervals.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from casemix.methods.core import Cohort, Outcome
from casemix.methods.core.columns import MISSING, Coded
from casemix.methods.core.parallel import generator
from casemix.methods.model.risk import Imputed, RiskModel
from casemix.methods.numerics.chained import Incomplete, chained_draws
from casemix.methods.numerics.design import split_directions

DRAWS, STREAM = 30, (11,)
# Bands of the rough score by which a provider's typical draw is chosen.
BANDS = 12


@dataclass(frozen=True)
class Gap:
    """A covariate that is imputed. Values are on the cohort's scale.

    marker        the place of the column that marks its blanks
    absent, seen  the marker's value where it is blank, and where it is recorded
    stand_in      (columns,) what the covariate's own columns hold where it is blank
    """

    covariate: Incomplete
    marker: int
    absent: float
    seen: float
    stand_in: np.ndarray


def gaps_in(coded: Coded) -> list[Gap]:
    """Those of `coded.imputed` that some of these patients lack, and some have."""
    found = []
    for name in coded.imputed:
        own = [k for k, column in enumerate(coded.columns) if column.covariate == name and not column.sources]
        markers = [k for k in own if coded.columns[k].level == MISSING]
        if not markers:
            continue
        marker, blank = coded.columns[markers[0]], coded.x[:, markers[0]] > 0
        if blank.all() or not blank.any():
            continue
        # By frequency, so that the names of the levels change no draw.
        places = sorted(set(own) - {*markers}, key=lambda k: -coded.columns[k].mean)
        columns, codes = [coded.columns[k] for k in places], None
        if columns and columns[0].level is not None:
            codes = (np.eye(len(places)) - [c.mean for c in columns]) / [c.sd for c in columns]
        covariate = Incomplete(np.array(places, int), blank, codes)
        ends = (1 - marker.mean) / marker.sd, -marker.mean / marker.sd
        found.append(Gap(covariate, markers[0], *ends, coded.x[blank.argmax(), places]))
    return found


@dataclass(frozen=True)
class Filling:
    """Gives a blank the mean of its covariate's imputed values.

    markers, seen  (gaps,) as in `Gap`
    shifts         (gaps, columns) what is added to the columns of a patient who lacks that covariate
    """

    markers: np.ndarray
    seen: np.ndarray
    shifts: np.ndarray

    def blank_shares(self, x: np.ndarray) -> np.ndarray:
        """(patients, gaps). A patient who is given the cohort's means is blank in part."""
        to_seen = self.shifts[np.arange(len(self.markers)), self.markers]
        return (self.seen - x[:, self.markers]) / to_seen

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return x + self.blank_shares(x) @ self.shifts


@dataclass(frozen=True)
class Imputation:
    """`cohort` has the columns and the scale of the one that was `given`, and no blank.

    draws  for each gap that has columns of its own, (DRAWS, its blanks) numbers or places of levels
    """

    given: Cohort
    cohort: Cohort
    gaps: list[Gap]
    draws: list[np.ndarray]

    @classmethod
    def of(cls, cohort: Cohort, outcome: Outcome) -> Self | None:
        """None if there is nothing to impute."""
        gaps = gaps_in(cohort.coded)
        if not gaps:
            return None
        x = cohort.x.copy()
        for gap in gaps:
            x[:, gap.marker] = gap.seen
        drawn = [gap.covariate for gap in gaps if len(gap.covariate.columns)]
        draws = _drawn(cohort, x, outcome, drawn)
        _write(x, drawn, [each[0] for each in draws])
        typical = cohort.spread(_typical(cohort, x, outcome, drawn, draws))
        for covariate, each in zip(drawn, draws, strict=True):
            _write(x, [covariate], [each[typical[covariate.blank], np.arange(each.shape[1])]])
        return cls._filled(cohort, x, gaps, draws)

    @property
    def values(self) -> np.ndarray:
        """What stands in the blanks, end to end. A run stores it, so that `restored` need draw nothing."""
        blocks = [np.ix_(gap.covariate.blank, gap.covariate.columns) for gap in self.gaps]
        return np.concatenate([self.cohort.x[block].ravel() for block in blocks])

    @classmethod
    def restored(cls, cohort: Cohort, values: np.ndarray) -> Self:
        """From its `values`. It has no draws, so it can fill a target's patients but widen no test."""
        gaps, x = gaps_in(cohort.coded), cohort.x.copy()
        for gap in gaps:
            block = np.ix_(gap.covariate.blank, gap.covariate.columns)
            own, values = np.split(values, [x[block].size])
            x[block], x[:, gap.marker] = own.reshape(x[block].shape), gap.seen
        return cls._filled(cohort, x, gaps, [])

    @classmethod
    def _filled(cls, cohort: Cohort, x: np.ndarray, gaps: list[Gap], draws: list[np.ndarray]) -> Self:
        x = _with_features(cohort.coded, x)
        low, high = cohort.ranges(x)
        filled = replace(cohort, coded=replace(cohort.coded, x=x), fixed=np.where(low == high, low, np.nan))
        return cls(cohort, filled, gaps, draws)

    @property
    def filling(self) -> Filling:
        shifts = np.zeros((len(self.gaps), self.cohort.x.shape[1]))
        for shift, gap in zip(shifts, self.gaps, strict=True):
            blank, columns = gap.covariate.blank, gap.covariate.columns
            shift[columns] = self.cohort.x[np.ix_(blank, columns)].mean(axis=0) - gap.stand_in
            shift[gap.marker] = gap.seen - gap.absent
        markers, seen = zip(*((gap.marker, gap.seen) for gap in self.gaps), strict=True)
        return Filling(np.array(markers), np.array(seen), shifts)

    def with_means(self, x: np.ndarray) -> np.ndarray:
        """Any patients, with the means of the imputed values in their blanks."""
        return self._with_new_features(x, self.filling(x))

    def of_target(self, x: np.ndarray) -> np.ndarray:
        """A target with no rows in the cohort is one patient, or else it is made from the cohort's."""
        return self.with_means(x) if len(x) == 1 else self._with_draws(x)

    def _with_draws(self, x: np.ndarray) -> np.ndarray:
        """The cohort's own patients as a target has altered them, with their draws in their blanks."""
        filled = x.copy()
        for gap, share in zip(self.gaps, self.filling.blank_shares(x).T, strict=True):
            columns = gap.covariate.columns
            filled[:, columns] += share[:, None] * (self.cohort.x[:, columns] - gap.stand_in)
            filled[:, gap.marker] = gap.seen
        return self._with_new_features(x, filled)

    def _with_new_features(self, x: np.ndarray, filled: np.ndarray) -> np.ndarray:
        """A target may state its features' means, so they are moved and not made afresh."""
        coded = self.cohort.coded
        if not coded.formulas:
            return filled
        return filled + _with_features(coded, filled.copy()) - _with_features(coded, x.copy())

    def allowed_for(self, risk: RiskModel, extend: Callable[[np.ndarray], np.ndarray]) -> RiskModel:
        """A model of `cohort`, with each draw's expected outcomes. `extend` adds the model's own terms."""
        rows = np.any([gap.covariate.blank for gap in self.gaps], axis=0)
        fitted, score, expected = risk.cohort.x[rows] @ risk.slopes, risk.score.copy(), risk.expected
        changes = np.empty((rows.sum(), DRAWS), np.float32)
        for k, x in enumerate(self._each_draw(rows)):
            score[rows] = risk.score[rows] + extend(x) @ risk.slopes - fitted
            changes[:, k] = (risk.mean(score) - expected)[rows]
        return replace(risk, unknown=self._still_unknown(risk.unknown), imputed=Imputed(rows, changes))

    def _each_draw(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        drawn = [gap.covariate for gap in self.gaps if len(gap.covariate.columns)]
        drawn, x = [replace(each, blank=each.blank[rows]) for each in drawn], self.cohort.x[rows]
        for k in range(DRAWS):
            _write(x, drawn, [each[k] for each in self.draws])
            yield _with_features(self.cohort.coded, x)

    def _still_unknown(self, unknown: np.ndarray) -> np.ndarray:
        """Being blank now has no slope, but that is no reason to refuse a provider or a target."""
        columns, settled = self.cohort.coded.columns, np.zeros((len(unknown), 2 * len(self.gaps)))
        for k, gap in enumerate(self.gaps):
            settled[gap.marker, 2 * k] = 1
            if gap.covariate.codes is not None:
                settled[gap.covariate.columns, 2 * k + 1] = [columns[c].sd for c in gap.covariate.columns]
        left = unknown - settled @ np.linalg.lstsq(settled, unknown, rcond=None)[0]
        directions, sizes, _ = np.linalg.svd(left, full_matrices=False)
        directions = directions[:, sizes > 0.5]
        if not directions.size:
            return directions
        # Features of the blanks are gone too. They are the directions in which the given patients varied.
        within = self.given.centred(self.given.x @ directions[: len(columns)])
        return directions @ split_directions(within.T @ within, len(within))[1]


def _write(x: np.ndarray, covariates: list[Incomplete], drawn: list[np.ndarray]) -> None:
    for covariate, values in zip(covariates, drawn, strict=True):
        x[np.ix_(covariate.blank, covariate.columns)] = covariate.written(values)


def _with_features(coded: Coded, x: np.ndarray) -> np.ndarray:
    """Writes the features that follow from x's own covariates into it."""
    for k, column in enumerate(coded.columns):
        if column.name in coded.formulas:
            x[:, k] = (coded.formulas[column.name](x) - column.mean) / column.sd
    return x


def _outcome_terms(cohort: Cohort, outcome: Outcome) -> np.ndarray:
    """What an outcome says of a patient, beside the others at the same provider.

    Were it not centred, a provider's excess of deaths would be put down to sicker blank patients. A time to
    an event enters as the event and the risk accrued (White and Royston 2009), and all else by normal scores.
    """
    follow_up = outcome.follow_up
    if follow_up is not None and outcome.family.timed:
        terms = [follow_up.events, follow_up.incidence().risk_at(follow_up.time), follow_up.status > 1]
    else:
        given = [outcome.y] if outcome.exposure is None else [outcome.y, outcome.events, outcome.exposure]
        terms = [ndtri((pd.Series(each).rank().to_numpy() - 0.5) / len(each)) for each in given]
    centred = cohort.centred(np.column_stack(terms).astype(float))
    return centred / centred.std(axis=0).clip(min=1e-6)


def _drawn(cohort: Cohort, x: np.ndarray, outcome: Outcome, drawn: list[Incomplete]) -> list[np.ndarray]:
    """The chain runs on patients and providers in an order that neither rows nor names can change."""
    if not drawn:
        return []
    features = np.array([bool(column.sources) for column in cohort.coded.columns], bool)
    predictors = np.hstack([x * ~features, _outcome_terms(cohort, outcome)])
    # Any weights would do that tell patients apart. They follow the values, and not the columns' order.
    marks = np.hstack([cohort.x * ~features, predictors[:, x.shape[1] :]])
    content = np.sin(marks + np.sqrt(2) * (marks * marks * marks).mean(axis=0)).sum(axis=1).round(8)
    provider = cohort.spread(np.argsort(np.lexsort([cohort.sums(content).round(6), cohort.sizes])))
    rng = generator(cohort.coded.seed, 0, STREAM)
    order = np.lexsort([content, provider])[rng.permutation(len(x))]
    shuffled = [replace(each, blank=each.blank[order]) for each in drawn]
    draws = list(islice(chained_draws(predictors[order], provider[order], shuffled, rng), DRAWS))
    back = [np.argsort(order[each.blank]) for each in shuffled]
    return [np.array([draw[k] for draw in draws])[:, places] for k, places in enumerate(back)]


def _typical(
    cohort: Cohort, x: np.ndarray, outcome: Outcome, drawn: list[Incomplete], draws: list[np.ndarray]
) -> np.ndarray:
    """(providers,) the draw whose expected total, by a rough model, is nearest to the mean of all draws."""
    within = cohort.centred(x)
    slopes = np.linalg.solve(within.T @ within + np.eye(x.shape[1]), within.T @ outcome.y)
    score = x @ slopes
    band = np.searchsorted(np.quantile(score, ndtr(np.linspace(-2.2, 2.2, BANDS - 1))) + 1e-9, score)
    sizes = np.bincount(band)
    centres, results = (np.bincount(band, each)[sizes > 0] / sizes[sizes > 0] for each in (score, outcome.y))
    for covariate in drawn:
        score[covariate.blank] -= x[np.ix_(covariate.blank, covariate.columns)] @ slopes[covariate.columns]
    totals = np.empty((DRAWS, len(cohort)))
    for k in range(DRAWS):
        moved = score.copy()
        for covariate, each in zip(drawn, draws, strict=True):
            moved[covariate.blank] += covariate.written(each[k]) @ slopes[covariate.columns]
        totals[k] = cohort.sums(np.interp(moved, centres, results) * outcome.sizes)
    distance = np.abs(totals - totals.mean(axis=0))
    return (distance / (distance.max(axis=0) + 1e-300)).round(6).argmin(axis=0)
