"""The risk model when a published one has supplied each patient's risk."""

import numpy as np
from scipy.special import logit

from casemix.methods.compare.risk_models.base import RiskModel
from casemix.methods.compare.risk_models.events import EventRisk
from casemix.methods.core import Cohort, Outcome


def take_supplied(cohort: Cohort, outcome: Outcome) -> RiskModel:
    """Only the common level is learned, since tests are against the average provider."""
    assert outcome.expected is not None and outcome.supplied is not None
    score, slopes = logit(outcome.expected), np.zeros(cohort.x.shape[1])
    # Its log odds are among the columns, so these slopes give the score of any target.
    own = np.array([column.covariate == outcome.supplied.covariate for column in cohort.coded.columns], bool)
    slopes[own] = np.linalg.lstsq(cohort.x[:, own], score - score.mean(), rcond=None)[0]
    nothing = np.zeros((len(slopes), 0))
    return EventRisk(cohort, outcome, score, slopes, nothing, nothing).levelled()
