"""Which providers differ from the average, with control of false discoveries."""

import numpy as np
from scipy.special import ndtr, stdtr

from casemix.methods.compare.covariance import Covariance
from casemix.methods.compare.evidence import Evidence


def against_average(evidence: Evidence) -> np.ndarray:
    """Two-sided p-values: the larger of those from the two readings."""
    difference = evidence.estimate - evidence.average
    se = np.sqrt(evidence.covariance.about_mean(evidence.shares) + evidence.doubt**2)
    z = np.divide(np.abs(difference), se, out=np.zeros_like(se), where=se > 0)
    first = ndtr(-z) if np.isinf(evidence.freedom) else stdtr(evidence.freedom, -z)
    # A provider is part of the average, which matters when there are few.
    squares = evidence.patients.sums(evidence.patients.w**2)
    second = ndtr(-evidence.noise.z / np.sqrt(left_about_mean(squares, evidence.shares)))
    return np.where(difference * evidence.excess > 0, 2 * np.maximum(first, second), 1.0).clip(max=1)


def left_about_mean(variances: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """For independent providers: the variance of each one's difference from the mean, over its own."""
    none = np.zeros((len(shares), 0))
    return Covariance(variances, none, none).about_mean(shares) / variances
