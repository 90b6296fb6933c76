"""What a time to an event adds to the results: curves, follow-up by provider, and a check of the hazards."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from casemix.errors import listing
from casemix.methods.core import Cohort, Note, Output
from casemix.methods.core.follow_up import COMPETING, FollowUp
from casemix.methods.numerics.censoring import Censoring, loss_risks
from casemix.methods.numerics.cox import trend_tests
from casemix.methods.numerics.hazards import two_stage
from casemix.methods.numerics.provider_levels import relative_risks
from casemix.methods.numerics.pseudo_outcomes import HEAVIEST
from casemix.methods.numerics.risk_sets import RiskSets
from casemix.methods.numerics.short_follow_up import follow_up_ends
from casemix.methods.standardize.analysis import Analysis
from casemix.methods.standardize.estimators import OF_HAZARDS
from casemix.methods.standardize.survival_curves import Curves

# A provider with fewer events than this says too little about when they happen.
FEWEST_EVENTS = 5
CLEAR = 0.01


def survival_outputs(analyses: Sequence[Analysis]) -> Iterator[Output]:
    """For one outcome and method on several targets. There are none unless it is a time to an event."""
    cohort, outcome = analyses[0].cohort, analyses[0].outcome
    if not outcome.family.timed or outcome.follow_up is None or not outcome.follow_up.events.any():
        return
    checks = hazard_checks(cohort, outcome.follow_up)
    tables = {"follow_up": follow_up_table(cohort, outcome.follow_up), "hazard_checks": checks}
    assumed = bool({*analyses[0].settings.methods[:1]} & {*OF_HAZARDS})
    notes = [*_about_censoring(cohort, outcome.follow_up), *_about_hazards(checks, assumed)]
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


def hazard_checks(cohort: Cohort, follow_up: FollowUp) -> pd.DataFrame:
    """Tests that each covariate's effect is the same at all times. The row with none is for providers'."""
    hazards, curve = two_stage(cohort, follow_up), follow_up.incidence()
    sets = RiskSets.of(follow_up.time, follow_up.events, hazards.leaving, cohort.groups)
    names = list(dict.fromkeys(str(column.covariate) for column in cohort.coded.columns))
    terms = [np.array([str(column.covariate) == name for column in cohort.coded.columns]) for name in names]
    risks = relative_risks(cohort.x @ hazards.model.slopes)

    def clock(cells: RiskSets) -> np.ndarray:
        return curve.risk_at(np.nextafter(cells.times, -np.inf))

    rows = [_of_providers(cohort, hazards.sets, risks, clock(hazards.sets))]
    rows += [*trend_tests(cohort.x, sets, risks, clock(sets), terms)]
    table = pd.DataFrame(rows, columns=["statistic", "df", "p_value"])
    table.insert(0, "covariate", pd.array([None, *names], "string"))
    return table


def _of_providers(cohort: Cohort, sets: RiskSets, risks: np.ndarray, clock: np.ndarray) -> np.ndarray:
    """Do some providers' events come earlier, and others' later, than their patients' follow-up implies?"""
    events = cohort.sums(sets.events)
    risks = risks * cohort.spread(events / (cohort.sums(risks * sets.accrued(sets.hazards(risks))) + 1e-300))
    steps = sets.hazards(risks)
    total, first, second = (cohort.sums(risks * sets.accrued(steps * clock**power)) for power in range(3))
    mean = first / (total + 1e-300)
    variance = events * (second / (total + 1e-300) - mean**2)
    kept = (events >= FEWEST_EVENTS) & (variance > 1e-12)
    if kept.sum() < 2:
        return np.full(3, np.nan)
    score, variance = (
        (cohort.sums(sets.events * (clock @ sets.leaving)) - events * mean)[kept],
        variance[kept],
    )
    statistic = (score**2 / variance).sum() - score.sum() ** 2 / variance.sum()
    return np.array([statistic, kept.sum() - 1, chdtrc(kept.sum() - 1, statistic)])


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


def _about_hazards(checks: pd.DataFrame, assumed: bool) -> Iterator[Note]:
    failed = checks["covariate"][checks["p_value"] < CLEAR]
    if failed.isna().any():
        affected = "This method and the best estimates assume" if assumed else "The best estimates assume"
        yield Note(
            "Some providers' events come early and others' late, so their hazards are not proportional. "
            f'{affected} that they are, while "layered" and "adaptive" do not.',
            warning=assumed,
        )
    if assumed and failed.notna().any():
        yield Note(
            f"The effect of {listing([*failed.dropna()])} changes over follow-up, and this method takes its "
            'average. That matters most for a narrow target. Compare with "layered".'
        )
