"""Each patient's expected outcome at an average provider. A kind of outcome has one module, listed here."""

from collections.abc import Callable

from casemix.methods.compare.risk_models.base import RiskModel
from casemix.methods.compare.risk_models.events import fit_events
from casemix.methods.compare.risk_models.measurements import fit_measurements
from casemix.methods.compare.risk_models.supplied_risks import take_supplied
from casemix.methods.compare.risk_models.totals import fit_hazards, fit_rates
from casemix.methods.core import Cohort, Outcome
from casemix.methods.core.families import TIMED

FITS: dict[str, Callable[[Cohort, Outcome], RiskModel]] = {
    "binary": fit_events,
    "continuous": fit_measurements,
    "count": fit_rates,
    **dict.fromkeys(TIMED, fit_hazards),
}


def fit_risk(cohort: Cohort, outcome: Outcome) -> RiskModel:
    if outcome.expected is not None:
        return take_supplied(cohort, outcome)
    return FITS[outcome.family.name](cohort, outcome)
