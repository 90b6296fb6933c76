"""Each provider against a fixed standard, such as 90% of patients scanned, in place of the average."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri
from scipy.stats import binomtest

from casemix.common.errors import InputError
from casemix.methods.compare.covariance import Covariance
from casemix.methods.compare.provider_tests import TINY, Tests
from casemix.methods.core import Outcome
from casemix.methods.model.risk import RiskModel

# The standard's level is sought at these distances from the average, on the model's scale.
REACHES = (1.0, 4.0, 16.0, 64.0, 1e4)


def require_standard(standard: float | None, outcome: Outcome) -> None:
    low, high = outcome.family.bounds
    if standard is None or low < standard < high:
        return
    share = f" For {standard:g}%, write {standard / 100:g}." if high == 1 and 1 < standard < 100 else ""
    allowed = f"above {low:g}" + (f" and below {high:g}" if np.isfinite(high) else "")
    raise InputError(
        f"The standard of outcome {outcome.name!r} is {standard:g}. It must be {allowed}.{share}"
    )


@dataclass(frozen=True)
class StandardTests(Tests):
    """With level 0 at the standard. Where all patients have the same `chance`, the test is exact."""

    chance: float | None = None

    @cached_property
    def deviates(self) -> np.ndarray:
        """Two-sided exact p-values sum every count that is no likelier than the one seen, as R's do."""
        found = super().deviates
        if self.chance is None:
            return found
        for j in np.flatnonzero(np.isfinite(found)):
            events, patients = round(self.observed[j]), int(self.patients[j])
            p_value = binomtest(events, patients, self.chance).pvalue
            found[j] = -np.sign(events - patients * self.chance) * ndtri(max(p_value / 2, TINY))
        return found

    @cached_property
    def usual_spread(self) -> tuple[float, float]:
        """None is allowed for. A shortfall that all providers share would otherwise excuse each."""
        return np.nan, 0.0


def against_standard(tests: Tests, standard: float) -> StandardTests:
    """The same providers, each tested against one that would just meet the standard on all the patients.

    The standard has no error, so a score's variance is its own and what error in the slopes adds.
    """
    cohort, outcome, rows = tests.risk.cohort, tests.risk.outcome, tests.rows
    level = _level_of(tests.risk, standard)
    risk = replace(tests.risk, score=tests.risk.score + level)
    plain = tests.plain
    if rows.any():
        plain = replace(risk.likelihood(rows), dispersion=tests.plain.dispersion)
    _, _, information = plain.undispersed().at(np.zeros(len(cohort)))
    weights = risk.information(risk.score) + TINY
    case_mix = cohort.weighted_case_mix(weights * rows) / cohort.sums(weights * rows).clip(min=TINY)[:, None]
    gaps = (case_mix - weights @ cohort.x / weights.sum()) @ risk.root
    through_slopes = information[:, None] * gaps
    covariance = Covariance(information * plain.dispersion, through_slopes, through_slopes)
    alike = outcome.family.takes_risks and outcome.plain and not np.ptp(risk.score) > 1e-12
    return StandardTests(
        risk, rows, tests.counted, 0.0, plain, covariance, tests.doubted, standard if alike else None
    )


def _level_of(risk: RiskModel, standard: float) -> float:
    def excess(level: float) -> float:
        return float(np.average(risk.result(risk.score + level), weights=risk.outcome.sizes)) - standard

    for reach in REACHES:
        with np.errstate(over="ignore"):
            ends = excess(-reach), excess(reach)
        if np.isfinite(ends).all() and min(ends) < 0 < max(ends):
            return brentq(excess, -reach, reach, xtol=1e-13)
    raise InputError(
        f"The standard of outcome {risk.outcome.name!r} is {standard:g}, far from the average result of "
        f"{excess(0) + standard:.3g}. Give it in the outcome's own units."
    )
