import pickle
import shutil

import numpy as np
import pandas as pd
import pytest

from casemix import InputError, standardize
from casemix.tasks.execution import repeat
from tests.support import SMALL, SMALL_STUDY, run_study, small_data, write_study

DATA = small_data(quality_sd=0.8).assign(cost=lambda data: (data["x2"] + data["y"]).where(data["x1"] < 1))
FEATURES = {"quantiles": {"x2": [0]}}
BASE = SMALL_STUDY + "[features]\nquantiles = { x2 = [0] }\n[bootstrap]\nreplicates = 0\n"
STUDY = (
    BASE
    + """
[outcomes.cost]
column = "cost"

[estimation]
tolerance = "auto"
compare = ["penalized"]
penalty_curve = [0.001, 0.1]

[inference]
contrasts = [["P0001", "P0002"], ["P0001", "P9999"]]

[targets]
high = { where = { x1 = { min = 1 } } }
second = { provider = "P0002" }
patient = { values = { x2 = 0.5, c1 = "a" } }
stated = { means = { x1 = 0.2, c1 = { a = 0.5 } } }
"""
)


def elsewhere(function, shared, batches):
    """A mapper that, like another machine, shares no memory."""
    sent = [pickle.loads(pickle.dumps((function, shared, batch))) for batch in batches]
    return [pickle.loads(pickle.dumps(work(*arguments))) for work, *arguments in sent]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return run_study(write_study(tmp_path_factory.mktemp("targets"), STUDY, DATA), mapper=elsewhere)


def read(run, table, **keys):
    with run.open() as database:
        return database.read(table, **keys).drop(columns=list(keys))


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("system", {}),
        ("high", {"target": DATA["x1"] >= 1}),
        ("second", {"target": DATA["provider"] == "P0002"}),
        ("patient", {"target": {"x2": 0.5, "c1": "a"}}),
        ("stated", {"target_means": {"x1": 0.2, "c1": {"a": 0.5}}}),
    ],
)
def test_a_run_stores_what_the_function_returns(run, name, arguments):
    result = standardize(DATA, **SMALL, **arguments, features=FEATURES, tolerance="auto", better="lower")
    keys = {"outcome": "death", "target": name, "method": "layered"}
    np.testing.assert_allclose(read(run, "estimates", **keys)["estimate"], result.estimates["estimate"])
    pd.testing.assert_frame_equal(read(run, "ranks", **keys), result.ranks, check_dtype=False, atol=1e-3)
    np.testing.assert_allclose(read(run, "equality", **keys).iloc[0], result.equality)
    stored = read(run, "contrasts", **keys).iloc[:, 2:]
    np.testing.assert_allclose(stored[:1], result.contrasts("P0001", "P0002").iloc[:, 2:], rtol=1e-4)
    assert stored.iloc[1].isna().all()


def test_a_target_with_no_patients_for_one_outcome_is_skipped_there_with_a_warning(run):
    assert set(read(run, "estimates", outcome="cost")["target"]) == {"system", "second", "patient", "stated"}
    warnings = " ".join(read(run, "notes", warning=True)["text"])
    assert "Outcome cost has no results for target high" in warnings
    assert "No contrast with 'P9999'" in warnings


def test_every_pair_of_targets_has_its_quintile_table(run):
    cells = read(run, "shift_quintiles", outcome="death").groupby(["target", "other_target"])["providers"]
    assert cells.sum().tolist() == [12] * 10
    assert len(read(run, "penalty_curve", outcome="death")) == 2 * 5


def test_a_target_that_no_outcome_can_use_stops_the_run(tmp_path):
    with pytest.raises(InputError, match="Did you mean 'P0001'"):
        run_study(write_study(tmp_path, SMALL_STUDY + '[targets.t]\nprovider = "p0001"'))


def test_an_earlier_runs_target_is_kept_and_outlives_that_run(run, tmp_path):
    shutil.copytree(run.folder, tmp_path / "out" / "runs" / run.id)
    more = f'[targets]\nby_id = {{ run = "{run.id[:-1]}" }}\n'
    more += f'by_path = {{ run = "out/runs/{run.id}", run_target = "high" }}\n'
    later = run_study(write_study(tmp_path, BASE + more, small_data(seed=2)))
    for now, then in (("by_id", "system"), ("by_path", "high")):
        np.testing.assert_allclose(
            read(later, "targets", outcome="death", target=now)["mean"],
            read(run, "targets", outcome="death", target=then)["mean"],
        )
    shutil.rmtree(tmp_path / "out" / "runs" / run.id)
    assert read(repeat(later, tmp_path / "again"), "ranks").equals(read(later, "ranks"))


def test_a_missing_earlier_target_is_explained(run, tmp_path):
    more = f"[targets.t]\nrun = '{run.folder}'\nrun_target = 'hihg'"
    with pytest.raises(InputError, match=r"targets\.t: .* Did you mean 'high'"):
        run_study(write_study(tmp_path, BASE + more))


@pytest.mark.parametrize("providers", [1, 2])
def test_one_or_two_providers_still_have_ranks(tmp_path, providers):
    found = run_study(write_study(tmp_path, BASE, small_data(providers=providers)))
    assert sorted(read(found, "ranks")["rank"]) == [1, 2][:providers]
    assert read(found, "equality")["p_value"].notna().item() == (providers == 2)
