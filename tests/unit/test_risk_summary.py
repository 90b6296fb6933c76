"""The risk model as it is shown, against a general solver on treatment-coded columns."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import root
from scipy.special import expit, logit

from casemix import InputError, standardize, standardized_ratios
from casemix.methods.compare.model_fit import concordance
from tests.support import DATA, IST, SMALL, needs_data, small_data


def logistic(design, y):
    design = np.asarray(design, float)
    found = root(lambda at: (y - expit(design @ at)) @ design, np.zeros(design.shape[1]), method="lm").x
    assert np.abs((y - expit(design @ found)) @ design).max() < 1e-5
    p = expit(design @ found)
    return found, np.sqrt(np.diag(np.linalg.inv((design.T * p * (1 - p)) @ design))), p


@pytest.fixture(scope="module")
def data():
    data = small_data()
    return data.assign(x1=70 + 10 * data["x1"], score=expit(-0.4 + 0.8 * data["x1"] + 0.3 * data["x2"]))


@pytest.mark.parametrize("method", ["indirect", "layered"])
def test_coefficients_are_in_the_users_units(data, method):
    table = standardize(data, **SMALL, method=method, min_patients=0).risk_model.coefficients
    commonest = data["c1"].mode()[0]
    levels = pd.get_dummies(data["c1"]).drop(columns=commonest)
    first = pd.get_dummies(data["provider"]) if method == "layered" else pd.Series(1, data.index)
    values, se, _ = logistic(pd.concat([first, data[["x1", "x2"]], levels], axis=1), data["y"].to_numpy())
    shown = slice(1 if method == "layered" else 0, None)
    assert np.allclose(table["estimate"][shown], values[-5:][shown], atol=1e-5)
    assert np.allclose(table["se"][shown], se[-5:][shown], rtol=1e-3)
    assert table["reference"].dropna().tolist() == [commonest] * 2
    assert np.allclose(table["ratio_upper"][1:], np.exp(values[-4:] + 1.959964 * se[-4:]), rtol=1e-3)


def test_fit_is_that_of_the_patients_risks(data):
    result = standardize(data, **SMALL, method="indirect", min_patients=0)
    model, y = result.risk_model, data["y"] == 1
    gaps = model.expected[y].to_numpy()[:, None] - model.expected[~y].to_numpy()
    assert model.c_statistic == pytest.approx((gaps > 0).mean() + (gaps == 0).mean() / 2)
    assert model.brier == pytest.approx(((y - model.expected) ** 2).mean())
    assert np.allclose(model.expected.groupby(data["provider"]).sum(), result.estimates["expected"])
    levels = model.calibration.query("grouping == 'c1'").set_index("group")
    assert np.allclose(levels["observed"], y.groupby(data["c1"]).mean())
    assert (model.calibration.groupby("grouping")["patients"].sum() == len(data)).all()
    assert len(result.plot("calibration").to_dict()["datasets"]["bands"]) == 10


def test_a_measurement_has_least_squares_coefficients(data):
    data = data.assign(y=data["x1"] + np.random.default_rng(0).normal(0, 5, len(data)))
    result = standardize(
        data, provider="provider", outcome="y", numeric="x1", method="indirect", min_patients=0
    )
    values, covariance = np.polyfit(data["x1"], data["y"], 1, cov=True)
    assert np.allclose(result.risk_model.coefficients["estimate"], values[::-1])
    assert np.allclose(result.risk_model.coefficients["se"], np.sqrt(np.diag(covariance))[::-1], rtol=0.02)
    with pytest.raises(InputError, match="counts events"):
        standardized_ratios(result)


def test_a_covariate_that_describes_providers_has_no_coefficient(data):
    arguments = SMALL | {"categorical": ["kind"]}
    data = data.assign(kind=pd.factorize(data["provider"])[0] % 2)
    row = standardize(data, **arguments).risk_model.coefficients.iloc[-1]
    assert np.isnan(row["estimate"]) and "cannot be told apart" in row["reason"]


def test_misfit_is_a_fault_of_the_model_and_never_a_difference_between_providers():
    rng, n = np.random.default_rng(0), 3000
    data = pd.DataFrame({"provider": np.arange(n) % 6, "age": rng.normal(size=n)}).eval(
        "teaching = provider < 2"
    )

    def misfits(odds, shape="as_given"):
        made = data.assign(y=rng.random(n) < expit(odds))
        result = standardize(
            made, provider="provider", outcome="y", numeric="age", categorical="teaching", shape=shape
        )
        table = result.risk_model.calibration
        return set(table["grouping"][table["z"].abs() > 3])

    assert misfits(1.5 * data["teaching"] - 1) == set()
    assert misfits(data["age"] ** 2 + 0.5 * data["age"] - 2) == {"age", "expected result"}
    assert misfits(data["age"] ** 2 + 0.5 * data["age"] - 2, "learned") == set()


def test_a_model_that_chose_its_shape_is_judged_on_patients_it_had_not_seen():
    rng = np.random.default_rng(0)
    noise = pd.DataFrame(rng.normal(size=(600, 15))).add_prefix("x")
    data = noise.assign(provider=np.arange(600) % 6, y=rng.random(600) < 0.3)
    plain, held = (
        standardize(data, provider="provider", outcome="y", numeric=list(noise), method=method).risk_model
        for method in ("indirect", "adaptive")
    )
    assert (
        held.out_of_sample and not plain.out_of_sample and held.c_statistic < 0.54 < 0.57 < plain.c_statistic
    )


def test_a_supplied_risk_as_it_stands_and_recalibrated(data):
    arguments = {"provider": "provider", "outcome": "y", "expected": "score", "min_patients": 0}
    stands = standardize(data, **arguments)
    assert np.allclose(stands.risk_model.expected, data["score"])
    assert np.allclose(
        standardized_ratios(stands).ratios["expected"], data.groupby("provider")["score"].sum()
    )
    values, se, risks = logistic(
        np.column_stack([np.ones(len(data)), logit(data["score"])]), data["y"].to_numpy()
    )
    refitted = standardize(data, **arguments, recalibrate=True).risk_model
    assert np.allclose(refitted.expected, risks) and np.allclose(
        refitted.coefficients[["estimate", "se"]].T, [values, se]
    )
    assert stands.risk_model.calibration_slope == pytest.approx(values[1])


def test_patients_with_no_supplied_risk_are_counted(data):
    gaps = data.assign(score=data["score"].mask(data.index < 25))
    result = standardize(gaps, provider="provider", outcome="y", expected="score", min_patients=0)
    assert any("no score" in note and note.endswith("25.") for note in result.notes)
    assert result.risk_model.expected.notna().all()


@needs_data
def test_the_stroke_trials_figures_from_r():
    data = pd.read_csv(DATA / "ist.csv", encoding="latin-1", low_memory=False)
    model = standardize(data, **IST, method="indirect").risk_model
    assert (model.c_statistic, model.brier) == pytest.approx((0.7832307, 0.1416792), abs=1e-7)
    supplied = standardize(data, **IST, method="indirect", expected="EXPD6").risk_model
    assert supplied.c_statistic == pytest.approx(0.7944679, abs=1e-7)


@needs_data
def test_a_straight_line_in_the_parsonnet_score_is_seen_to_misfit():
    data = pd.read_csv(DATA / "cardiac_surgery.csv").eval("died = status == 1 and time <= 30")
    fixed, learned = (
        standardize(
            data, provider="surgeon", outcome="died", numeric="Parsonnet", shape=shape
        ).risk_model.calibration.query("grouping == 'Parsonnet'")["z"]
        for shape in ("as_given", "learned")
    )
    assert fixed.iloc[0] < -3 and learned.abs().max() < 3


def test_concordance_counts_every_pair_with_a_known_order():
    rng = np.random.default_rng(0)
    time, events = rng.integers(0, 12, 300), rng.integers(0, 2, 300)
    score = rng.integers(0, 25, 300) - time * 1.0
    first = (events[:, None] > 0) & ((time[:, None] < time) | ((time[:, None] == time) & (events == 0)))
    assert concordance(time, events, score) == pytest.approx(
        (1 + np.sign(score[:, None] - score)[first].mean()) / 2
    )


def test_a_group_with_few_events_is_judged_by_the_events_expected():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"provider": np.arange(2000) % 10, "x": np.linspace(-2, 2, 2000)})
    # The tenth at least risk expects about 6 events, and has 1.
    data["y"] = np.where(data.index < 200, data.index == 0, rng.poisson(np.exp(data["x"] - 1.7)))
    result = standardize(data, provider="provider", outcome="y", numeric=["x"], type="count")
    table = result.risk_model.calibration
    lowest = table[table["group"] == "1 of 10"].iloc[0]
    events = 200 * lowest["expected"]
    assert lowest["z"] == pytest.approx((1 - events) / np.sqrt(events), abs=0.05)
    # Wilson's limits for a Poisson count of 1.
    assert 200 * lowest[["lower", "upper"]].to_numpy() == pytest.approx([0.1765, 5.665], abs=1e-3)
