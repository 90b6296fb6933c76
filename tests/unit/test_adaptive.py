"""`adaptive`, against known truths and against the mixed-model equations written out in full."""

import numpy as np
import pytest
from scipy.linalg import block_diag

import casemix
from casemix.methods.core import Groups
from casemix.methods.model.equations import Equations, Prior, solve
from casemix.synthetic.designs import adaptive, targeted
from casemix.synthetic.designs.adaptive import CATEGORICAL, NUMERIC, SHAPES, providers
from casemix.synthetic.designs.plan import Plan
from tests.support import SMALL, small_data


def test_the_block_solution_and_its_errors_are_those_of_the_dense_equations():
    rng, starts = np.random.default_rng(0), np.array([0, 20, 55, 70])
    design, y, weights = rng.normal(size=(70, 3)), rng.normal(size=70), rng.uniform(0.5, 2, 70)
    varying, variances = np.array([0, 2]), np.array([0.3, 0.05])
    prior = Prior(np.full(3, -1), np.ones(3), np.array([4.0]))
    found = solve(Equations.of(design, y, weights, Groups(starts), varying), variances, prior)

    own = np.split(design[:, varying], starts[1:-1])
    full = np.hstack([block_diag(*(np.ones((len(each), 1)) for each in own)), design, block_diag(*own)])
    inverse = np.linalg.inv((full.T * weights) @ full + np.diag([0] * 3 + [1 / 4] * 3 + [*1 / variances] * 3))
    expected = inverse @ (full.T * weights) @ y
    np.testing.assert_allclose(found.common, expected[3:6], rtol=1e-7)
    np.testing.assert_allclose(found.slopes.ravel(), expected[6:], rtol=1e-7)

    aim = np.array([0.5, -1.0, 2.0])
    rows = np.hstack([np.eye(3), np.tile(aim, (3, 1)), np.kron(np.eye(3), aim[varying])])
    alone, shared = found.error(np.ones(3), np.tile(aim, (3, 1)))
    np.testing.assert_allclose(np.diag(alone) + shared @ shared.T, rows @ inverse @ rows.T, rtol=1e-7)


@pytest.mark.parametrize("shape", ["binary", "costs"])
@pytest.mark.long
def test_it_is_no_worse_than_layered_and_covers(shape):
    ((_, table),) = adaptive.simulate(Plan(replicates=6, only={"shape": [shape], "providers": ["80"]}))
    assert (table["ratio"] <= 1.05).all() and table["adaptive_covers"].mean() >= 0.93


def test_it_halves_the_best_printed_error_where_outcomes_are_highly_curved():
    asked = {"practices": ["100"], "setting": ["high"], "method": ["adaptive"]}
    *_, (_, table) = targeted.simulate(Plan(replicates=2, only=asked))
    assert len(table) == 3 and (table["ratio"] <= 0.5).all()


def test_it_says_what_it_found():
    data = providers(np.random.default_rng(0), SHAPES["thresholds"], 60).data
    columns = {"provider": "provider", "outcome": "y", "numeric": NUMERIC, "categorical": CATEGORICAL}
    notes = " ".join(casemix.standardize(data, **columns, method="adaptive").notes)
    assert "looking at the outcomes" in notes and "thresholds in" in notes


def test_its_weights_owe_nothing_to_outcomes_and_no_model_is_carried_over():
    data = small_data(event_rate=None)
    first, second = (
        casemix.standardize(data.assign(y=y), **SMALL, method="adaptive") for y in (data.y, -data.y)
    )
    np.testing.assert_allclose(first.weights, second.weights, atol=1e-12)
    np.testing.assert_allclose(first.estimates["estimate"], -second.estimates["estimate"], atol=1e-8)
