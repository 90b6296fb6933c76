"""The demo's synthetic data and study file."""

from pathlib import Path

import numpy as np

from casemix.errors import InputError
from casemix.synthetic.providers import population

MARK = "# Written by `casemix demo`. All data are synthetic.\n"
STUDY = """title = "Synthetic demo"
seed = 1

[patients]
path = "synthetic_patients.csv"
provider = "provider"

[covariates]
numeric = ["x1", "x2", "x3", "x4", "x5", "x6"]
categorical = ["c1", "c2", "c3", "c4"]

[outcomes.death]
column = "y"
better = "lower"

[targets.high_x1]
where = { x1 = { min = 0.5 } }
"""


def write_demo(folder: Path) -> Path:
    study = folder / "study.toml"
    if study.exists() and not study.read_bytes().startswith(MARK.encode()):
        raise InputError(f"{study} is not the demo's, and would be overwritten. Choose another --out.")
    folder.mkdir(parents=True, exist_ok=True)
    population(np.random.default_rng(1)).data.to_csv(folder / "synthetic_patients.csv", index=False)
    study.write_text(MARK + STUDY, encoding="utf-8")
    return study
