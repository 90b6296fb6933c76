"""Whether hazards are proportional: do some providers' or patients' events come early, and others' late?"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from casemix.methods.core import Cohort
from casemix.methods.core.follow_up import FollowUp
from casemix.methods.numerics.cox import RiskSets, trend_tests
from casemix.methods.numerics.design import relative_risks
from casemix.methods.numerics.hazards import two_stage

# A provider with fewer events than this says too little about when they happen.
FEWEST_EVENTS = 5
# The level of each of three tests: of all providers together, of any one provider, and of any one covariate.
CLEAR = 0.01


@dataclass(frozen=True)
class EventTiming:
    """checks    a test for each covariate that its effect is the same at all times, after one for providers'
    lateness  (providers,) standard normal; positive where events come later than follow-up implies
    """

    checks: pd.DataFrame
    lateness: np.ndarray

    @classmethod
    def of(cls, cohort: Cohort, follow_up: FollowUp) -> Self:
        hazards, curve = two_stage(cohort, follow_up), follow_up.incidence()
        sets = RiskSets.of(follow_up.time, follow_up.events, hazards.leaving, cohort.groups)
        owners = np.array([str(column.covariate) for column in cohort.coded.columns], object)
        names = list(dict.fromkeys(owners))
        risks = relative_risks(cohort.x @ hazards.model.slopes)

        def clock(cells: RiskSets) -> np.ndarray:
            return curve.risk_at(np.nextafter(cells.times, -np.inf))

        overall, lateness = _of_providers(cohort, hazards.sets, risks, clock(hazards.sets))
        by_covariate = trend_tests(cohort.x, sets, risks, clock(sets), [owners == name for name in names])
        checks = pd.DataFrame([overall, *by_covariate], columns=["statistic", "df", "p_value"])
        checks.insert(0, "covariate", pd.array([None, *names], "string"))
        return cls(checks, lateness)

    @property
    def unusual(self) -> np.ndarray:
        """(providers,) their events clearly come earlier or later than others', allowing for their number."""
        return 2 * ndtr(-np.abs(self.lateness)) * np.count_nonzero(self.lateness) < CLEAR * (
            self.lateness != 0
        )

    @property
    def providers_differ(self) -> bool:
        return bool(self.checks["p_value"][0] < CLEAR or self.unusual.any())

    @property
    def changing(self) -> list[str]:
        """The covariates whose effect clearly changes over follow-up, allowing for their number."""
        covariates = self.checks.iloc[1:]
        return list(covariates["covariate"][covariates["p_value"] * len(covariates) < CLEAR])

    @property
    def proportional(self) -> bool:
        return not (self.providers_differ or self.changing)


def _of_providers(
    cohort: Cohort, sets: RiskSets, risks: np.ndarray, clock: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The chi-square, degrees of freedom and p of all providers, and each one's deviate.

    A provider's score is the sum of the clock at its events, less its mean given the provider's own level.
    """
    events = cohort.sums(sets.events)
    risks = risks * cohort.spread(events / (cohort.sums(risks * sets.accrued(sets.hazards(risks))) + 1e-300))
    steps = sets.hazards(risks)
    total, first, second = (cohort.sums(risks * sets.accrued(steps * clock**power)) for power in range(3))
    mean = first / (total + 1e-300)
    variance = events * (second / (total + 1e-300) - mean**2)
    kept = (events >= FEWEST_EVENTS) & (variance > 1e-12)
    lateness = np.zeros(len(cohort))
    if kept.sum() < 2:
        return np.full(3, np.nan), lateness
    score = (cohort.sums(sets.events * (clock @ sets.leaving)) - events * mean)[kept]
    variance = variance[kept]
    shares = variance / variance.sum()
    lateness[kept] = (score - shares * score.sum()) / np.sqrt(variance * (1 - shares))
    statistic = (score**2 / variance).sum() - score.sum() ** 2 / variance.sum()
    return np.array([statistic, kept.sum() - 1, chdtrc(kept.sum() - 1, statistic)]), lateness
