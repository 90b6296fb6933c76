"""A whole run on synthetic patients with 20% of every covariate blank, against the same run with none.

python -m benchmarks.imputation [PROVIDERS]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measure import best_of
from casemix.synthetic.providers import population
from casemix.tasks.execution import execute

STUDY = """
[patients]
path = "patients.csv"
provider = "provider"
[covariates]
numeric = {numeric}
categorical = {categorical}
[outcomes.death]
column = "y"
better = "lower"
[validation]
max_missing = 0.5
"""


def seconds(providers, blank):
    rng = np.random.default_rng(0)
    made = population(rng, providers=providers)
    covariates = [*made.numeric, *made.categorical]
    data = made.data.copy()
    data[covariates] = data[covariates].mask(rng.random((len(data), len(covariates))) < blank)
    with tempfile.TemporaryDirectory() as name:
        study = Path(name) / "study.toml"
        data.to_csv(study.with_name("patients.csv"), index=False)
        study.write_text(
            STUDY.format(numeric=list(made.numeric), categorical=list(made.categorical)), "utf-8"
        )
        return best_of(lambda: execute(study, study.with_name("out")), repeats=1)[0]


def main(providers="600"):
    # The first, small, run loads the modules.
    seconds(20, 0.2)
    complete, blank = (seconds(int(providers), share) for share in (0.0, 0.2))
    print(f"With 20% blank: {blank:.1f} s, {blank / complete:.2f} times the complete {complete:.1f} s")


if __name__ == "__main__":
    main(*sys.argv[1:])
