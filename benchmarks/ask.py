"""`casemix ask` on a stored run of 600 providers, from the start of its process to the last line."""

import os
import sys
import tempfile
from pathlib import Path

from benchmarks.measure import process
from tests.support import SMALL_STUDY, run_study, small_data, write_study

STUDY = SMALL_STUDY + "[bootstrap]\nreplicates = 0\n"
PATIENTS = {"in whole": ["x1=0.5", "x2=0", "c1=a"], "in part": ["x1=0.5"]}


def main():
    with tempfile.TemporaryDirectory() as folder:
        data = small_data(providers=600, median_size=110)
        run_study(write_study(Path(folder), STUDY, data))
        print(f"600 providers, {len(data):,} synthetic patients")
        # An installed package has its bytecode, which a checkout may not. The first process writes it.
        os.environ |= {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(Path(folder, "bytecode"))}
        for name, values in PATIENTS.items():
            line = ["-m", "casemix", "ask", *values, "--out", Path(folder, "out")]
            runs = [process([sys.executable, *line]) for _ in range(3)]
            waited, worked = min(each.seconds for each in runs), min(each.processor_seconds for each in runs)
            print(f"  a patient described {name}: {waited:.2f} s, with {worked:.2f} s of processor time")
        imports = process([sys.executable, "-X", "importtime", *line]).output
        print(f"  Prefect is {'' if ' prefect' in imports else 'not '}imported")


if __name__ == "__main__":
    main()
