"""Each provider's curve on the target, up to the horizon, by the same method as its estimate."""

from functools import cached_property

import numpy as np
import pandas as pd

from casemix.methods.core import Cohort, Outcome
from casemix.methods.core.families.time_to_event import RestrictedMean, Risk, TimeToEvent
from casemix.methods.numerics.hazards import two_stage, with_levels
from casemix.methods.numerics.pseudo_outcomes import Transformation
from casemix.methods.numerics.risk_curve import risk_curve
from casemix.methods.numerics.target_patients import population
from casemix.methods.standardize.analysis import Analysis
from casemix.methods.standardize.estimators import OF_HAZARDS
from casemix.methods.standardize.estimators.linear import weighted_regression

# So many evenly spaced times, and those by which these shares of the events have happened.
EVEN, SHARES = 8, (0.1, 0.25, 0.5, 0.75)
LEVELS = np.linspace(-20, 12, 641)


class Curves:
    """For one outcome. Its targets share the pseudo-outcomes, which are the costly part."""

    def __init__(self, cohort: Cohort, outcome: Outcome) -> None:
        assert outcome.follow_up is not None and isinstance(outcome.family, TimeToEvent)
        self.cohort, self.follow_up, self.family = cohort, outcome.follow_up, outcome.family
        struck = self.follow_up.time[self.follow_up.events > 0]
        even = np.linspace(0, self.family.horizon, EVEN + 1)[1:]
        times = np.union1d(even, np.quantile(struck, SHARES, method="higher"))
        self.times = times[(times > 0) | (times == times[-1])]

    @cached_property
    def pseudo_outcomes(self) -> list[np.ndarray]:
        transformation = Transformation.fitted(self.cohort.x, self.follow_up, self.cohort.groups)
        return [transformation(Risk(time)).y for time in self.times]

    def table(self, analysis: Analysis) -> pd.DataFrame:
        """A row a provider and time. `estimate` is a risk if the outcome is, and otherwise survival."""
        known = np.isfinite(analysis.fit.estimate)
        risks = np.zeros((len(known), len(self.times)))
        if known.any():
            by_model = analysis.options.method in OF_HAZARDS and analysis.fit.linear is None
            risks = self._by_model(analysis) if by_model else self._by_weights(analysis)
        risks = np.column_stack([np.zeros(known.sum()), risks[known]])
        return pd.DataFrame(
            {
                "provider": pd.array(self.cohort.providers[known].repeat(risks.shape[1]), "string"),
                "time": np.tile(np.append(0.0, self.times), len(risks)),
                "estimate": (risks if self.family.rises else 1 - risks).ravel(),
            }
        )

    def _by_model(self, analysis: Analysis) -> np.ndarray:
        """The model's curve at the level that gives each provider its estimate."""
        fit_model = with_levels if analysis.options.method in ("cox", "logistic_fixed_effects") else two_stage
        hazards, patients = fit_model(self.cohort, self.follow_up), population(self.cohort, analysis.target)
        slopes, family = hazards.model.slopes, self.family
        results = risk_curve(patients, slopes, hazards.response(family), family.bounds).rates(LEVELS)
        losses = np.abs(np.nan_to_num(analysis.fit.estimate) - family.spared)
        levels = np.interp(losses, np.abs(results - family.spared), LEVELS)
        first = hazards.sets.times[1]
        return np.column_stack(
            [
                risk_curve(patients, slopes, hazards.response(Risk(time))).rates(levels)
                if time >= first
                else 0 * levels
                for time in self.times
            ]
        )

    def _by_weights(self, analysis: Analysis) -> np.ndarray:
        arguments = self.cohort, analysis.target, analysis.weights, analysis.outcome, analysis.options
        linear = analysis.fit.linear or weighted_regression(*arguments).linear
        assert linear is not None
        risks = np.column_stack([linear(y) for y in self.pseudo_outcomes])
        if not isinstance(self.family, RestrictedMean):
            # `adaptive` has a model for the horizon alone, so its curve is that of its weights, moved to it.
            overall = np.array([y.mean() for y in self.pseudo_outcomes])
            gap = np.abs(analysis.fit.estimate - self.family.spared) - risks[:, -1]
            risks += np.outer(gap * (analysis.fit.linear is None), overall / overall[-1])
        return _rising(risks.clip(0, 1))


def _rising(risks: np.ndarray) -> np.ndarray:
    """Each time is estimated on its own, so a curve can dip. Its end is kept."""
    upper = np.maximum.accumulate(risks, axis=1)
    lower = np.minimum.accumulate(risks[:, ::-1], axis=1)[:, ::-1]
    return np.minimum((upper + lower) / 2, risks[:, -1:])
