"""What tests share."""

import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from casemix.synthetic.demo import write_demo
from casemix.synthetic.providers import population

ROOT = Path(__file__).parent.parent
DATA = ROOT.parent / "shared" / "data"
REFERENCE = ROOT / "tests" / "reference"

needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the public data sets are not in ../shared/data")

IST = {
    "provider": "HOSPNUM",
    "outcome": "DIED",
    "numeric": ["AGE", "RSBP", "RDELAY"],
    "categorical": ["SEX", "RCONSC", "STYPE", "RSLEEP", "RVISINF"],
}

SMALL = {"provider": "provider", "outcome": "y", "numeric": ["x1", "x2"], "categorical": ["c1"]}
SMALL_STUDY = """
[patients]
path = "patients.csv"
provider = "provider"

[covariates]
numeric = ["x1", "x2"]
categorical = ["c1"]

[outcomes.death]
column = "y"
better = "lower"
"""


def small_data(seed=1, **design):
    design = {"providers": 12, "median_size": 60, "numeric": 2, "levels": (3,), **design}
    return population(np.random.default_rng(seed), **design).data


def write_study(folder, text=SMALL_STUDY, data=None):
    folder.mkdir(parents=True, exist_ok=True)
    (small_data() if data is None else data).to_csv(folder / "patients.csv", index=False)
    (folder / "study.toml").write_text(text, encoding="utf-8")
    return folder / "study.toml"


def small_demo(folder):
    study = write_demo(folder, providers=24)
    text = study.read_text("utf-8").replace("permutations = 199", "permutations = 99")
    study.write_text(text.replace('each = ["cancer", "stage"]', 'each = ["sex"]'), "utf-8")
    return study


def ist_study(folder, more=""):
    """The example's study file, pointed at the public data, with `more` added at its end."""
    text = (ROOT / "examples" / "ist" / "study.toml").read_text(encoding="utf-8")
    path = folder / "study.toml"
    path.write_text(text.replace('"ist.csv"', repr(str(DATA / "ist.csv"))) + more, encoding="utf-8")
    return path


def without_the_report():
    """Drawing it is nearly half of a small run's time."""
    return mock.patch("casemix.tasks.finishing.render_report", return_value="")


def run_study(study, report=False, **options):
    """Every stage, without Prefect, which takes seconds to start. The report is empty unless asked for."""
    from casemix.tasks.execution import execute

    with nullcontext() if report else without_the_report():
        return execute(study, study.parent / "out", **options)


def command(*arguments, **options):
    """The real command, in a process of its own."""
    line = [sys.executable, "-m", "casemix", *map(str, arguments)]
    return subprocess.run(line, capture_output=True, encoding="utf-8", **{"cwd": ROOT, **options})


def checked(folder, text, period=None, **files):
    """Write a study and its frames as CSV, run the stages up to the cohort, and give the tables' reader."""
    from casemix.tasks.execution import check

    for name, frame in files.items():
        frame.to_csv(folder / f"{name}.csv", index=False)
    (folder / "study.toml").write_text(text, encoding="utf-8")
    return check(folder / "study.toml", period).database.read
