"""What a time to an event adds to the results: curves, follow-up by provider, and a check of the hazards."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from casemix.common.errors import listing
from casemix.methods.core import Cohort, Note, Outcome, Output
from casemix.methods.core.families.time_to_event import RestrictedMean, Risk, TimeToEvent
from casemix.methods.core.follow_up import COMPETING, FollowUp
from casemix.methods.model.timing import EventTiming
from casemix.methods.numerics.hazards import two_stage, with_levels
from casemix.methods.numerics.pseudo_outcomes import HEAVIEST, Censoring, Transformation, loss_risks
from casemix.methods.numerics.short_follow_up import follow_up_ends
from casemix.methods.numerics.target_patients import population, risk_curve
from casemix.methods.standardize.analysis import Analysis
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
            by_model = analysis.options.estimator.of_hazards and analysis.fit.linear is None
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
        fit_model = with_levels if analysis.options.estimator.fixed_levels else two_stage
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


def survival_outputs(analyses: Sequence[Analysis]) -> Iterator[Output]:
    """For one outcome and method on several targets. There are none unless it is a time to an event."""
    cohort, outcome = analyses[0].cohort, analyses[0].outcome
    if not outcome.family.timed or outcome.follow_up is None or not outcome.follow_up.events.any():
        return
    timing = analyses[0].model.timing
    assert timing is not None
    tables = {"follow_up": follow_up_table(cohort, outcome.follow_up), "hazard_checks": timing.checks}
    notes = list(_about_censoring(cohort, outcome.follow_up))
    if analyses[0].settings.estimator.of_hazards:
        notes += _about_hazards(timing)
    yield Output({"outcome": outcome.name}, tables, notes)
    curves = Curves(cohort, outcome)
    for analysis in analyses:
        yield Output(analysis.keys, {"survival_curves": curves.table(analysis)})


def follow_up_table(cohort: Cohort, follow_up: FollowUp) -> pd.DataFrame:
    """`followed` is the share who would have been followed to the horizon, had nobody had an event."""
    followed = [follow_up.take(rows).incidence().followed_to(follow_up.horizon) for rows in cohort.slices]
    ends = follow_up_ends(follow_up, cohort.groups)
    return pd.DataFrame(
        {
            "provider": cohort.providers,
            "n": cohort.sizes,
            "events": cohort.sums(follow_up.events.astype(int)),
            "competing": cohort.sums((follow_up.status == COMPETING).astype(int)),
            "censored": cohort.sums(follow_up.lost.astype(int)),
            "followed": np.array(followed, float),
            "time_at_risk": cohort.sums(follow_up.time),
            "runs_out": np.where(ends < follow_up.horizon, ends, np.nan),
        }
    )


def _about_censoring(cohort: Cohort, follow_up: FollowUp) -> Iterator[Note]:
    if not follow_up.lost.any():
        return
    model = Censoring.of(follow_up, cohort.groups, loss_risks(cohort.x, follow_up, cohort.groups))
    capped = int((model.risks * model.own >= np.log(HEAVIEST)).sum())
    if capped:
        text = (
            f"Some patients were so unlikely to be followed that each would stand for over {HEAVIEST:g}. "
            "Their weight was held at that, and the model of the event supplies the rest."
        )
        yield Note(text, capped)


def _about_hazards(timing: EventTiming) -> Iterator[Note]:
    """For a method that assumes proportional hazards."""
    if timing.providers_differ:
        yield Note(
            "Some providers' events come early and others' late, so their hazards are not proportional. "
            'This method assumes that they are, while best estimates, "layered" and "adaptive" do not.',
            warning=True,
        )
    if timing.changing:
        yield Note(
            f"The effect of {listing(timing.changing)} changes over follow-up, and this method takes its "
            'average. That matters most for a narrow target. Compare with "layered".'
        )
