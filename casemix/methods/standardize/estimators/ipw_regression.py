"""Regression under inverse-probability weights: {LW(X_null^c), WR(X)} in the targeted paper's Table A2."""

from casemix.methods.standardize.estimators import ipw
from casemix.methods.standardize.estimators.linear import weighted_regression

weigh = ipw.weigh
fit = weighted_regression
