"""A whole `casemix run` of twenty outcomes and their composite on 600 providers, against one outcome."""

import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measure import process
from casemix.synthetic.providers import population

OUTCOMES = 20


def write_study(folder, outcomes):
    rng = np.random.default_rng(0)
    made = population(rng, providers=600, median_size=117)
    # Each outcome repeats the first for half of the patients, so that they are related.
    y = made.data["y"].to_numpy()
    more = {f"y{k}": np.where(rng.random(len(y)) < 0.5, y, rng.permutation(y)) for k in range(outcomes)}
    made.data.assign(**more).to_csv(folder / "patients.csv", index=False)
    text = '[patients]\npath = "patients.csv"\nprovider = "provider"\n'
    text += f"[covariates]\nnumeric = {list(made.numeric)}\ncategorical = {list(made.categorical)}\n"
    text += "".join(f'[outcomes.{name}]\ncolumn = "{name}"\nbetter = "lower"\n' for name in more)
    (folder / "study.toml").write_text(text + ("[composite]\n" if outcomes > 1 else ""), encoding="utf-8")
    return folder / "study.toml"


def main():
    found = []
    for outcomes in (1, OUTCOMES):
        with tempfile.TemporaryDirectory() as folder:
            study = write_study(Path(folder), outcomes)
            found.append(process([sys.executable, "-m", "casemix", "run", study, "--out", folder]))
    for name in ("seconds", "processor_seconds", "gigabytes"):
        one, many = (getattr(each, name) for each in found)
        print(f"{name}: {one:.1f} for one outcome, {many:.1f} for {OUTCOMES}, or {many / one:.1f} times")


if __name__ == "__main__":
    main()
