"""A real Prefect server, a worker, and `casemix serve`, on loopback."""

import base64
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import partial

import psutil
import pytest

from casemix.flows import NO_ANALYTICS
from casemix.store.runs import list_runs
from casemix.store.sealing import verify
from tests.bystander import never_called
from tests.support import ROOT, SMALL_STUDY, small_data, write_study

PREFECT = [sys.executable, "-m", "prefect"]
STUDY = SMALL_STUDY.replace('"patients.csv"', '"of{period}.csv"\nid = "id"')


@contextmanager
def started(line, log, **options):
    """Gives the process, and a function that waits for a condition while the process lives."""
    with (
        log.open("ab") as said,
        subprocess.Popen(line, **{"stdout": said, "stderr": said} | options) as process,
    ):

        def until(condition):
            deadline = time.monotonic() + 300
            while not (found := condition()):
                assert process.poll() is None and time.monotonic() < deadline, log.read_text()
                time.sleep(0.5)
            return found

        try:
            yield process, until
        finally:
            process.kill()


def is_running_a_flow(serving):
    found = (each.info for each in psutil.process_iter(["ppid", "cmdline"], ad_value=()))
    return any(each["ppid"] == serving.pid and "--multiprocessing-fork" in each["cmdline"] for each in found)


def without_prefects_settings():
    return {key: value for key, value in os.environ.items() if not key.startswith("PREFECT_")} | NO_ANALYTICS


@pytest.fixture
def server(tmp_path):
    """A client, and the environment for commands. All that Prefect writes is in the folder `prefect`."""
    # Prefect reads its settings as it loads, so `casemix.flows` must load first.
    from prefect.client.base import PrefectHttpxSyncClient

    (home := tmp_path / "prefect").mkdir()
    environment = without_prefects_settings() | {
        "PREFECT_HOME": str(home),
        "PREFECT_API_AUTH_STRING": "test:test",
        "PREFECT_SERVER_API_AUTH_STRING": "test:test",
        "PREFECT_SERVER_UI_ENABLED": "false",
        "PREFECT_SERVER_DATABASE_MIGRATE_ON_START": "false",
        "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
        "PREFECT_SERVER_MEMOIZE_BLOCK_AUTO_REGISTRATION": "false",
        "PREFECT_SERVER_SERVICES_SCHEDULER_ENABLED": "false",
        "PREFECT_WORKER_QUERY_SECONDS": "1",
        "no_proxy": "127.0.0.1",
    }
    # Prefect's own server with its records on, less ten seconds of migrations.
    line = [sys.executable, "-m", "casemix.flows.embedded", tmp_path / "unused", "scheduling"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with started(line, home / "server.log", env=environment, cwd=home, **pipes) as (process, _):
        url = f"http://127.0.0.1:{int(process.stdout.readline())}/api"
        # The server answers 503 while SQLite is busy, and Prefect's own client then tries again.
        client = PrefectHttpxSyncClient(base_url=url, auth=("test", "test"), trust_env=False, timeout=240)
        with client:
            yield client, environment | {"PREFECT_API_URL": url}


@pytest.mark.long
def test_a_worker_runs_the_deployment_for_its_scheduled_year_and_prefect_sees_no_patient(server, tmp_path):
    (client, environment), home, out = server, tmp_path / "prefect", tmp_path / "out"
    data = small_data().assign(id=lambda d: [f"Zq7mark-{k}" for k in d.index], c1=lambda d: "Zq7mark-" + d.c1)
    study = write_study(tmp_path, STUDY)
    data.to_csv(tmp_path / "of2019.csv", index=False)
    # This year's run fails, with a message that quotes the cells.
    data.assign(x1="Zq7mark-cell").to_csv(tmp_path / "of2020.csv", index=False)
    environment |= {"CASEMIX_STUDY": str(study), "CASEMIX_OUT": str(out)}

    def prefect(*arguments):
        with (home / "commands.log").open("ab") as log:
            done = subprocess.run(
                [*PREFECT, *arguments], env=environment, stdout=log, stderr=log, cwd=home, timeout=400
            )
        assert done.returncode == 0, (home / "commands.log").read_text()

    shutil.copy(ROOT / "deployment" / "prefect.yaml", home)
    client.post("/work_pools/", json={"name": "casemix", "type": "process"}).raise_for_status()
    prefect("--no-prompt", "deploy", "--all")
    deployment = client.get("/deployments/name/casemix-scheduled/annual").raise_for_status().json()
    assert deployment["schedules"][0]["schedule"]["cron"] == "0 6 1 7 *"
    states = []
    worker = [*PREFECT, "worker", "start", "--pool", "casemix"]
    with started(worker, home / "commands.log", env=environment, cwd=home) as (_, until):

        def final_state(flow_run):
            state = client.get(f"/flow_runs/{flow_run['id']}").json()["state_type"]
            return state in ("COMPLETED", "FAILED", "CRASHED") and state

        def recorded():
            return {task["name"].split("-")[0] for task in client.post("/task_runs/filter").json()}

        for year in (2020, 2021):
            due = {"type": "SCHEDULED", "state_details": {"scheduled_time": f"{year}-07-01T06:00:00Z"}}
            made = client.post(f"/deployments/{deployment['id']}/create_flow_run", json={"state": due}).json()
            states.append(until(partial(final_state, made)))
        until(lambda: {"validate", "weights"} <= recorded())

    assert states == ["COMPLETED", "FAILED"], (home / "commands.log").read_text()
    (run,) = list_runs(out)
    assert run.manifest["period"] == "2019" and verify(run) == []
    (artifact,) = client.post("/artifacts/filter", json={"artifacts": {"key": {"exists_": True}}}).json()
    assert run.manifest["digest"] in artifact["data"]
    assert "Zq7mark-cell" in next((out / "failures").iterdir()).read_text()
    kept = b"".join(path.read_bytes() for path in home.rglob("*") if path.is_file())
    kept += b"".join(base64.b64decode(path.read_bytes()) for path in home.glob("storage/*"))
    assert run.id.encode() in kept and b"Zq7mark" not in kept and str(data["x2"][0])[:12].encode() not in kept


@pytest.mark.skipif(os.name != "posix", reason="sends Ctrl-C as a signal")
@pytest.mark.long
def test_serve_runs_the_study_when_it_is_due_and_stops_on_ctrl_c(tmp_path):
    write_study(tmp_path, STUDY + '[schedule]\ncron = "* * * * *"\nyears_back = 2\n')
    data, year = small_data().assign(id=lambda d: d.index), datetime.now(UTC).year
    for period in (year - 2, year - 1):
        data.to_csv(tmp_path / f"of{period}.csv", index=False)
    (tmp_path / ".env").write_text("A=1", encoding="utf-16")
    (temporary := tmp_path / "temporary").mkdir()
    line, log = [sys.executable, "-m", "casemix", "serve", "study.toml", "--out", "out"], tmp_path / "log"
    with never_called() as proxy:
        environment = without_prefects_settings() | {
            "TMPDIR": str(temporary),
            "ALL_PROXY": f"socks5://{proxy}",
            "PREFECT_HOME": str(tmp_path / "prefect"),
            "PREFECT_RUNNER_POLL_FREQUENCY": "2",
        }
        # A test run in the background has Ctrl-C ignored, which a child would inherit.
        as_in_a_terminal = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
        how = {"cwd": tmp_path, "start_new_session": True, "preexec_fn": as_in_a_terminal}
        with started(line, log, env=environment, **how) as (process, until):
            until(lambda: is_running_a_flow(process))
            run = until(lambda: list_runs(tmp_path / "out"))[0]
            # Python prints a traceback if the signal reaches the run's own process as that exits.
            until(lambda: not is_running_a_flow(process))
            # A terminal sends it to the whole group.
            os.killpg(process.pid, signal.SIGINT)
            assert process.wait(120) in (0, 130), log.read_text()
    period = run.manifest["period"]
    assert int(period) in (year - 2, datetime.now(UTC).year - 2) and verify(run) == []
    assert "Serving casemix-scheduled/study-" in log.read_text() and "Traceback" not in log.read_text()
    assert list(temporary.iterdir()) == [] and not (tmp_path / "out" / "failures").exists()
