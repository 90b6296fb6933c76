"""`casemix run` as a user runs it, on Prefect's embedded server."""

import os

import pandas as pd
import pytest

from casemix.store.runs import list_runs
from tests.reports import ANALYSES, analysed_data
from tests.support import SMALL_STUDY, command, run_study, small_data, write_study


def test_a_backfill_prints_stages_then_a_summary_for_each_year_and_nothing_of_prefects(tmp_path):
    data = pd.concat(small_data(year).assign(day=f"{year}-03-01") for year in (2021, 2022))
    study = write_study(
        tmp_path, SMALL_STUDY.replace("[covariates]", 'period_date = "day"\n[covariates]'), data
    )
    done = command("run", study, "--out", tmp_path / "out", "--period", "2021-2023")
    runs = list_runs(tmp_path / "out")
    assert [run.manifest["period"] for run in runs] == ["2021", "2022"]
    assert all(f"Report: {run.folder / 'report.html'}" in done.stdout for run in runs)
    assert done.stdout.count("Do providers really differ?") == 2

    *progress, error = done.stderr.splitlines()
    assert done.returncode == 2 and error.startswith("Error: No patient is left") and "2023" in error
    assert [line for line in progress if not line.startswith(("✓", "+", "Period 20"))] == []


def test_output_is_utf8_in_any_locale(tmp_path):
    small_data().rename(columns={"x1": "Łódź"}).to_csv(tmp_path / "data.csv", index=False)
    line = ["init", tmp_path / "data.csv", "--provider", "provider", "--outcome", "y"]
    assert '"Łódź"' in command(*line, env=os.environ | {"PYTHONIOENCODING": "ascii"}).stdout


def test_two_dask_workers_give_the_tables_of_one_process(tmp_path):
    pytest.importorskip("prefect_dask")
    text = ANALYSES + '[bootstrap]\nscheme = "patients"\nreplicates = 60\n[targets.high]\nwhere.x1.min = 0\n'
    study = write_study(tmp_path, text, analysed_data())
    done = command("run", study, "--out", tmp_path / "cluster", "--dask", "2")
    assert done.returncode == 0, done.stderr
    (spread,) = list_runs(tmp_path / "cluster")
    assert {"permutations", "decomposition", "bootstrap"} <= set(spread.manifest["tables"])
    assert spread.manifest["tables"] == run_study(study).manifest["tables"]
    assert [line for line in done.stderr.splitlines() if not line.startswith(("✓", "+"))] == []
