"""What a managed machine lacks or forbids: private and swept folders, links, proxies, and Windows's ways."""

import errno
import os
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import duckdb
import httpx
import pytest

from casemix.cli.surroundings import _show_own_plainly
from casemix.common.errors import InputError
from casemix.flows.isolation import away_from_other_projects, route_to
from casemix.flows.mapping import _map
from casemix.flows.server import _out_of_reach_of_ctrl_c
from casemix.reports.naming import secret_key
from casemix.store.building import building
from casemix.store.database import Database, cannot_read
from casemix.store.failures import is_disk_full, is_transient
from casemix.store.formats import Unreadable
from casemix.system import private, windows
from casemix.system.files import write_once, writing
from casemix.system.process import variables
from tests.support import ROOT

pytestmark = pytest.mark.skipif(os.name != "posix", reason="uses modes and signals")


def python(code, **options):
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | options.pop("env", {})
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", code], env=environment, **pipes, **options)


@pytest.mark.parametrize("stored", [False, True])
def test_what_duckdb_spills_is_in_the_private_folder(stored, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if stored:
        Database.create(tmp_path / "run.duckdb").connection.close()
    with Database.open(tmp_path / "run.duckdb") if stored else Database.create(None) as database:
        database.connection.execute("SET threads = 1; SET memory_limit = '12MB'")
        database.connection.execute("CREATE TEMP TABLE t AS SELECT md5(i::VARCHAR) FROM range(600000) r(i)")
        spilt = database.connection.execute("SELECT path FROM duckdb_temporary_files()").fetchall()
        folder = private.scratch.folder()
        assert spilt and all(Path(path).is_relative_to(folder) for (path,) in spilt)
        assert folder.stat().st_mode & 0o777 == 0o700
        assert [path.name for path in tmp_path.iterdir()] == ["run.duckdb"] * stored


@pytest.mark.parametrize(
    ("reason", "remedy"),
    [
        ("Conflicting lock is held in /opt/versions/checksum (PID 7)", "Close that"),
        ("Permission denied", "Check that you may read it"),
    ],
)
def test_words_in_a_path_are_not_taken_for_damage(reason, remedy, tmp_path):
    (path := tmp_path / "corruption study, version 2.duckdb").touch()
    found = cannot_read(path, duckdb.IOException(f'Could not open "{path}": {reason}'))
    assert isinstance(found, Unreadable) and remedy in str(found)


HALFWAY = """
import pathlib, tempfile
from casemix.cli.surroundings import contained
from casemix.system.files import writing
with contained(), writing(pathlib.Path("patients.csv"), private=True) as draft:
    draft.write_text("a patient")
    print(tempfile.mkstemp()[1], flush=True)
    input()
"""


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_a_killed_command_leaves_nothing_once_the_next_has_started(number, tmp_path):
    (temporary := tmp_path / "temporary").mkdir()
    where = {"cwd": tmp_path, "env": {"TMPDIR": str(temporary)}}
    with python(HALFWAY, **where) as process:
        of_a_library = Path(process.stdout.readline().strip())
        (draft,) = tmp_path.glob(".writing-*")
        assert {each.stat().st_mode & 0o777 for each in (draft, of_a_library.parent)} == {0o700}
        assert private.sweep(temporary) == 0 and of_a_library.exists()
        process.send_signal(number)
        assert process.wait() == -number
    assert draft.exists() == of_a_library.exists() == (number == signal.SIGKILL)
    with python("from casemix.cli import main; import sys; sys.argv[1:] = ['--version']; main()", **where):
        pass
    assert list(tmp_path.rglob("*")) == [temporary]


def test_a_command_shows_warnings_but_not_the_deprecations_of_libraries():
    shown = []
    show = _show_own_plainly(lambda message, *_: shown.append(message))
    for category in (DeprecationWarning, RuntimeWarning):
        show(category.__name__, category, "library.py", 1)
    assert shown == ["RuntimeWarning"]


def test_a_sweep_follows_no_link_and_removes_only_drafts(tmp_path):
    (kept := tmp_path / "kept").mkdir()
    (kept / private.DRAFTS).touch()
    (tmp_path / f"{private.SCRATCH}link").symlink_to(kept)
    (dead := tmp_path / f"{private.SCRATCH}dead").mkdir()
    (dead / private.DRAFTS).write_text(f"{kept}\n")
    assert private.sweep(tmp_path) == 1 and not dead.exists()
    assert list(kept.iterdir()) == [kept / private.DRAFTS]


def test_with_no_temporary_folder_duckdb_spills_nowhere(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    monkeypatch.setattr(private.scratch, "_folder", None)
    with Database.create(None) as database:
        assert database.connection.execute("SELECT current_setting('temp_directory')").fetchall() == [("",)]


def refuse(code):
    def call(*_, **__):
        raise OSError(code, os.strerror(code))

    return call


def test_commands_at_once_share_one_key_where_there_are_no_hard_links(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "link", refuse(errno.EPERM))
    with ThreadPoolExecutor(8) as pool:
        (key,) = set(pool.map(secret_key, [tmp_path] * 8))
    (path,) = tmp_path.iterdir()
    assert len(key) == 64 and path.read_bytes() == key and path.stat().st_mode & 0o777 == 0o600


def test_a_key_that_could_not_be_written_is_not_left_empty(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", refuse(errno.ENOSPC))
    with pytest.raises(InputError, match="No space left"):
        secret_key(tmp_path)
    assert list(tmp_path.iterdir()) == []


def test_a_share_with_no_modes_takes_a_run_with_a_warning(tmp_path, monkeypatch):
    mkdir, fsync = os.mkdir, os.fsync
    monkeypatch.setattr(os, "mkdir", lambda path, mode=0: (mkdir(path), os.fchmod(os.open(path, 0), 0o755)))
    monkeypatch.setattr(Path, "chmod", refuse(errno.EPERM))
    monkeypatch.setattr(os, "fsync", lambda fd: (refuse(errno.EINVAL) if os.path.isdir(fd) else fsync)(fd))  # noqa: PTH112
    with pytest.warns(UserWarning, match="does not keep files private"), building(tmp_path, "1", "") as site:
        (site.folder / "report.html").write_text("whole")
    assert (tmp_path / "runs" / "1" / "report.html").read_text() == "whole"


SOCKS, PLAIN = "socks5://proxy.invalid:1080", "http://proxy.invalid:3128"


@pytest.mark.parametrize(
    ("settings", "server", "proxy"),
    [
        ({"ALL_PROXY": SOCKS}, "http://127.0.0.1:4200", None),
        ({"all_proxy": "socks4://proxy.invalid", "HTTP_PROXY": "::"}, "http://localhost:4200", None),
        ({"HTTP_PROXY": PLAIN, "NO_PROXY": "[::1],fe80::/10,<local>"}, "http://[::1]:4200", None),
        ({"HTTPS_PROXY": PLAIN, "ALL_PROXY": SOCKS, "NO_PROXY": "[::1]"}, "https://prefect.invalid", PLAIN),
        ({"ALL_PROXY": SOCKS, "no_proxy": "[::1], .invalid"}, "https://prefect.invalid", None),
        ({"HTTP_PROXY": PLAIN, "NO_PROXY": "192.0.2.0/24"}, "http://192.0.2.7:4200", None),
    ],
)
def test_only_the_proxy_that_applies_is_left(settings, server, proxy):
    """Clients are made, and send nothing."""
    clean = {name: None for name in os.environ if name.lower().endswith("_proxy")}
    with variables(clean | settings), variables(route_to(server)), httpx.Client(verify=False) as client:
        pool = client._transport_for_url(httpx.URL(server))._pool
        assert (pool._proxy_url.host.decode() if hasattr(pool, "_proxy_url") else None) == (
            proxy and "proxy.invalid"
        )


def test_relative_settings_survive_the_change_of_folder_and_are_put_back(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own").mkdir(), (tmp_path / "own" / "profiles.toml").touch(), (tmp_path / "empty").mkdir()
    monkeypatch.setenv("PREFECT_HOME", "own")
    before = dict(os.environ)
    with away_from_other_projects(tmp_path / "empty"):
        assert Path.cwd() == tmp_path / "empty"
        assert os.environ["PREFECT_PROFILES_PATH"] == str(tmp_path / "own" / "profiles.toml")
    assert Path.cwd() == tmp_path and dict(os.environ) == before


def test_the_server_waits_on_no_standard_input_and_clears_up_when_its_parent_goes(tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    code = f"""
import os, pathlib, time
from casemix.flows.embedded import leave_with_parent
leave_with_parent(pathlib.Path({str(scratch)!r}))
print(os.path.samestat(os.fstat(0), os.stat(os.devnull)), flush=True)
time.sleep(60)
"""
    with python(code) as process:
        assert process.stdout.readline() == "True\n" and scratch.exists()
        process.stdin.close()
        assert process.wait(30) == 0 and not scratch.exists()


def test_a_cluster_that_has_lost_its_workers_is_explained_and_tried_again():
    runner = SimpleNamespace(client=SimpleNamespace(scatter=refuse(errno.ETIMEDOUT)))
    with pytest.raises(InputError, match="no worker left") as caught:
        _map(runner, True, max, 0, [1])
    assert is_transient(caught.value)


@pytest.fixture
def on_windows(monkeypatch):
    """Windows's branches, with stand-ins for its calls. Gives the programs that would have been run."""
    lines = []
    private.scratch.folder()
    monkeypatch.setattr(windows, "ACTIVE", True)
    monkeypatch.setattr(windows, "wording", {39: "voll", 112: "nicht genug Speicherplatz"}.get)
    monkeypatch.setattr(windows, "FULL", (39, 112))
    monkeypatch.setattr(time, "sleep", lambda seconds: None)
    monkeypatch.setattr(
        subprocess, "run", lambda line, **_: lines.append(line) or subprocess.CompletedProcess(line, 0)
    )
    return lines


def test_windows_folders_lose_inherited_access_where_python_ignores_the_mode(
    on_windows, tmp_path, monkeypatch
):
    versions = [(3, 11, 9), (3, 11, 10), (3, 12, 3), (3, 12, 4), (3, 13, 0)]
    assert [*map(windows.honours_mode, versions)] == [False, True, False, True, True]
    monkeypatch.setattr(windows, "honours_mode", lambda: False)
    with writing(tmp_path / "public.csv", private=False) as draft:
        draft.touch()
    assert on_windows == []
    assert write_once(tmp_path / "key", b"first") == write_once(tmp_path / "key", b"second") == b"first"
    ((program, folder, *rights),) = on_windows
    assert program.endswith("icacls.exe") and Path(folder).parent == tmp_path and "/inheritance:r" in rights


def test_windows_renames_wait_for_a_scanner_and_explain_a_read_only_file(on_windows, tmp_path, monkeypatch):
    replace, refusals = Path.replace, [2]

    def held(path, to):
        refusals[0] -= 1
        return replace(path, to) if refusals[0] < 0 else refuse(errno.EACCES)()

    def write(text):
        with writing(tmp_path / "table.csv", private=False) as draft:
            draft.write_text(text)

    monkeypatch.setattr(Path, "replace", held)
    write("first")
    refusals[0] = 100
    with pytest.raises(InputError, match="marked read-only"):
        write("second")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["first"]


def test_windows_refuses_a_long_path_before_any_work(on_windows, tmp_path):
    with pytest.raises(InputError, match="too long for Windows"), building(tmp_path / ("x" * 200), "1", ""):
        pass
    assert list(tmp_path.iterdir()) == []


def test_windows_has_its_own_words_for_a_full_disk_and_its_own_way_with_ctrl_c(on_windows, monkeypatch):
    full, lost = OSError(errno.EINVAL, ""), OSError(errno.EINVAL, "")
    full.winerror, lost.winerror = 39, 64
    assert is_disk_full(full) and is_transient(lost) and not is_disk_full(lost)
    assert is_disk_full(duckdb.IOException("Could not write file: Es steht nicht genug Speicherplatz bereit"))
    assert _out_of_reach_of_ctrl_c() == {"creationflags": 0x200}
