"""The risk model: each patient's expected outcome if all providers were the same."""

from dataclasses import dataclass

import numpy as np

from casemix.methods.core import Cohort, Outcome
from casemix.methods.numerics.logistic import fit_logistic


@dataclass(frozen=True)
class Risk:
    """A regression on all columns with no provider term, on the link of the outcome's family.

    expected   (patients,) fitted values
    curvature  (patients,) p(1 − p), or 1
    basis      (patients, rank) the intercept and columns, orthonormal under `curvature`
    slopes     (columns,) of the linear regression, whatever the outcome
    """

    expected: np.ndarray
    curvature: np.ndarray
    basis: np.ndarray
    slopes: np.ndarray


def fit_risk(cohort: Cohort, outcome: Outcome) -> Risk:
    design = np.column_stack([np.ones(len(cohort.x)), cohort.x])
    root = _inverse_root(design.T @ design)
    coefficients = root @ (root.T @ (design.T @ outcome.y))
    if outcome.family.link.linear:
        return Risk(design @ coefficients, np.ones(len(design)), design @ root, coefficients[1:])
    expected = np.clip(fit_logistic(cohort.x, outcome.y).probabilities(cohort.x), 1e-12, 1 - 1e-12)
    curvature = outcome.family.variance(expected)
    basis = design @ _inverse_root((design.T * curvature) @ design)
    return Risk(expected, curvature, basis, coefficients[1:])


def _inverse_root(gram: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(gram)
    keep = values > 1e-10 * values[-1]
    return vectors[:, keep] / np.sqrt(values[keep])
