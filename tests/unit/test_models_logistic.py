"""Logistic and multinomial regression against R and against general optimisers."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from scipy.special import expit

from casemix.methods.core import Groups
from casemix.methods.numerics import multinomial
from casemix.methods.numerics.logistic import fit_logistic, fit_provider_logistic
from casemix.methods.numerics.multinomial import fit_multinomial
from tests.support import REFERENCE

R = json.loads((REFERENCE / "models.json").read_text())
DATA = pd.read_csv(REFERENCE / "models.csv")
X, Y = DATA[["x1", "x2", "g"]].to_numpy(float), DATA["event"].to_numpy(float)
LABELS = pd.factorize(DATA["provider"])[0]
STARTS = np.concatenate([[0], np.bincount(LABELS).cumsum()])


def test_plain_regression_agrees_with_glm():
    model = fit_logistic(X, Y)
    assert_allclose(model.coefficients, R["glm"]["coefficients"], rtol=1e-6)
    assert_allclose(model.covariance, R["glm"]["covariance"], rtol=1e-4)


def test_case_weights_are_repeated_rows():
    times = np.random.default_rng(0).integers(0, 4, len(Y))
    rows = np.repeat(np.arange(len(Y)), times)
    assert_allclose(fit_logistic(X, Y, times).coefficients, fit_logistic(X[rows], Y[rows]).coefficients, 1e-6)
    weighted = fit_multinomial(X, LABELS, 24, weights=times.astype(float), ridge=1e-7)
    repeated = fit_multinomial(X[rows], LABELS[rows], 24, ridge=1e-7)
    assert_allclose(weighted.probabilities(X), repeated.probabilities(X), atol=1e-5)


def test_a_level_with_no_events_is_fitted_and_drawn_near_zero():
    rare = np.isin(np.arange(len(Y)), np.flatnonzero(Y == 0)[::60])
    x = np.column_stack([X, rare, ~rare])
    model, rng = fit_logistic(x, Y), np.random.default_rng(0)
    assert model.converged and model.separated
    assert_allclose(
        model.probabilities(x)[~rare], fit_logistic(X[~rare], Y[~rare]).probabilities(X[~rare]), 1e-6
    )
    drawn = np.array([model.draw(rng) for _ in range(200)])
    assert expit(drawn[:, :1] + drawn[:, 1:] @ x[rare].T).mean() < 0.001


def test_provider_intercepts_agree_with_glm():
    model = fit_provider_logistic(X, Y, Groups(STARTS))
    assert list(np.flatnonzero(model.firth)) == [0, 1]
    assert_allclose([*model.intercepts[2:], *model.slopes], R["provider_glm"]["coefficients"], atol=1e-6)
    variances = [*(1 / model.information + ((model.centres @ model.root) ** 2).sum(axis=1))[2:]]
    assert_allclose(np.sqrt([*variances, *(model.root**2).sum(axis=1)]), R["provider_glm"]["se"], rtol=1e-5)


@pytest.mark.parametrize("provider", [0, 1])
def test_a_provider_with_one_outcome_maximises_the_penalised_likelihood(provider):
    model, own = fit_provider_logistic(X, Y, Groups(STARTS)), provider == LABELS

    def penalised(intercept):
        p = expit(intercept + X[own] @ model.slopes)
        return -np.log(np.where(Y[own] == 1, p, 1 - p)).sum() - np.log((p * (1 - p)).sum()) / 2

    assert model.intercepts[provider] == pytest.approx(minimize_scalar(penalised, (-1, 1)).x, abs=1e-5)


@pytest.mark.parametrize("few", [0, 1000], ids=["blocks", "whole Hessian"])
def test_multinomial_agrees_with_nnet(few, monkeypatch):
    monkeypatch.setattr(multinomial, "FEW", few)
    model = fit_multinomial(X, LABELS, 24, ridge=1e-8)
    assert model.converged
    assert_allclose(model.own(X, LABELS), R["multinom"]["own"], rtol=1e-4)


def test_multinomial_survives_empty_cells_and_an_empty_class():
    x = np.column_stack([X, LABELS == 3, 1 - X[:, 2]])
    model = fit_multinomial(x, LABELS, 25)
    p = model.probabilities(x)
    assert model.converged and p[:, 24].max() < 1e-4 and p[LABELS == 3, 3].min() > 0.98
    assert_allclose(p.sum(axis=0)[:24], np.bincount(LABELS), atol=1e-3)


def test_a_warm_start_at_the_answer_needs_no_step(monkeypatch):
    model = fit_multinomial(X, LABELS, 24)
    monkeypatch.setattr(multinomial, "MAX_STEPS", 1)
    assert fit_multinomial(X, LABELS, 24, start=model).converged
    assert not fit_multinomial(X, LABELS, 24).converged


def test_with_two_classes_the_posterior_is_logistic_regressions():
    posterior = fit_multinomial(X, Y.astype(int), 2, ridge=1e-4).posterior(X)
    rng = np.random.default_rng(0)
    contrasts = np.array([np.diff(posterior.draw(rng).coefficients)[:, 0] for _ in range(3000)])
    assert_allclose(contrasts.var(axis=0), np.diag(R["glm"]["covariance"]), rtol=0.1)
