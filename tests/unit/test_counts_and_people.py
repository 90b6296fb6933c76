"""Counts and rates against R's glm, glm.nb and glmer; and several rows a patient against known truths."""

from functools import reduce

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from casemix import standardize
from casemix.common.errors import InputError
from casemix.methods.core import Groups
from casemix.methods.core.groups import block_shuffle
from casemix.methods.model.counts import Totals
from casemix.methods.numerics.counts import Counts, fit_counts
from casemix.methods.standardize.bootstrap import resample
from casemix.synthetic import follow_up
from tests.support import SMALL, small_data
from tests.unit.test_time_to_event import COVARIATES, NUMBERS, PATIENTS, R


def rates(data=PATIENTS, **arguments):
    return standardize(
        data, **{"provider": "provider", "outcome": "count", "exposure": "days", **COVARIATES} | arguments
    )


def matches_r(name, run):
    assert_allclose(run(method="indirect").estimates["expected"], R[f"{name}_expected"], rtol=1e-7)
    assert_allclose(run(method="poisson").estimates["estimate"], R[f"{name}_poisson"], rtol=1e-6)
    result = run(method="negative_binomial")
    assert_allclose(result.estimates["estimate"], R[f"{name}_negative_binomial"], rtol=1e-5)
    assert_allclose(1 / result.estimates["overdispersion"][0], R[f"{name}_theta"], rtol=1e-5)
    pooled = fit_counts(result._analysis.cohort.x, Counts.of(result._analysis.outcome), None, True)
    assert_allclose(1 / pooled.alpha, R[f"{name}_theta_without_providers"], rtol=1e-5)


def test_rates_match_r():
    matches_r("count", rates)
    # lme4 approximates the curvature by its expectation, which moves the spread a little.
    assert_allclose(
        rates(method="hierarchical").estimates["random_intercept"], R["count_random_intercept"], atol=0.005
    )


@pytest.mark.parametrize(
    "method", ["layered", "sbw", "fixed_effects", "ipw_corrected", "poisson", "indirect"]
)
def test_without_covariates_a_rate_is_events_over_exposure_in_any_units(method):
    totals = PATIENTS.groupby("provider")[["count", "days"]].sum()
    days, weeks = (
        rates(PATIENTS.assign(days=PATIENTS["days"] / k), numeric=[], categorical=[], method=method).estimates
        for k in (1, 7)
    )
    assert_allclose(days["raw"], totals["count"] / totals["days"])
    assert_allclose(days["estimate"], days["raw"], rtol=1e-6)
    assert_allclose(weeks[NUMBERS], 7 * days[NUMBERS], rtol=1e-5)


@pytest.mark.parametrize("method", ["layered", "adaptive", "negative_binomial"])
def test_a_provider_with_no_events_has_an_interval(method):
    result = rates(
        PATIENTS.assign(count=PATIENTS["count"] * (PATIENTS["provider"] != 1)), method=method, better="lower"
    )
    row = result.estimates.iloc[0]
    assert row["lower"] <= 1e-9 < row["upper"] < 0.2 and result.ranks["flag"][0] == "better"


def test_overdispersed_counts_are_covered_and_not_flagged():
    rng = np.random.default_rng(2)
    data, truth = follow_up.counts(rng, follow_up.patients(rng, 200, 80, 0.0), alpha=2.0)
    for method in ("layered", "indirect"):
        result = standardize(data, **follow_up.COLUMNS, exposure="days", method=method)
        assert ((result.estimates["lower"] < truth) & (truth < result.estimates["upper"])).mean() > 0.92
    assert (result.ranks["flag"] == "").all() and 0.85 < result.funnel.providers["z"].std() < 1.15


@pytest.mark.parametrize("kappa", [0.0, 0.3])
def test_a_totals_p_value_is_the_mid_p(kappa):
    events, ones = np.array([0.0, 3, 9, 30]), np.ones(4)
    law = stats.nbinom(1 / kappa, 1 / (1 + 6 * kappa)) if kappa else stats.poisson(6)
    found = Totals(ones, 0 * ones, events, 6 * ones, kappa * ones).deviates()
    assert_allclose(stats.norm.sf(found), law.sf(events) + law.pmf(events) / 2, rtol=1e-8)


def test_the_upper_tail_allows_for_patients_with_large_means():
    rng, ones = np.random.default_rng(0), np.ones(1)
    means = rng.lognormal(-0.5, 1.1, 100)
    # The exact distribution of the total, by convolution.
    exact = reduce(np.convolve, (stats.nbinom.pmf(np.arange(400), 1, 1 / (1 + each)) for each in means))
    total, squares, cubes = ((means**power).sum() for power in (1, 2, 3))
    events = np.searchsorted(exact.cumsum(), [0.975, 0.999])
    truth = 1 - exact.cumsum()[events] + exact[events] / 2

    def above(unevenness):
        found = Totals(ones, 0 * ones, events * 1.0, total * ones, squares / total**2 * ones, unevenness)
        return stats.norm.sf(found.deviates())

    assert_allclose(above(total * cubes / squares**2), truth, rtol=0.25)
    assert above(1.0)[1] < 0.75 * truth[1]


def test_whole_numbers_stay_continuous_and_bad_counts_are_named():
    assert rates(exposure=None)._analysis.outcome.family.name == "continuous"
    assert "needs a count" in rates(exposure=None, method="poisson").estimates["reason"][0]
    for changes, message in [
        ({"count": 0.5}, "whole numbers"),
        ({"count": -1}, "whole numbers"),
        ({"days": -1}, "0 or more"),
    ]:
        with pytest.raises(InputError, match=message):
            rates(PATIENTS.assign(**changes))
    result = rates(PATIENTS.assign(days=PATIENTS["days"].mask(PATIENTS.index < 7, 0)))
    counted = [int(note.rstrip(".").split()[-1]) for note in result.notes if "days is zero" in note]
    assert len(result.exclusions) == sum(counted) == 7


@pytest.mark.parametrize(
    ("method", "rate"),
    [("layered", 0.3), ("layered", None), ("logistic_fixed_effects", 0.3), ("indirect", 0.3)],
)
def test_copies_of_a_patient_add_nothing(method, rate):
    data = small_data(event_rate=rate, quality_sd=0.5).reset_index(names="person")
    once = standardize(data, **SMALL, method=method)
    copied = standardize(
        pd.concat([data] * 4, ignore_index=True), **SMALL, method=method, patient="person", bootstrap=300
    )
    assert (copied.estimates["people"] == once.estimates["n"]).all()
    assert_allclose(copied.estimates["se"], once.estimates["se"], rtol=0.03)
    width = [each.estimates["upper"] - each.estimates["lower"] for each in (copied, once)]
    assert_allclose(*width, rtol=0.12 if method == "indirect" else 0.06)
    assert_allclose(copied.funnel.providers["z"], once.funnel.providers["z"], atol=0.12)
    assert np.median(copied.estimates["bootstrap_se"] / once.estimates["se"]) == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("scheme", ["outcomes", "patients"])
def test_providers_who_share_their_patients_are_drawn_together(scheme):
    rng = np.random.default_rng(0)
    person, provider = np.r_[0:80, 0:80, 80:160], np.repeat(["a", "b", "c"], 80)
    data = pd.DataFrame(
        {"person": person, "provider": provider, "y": 3 * rng.normal(size=160)[person] + rng.normal(size=240)}
    )
    draws = standardize(
        data,
        provider="provider",
        outcome="y",
        method="fixed_effects",
        patient="person",
        bootstrap=150,
        scheme=scheme,
    ).draws.corr()
    assert draws["a"]["b"] > 0.7 and abs(draws["a"]["c"]) < 0.25


def test_resampling_and_shuffling_keep_a_persons_rows_together():
    rng = np.random.default_rng(0)
    data = follow_up.repeated(rng, follow_up.patients(rng, 5, 20, 0.3), binary=True)[0]
    analysis = standardize(data, **follow_up.COLUMNS, patient="person", method="fixed_effects")._analysis
    cohort, person = analysis.cohort, analysis.outcome.patient
    drawn, rows, _ = resample(cohort, analysis.outcome, rng)
    copies = pd.Series(np.bincount(rows, minlength=len(person))).groupby(person)
    assert (copies.nunique() == 1).all() and copies.first().std() > 0.5
    assert (drawn.labels == cohort.labels[rows]).all()
    rows = block_shuffle(Groups(cohort.starts), person, np.arange(len(person)))(rng)
    moved = pd.DataFrame({"person": person[rows], "from": cohort.labels[rows], "to": cohort.labels})
    assert sorted(rows) == list(range(len(rows))) and (moved["from"] != moved["to"]).mean() > 0.5
    assert (moved.groupby(["person", "from"])["to"].nunique() == 1).all()
