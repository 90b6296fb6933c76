"""A robust score test that all providers are equal (the targeted paper, section 6).

The score is each provider's weighted excess over a regression with no provider term. Dividing each by its
own sandwich variance fails for small providers, so the sandwich enters only through sums over providers:
the mean and variance of the sum of squared scores. These hold however the outcome's variance differs
between patients or providers.
"""

import numpy as np
from scipy.special import chdtrc

from casemix.methods.compare.covariance import Covariance, through_slopes
from casemix.methods.compare.evidence import Evidence
from casemix.methods.compare.risk_model import Risk


def equality_test(evidence: Evidence, risk: Risk) -> tuple[float, float, float]:
    """A chi-squared statistic, its Satterthwaite degrees of freedom and p-value; NaN if there is no test."""
    patients, (n, rank) = evidence.patients, risk.basis.shape
    if len(evidence.excess) < 2 or n <= rank:
        return np.nan, np.nan, np.nan
    root = 1 / np.sqrt(patients.sums(patients.w**2))
    w = patients.w * patients.spread(root)
    squares = patients.residual**2 * n / (n - rank)
    scores, unit = evidence.excess * root, root / np.linalg.norm(root)
    covariance = _sandwich(evidence, risk, w, squares)
    # The covariance about the weighted mean is diag(own) + left @ right.T again, with one more column.
    own = covariance.own
    left = np.column_stack([covariance.left, -unit])
    right = np.column_stack([covariance.right, covariance.times(unit)])
    diagonal, small = (left * right).sum(axis=1), right.T @ left
    mean = own.sum() + diagonal.sum()
    spread = own @ own + 2 * own @ diagonal + (small * small.T).sum()
    # A patient's product with itself is in both the sum of squares and its mean, so it adds no variance.
    variance = spread - (1 - unit**2) ** 2 @ patients.sums((w**2 * squares) ** 2)
    if not (mean > 1e-10 * own.sum() and variance > 1e-6 * spread):
        return np.nan, np.nan, np.nan
    freedom = mean**2 / spread
    total = scores @ scores - (unit @ scores) ** 2
    statistic = max(0.0, freedom + (total - mean) * np.sqrt(freedom / variance))
    return float(statistic), float(freedom), float(chdtrc(freedom, statistic))


def _sandwich(evidence: Evidence, risk: Risk, w: np.ndarray, squares: np.ndarray) -> Covariance:
    """Of the scores, allowing for the regression's having been fitted to the same patients."""
    patients = evidence.patients
    basis, curvature = risk.basis[patients.rows], risk.curvature[patients.rows]
    pull = patients.sums((w * curvature)[:, None] * basis)
    shared = patients.sums((w * squares)[:, None] * basis)
    # Patients of providers with no estimate helped to fit it too; they are taken to be like the rest.
    scatter = (basis.T * squares) @ basis * len(risk.basis) / len(basis)
    return Covariance(patients.sums(w**2 * squares), *through_slopes(pull, shared, scatter))
