"""A whole `casemix run` at 600 providers, 85,000 patients and 2 million claim lines, and ten times that."""

import sys
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.measure import process
from casemix.store.runs import REPORT, list_runs

# With -P, PYTHONPATH can choose another checkout.
PYTHON = [sys.executable, "-P"]
# The demo's study with its three targets, but not its optional analyses, which have their own benchmarks.
# Nor has it groups or periods, so that an earlier release can run the same study.
MAKE = """
import pathlib, re, sys
from casemix.synthetic.demo import write_demo
study = write_demo(pathlib.Path(sys.argv[1]), int(sys.argv[2]))
text = study.read_text(encoding="utf-8").partition("[estimation]")[0]
added = r"^(within|blank_as_level) = .*|^\\[(periods|targets.kinds)\\]\\n(.+\\n)*"
study.write_text(re.sub(added, "", text, flags=re.MULTILINE), encoding="utf-8")
"""


def measured(providers):
    with tempfile.TemporaryDirectory() as folder:
        process([*PYTHON, "-c", MAKE, folder, providers])
        whole = process([*PYTHON, "-m", "casemix", "run", f"{folder}/study.toml", "--out", folder])
        (run,) = list_runs(Path(folder))
        stages = {
            f"{each['name']}, processor s": each["processor_seconds"] for each in run.manifest["stages"]
        }
        return stages | {
            "start-up and sealing, processor s": whole.processor_seconds - sum(stages.values()),
            "whole run, processor s": whole.processor_seconds,
            "whole run, s": whole.seconds,
            "memory, GB": whole.gigabytes,
            "report, MB": (run.folder / REPORT).stat().st_size / 1e6,
        }


def main():
    table = pd.DataFrame({providers: measured(providers) for providers in (600, 6000)})
    print(table.assign(ratio=table[6000] / table[600]).round(2).to_string())


if __name__ == "__main__":
    main()
