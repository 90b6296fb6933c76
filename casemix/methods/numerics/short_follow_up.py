"""When a provider's follow-up runs out, and whether that is too early to judge it at the horizon."""

import numpy as np

from casemix.methods.core import Groups, Outcome
from casemix.methods.core.families.time_to_event import TimeToEvent
from casemix.methods.core.follow_up import FollowUp

# Follow-up has run out once under a tenth would still be followed, or under half and too few patients.
LEAST_SHARE, FEWEST = 0.1, 5
# No method gives a number if that happens before this share of the horizon.
NEAR = 0.75
# Nor does a method that rests on the provider's own patients, if this share of the risk comes later.
UNSEEN = 0.05


def follow_up_ends(follow_up: FollowUp, groups: Groups) -> np.ndarray:
    """(providers,) the time at which follow-up runs out, or the horizon if it does not."""
    ends = np.full(len(groups), float(follow_up.horizon))
    for j in np.flatnonzero(groups.sums(follow_up.lost.astype(int))):
        curve = follow_up.take(groups.slices[j]).incidence()
        thin = curve.followed < np.clip(FEWEST / groups.sizes[j], LEAST_SHARE, 0.5)
        if thin.any():
            ends[j] = curve.times[thin.argmax()]
    return ends


def too_short(outcome: Outcome, groups: Groups, extrapolates: bool) -> np.ndarray:
    """(providers,) why each gets no number, or empty text. A model of the hazard `extrapolates`."""
    reasons, follow_up, family = np.full(len(groups), "", object), outcome.follow_up, outcome.family
    if follow_up is None or not outcome.censored or not isinstance(family, TimeToEvent):
        return reasons
    ends = follow_up_ends(follow_up, groups)
    short = ends < NEAR * follow_up.horizon
    if not extrapolates:
        curve = follow_up.incidence()
        losses = np.diff(curve.risk, prepend=0.0) * np.abs(family.struck(curve.times) - family.spared)
        later = np.append(losses[::-1].cumsum()[::-1], 0)[np.searchsorted(curve.times, ends, "right")]
        short |= later > UNSEEN * losses.sum()
    reasons[short] = [
        f"Too few of its patients were followed beyond {end:.4g} to tell their result at "
        f"{follow_up.horizon:g}. An earlier horizon would include it."
        for end in ends[short]
    ]
    return reasons
