"""Any fully described patient can be a target, for each kind of outcome, however few are like her."""

import numpy as np
import pytest

import casemix
from tests.support import small_data

COLUMNS = {"numeric": ["x1", "x2", "x3"], "categorical": ["c1", "c2", "c3", "c4"]}
KINDS = {
    "binary": {},
    "continuous": {},
    "skewed": {},
    "rate": {"exposure": "time"},
    "risk": {"time": "time", "horizon": 1},
    "restricted_mean": {"time": "time", "horizon": 1, "type": "restricted_mean"},
}


@pytest.mark.parametrize("kind", KINDS)
def test_no_patient_crashes_or_is_given_patients_who_are_not_there(kind):
    rng = np.random.default_rng(0)
    data = small_data(providers=10, numeric=3, levels=(2, 3, 4, 5), event_rate=None)
    data["time"] = rng.exponential(1.5, len(data))
    outcomes = {"continuous": data["y"], "skewed": np.exp(data["y"] / 2), "rate": rng.poisson(data["time"])}
    data["y"] = outcomes.get(kind, data["y"] > 0.5)
    arguments = {"provider": "provider", "outcome": "y", **COLUMNS, **KINDS[kind]}
    for turn in range(8):
        # First real patients, and then ones whose values come from different patients.
        rows = rng.integers(len(data), size=7) if turn > 2 else [rng.integers(len(data))] * 7
        names = COLUMNS["numeric"] + COLUMNS["categorical"]
        patient = {name: data[name][row] for name, row in zip(names, rows, strict=True)}
        result = casemix.standardize(
            data, **arguments, target=patient, method=("layered", "adaptive")[turn % 2]
        )
        best, ranks = result.smoothed, result.ranks
        assert ((best["lower"] <= best["estimate"]) & (best["estimate"] <= best["upper"])).all()
        same = (data[COLUMNS["categorical"]] == [patient[name] for name in COLUMNS["categorical"]]).all(
            axis=1
        )
        matching = same.groupby(data["provider"]).sum().to_numpy()
        assert (best["similar"] <= ranks["tested"]).all() and (ranks["tested"] <= matching).all()
        nobody = ranks["tested"] == 0
        assert best["extrapolated"][nobody].all() and (ranks["flag"][nobody] == "").all()
        assert result.notes is not None and len(result.sensitivity) <= len(best) and len(result.equality)
