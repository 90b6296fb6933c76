"""`casemix run` as a user runs it, on Prefect's embedded server."""

import os

import httpx
import pandas as pd
import pytest

from casemix.store.runs import list_runs
from tests.bystander import never_called
from tests.reports import ANALYSES, analysed_data
from tests.support import SMALL_STUDY, command, run_study, small_data, write_study


def test_a_backfill_prints_stages_then_a_summary_for_each_year_and_nothing_of_prefects(tmp_path):
    data = pd.concat(small_data(year).assign(day=f"{year}-03-01") for year in (2021, 2022))
    study = write_study(
        tmp_path, SMALL_STUDY.replace("[covariates]", 'period_date = "day"\n[covariates]'), data
    )
    with never_called() as other:
        # Another project's settings, in the current folder.
        (tmp_path / ".env").write_text(f"PREFECT_API_URL=http://{other}/api")
        (tmp_path / "prefect.toml").write_text(f'api.url = "http://{other}/api"')
        (tmp_path / "pyproject.toml").write_text("[not toml")
        done = command("run", study, "--out", tmp_path / "out", "--period", "2021-2023", cwd=tmp_path)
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


@pytest.mark.long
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


def test_the_local_cluster_answers_nobody_who_lacks_its_certificate():
    distributed = pytest.importorskip("distributed")
    from casemix.flows.mapping import local_cluster

    with local_cluster(0) as cluster:
        with distributed.Client(cluster, set_as_default=False) as own:
            assert own.run_on_scheduler(os.getpid) == os.getpid()
        assert cluster.new_spec["options"]["security"].require_encryption
        address = cluster.scheduler_address
        for to, security in [
            (address.replace("tls:", "tcp:"), None),
            (address, distributed.Security.temporary()),
        ]:
            with pytest.raises((OSError, distributed.comm.core.FatalCommClosedError)):
                distributed.Client(to, security=security, timeout=0.5, set_as_default=False)
        pages = f"http://127.0.0.1:{cluster.scheduler.http_server.port}"
        for page in ("json/identity.json", "info/main/logs.html"):
            assert httpx.get(f"{pages}/{page}", trust_env=False).status_code == 404
