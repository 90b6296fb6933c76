"""Cox regression with a level for each provider, averaged over the target's patients.

With competing events it is Fine and Gray's model, so that the result is a cumulative incidence.
"""

from dataclasses import replace

import numpy as np

from casemix.methods.core import Cohort, Fit, Outcome, Target, Weights
from casemix.methods.core.families.time_to_event import Survival, TimeToEvent
from casemix.methods.core.fit import FAILED, INAPPLICABLE, RELAXED, UNIDENTIFIED
from casemix.methods.numerics.design import split_directions
from casemix.methods.numerics.hazards import Hazards, with_levels
from casemix.methods.numerics.provider_levels import Absorbed
from casemix.methods.numerics.risk_curve import risk_curve
from casemix.methods.numerics.short_follow_up import too_short
from casemix.methods.numerics.target_patients import at_risk
from casemix.methods.standardize.estimation_options import Options
from casemix.methods.standardize.estimators.linear import equal_weights, identified
from casemix.methods.standardize.estimators.log_linear import (
    NO_EVENTS_IN_TARGET,
    Levels,
    rests_on_no_events,
)
from casemix.methods.standardize.estimators.refusals import NOT_CONVERGED, no_estimates

# For standard errors only, the baseline is taken to be uncertain in this many pieces.
PIECES = 8
NEEDS_TIMES = 'Method "cox" needs a time to an event: give time and horizon, or an outcome from dates.'
CARRIED_ON = "Its follow-up runs out before the horizon, so the model carries its hazard on to the end."

weigh = equal_weights


def fit(cohort: Cohort, target: Target, weights: Weights, outcome: Outcome, options: Options) -> Fit:
    if (follow_up := outcome.follow_up) is None:
        return no_estimates(cohort, INAPPLICABLE, NEEDS_TIMES)
    # `alive_days` is a binary outcome when nobody is censored, and still has its times.
    family = outcome.family if isinstance(outcome.family, TimeToEvent) else Survival(follow_up.horizon)
    if not follow_up.events.any() or not (hazards := with_levels(cohort, follow_up)).model.converged:
        return no_estimates(cohort, FAILED, NOT_CONVERGED)
    model, patients = hazards.model, at_risk(cohort, target, outcome)
    if rests_on_no_events(cohort, patients, model.slopes):
        return no_estimates(cohort, UNIDENTIFIED, NO_EVENTS_IN_TARGET)
    curve = risk_curve(patients, model.slopes, hazards.response(family), family.bounds)
    events, expected = cohort.sums(follow_up.events), cohort.sums(hazards.expected)
    centres = curve.derivatives(np.log((events + 0.5) / (expected + 1e-300)).clip(max=50))[1]
    levels = Levels(
        curve, events, expected, np.ones(len(cohort)), _loadings(cohort, hazards, centres, family)
    )
    weights = identified(cohort, weights, cohort.case_mix - target.means, model.unknown)
    carried = (too_short(outcome, cohort, False) != "") & (weights.status != UNIDENTIFIED)
    found = levels.fit(weights.marked(carried, RELAXED, CARRIED_ON), levels.limits(options.confidence))
    expected *= events.sum() / expected.sum()
    ratio = events / np.where(np.isnan(found.estimate), np.nan, expected)
    extra = {"observed": events, "expected": expected, "hazard_ratio": ratio}
    return replace(found, extra=extra).noting(*patients.notes)


def _loadings(cohort: Cohort, hazards: Hazards, centres: np.ndarray, family: TimeToEvent) -> np.ndarray:
    """Error in the slopes and in the baseline's shape, as far as the target differs from a provider in them.

    `centres` is (providers, columns): the target's case mix, weighted by how much each patient matters.
    """
    sets, steps = hazards.sets, hazards.steps
    piece = (np.maximum(sets.deaths.cumsum() - 1, 0) * PIECES // sets.deaths.sum()).astype(int)
    shares = np.column_stack([sets.accrued(steps * (piece == k)) for k in range(PIECES)])
    shares /= hazards.accrued[:, None] + 1e-300
    fitted = hazards.expected * cohort.spread(np.exp(hazards.model.levels))
    columns = np.hstack([cohort.x, shares])
    information = Absorbed.of(columns, fitted, cohort.groups).reduced
    information[-PIECES:, -PIECES:] += np.diag(fitted @ shares) - (shares.T * fitted) @ shares
    matters = np.bincount(
        piece[1:], steps[1:] * np.abs(family.struck(sets.times[1:]) - family.spared), PIECES
    )
    wanted = np.hstack([centres, np.tile(matters / matters.sum(), (len(cohort), 1))])
    own = cohort.sums(hazards.expected[:, None] * columns) / (cohort.sums(hazards.expected)[:, None] + 1e-300)
    return (wanted - own) @ split_directions(information, 1000 * len(columns))[0]
