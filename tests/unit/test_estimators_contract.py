"""What every method owes its callers, whatever it does inside."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from casemix import standardize
from casemix.methods.core import Outcome, targets
from casemix.methods.core.cohort import assemble
from casemix.methods.core.families.binary import BINARY
from casemix.methods.core.families.continuous import CONTINUOUS
from casemix.methods.core.parallel import repeat
from casemix.methods.standardize.estimation_options import Options
from casemix.methods.standardize.estimators import ESTIMATORS, general_methods, methods_reading
from tests.support import SMALL, small_data

# Adaptive, and the methods for times and counts, have tests of their own.
NAMES = [name for name in general_methods() if name != "adaptive"]
CASES = [(name, rate) for name in NAMES for rate in (0.3, None) if rate or name != "logistic_fixed_effects"]
DATA = {rate: small_data(event_rate=rate, quality_sd=0.5) for rate in (0.3, None)}
NUMBERS = ["estimate", "se", "lower", "upper", "ess"]


def run(data, method, options=None):
    cohort = assemble(data, data["provider"], SMALL["numeric"], SMALL["categorical"])
    y = data["y"].to_numpy()[cohort.positions]
    target, options, done = targets.of_system(cohort), options or Options(method=method), []
    weights = ESTIMATORS[method].weigh(cohort, target, options, done.append)
    assert sum(done) == len(cohort.providers)
    assert_allclose(cohort.sums(weights.values), 1)
    return ESTIMATORS[method].fit(
        cohort, target, weights, Outcome(y, BINARY if set(y) == {0, 1} else CONTINUOUS), options
    )


@pytest.mark.parametrize(("method", "rate"), CASES)
def test_draws_survive_pickling_and_agree_with_the_standard_errors(method, rate):
    fit = run(DATA[rate], method)
    draws = np.array(repeat(pickle.loads(pickle.dumps(fit.redraw)), 400, 0))
    assert np.array_equal(draws, np.array(repeat(fit.redraw, 400, 0)))
    assert ((fit.lower < fit.estimate) & (fit.estimate < fit.upper)).all()
    assert np.abs((draws.mean(axis=0) - fit.estimate) / fit.se).max() < 0.35
    assert np.median(draws.std(axis=0) / fit.se) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("method", "rate"), CASES)
def test_order_names_and_units_change_nothing(method, rate):
    data = DATA[rate]
    other = data.sample(frac=1, random_state=0).assign(
        provider=lambda d: (100 - d["provider"].str[1:].astype(int)).astype(str),
        x1=lambda d: 1e6 - 1000 * d["x1"],
        c1=lambda d: d["c1"].map({"a": "z", "b": "y", "c": "x"}),
        y=lambda d: d["y"] if rate else 1e4 * d["y"],
    )
    first, second = (standardize(each, **SMALL, method=method).estimates for each in (data, other))
    units = [1 if rate else 1e4] * 4 + [1]
    assert_allclose(second[NUMBERS][::-1] / units, first[NUMBERS], atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("method", [name for name in NAMES if name != "hierarchical"])
def test_without_covariates_the_estimate_is_the_raw_rate(method):
    table = standardize(DATA[0.3], provider="provider", outcome="y", method=method).estimates
    assert_allclose(table["estimate"], table["raw"], atol=1e-6)


@pytest.mark.parametrize("method", NAMES)
def test_patients_can_be_resampled_for_a_target_of_rows(method):
    data = DATA[0.3]
    target = None if method == "indirect" else data["x1"] > -0.5
    result = standardize(data, **SMALL, method=method, target=target, bootstrap=20, scheme="patients")
    drift = (result.draws.mean().to_numpy() - result.estimates["estimate"]) / result.estimates["se"]
    assert abs(drift.mean()) < 0.3


@pytest.mark.parametrize(("method", "rate"), CASES)
@pytest.mark.parametrize(
    "shape", ["one provider", "tiny providers", "single patients", "outcome by provider"]
)
@pytest.mark.filterwarnings("error")
def test_degenerate_data_give_numbers_or_reasons(method, rate, shape):
    data = DATA[rate].groupby("provider").head(30)
    data = {
        "one provider": data.assign(provider="all"),
        "tiny providers": data.groupby("provider").head(3),
        "single patients": data.groupby("provider").head(1),
        "outcome by provider": data.assign(y=(data["provider"] > "P0006") * (1.0 if rate else 2.5)),
    }[shape]
    table = standardize(data, **SMALL, method=method, min_patients=0, bootstrap=3).estimates
    assert (table["estimate"].notna() | (table["reason"] != "")).all()
    assert not np.isinf(table[NUMBERS]).any(axis=None) and not (table["se"] <= 0).any()


@pytest.mark.parametrize(
    ("setting", "value"),
    [("tolerance", 0.2), ("penalty", 0.1), ("leave_to_model", ("x1",)), ("propensity", "separate")],
)
def test_the_table_of_settings_names_the_methods_that_read_them(setting, value):
    def changes(method):
        options = Options(method=method).model_copy(update={setting: value})
        return not np.array_equal(run(DATA[0.3], method).estimate, run(DATA[0.3], method, options).estimate)

    assert {name for name in NAMES if changes(name)} == set(methods_reading(setting)) - {"adaptive"}
