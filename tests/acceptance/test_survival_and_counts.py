"""Times to an event and counts on the public data, against R's survival, glm and glm.nb."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from casemix import standardize
from tests.support import DATA, IST, needs_data
from tests.unit.test_counts_and_people import matches_r

pytestmark = needs_data

STUDIES = {
    "ist_survival": IST | {"time": "TD", "horizon": 180},
    "breast_centres": {
        "provider": "unit",
        "outcome": "censorid",
        "time": "survtime",
        "horizon": 120,
        "categorical": [f"var{k}" for k in range(1, 8)],
    },
}


def read(name):
    return pd.read_csv(DATA / f"{name.removesuffix('_survival')}.csv", encoding="latin-1", low_memory=False)


def matches(found, columns, name):
    """`columns` maps ours to the reference file's."""
    reference = pd.read_csv(DATA / f"{name}_reference.csv", index_col=0).rename(index=str)
    found = found.set_index("provider")
    assert {*found.index} == {*reference.index}
    assert_allclose(found.loc[reference.index, [*columns]], reference[[*columns.values()]], rtol=0, atol=1e-6)


@pytest.mark.parametrize("name", STUDIES)
def test_kaplan_meier_cox_and_the_two_stage_ratio(name):
    data = read(name)
    cox, ratios = (standardize(data, **STUDIES[name], method=each).estimates for each in ("cox", "indirect"))
    matches(cox, {"raw": "kaplan_meier", "estimate": "cox"}, name)
    matches(ratios, {"observed": "observed", "expected": "expected"}, name)


def test_aalen_johansen():
    data = read("ist").assign(DIED=lambda rows: rows["DIED"] * (2 - rows["DEAD1"]))
    found = standardize(data, **STUDIES["ist_survival"], competing=2, method="fixed_effects")
    matches(found.estimates, {"raw": "aalen_johansen"}, "ist_survival")


def test_poisson_and_negative_binomial_days_in_hospital():
    data = pd.read_csv(DATA / "medpar.csv", dtype={"provnum": str})
    study = {"provider": "provnum", "outcome": "los", "type": "count", "min_patients": 0}
    study |= {"numeric": ["hmo", "white", "age80"], "categorical": ["type"]}
    matches_r("medpar", lambda method: standardize(data, **study, method=method))
