"""Nothing leaves a run that is not as it was sealed, and each mishap gets one clear message."""

import os
import shutil
import signal
import subprocess
import sys
from functools import partial

import duckdb
import pytest

import casemix
from casemix.store import sealing
from casemix.store.runs import RunFolder
from tests.integration.test_regulators_runs import MONITORED, operations, table
from tests.support import ROOT, SMALL_STUDY, run_study, write_study

posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and limits on a file's size")
WAYS_OUT = [
    ["report"],
    ["report", "--public"],
    ["report", "--all-providers"],
    ["export", "ranks"],
    ["export", "ranks", "--format", "parquet"],
    ["export", "--format", "xlsx"],
]


@pytest.fixture(scope="module")
def sealed(tmp_path_factory):
    return run_study(
        write_study(tmp_path_factory.mktemp("damage"), SMALL_STUDY + "[bootstrap]\nreplicates = 0")
    )


@pytest.fixture
def run(sealed, tmp_path):
    return RunFolder(shutil.copytree(sealed.folder, tmp_path / "runs" / sealed.id))


def alter(statement, run):
    with duckdb.connect(run.folder / "run.duckdb") as connection:
        connection.execute(statement)


def cut(name, share, run):
    os.truncate(run.folder / name, int(share * (run.folder / name).stat().st_size))


def retitle(run):
    manifest = run.folder / "manifest.json"
    manifest.write_text(manifest.read_text().replace('"title": "', '"title": "Not '))


EDIT = partial(alter, "UPDATE ranks SET verdict = 'worse', flag = 'worse' WHERE verdict = 'no_clear_gap'")
DAMAGE = {
    "Table ranks has changed": EDIT,
    "Table ranks is missing": partial(alter, "DROP TABLE ranks"),
    "manifest.json has changed": retitle,
    "manifest.json: it is cut short": partial(cut, "manifest.json", 0.5),
    "run.duckdb, which is damaged": partial(cut, "run.duckdb", 0.5),
}


@pytest.mark.parametrize("message", DAMAGE)
def test_nothing_leaves_a_damaged_run(run, tmp_path, cli, message):
    DAMAGE[message](run)
    for arguments in WAYS_OUT:
        status, shown, said = cli(*arguments, "--out", tmp_path)
        assert (status, shown, said.count("\n")) == (2, "", 1) and message in said, arguments
    with pytest.raises(casemix.InputError, match=message):
        casemix.open_run(tmp_path).table("ranks")
    assert [path for path in (tmp_path / "published").rglob("*") if path.is_file()] == []
    assert cli("verify", "--out", tmp_path)[0] == 1


def test_only_what_is_read_is_digested_and_only_once(run, monkeypatch):
    digested, digest = [], sealing._table_entry
    monkeypatch.setattr(sealing, "_table_entry", lambda *given: digested.append(given[1]) or digest(*given))
    with run.open() as database:
        assert len(database.read("ranks")) == database.count("ranks") == 12
    assert digested == ["ranks"]


def test_diff_shows_what_was_edited_but_sends_it_to_nobody(run, sealed, tmp_path, cli):
    shutil.copytree(sealed.folder, tmp_path / "runs" / "1999")
    EDIT(run)
    status, shown, _ = cli("diff", "--out", tmp_path)
    assert status == 0 and "Verdicts:\n" in shown
    status, _, said = cli("diff", "--out", tmp_path, "--provider", table(sealed, "ranks")["provider"][0])
    assert status == 2 and "Table ranks has changed" in said
    cut("run.duckdb", 0.5, run)
    status, _, said = cli("diff", "--out", tmp_path)
    assert status == 2 and f"{run.id}{os.sep}run.duckdb, which is damaged" in said


def test_a_manifest_that_is_cut_short_does_not_make_old_signals_new(tmp_path):
    study = write_study(tmp_path, MONITORED, operations().query("unit < 3"))
    first = run_study(study)
    assert (table(first, "signals")["status"] == "new").any()
    cut("manifest.json", 0.5, first)
    with pytest.raises(casemix.InputError, match=f"run {first.id} cannot be read, so its signals"):
        run_study(study)


@posix
@pytest.mark.parametrize("to", [["--to", "all.xlsx"], ["weights"]], ids=["workbook", "standard output"])
def test_an_export_to_a_full_disk_gives_one_message(run, tmp_path, to):
    import resource

    with (tmp_path / "shown").open("w") as shown:
        done = subprocess.run(
            [sys.executable, "-m", "casemix", "export", *to, "--out", tmp_path],
            stdout=shown,
            stderr=subprocess.PIPE,
            encoding="utf-8",
            cwd=tmp_path,
            env=os.environ | {"PYTHONPATH": str(ROOT)},
            preexec_fn=partial(resource.setrlimit, resource.RLIMIT_FSIZE, (20_000, 20_000)),
        )
    assert done.returncode == 2 and done.stderr.startswith("Error: Cannot write"), done.stderr
    assert done.stderr.count("\n") == 1 and not (tmp_path / "all.xlsx").exists()


# In place of Prefect's runner: a parent that waits for a child, which Ctrl-C reaches too.
SERVING = """
import contextlib, subprocess, sys, types
import casemix.flows
from casemix.cli import main, running

def serve(*_):
    work = "import os, time; os.write(2, b'Working' + os.linesep.encode()); time.sleep(60)"
    child = subprocess.Popen([sys.executable, "-c", work])
    try:
        child.wait()
    finally:
        child.wait()

casemix.flows.serving = types.SimpleNamespace(serve=serve)
running.orchestrated = lambda *_, **__: contextlib.nullcontext()
main()
"""


@posix
def test_ctrl_c_to_serve_gives_one_message_whatever_its_run_prints(sealed):
    with subprocess.Popen(
        [sys.executable, "-c", SERVING, "serve", sealed.folder.parents[2] / "study.toml"],
        stderr=subprocess.PIPE,
        encoding="utf-8",
        cwd=ROOT,
        start_new_session=True,
        preexec_fn=partial(signal.signal, signal.SIGINT, signal.SIG_DFL),
    ) as process:
        assert process.stderr.readline() == "Working\n"
        os.killpg(process.pid, signal.SIGINT)
        assert (process.stderr.read(), process.wait()) == ("Interrupted.\n", 130)
