"""The IST study against values computed in R."""

import numpy as np
import pandas as pd
import pytest

import casemix
from tests.support import DATA, IST, ist_study, needs_data, run_study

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
