"""The package works away from the checkout. Its dependencies are borrowed, so nothing is downloaded."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from casemix.store.runs import list_runs
from tests.bystander import never_called
from tests.support import ROOT, SMALL_STUDY, run_study, write_study

pytestmark = pytest.mark.skipif(os.name == "nt", reason="uses POSIX paths of a virtual environment")


def call(*line, settings=(), **options):
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"} | dict(settings)
    done = subprocess.run(list(map(str, line)), capture_output=True, text=True, env=environment, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def install(folder, *requirement):
    """A new environment with only casemix of its own, and where that lies."""
    venv.create(folder)
    packages = Path(sysconfig.get_path("purelib", vars={"base": str(folder)}))
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib") + "\n")
    offline = ["--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed", "--no-compile"]
    call(folder / "bin" / "python", "-m", "pip", "install", *offline, *requirement)
    return packages / "casemix"


def contents(package):
    files = [path for path in package.rglob("*") if path.is_file() and "__pycache__" not in path.parts]
    return {path.relative_to(package): path.read_bytes() for path in files}


@pytest.mark.long
def test_a_folder_of_wheels_gives_an_install_that_runs_on_a_locked_down_machine(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "casemix", source / "casemix", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, source)
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
    for step in (["init"], ["add", "."], [*identity, "commit", "-m", "Copy"]):
        call("git", *step, cwd=source)
    call(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source)

    from_wheel = install(tmp_path / "wheel", "--find-links", tmp_path, "casemix")
    from_git = install(tmp_path / "git", f"git+{source.as_uri()}")
    assert contents(from_wheel) == contents(from_git) == contents(ROOT / "casemix")

    shutil.rmtree(source)
    found = call(tmp_path / "wheel/bin/python", "-c", "import casemix; print(casemix.__file__)", cwd=tmp_path)
    assert Path(found.stdout.strip()).parent == from_wheel

    # Files in the places of the caches and the home make them unwritable even for root.
    for package in {path.parent for path in from_wheel.rglob("*.py")}:
        shutil.rmtree(package / "__pycache__", ignore_errors=True)
        (package / "__pycache__").touch()
    (nowhere := tmp_path / "nowhere").touch()
    (temporary := tmp_path / "temporary").mkdir()
    study = write_study(tmp_path / "work", SMALL_STUDY + "[variation]\npermutations = 99\n")
    study.with_name(".env").write_text("PREFECT_LOGGING_LEVEL=DEBUG", encoding="utf-16")
    with never_called() as proxy:
        settings = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(nowhere / "absent"))
        settings |= {"ALL_PROXY": f"socks5://{proxy}", "HTTP_PROXY": f"http://{proxy}", "NO_PROXY": "[::1]"}
        settings |= {"TMPDIR": str(temporary), "SSL_CERT_FILE": str(nowhere / "absent")}
        line = [tmp_path / "wheel/bin/casemix", "run", "study.toml", "--out", "locked"]
        done = call(*line, cwd=study.parent, settings=settings)
    (cold,) = list_runs(study.parent / "locked")
    assert f"Report: locked/runs/{cold.id}/report.html" in done.stdout
    assert [line for line in done.stderr.splitlines() if not line.startswith(("✓", "+"))] == []
    assert list(temporary.iterdir()) == []
    assert {path.name for path in study.parent.iterdir()} == {".env", "locked", "patients.csv", "study.toml"}
    # Code that was compiled just now gives the same bits as code from the cache.
    assert cold.manifest["tables"] == run_study(study).manifest["tables"]
