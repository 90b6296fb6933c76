"""`casemix doctor`. CI runs its check of Prefect, in the step on the lowest versions."""

from importlib import metadata

import pytest

from casemix.cli import doctor
from casemix.cli.doctor import without_secrets
from tests.support import write_study


@pytest.fixture(autouse=True)
def _no_server(monkeypatch, tmp_path):
    monkeypatch.delitem(doctor.CHECKS, "Prefect")
    monkeypatch.chdir(tmp_path)


def test_a_sound_machine_is_described_with_no_secret_and_is_left_as_it_was(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("PREFECT_API_AUTH_STRING", "user:Zq7mark")
    write_study(tmp_path)
    (tmp_path / ".env").write_text("KEY=Zq7mark")
    before = sorted(tmp_path.iterdir())
    status, printed, _ = cli("doctor")
    assert status == 0 and "No problems found" in printed and "PROBLEM" not in printed
    assert f"duckdb=={metadata.version('duckdb')}" in printed and "PREFECT_API_AUTH_STRING" in printed
    assert ".env" in printed and "Zq7mark" not in printed and sorted(tmp_path.iterdir()) == before


def test_every_problem_is_found_in_one_go(cli, tmp_path, monkeypatch):
    version = metadata.version
    monkeypatch.setattr(metadata, "version", lambda name: "0.8" if name == "clarabel" else version(name))
    monkeypatch.setenv("CASEMIX_DASK", "many")
    monkeypatch.setattr("casemix.reports.render.chart_library", lambda: 1 / 0)
    (tmp_path / "file").touch()
    status, printed, error = cli("doctor", "--out", tmp_path / "file" / "out")
    said = " ".join(printed.split())
    assert status == 2 and "4 problems" in error
    for part in ("clarabel is 0.8", "CASEMIX_DASK is 'many'", "Choose another with --out", "ZeroDivision"):
        assert part in said


def test_passwords_and_the_home_folder_are_hidden(monkeypatch):
    monkeypatch.setenv("HOME", "/home/ann")
    said = without_secrets("At https://ann:p@ss@host/api, /home/ann/out and /home/anna.")
    assert said == "At https://***@host/api, ~/out and /home/anna."
