"""Mixed models against lme4, on the synthetic patients of tests/reference/models.R."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from casemix.methods.core import Groups
from casemix.methods.numerics.mixed import fit_linear_mixed, fit_logistic_mixed
from tests.support import REFERENCE

R = json.loads((REFERENCE / "models.json").read_text())
DATA = pd.read_csv(REFERENCE / "models.csv")
X = DATA[["x1", "x2", "g"]].to_numpy(float)
STARTS = np.concatenate([[0], DATA.groupby("provider").size().cumsum()])


def fitted(kind, q, x=X):
    slopes = X[:, 2:] if q == 2 else None
    if kind == "laplace":
        return fit_logistic_mixed(x, DATA["event"].to_numpy(float), Groups(STARTS), slopes)
    return fit_linear_mixed(x, DATA["amount"].to_numpy(), Groups(STARTS), slopes, reml=kind == "reml")


@pytest.mark.parametrize("q", [1, 2])
@pytest.mark.parametrize("kind", ["reml", "ml", "laplace"])
def test_everything_agrees_with_lme4(kind, q):
    model = fitted(kind, q)
    assert model.converged and not model.boundary
    for name, expected in R[f"{kind}{q}"].items():
        assert_allclose(getattr(model, name), expected, atol=1e-4, err_msg=name)


@pytest.mark.parametrize("kind", ["reml", "laplace"])
def test_redundant_and_constant_columns_change_nothing(kind):
    wide = np.column_stack([X, 1 - X[:, 2], np.full(len(X), 7.0), 1e6 * X[:, 0]])
    plain, redundant = fitted(kind, 1), fitted(kind, 1, wide)
    assert_allclose(redundant.modes, plain.modes, atol=1e-6)
    predicted = redundant.coefficients[0] + wide @ redundant.coefficients[1:]
    assert_allclose(predicted, plain.coefficients[0] + X @ plain.coefficients[1:], atol=1e-6)


@pytest.mark.parametrize("kind", ["reml", "laplace"])
def test_draws_have_the_fitted_covariances(kind):
    model, rng = pickle.loads(pickle.dumps(fitted(kind, 2))), np.random.default_rng(0)
    draws = [model.draw(rng, vary_covariance=False) for _ in range(3000)]
    coefficients, effects = np.array([d.coefficients for d in draws]), np.array([d.effects for d in draws])
    assert_allclose(coefficients.var(axis=0), np.diag(model.covariance), rtol=0.1)
    assert_allclose(effects.mean(axis=0), model.modes, atol=0.06)
    marginal = model.mode_covariances + model.pull @ model.covariance @ model.pull.swapaxes(1, 2)
    assert_allclose(effects.var(axis=0), np.einsum("jaa->ja", marginal), rtol=0.12)
    assert np.corrcoef(coefficients[:, 3], effects[:, :, 1].mean(axis=1))[0, 1] < -0.3


@pytest.mark.parametrize("fit", [fit_linear_mixed, fit_logistic_mixed])
def test_identical_providers_are_a_boundary_fit_whose_draws_still_vary(fit):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(40, 2))
    y = (x[:, 0] + rng.logistic(size=40) > 0).astype(float)
    model = fit(np.tile(x, (10, 1)), np.tile(y, 10), Groups(np.arange(0, 401, 40)))
    assert model.converged and model.boundary
    assert model.effect_covariance[0, 0] == 0 and not model.modes.any()
    assert 0.005 < np.std([model.draw(rng).effects[0, 0] for _ in range(100)]) < 0.5


def test_providers_that_differ_far_more_than_their_patients():
    rng = np.random.default_rng(2)
    levels = rng.normal(0, 1000, 30)
    y = np.repeat(levels, 10) + rng.normal(size=300)
    model = fit_linear_mixed(np.zeros((300, 0)), y, Groups(np.arange(0, 301, 10)))
    # With equal sizes, REML is the analysis of variance.
    within = y.reshape(30, 10).var(axis=1, ddof=1).mean()
    between = y.reshape(30, 10).mean(axis=1).var(ddof=1) - within / 10
    assert model.converged
    assert_allclose([model.residual_variance, model.effect_covariance[0, 0]], [within, between], rtol=1e-3)
