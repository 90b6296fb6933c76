"""The manifest, `verify`, `rerun` and `diff`."""

import hashlib
import json
import os
import shutil
import stat
import subprocess
import sys
import tomllib
from importlib import metadata
from pathlib import Path

import duckdb
import pytest
from packaging.version import Version

from casemix.store import sealing
from casemix.store.database import STORAGE, Database
from casemix.store.formats import FORMAT
from casemix.store.runs import RunFolder, list_runs
from tests.support import ROOT, SMALL_STUDY, run_study, small_data, write_study

STUDY = SMALL_STUDY + "[bootstrap]\nreplicates = 30\n"


@pytest.fixture(scope="module")
def sealed(tmp_path_factory):
    return run_study(write_study(tmp_path_factory.mktemp("audit"), STUDY), report=True)


@pytest.fixture
def run(sealed, tmp_path):
    """A copy in `tmp_path`, far from the files that it was made from."""
    return RunFolder(shutil.copytree(sealed.folder, tmp_path / "runs" / sealed.id))


def alter(run, statement):
    with duckdb.connect(run.folder / "run.duckdb") as connection:
        connection.execute(statement)


def edit(run, name, old, new):
    content = (run.folder / name).read_bytes()
    assert old.encode() in content
    (run.folder / name).write_bytes(content.replace(old.encode(), new.encode(), 1))


def seal_anew(run, **changes):
    """What another version would have sealed, or someone who covers their tracks."""
    manifest = run.manifest
    edit(run, "report.html", manifest.pop("digest"), sealing.pending_digest(run.id))
    with run.open_unchecked() as database:
        sealing.seal(run.folder, database, manifest | changes)


def test_the_manifest_says_what_went_in(sealed, cli):
    manifest, folder = sealed.manifest, sealed.folder.parents[2]
    read = hashlib.sha256((folder / "patients.csv").read_bytes()).hexdigest()
    assert [each["sha256"] for each in manifest["inputs"]] == [read]
    assert manifest["study"]["estimation"]["method"] == "layered"
    assert (manifest["seed"], manifest["solver"]) == (0, "newton")
    assert manifest["dependencies"]["duckdb"] == metadata.version("duckdb")
    with sealed.open() as database:
        assert list(manifest["tables"]) == database.tables()
    assert manifest["digest"] in (sealed.folder / "report.html").read_text(encoding="utf-8")
    status, shown, _ = cli("runs", "--out", folder / "out", "--run", sealed.id[:12])
    assert status == 0
    assert all(text in shown for text in (read, manifest["digest"], f"by {manifest['user']} on"))


def test_a_run_is_private_to_its_owner(sealed):
    assert stat.S_IMODE(sealed.folder.stat().st_mode) == 0o700
    modes = {path.name: stat.S_IMODE(path.stat().st_mode) for path in sealed.folder.iterdir()}
    assert modes == dict.fromkeys(["manifest.json", "report.html", "run.duckdb", "study.toml"], 0o600)


CHANGES = {
    "Table estimates has changed": lambda run: alter(
        run, "UPDATE estimates SET estimate = nextafter(estimate, 9) WHERE rowid = 3"
    ),
    "Table input_patients has changed": lambda run: alter(run, "DELETE FROM input_patients WHERE rowid = 0"),
    "Table balance has changed": lambda run: alter(run, "ALTER TABLE balance RENAME after TO later"),
    "Table weights is missing": lambda run: alter(run, "DROP TABLE weights"),
    "Table extra has been added": lambda run: alter(run, "CREATE TABLE extra AS SELECT 1"),
    "view better has been added": lambda run: alter(run, "CREATE VIEW better AS FROM estimates"),
    "study.toml has changed": lambda run: edit(run, "study.toml", "lower", "higher"),
    "report.html has changed": lambda run: edit(run, "report.html", "<h1>", "<h1>x"),
    "report.html has changed.": lambda run: edit(
        run, "report.html", run.manifest["digest"], sealing.pending_digest(run.id)
    ),
    "manifest.json has changed": lambda run: edit(run, "manifest.json", '"seed": 0', '"seed": 1'),
    "manifest.json has changed,": lambda run: edit(run, "manifest.json", "{", '{"user": "another",'),
    "it has no tables": lambda run: (run.folder / "manifest.json").write_text(
        json.dumps({key: value for key, value in run.manifest.items() if key != "tables"})
    ),
    "manifest.json: No such file": lambda run: (run.folder / "manifest.json").unlink(),
    "Cannot read report.html": lambda run: (run.folder / "report.html").unlink(),
    "Cannot open": lambda run: (run.folder / "run.duckdb").write_bytes(b"damaged"),
    "database does not exist": lambda run: (run.folder / "run.duckdb").unlink(),
    "not read enough bytes": lambda run: os.truncate(run.folder / "run.duckdb", 20_000),
    "has been renamed": lambda run: run.folder.rename(run.folder.with_name("20990101-000000-0000000")),
}


@pytest.mark.parametrize("message", CHANGES)
def test_verify_finds_any_change(run, tmp_path, cli, message):
    CHANGES[message](run)
    status, shown, _ = cli("verify", "--out", tmp_path)
    assert status == 1
    assert message in shown


def test_only_a_digest_kept_elsewhere_shows_that_a_run_was_sealed_anew(run, tmp_path, cli):
    kept = run.manifest["digest"]
    assert cli("verify", "--out", tmp_path, "--expect", kept.upper())[0] == 0
    assert cli("verify", "--out", tmp_path, "--expect", kept[:8])[0] == 2
    alter(run, "UPDATE estimates SET estimate = 0")
    seal_anew(run)
    assert cli("verify", "--out", tmp_path)[0] == 0
    status, shown, _ = cli("verify", "--out", tmp_path, "--expect", kept)
    assert status == 1
    assert f"not the expected {kept}" in shown


def test_rerun_needs_no_files_and_reuses_nothing(run, tmp_path, cli, monkeypatch):
    monkeypatch.setenv("CASEMIX_THREADS", "3")
    status, shown, _ = cli("rerun", "--out", tmp_path)
    again = list_runs(tmp_path)[-1]
    assert status == 0
    assert "tables are identical" in shown
    assert again.manifest["tables"] == run.manifest["tables"]
    assert again.manifest["rerun_of"] == {"run_id": run.id, "digest": run.manifest["digest"]}
    assert all(bool(stage["reused_from"]) == stage["reads_files"] for stage in again.manifest["stages"])
    assert sealing.verify(again) == sealing.verify(run) == []
    assert f"(rerun of {run.id})" in cli("runs", "--out", tmp_path)[1]
    assert cli("diff", "--out", tmp_path)[1].count("no change.") == 8


def test_rerun_shows_the_largest_differences_and_the_versions(run, tmp_path, cli):
    with run.open() as database:
        provider = database.read("estimates")["provider"][3]
    alter(run, "UPDATE estimates SET estimate = estimate + CASE rowid WHEN 3 THEN 0.004 ELSE 1e-9 END")
    alter(run, "UPDATE estimates SET se = se + 1e-12; DELETE FROM balance WHERE rowid = 0")
    assert cli("rerun", "--out", tmp_path)[0] == 1
    assert list_runs(tmp_path) == [run]

    seal_anew(run, dependencies=run.manifest["dependencies"] | {"scipy": "0.1"})
    status, shown, _ = cli("rerun", "--out", tmp_path)
    assert status == 1
    assert "Tables that differ: 2 of" in shown
    assert shown.index("estimate: 12 rows, by up to 0.004") < shown.index("se: 12 rows, by up to 1e-12")
    assert f"provider {provider}\n" in shown
    assert f"scipy: 0.1 -> {metadata.version('scipy')}" in shown


def test_diff_tells_what_changed(run, tmp_path, cli):
    data = small_data()
    gone, renamed, worse = data["provider"].value_counts().index[[-1, -2, 0]]
    data = data[data["provider"] != gone].replace({"provider": {renamed: "newcomer"}})
    data.loc[data.index[data["provider"] == worse][5:], "y"] = 1
    later = run_study(write_study(tmp_path / "later", "seed = 5\n" + STUDY, data), report=True)
    shutil.copytree(later.folder, tmp_path / "runs" / later.id)

    status, shown, _ = cli("diff", run.id, later.id, "--out", tmp_path)
    assert status == 0
    for text in (
        "Warning: The targets differ for death, target system",
        f"now patients.csv, {len(data):,} rows",
        "seed: 0 -> 5",
        "Software: no change.",
        f"patients analysed: {len(small_data()):,} -> {len(data):,}",
        "1 provider came: newcomer",
        f"2 providers went: {', '.join(sorted([gone, renamed]))}",
        f"The largest:\n    {worse}: ",
        f"-> worse: {worse}",
    ):
        assert text in shown
    assert cli("diff", later.id, "--out", tmp_path)[0] == 2


def test_a_newer_format_is_refused(run, tmp_path, cli):
    alter(run, "UPDATE meta SET value = '99' WHERE key = 'format'")
    with pytest.raises(ValueError, match="format 99, from a newer casemix"):
        Database.open(run.folder / "run.duckdb")
    edit(run, "manifest.json", f'"format": {FORMAT}', '"format": 99')
    for command in (["verify"], ["rerun"], ["export", "estimates"]):
        status, _, error = cli(*command, "--out", tmp_path)
        assert status == 2
        assert "Upgrade casemix" in error


def cannot_check(cli, out, command="verify"):
    status, shown, error = cli(command, "--out", out)
    assert status == 2 and "Cannot check" in error and "fails" not in shown + error
    return error


def test_a_run_that_another_program_holds_open_is_not_called_altered(run, tmp_path, cli):
    hold = "import duckdb, sys; held = duckdb.connect(sys.argv[1]); print(flush=True); sys.stdin.read()"
    line = [sys.executable, "-c", hold, run.folder / "run.duckdb"]
    with subprocess.Popen(line, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        assert all("has it open. Close" in cannot_check(cli, tmp_path, each) for each in ("verify", "rerun"))
        # What can be checked still is.
        edit(run, "study.toml", "lower", "LOWER")
        status, shown, _ = cli("verify", "--out", tmp_path)
        assert status == 1 and "study.toml has changed" in shown and "Not checked" in shown
    edit(run, "study.toml", "LOWER", "lower")
    assert cli("verify", "--out", tmp_path)[0] == 0


@pytest.mark.parametrize(("name", "method"), [("manifest.json", "read_text"), ("report.html", "read_bytes")])
def test_a_file_that_may_not_be_read_is_not_called_altered(run, tmp_path, cli, monkeypatch, name, method):
    read = getattr(Path, method)

    def guarded(path, **how):
        if path.name == name:
            raise PermissionError(13, "Permission denied")
        return read(path, **how)

    monkeypatch.setattr(Path, method, guarded)
    assert "Permission denied" in cannot_check(cli, tmp_path)


def test_runs_are_written_for_the_oldest_permitted_duckdb_and_a_newer_file_is_not_called_altered(
    run, tmp_path, cli, monkeypatch
):
    wanted = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    (oldest,) = [each.removeprefix("duckdb>=") for each in wanted if each.startswith("duckdb")]
    assert Version(STORAGE) <= Version(oldest)
    with run.open() as database:
        query = "SELECT tags['storage_version'] FROM duckdb_databases() WHERE database_name = 'run'"
        assert database.connection.execute(query).fetchall() == [(f"{STORAGE}+",)]

    def as_duckdb_1_3_does(*_, **__):
        raise duckdb.IOException("Trying to read a database file with version number 999, but we can only")

    monkeypatch.setattr(duckdb, "connect", as_duckdb_1_3_does)
    assert "needs a newer DuckDB" in cannot_check(cli, tmp_path)
