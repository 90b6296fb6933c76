"""What a time to an event adds to the results: curves, follow-up by provider, and a check of the hazards."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from casemix.errors import listing
from casemix.methods.core import Cohort, Note, Output
from casemix.methods.core.follow_up import COMPETING, FollowUp
from casemix.methods.model.timing import EventTiming
from casemix.methods.numerics.censoring import Censoring, loss_risks
from casemix.methods.numerics.pseudo_outcomes import HEAVIEST
from casemix.methods.numerics.short_follow_up import follow_up_ends
from casemix.methods.standardize.analysis import Analysis
from casemix.methods.standardize.estimators import OF_HAZARDS
from casemix.methods.standardize.survival_curves import Curves


def survival_outputs(analyses: Sequence[Analysis]) -> Iterator[Output]:
    """For one outcome and method on several targets. There are none unless it is a time to an event."""
    cohort, outcome = analyses[0].cohort, analyses[0].outcome
    if not outcome.family.timed or outcome.follow_up is None or not outcome.follow_up.events.any():
        return
    timing = analyses[0].model.timing
    assert timing is not None
    tables = {"follow_up": follow_up_table(cohort, outcome.follow_up), "hazard_checks": timing.checks}
    notes = list(_about_censoring(cohort, outcome.follow_up))
    if analyses[0].settings.method in OF_HAZARDS:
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
    if capped := int((model.risks * model.own >= np.log(HEAVIEST)).sum()):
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
