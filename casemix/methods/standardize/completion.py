"""What an outcome gains from a model of the whole cohort, before any method sees it.

Censored patients get pseudo-outcomes, and counts learn how overdispersed they are.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from casemix.feature_options import Features
from casemix.methods.core import Cohort, Outcome
from casemix.methods.core.cohort import assemble
from casemix.methods.core.families.count import Count
from casemix.methods.core.families.time_to_event import TimeToEvent
from casemix.methods.numerics.counts import within_providers
from casemix.methods.numerics.pseudo_outcomes import Transformation

# As the power of the variance nears 2, a small provider's upper limit grows without bound.
HIGHEST_POWER = 1.8


def needs_completing(outcome: Outcome) -> bool:
    return outcome.censored or isinstance(outcome.family, Count)


def completed(
    outcome: Outcome,
    data: pd.DataFrame,
    provider: pd.Series,
    numeric: Sequence[str],
    categorical: Sequence[str],
    features: Features | None = None,
) -> Outcome:
    """For the analysed patients, in the order of the data. Other outcomes are returned as they are."""
    if not needs_completing(outcome):
        return outcome
    cohort = assemble(data, provider, numeric, categorical, outcome.tiebreak, features)
    return completed_in(cohort, outcome.take(cohort.positions)).take(np.argsort(cohort.positions))


def completed_in(cohort: Cohort, outcome: Outcome) -> Outcome:
    """For an outcome in the order of the cohort's rows."""
    if not needs_completing(outcome):
        return outcome
    return (_with_pseudo_outcomes if outcome.censored else _with_overdispersion)(cohort, outcome)


def _with_pseudo_outcomes(cohort: Cohort, outcome: Outcome) -> Outcome:
    assert outcome.follow_up is not None and isinstance(outcome.family, TimeToEvent)
    pseudo = Transformation.fitted(cohort.x, outcome.follow_up, cohort.groups)(outcome.family)
    return replace(outcome, y=pseudo.y, inflation=pseudo.inflation)


def _with_overdispersion(cohort: Cohort, outcome: Outcome) -> Outcome:
    model = within_providers(cohort, outcome)
    means = model.expected * outcome.events.sum() / model.expected.sum()
    dispersion = model.dispersion(means)
    power = min(2 - model.scale * means.sum() / (dispersion @ means), HIGHEST_POWER)
    return replace(outcome, family=Count(power), inflation=dispersion / outcome.sizes)
