"""The IST study against values computed in R."""

import numpy as np
import pandas as pd
import pytest

import casemix
from tests.support import DATA, IST, checked, ist_study, needs_data, run_study

pytestmark = needs_data


@pytest.fixture(scope="module")
def reference():
    return pd.read_csv(DATA / "ist_reference.csv", dtype={"provider": str, "HOSPNUM": str}, index_col=0)


def test_the_study_matches_r(tmp_path, reference):
    with run_study(ist_study(tmp_path, 'compare = ["penalized"]\n')).open() as database:
        layered, penalized = (
            database.read("estimates", method=method).set_index("provider")
            for method in ("layered", "penalized")
        )
        excluded = database.read("exclusions")
    assert (len(layered), layered["n"].sum(), len(excluded)) == (188, 15_944, 19_435 - 15_944)
    expected = reference.loc[layered.index]
    np.testing.assert_allclose(layered["estimate"], expected["layered"], atol=1e-5)
    assert list(layered["status"] == "relaxed") == list(expected["layered_status"] == "relaxed")
    assert list(layered["null_case_columns"]) == list(expected["null_case_columns"])
    assert layered["out_of_range"].sum() == 1 and layered["lower"].min() >= 0
    np.testing.assert_allclose(penalized["estimate"], expected["penalized"], atol=1e-5)
    ess = expected["penalized_ess"]
    np.testing.assert_allclose(penalized["ess"], ess, atol=1e-4)
    # R's values have no degrees-of-freedom correction.
    corrected = expected["penalized_se"] * np.sqrt(ess.sum() / (ess - 1).sum())
    np.testing.assert_allclose(penalized["se"], corrected, atol=1e-5)


def test_sbw_matches_r_and_is_infeasible_in_the_same_hospitals(reference):
    data = pd.read_csv(DATA / "ist.csv", encoding="latin-1", low_memory=False)
    found = casemix.standardize(data, **IST, method="sbw", tolerance=0.1).estimates
    expected = reference.loc[found["provider"], "sbw_tol_0.1"]
    np.testing.assert_allclose(found["estimate"], expected, atol=1e-5)
    assert list(found["status"] == "infeasible") == list(expected.isna())


def test_q_and_tau_match_metafor(reference):
    found = casemix.heterogeneity(reference.rename(columns={"penalized": "estimate", "penalized_se": "se"}))
    assert (found.q, found.q_unweighted) == pytest.approx((289.48, 290.80), abs=0.005)
    # From reference/ist_tau.R. At its default tolerance metafor stops short, at 0.04473 (0.02922 to 0.06187).
    expected = (0.044758322, 0.029503586, 0.061801078)
    assert (found.tau, found.tau_lower, found.tau_upper) == pytest.approx(expected, abs=1e-8)


def test_variation_and_the_decomposition_run(tmp_path):
    more = '[variation]\npermutations = 99\nweights = []\n[decomposition]\ngroup = "SEX"\ndraws = 20\n'
    with run_study(ist_study(tmp_path, more)).open() as database:
        spread, parts = database.read("heterogeneity").iloc[0], database.read("decomposition")
        deaths = database.read("estimates").eval("n * raw").sum() / 15_944
    assert spread["p_value"] == 0.01 and 0 < spread["tau_lower"] < spread["tau"] < spread["tau_upper"]
    assert len(parts) == 8 and parts["variance"].sum() == pytest.approx(deaths * (1 - deaths), rel=0.01)


def test_clustering_keeps_every_patient_in_any_row_order(tmp_path):
    text = ist_study(tmp_path).read_text(encoding="utf-8").replace(repr(str(DATA / "ist.csv")), '"ist.csv"')
    text = text.replace('30\naction = "exclude"', '40\naction = "cluster"\nnear_exact = ["COUNTRY"]')
    data = pd.read_csv(DATA / "ist.csv", encoding="latin-1", dtype=str)
    first, second = (
        checked(tmp_path, text, ist=rows) for rows in (data, data.sample(frac=1, random_state=0))
    )
    sizes = first("cohort")["provider"].value_counts()
    assert sizes.sum() == 19_435 and sizes.min() >= 40
    pd.testing.assert_frame_equal(first("clusters"), second("clusters"))
