"""A real Prefect server and worker, on loopback."""

import base64
import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import suppress

import httpx
import pytest

from casemix.flows import NO_ANALYTICS
from casemix.store.runs import list_runs
from casemix.store.sealing import verify
from tests.support import ROOT, SMALL_STUDY, small_data, write_study

PREFECT = [sys.executable, "-m", "prefect"]
STUDY = SMALL_STUDY.replace('"patients.csv"', '"of{period}.csv"\nid = "id"')


@pytest.fixture
def server(tmp_path):
    """A client, and the environment for commands. All that Prefect writes is in the folder `prefect`."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    home, url = tmp_path / "prefect", f"http://127.0.0.1:{port}/api"
    home.mkdir()
    environment = {key: value for key, value in os.environ.items() if not key.startswith("PREFECT_")}
    environment |= NO_ANALYTICS | {
        "PREFECT_HOME": str(home),
        "PREFECT_API_URL": url,
        "PREFECT_API_AUTH_STRING": "test:test",
        "PREFECT_SERVER_API_AUTH_STRING": "test:test",
        "PREFECT_SERVER_UI_ENABLED": "false",
        "no_proxy": "127.0.0.1",
    }
    line = [*PREFECT, "server", "start", "--host", "127.0.0.1", "--port", str(port)]
    with (
        (home / "server.log").open("wb") as log,
        subprocess.Popen(line, env=environment, stdout=log, stderr=log, cwd=home) as process,
        httpx.Client(base_url=url, auth=("test", "test"), trust_env=False, timeout=60) as client,
    ):
        try:
            deadline = time.monotonic() + 240
            while not is_up(client):
                assert process.poll() is None and time.monotonic() < deadline, (
                    home / "server.log"
                ).read_text()
                time.sleep(0.3)
            yield client, environment
        finally:
            process.terminate()


def is_up(client):
    with suppress(httpx.TransportError):
        return client.get("/health").is_success
    return False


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
    for year in (2020, 2021):
        due = {"type": "SCHEDULED", "state_details": {"scheduled_time": f"{year}-07-01T06:00:00Z"}}
        made = client.post(f"/deployments/{deployment['id']}/create_flow_run", json={"state": due}).json()
        prefect("worker", "start", "--pool", "casemix", "--run-once")
        states.append(client.get(f"/flow_runs/{made['id']}").json()["state_type"])

    assert states == ["COMPLETED", "FAILED"], (home / "commands.log").read_text()
    (run,) = list_runs(out)
    assert run.manifest["period"] == "2019" and verify(run) == []
    (artifact,) = client.post("/artifacts/filter", json={"artifacts": {"key": {"exists_": True}}}).json()
    assert run.manifest["digest"] in artifact["data"]
    assert {"validate", "weights"} <= {
        task["name"].split("-")[0] for task in client.post("/task_runs/filter").json()
    }
    assert "Zq7mark-cell" in next((out / "failures").iterdir()).read_text()
    kept = b"".join(path.read_bytes() for path in home.rglob("*") if path.is_file())
    kept += b"".join(base64.b64decode(path.read_bytes()) for path in home.glob("storage/*"))
    assert run.id.encode() in kept and b"Zq7mark" not in kept and str(data["x2"][0])[:12].encode() not in kept
