"""Clustering 10,000 providers, against the rest of their run."""

import tempfile
from pathlib import Path

from benchmarks.measure import alone
from casemix.synthetic.demo import write_demo
from casemix.tasks.execution import execute


def make(folder):
    """About 25 patients each, and all providers in the tree, which is the slower choice."""
    study = write_demo(Path(folder), 10_000, patients=250_000, lines=1_000_000)
    text = study.read_text(encoding="utf-8").partition("[targets")[0]
    study.write_text(
        text.replace('action = "cluster"', 'action = "cluster"\nscope = "all"'), encoding="utf-8"
    )


def run(folder):
    stages = execute(Path(folder, "study.toml"), Path(folder)).manifest["stages"]
    seconds = {stage["name"]: stage["seconds"] for stage in stages}
    print(seconds.pop("cohort"), sum(seconds.values()))


def main():
    with tempfile.TemporaryDirectory() as folder:
        alone(make, folder)
        found = alone(run, folder)
    cohort, rest = map(float, found.output.split())
    print(f"The stage that clusters: {cohort:.1f} s, {cohort / rest:.2f} of the other stages' {rest:.1f} s")
    print(f"The whole run: {found.gigabytes:.1f} GB")


if __name__ == "__main__":
    main()
