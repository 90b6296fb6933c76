"""The one model of the outcome: its shape, providers' departures, and what it says of any patient."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import expit

import casemix
from casemix.methods.compare.provider_tests import false_discovery_rates
from casemix.methods.model.effects import TargetFeatures
from casemix.methods.model.providers import Mixture
from casemix.methods.model.storage import stored_model
from casemix.synthetic.designs import effects, misfits, specialists, targeted
from casemix.synthetic.designs.plan import Plan
from tests.reports import report_of
from tests.support import SMALL, SMALL_STUDY, run_study, small_data, write_study

SPECIALIST = {
    "provider": "provider",
    "outcome": "y",
    "numeric": ["age", "severity"],
    "categorical": ["sex", "band"],
    "better": "lower",
}
READING = {"time": {"time": "time", "horizon": 1}, "count": {"type": "count"}}


def specialist(outcome="binary"):
    # With seed 0 and a time, it loses more patients than most by chance, and so is not judged.
    return specialists.registry(np.random.default_rng(int(outcome == "time")), outcome, True)


def costs(seed=0):
    """Twelve providers, of which P0001 costs half as much again."""
    data = small_data(seed, median_size=150, event_rate=None, quality_sd=0)
    noise = np.random.default_rng(seed).gamma(3, 1 / 3, len(data))
    return data.assign(
        y=1000 * np.exp(0.3 * data["x1"]) * noise * np.where(data["provider"] == "P0001", 1.5, 1)
    )


@pytest.mark.parametrize("outcome", ["binary", "continuous", "count", "time"])
def test_a_specialist_is_named_and_ranked_by_all_patients(outcome):
    made = specialist(outcome)
    result = casemix.standardize(made.data, **SPECIALIST, **READING.get(outcome, {}))
    own, truth = result.provider(0), made.truth(made.data)[0]
    assert own["best_lower"] < truth < own["best_upper"] and own["best_rank"] >= 28
    assert own["observed"] < own["expected"]
    found = result.specialties.query("provider == '0'").set_index("kind")
    assert found.loc["band=young", "direction"] == "worse" and found.loc["band=old", "direction"] == "better"
    young = made.data.query("provider == 0 and band == 'young'")
    assert found.loc["band=young", "patients"] == len(young)
    if outcome != "time":
        assert found.loc["band=young", "observed"] == pytest.approx(young["y"].sum())


def test_the_best_provider_depends_on_the_patient():
    data = specialist().data
    young, old = (
        casemix.standardize(data, **SPECIALIST, target={"age": age, "band": band, "sex": "f", "severity": 0})
        for age, band in ((70, "young"), (88, "old"))
    )
    assert young.smoothed["rank"][0] == 30 and old.smoothed["rank"][0] == 1
    assert old.rank_shifts(young).providers["shift"][0] == 29


def test_a_step_in_a_number_is_found_without_being_named():
    found = casemix.standardize(specialist().data, **SPECIALIST | {"categorical": ["sex"]}).specialties
    worse = found.query("provider == '0' and direction == 'worse'")["kind"].item()
    assert worse.startswith("age up to ") and abs(float(worse.split()[-1]) - 80) <= 2


def test_directions_follow_the_outcome_whichever_way_it_is_coded():
    data = specialist("time").data
    risk, survival = (
        casemix.standardize(
            data, **SPECIALIST | {"better": better}, time="time", horizon=1, type=kind
        ).specialties
        for kind, better in (("risk", "lower"), ("survival", "higher"))
    )
    assert len(risk) and list(risk["direction"]) == list(survival["direction"])


def test_the_test_of_a_kind_is_the_likelihood_ratio_of_a_general_optimiser():
    data = specialist().data
    model = casemix.standardize(data, **SPECIALIST, shape="as_given")._analysis.model
    whole, own = model.whole, model.cohort.slices[0]
    kind = [model.cohort.coded.names[k] for k in whole.effects.kinds.columns].index("band=old")
    offset, y = whole.learned.solution.predict(whole.learned.design)[own], model.outcome.y[own]
    old = whole.effects.kinds(model.cohort.x[own])[:, kind]

    def loss(score):
        return np.logaddexp(0, score).sum() - y @ score

    one = optimize.minimize(lambda at: loss(offset + at[0]), [0])
    two = optimize.minimize(lambda at: loss(offset + at[0] + at[1] * old), [0, 0])
    contrasts = whole.contrasts
    # The common slope has taken up the provider's own share of the jump, which the deviate gives back.
    assert -contrasts.score[0, kind] / np.sqrt(contrasts.information[0, kind]) == pytest.approx(
        np.sqrt(2 * (one.fun - two.fun)), rel=0.05
    )
    assert contrasts.score[0, kind] / contrasts.information[0, kind] == pytest.approx(two.x[1], rel=0.08)


@pytest.mark.long
def test_without_a_specialist_few_are_named():
    ((_, table),) = specialists.simulate(Plan(replicates=30, only={"kind": ["none"], "outcome": ["binary"]}))
    # The chance of more than 5 in 30 at a true 5% is 0.3%.
    assert table["any_named"].item() <= 5 / 30 and table["others_covered"].item() > 0.9


def test_best_estimates_match_adaptive_on_the_targeted_design():
    asked = {"practices": ["100"], "setting": ["linear", "high"], "method": ["adaptive"]}
    *_, (_, table) = targeted.simulate(Plan(replicates=2, only=asked))
    assert (table["over_adaptive"] <= 1.1).all() and (table["best_rmse"] < 0.22).all()
    assert table["best_coverage"].mean() >= 0.93


@pytest.mark.parametrize("fault", ["curve", "interaction", "score", "earlier", "noise"])
def test_a_wrong_plain_model_flags_no_equal_provider(fault):
    data, arguments = misfits.registry(np.random.default_rng(1), fault, 0.0)
    result = casemix.standardize(data, provider="provider", outcome="y", **arguments)
    assert (result.ranks["flag"] == "").all()
    words = {"score": "calibration slope is 0.", "earlier": "earlier than elsewhere at 6, 7, 8", "noise": ""}
    assert words.get(fault, "also allow for") in " ".join(result.notes)


def test_as_given_keeps_a_supplied_score_and_warns_of_its_slope():
    data, arguments = misfits.registry(np.random.default_rng(1), "score", 0.0)
    result = casemix.standardize(data, provider="provider", outcome="y", **arguments, shape="as_given")
    odds = np.log(data["risk"] / (1 - data["risk"]))
    level = optimize.brentq(lambda at: expit(odds + at).sum() - data["y"].sum(), -3, 3)
    np.testing.assert_allclose(
        result.ranks["expected"], expit(odds + level).groupby(data["provider"]).sum(), rtol=1e-4
    )
    assert (result.ranks["flag"] != "").any() and "flags may be false" in " ".join(result.notes)


def test_noisy_kinds_of_patient_are_allowed_their_noise():
    data, arguments = misfits.registry(np.random.default_rng(0), "noise", 0.0)
    data = data.assign(provider=data["provider"] * 20 + data.index % 20)
    z = casemix.standardize(
        data, provider="provider", outcome="y", min_patients=0, **arguments
    ).funnel.providers["z"]
    # Providers of 20 patients cannot show their own variance. The first 60 see the old and the urgent.
    assert z[:60].std() == pytest.approx(1, abs=0.25) and z[60:].std() == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("method", ["layered", "adaptive"])
def test_the_calibration_is_that_of_the_model_behind_the_flags(method):
    data, arguments = misfits.registry(np.random.default_rng(1), "curve", 0.0)
    result = casemix.standardize(data, provider="provider", outcome="y", method=method, **arguments)
    expected = result.risk_model.expected
    np.testing.assert_allclose(expected.groupby(data["provider"]).sum(), result.ranks["expected"], rtol=1e-3)
    urgent = result.risk_model.calibration.query("grouping == 'urgent' and group == 'True'")
    assert urgent["expected"].item() == pytest.approx(expected[data["urgent"]].mean())


@pytest.mark.parametrize("kind", ["risk", "survival", "restricted_mean"])
def test_where_hazards_are_not_proportional_estimates_are_of_the_horizon(kind):
    data, arguments = misfits.registry(np.random.default_rng(2), "earlier", 0.0)
    result = casemix.standardize(data, provider="provider", outcome="y", type=kind, **arguments)
    best, ranks, average = result.smoothed["estimate"], result.ranks, result.equality["average"]
    assert (
        result.risk_model.scale == "odds ratio"
        and ranks["observed"].sum() == (data["y"] & (data["time"] <= 5)).sum()
    )
    if kind == "restricted_mean":
        # The same risk, but the patients die sooner.
        assert list(ranks["flag"][6:9]) == ["lower"] * 3
        np.testing.assert_allclose(best[6:9], result.estimates["estimate"][6:9], atol=0.15)
    else:
        assert (ranks["flag"] == "").all() and (best[6:9] - average).abs().max() < 0.025


@pytest.mark.long
def test_a_good_small_provider_among_poor_small_ones_is_usually_covered():
    asked = {"target": ["system"], "providers": ["188"], "outcome": ["continuous"], "effects": ["exception"]}
    ((_, table),) = effects.simulate(Plan(replicates=12, only=asked))
    assert table["unusual_covered"].item() > 0.55


def test_the_note_about_volume_reaches_a_notebook():
    data = small_data(providers=80, event_rate=None, quality_sd=0)
    data["y"] -= 0.3 * np.log(data.groupby("provider")["y"].transform("size"))
    assert "use_volume" in " ".join(casemix.standardize(data, **SMALL).notes)


def test_nobody_is_said_to_have_patients_whom_it_lacks():
    data = small_data(providers=20, median_size=200, levels=(3, 2))
    data = data[
        ~((data["c1"] == "c") & (data["c2"] == "b")) & ((data["provider"] != "P0001") | (data["x1"] < 0))
    ]
    columns = SMALL | {"categorical": ["c1", "c2"]}
    nobody = casemix.standardize(data, **columns, target={"c1": "c", "c2": "b"})
    assert (nobody.smoothed["similar"] == 0).all() and nobody.smoothed["extrapolated"].all()
    assert nobody.smoothed["estimate"].notna().all() and (nobody.ranks[["flag", "signal"]] == "").all(
        axis=None
    )
    assert "No analysed patient is like" in " ".join(nobody.notes)
    high = casemix.standardize(data, **columns, target={"x1": 1.5})
    assert list(high.smoothed["extrapolated"]) == list(high.smoothed["similar"] == 0) == [True] + [False] * 19
    assert (casemix.standardize(data, **columns, target={"x1": 40}).ranks["tested"] == 0).all()


def test_similar_is_the_effective_size_of_the_weights_that_reach_the_target():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"provider": np.repeat(range(40), 500), "x": rng.normal(size=20_000)})
    data.loc[:499, "x"] += 1
    data["y"] = rng.normal(size=20_000)
    result = casemix.standardize(data, provider="provider", outcome="y", numeric="x", method="stratified")
    np.testing.assert_allclose(result.smoothed["similar"], result.estimates["ess"], rtol=0.06)
    assert result.smoothed["similar"][0] < 300


def test_one_refund_does_not_change_the_kind_of_model():
    data = costs()
    clean = casemix.standardize(data, **SMALL)
    data.loc[len(data) - 1, "y"] = -500
    refunded = casemix.standardize(data, **SMALL)
    assert clean.risk_model.scale == refunded.risk_model.scale == "ratio of means"
    np.testing.assert_allclose(refunded.smoothed["estimate"], clean.smoothed["estimate"], rtol=0.015)


@pytest.mark.parametrize(("kind", "wild"), [({}, 1e8), ({}, -1e8), ({"type": "count"}, 1e8)])
def test_one_wild_value_is_named_and_moves_nobody_else(kind, wild):
    data = costs().assign(y=lambda d: (d["y"] / 100).round())
    clean, last = casemix.standardize(data, **SMALL, **kind), len(data) - 1
    data.loc[last, "y"] = wild
    found = casemix.standardize(data, **SMALL, **kind)
    assert f"100,000,000 in row {last}" in " ".join(found.notes) and "far beyond" not in " ".join(clean.notes)
    for table in ("smoothed", "estimates"):
        before, after = (getattr(each, table)["estimate"][:-1] for each in (clean, found))
        np.testing.assert_allclose(after, before, rtol=0.02)
    own, total = found.provider("P0012"), data["y"][data["provider"] == "P0012"]
    assert found.ranks["flag"][0] == "higher" and "extreme value" in own["remark"]
    assert (own["raw"], own["observed"]) == pytest.approx((total.mean(), total.sum()))


def test_a_low_cost_is_not_praised_beside_an_extreme_one():
    data = costs()
    last = data["provider"] == "P0012"
    data.loc[last, "y"] /= 2
    data.loc[len(data) - 1, "y"] = 1e8
    own = casemix.standardize(data, **SMALL).provider("P0012")
    assert own["p_value"] < 0.001 and own["flag"] == "" and "extreme value" in own["withheld"]


@pytest.mark.parametrize("cap", [3000, 0.98])
def test_cap_cuts_at_a_value_or_a_quantile_and_counts_the_cut(cap, tmp_path):
    data = costs()
    limit = cap if cap > 1 else data["y"].quantile(cap)
    capped = casemix.standardize(data, **SMALL, cap=cap)
    by_hand = casemix.standardize(data.assign(y=data["y"].clip(upper=limit)), **SMALL)
    pd.testing.assert_frame_equal(capped.smoothed, by_hand.smoothed)
    assert f"as cap asks. Patients: {(data['y'] > limit).sum()}." in " ".join(capped.notes)
    run = run_study(write_study(tmp_path, SMALL_STUDY + f"cap = {cap}\n", data))
    stored = casemix.open_run(tmp_path / "out", run.id).table("smoothed")
    np.testing.assert_allclose(stored["estimate"], capped.smoothed["estimate"], rtol=1e-6)


@pytest.mark.parametrize(
    ("data", "cap", "words"), [(small_data(), 0.9, "is neither"), (costs(), 1, "every value")]
)
def test_a_cap_that_makes_no_sense_is_refused(data, cap, words):
    with pytest.raises(casemix.InputError, match=words):
        casemix.standardize(data, **SMALL, cap=cap)


def test_a_conflict_between_weights_and_model_is_reported():
    data = small_data(providers=20, median_size=300, event_rate=None, quality_sd=0)
    agreed = casemix.standardize(data, **SMALL)
    assert "by more than chance" not in " ".join(agreed.notes)
    # The weights balance means alone, so a curve biases the provider whose patients vary most.
    data.loc[data["provider"] == "P0001", "x1"] *= 2
    result = casemix.standardize(data.assign(y=data["y"] + 0.4 * data["x1"] ** 2), **SMALL)
    assert "by more than chance explains: P0001" in " ".join(result.notes)
    assert "do not say which" in result.ranks["remark"][0]


@pytest.mark.parametrize("method", ["cox", "hierarchical"])
def test_one_patient_with_the_first_event_costs_nobody_else_a_result(method):
    data = specialist("time").data.query("provider < 7")
    first = data.iloc[[0]].assign(provider=99, y=True, time=1e-7)
    arguments = SPECIALIST | {"time": "time", "horizon": 1, "min_patients": 0, "method": method}
    without, found = (
        casemix.standardize(each, **arguments).estimates for each in (data, pd.concat([data, first]))
    )
    np.testing.assert_allclose(found["estimate"][:7], without["estimate"], atol=0.01)


def test_tiny_centres_are_all_near_the_pooled_risk():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"centre": rng.integers(60, size=200), "age": rng.normal(size=200), "died": True})
    data["days"] = rng.exponential(np.exp(-0.5 * data["age"]))
    arguments = {"time": "days", "horizon": 0.7, "min_patients": 0, "method": "hierarchical"}
    found = casemix.standardize(data, provider="centre", outcome="died", numeric="age", **arguments).estimates
    errors = found["estimate"] - (data["days"] <= 0.7).mean()
    assert errors.notna().all() and abs(errors.mean()) < 0.02 and errors.std() < found["raw"].std() / 4


def test_a_mixture_has_the_quantiles_of_its_distribution():
    mixture = Mixture(np.array([[0.9], [0.1]]), np.array([[0.0], [2.0]]), np.array([[0.04], [1.0]]))

    def below(at):
        return 0.9 * stats.norm(0, 0.2).cdf(at) + 0.1 * stats.norm(2, 1).cdf(at)

    shares = np.array([0.025, 0.5, 0.975])
    np.testing.assert_allclose(below(mixture.quantiles(shares)[0]), shares, atol=0.003)


def test_q_values_are_those_of_scipy():
    p = np.random.default_rng(0).random(50) ** 3
    np.testing.assert_allclose(
        false_discovery_rates(np.append(p, np.nan))[:-1], stats.false_discovery_control(p)
    )


def test_terms_taught_by_some_providers_serve_them_all(monkeypatch):
    data = small_data(providers=120, event_rate=None)
    data["y"] += 0.3 * data["x1"] ** 2 + 0.2 * data["x2"] * (data["provider"].str[-1].astype(int) % 3)
    everyone = casemix.standardize(data, **SMALL).smoothed
    monkeypatch.setattr("casemix.methods.model.outcome_model.TEACHERS", 50)
    some = casemix.standardize(data, **SMALL).smoothed
    assert 0 < ((some["estimate"] - everyone["estimate"]).abs() / everyone["se"]).max() < 0.3


@pytest.mark.parametrize("reading", ["", 'time = "time"\nhorizon = 1\n'])
def test_a_stored_run_answers_for_a_new_patient_without_fitting(reading, tmp_path):
    data = specialist("time" if reading else "binary").data
    rng = np.random.default_rng(0)
    if not reading:
        # A wave and a step, so that every kind of term is stored.
        data["y"] |= rng.random(len(data)) < 0.3 * (np.sin(3 * data["severity"]) > 0.5) * (data["sex"] == "f")
    study = SMALL_STUDY.replace('"x1", "x2"', '"age", "severity"').replace('"c1"', '"sex", "band"') + reading
    study += '[targets.her]\nvalues = { age = 70, severity = 0.5, sex = "f", band = "young" }\n'
    read = casemix.open_run(tmp_path / "out", run_study(write_study(tmp_path, study, data)).id).table
    basis, fitted = stored_model(read("model_arrays"), read("model_numbers")["number"].to_numpy())
    columns, her = read("columns"), read("targets").query("target == 'her'")
    x = ((her["mean"].to_numpy() - columns["mean"]) / columns["sd"]).to_numpy()[None]
    found = fitted.on(TargetFeatures(x, basis(x), np.ones(1)))
    limits = found.curve(found.levels.quantiles(np.array([0.025, 0.975])))
    np.testing.assert_allclose(
        limits, read("smoothed").query("target == 'her'")[["lower", "upper"]], rtol=1e-8
    )


def test_readers_are_told_both_things_about_a_specialist(tmp_path):
    from casemix.tasks.publishing import Audience, publication

    data = specialist().data
    data.loc[(data["provider"] == 0) & (data["band"] == "old") & (data.index % 5 == 0), "y"] = False
    study = SMALL_STUDY.replace('"x1", "x2"', '"age", "severity"').replace('"c1"', '"sex", "band"')
    run = run_study(write_study(tmp_path, study + '[labels.band]\nlabel = "Age band"\n', data))
    report = report_of(run)
    assert "worse than expected for Age band: young" in report
    assert "0 did better with its own patients, but would probably do worse with these" in report
    with publication(tmp_path / "out", None, Audience()) as internal:
        sheet = internal.sheets(["0"], None)[0].read_text("utf-8")
    assert "worse than expected for Age band: young" in sheet and "learn from you" not in sheet
    with publication(tmp_path / "out", None, Audience(public=True)) as public:
        assert "Age band: young" not in public.report(None).read_text("utf-8")
