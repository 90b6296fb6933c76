"""The package works away from the checkout. Its dependencies are borrowed, so nothing is downloaded."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from tests.support import ROOT

pytestmark = pytest.mark.skipif(os.name == "nt", reason="uses POSIX paths of a virtual environment")


def call(*line, **options):
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    done = subprocess.run(list(map(str, line)), capture_output=True, text=True, env=environment, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def install(requirement, folder):
    """A new environment with only casemix of its own, and where that lies."""
    venv.create(folder)
    packages = Path(sysconfig.get_path("purelib", vars={"base": str(folder)}))
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib") + "\n")
    offline = ["--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed", "--no-compile"]
    call(folder / "bin" / "python", "-m", "pip", "install", *offline, requirement)
    return packages / "casemix"


def contents(package):
    files = [path for path in package.rglob("*") if path.is_file() and "__pycache__" not in path.parts]
    return {path.relative_to(package): path.read_bytes() for path in files}


def test_demo_runs_from_a_wheel_and_a_git_url_installs_the_same_files(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "casemix", source / "casemix", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, source)
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
    for step in (["init"], ["add", "."], [*identity, "commit", "-m", "Copy"]):
        call("git", *step, cwd=source)
    call(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source)

    from_wheel = install(next(tmp_path.glob("*.whl")), tmp_path / "wheel")
    from_git = install(f"git+{source.as_uri()}", tmp_path / "git")
    assert contents(from_wheel) == contents(from_git) == contents(ROOT / "casemix")

    shutil.rmtree(source)
    found = call(tmp_path / "wheel/bin/python", "-c", "import casemix; print(casemix.__file__)", cwd=tmp_path)
    assert Path(found.stdout.strip()).parent == from_wheel
    done = call(tmp_path / "wheel/bin/casemix", "demo", "--providers", "30", "--out", "demo", cwd=tmp_path)
    (report,) = (tmp_path / "demo" / "runs").glob("*/report.html")
    assert report.parent.name in done.stdout and "ynthetic" in report.read_text(encoding="utf-8")
