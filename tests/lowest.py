"""Use the commands of another environment as an analyst would: `python -m tests.lowest ENVIRONMENT/bin`.

`make lowest` gives it one with the oldest permitted dependencies. Its results must agree with this
environment's, and each must be able to verify the other's run.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

from casemix.store.runs import list_runs
from casemix.store.sealing import verify
from tests.support import run_study, small_data, small_demo

OTHER_FORMATS = """
import pandas as pd, pyreadstat
from pathlib import Path
from casemix.tasks.intake.drafting import draft_study
data = pd.read_csv("small.csv")
data.to_excel("small.xlsx", index=False), data.to_parquet("small.parquet")
pyreadstat.write_dta(data, "small.dta"), pyreadstat.write_xport(data, "small.xpt")
for ending in ("xlsx", "parquet", "dta", "xpt"):
    assert '"x1"' in draft_study(Path(f"small.{ending}"), "provider", "y", {})
"""


def main(programs, folder):
    # Each module is compiled as it is first used, which is far less work than compiling every one.
    unwanted = ("PYTHONPATH", "PYTHONDONTWRITEBYTECODE")
    environment = {name: value for name, value in os.environ.items() if name not in unwanted}

    def call(program, *arguments):
        print(program, *[str(each).strip().splitlines()[0] for each in arguments], flush=True)
        line = [programs / program, *arguments]
        done = subprocess.run(line, cwd=folder, env=environment, capture_output=True, encoding="utf-8")
        if done.returncode or "Warning: " in done.stderr.replace("\nWarning: ", ""):
            sys.exit(f"Status {done.returncode}\n{done.stdout}\n{done.stderr}")
        return done.stdout

    print(call("casemix", "doctor"))
    study = small_demo(folder)
    call("casemix", "run", study, "--out", "lowest", "--dask", "1")
    call("casemix", "report", "--out", "lowest", "--public")
    call("casemix", "export", "estimates", "--out", "lowest", "--to", "estimates.xlsx")
    small_data().to_csv(folder / "small.csv", index=False)
    call("python", "-c", OTHER_FORMATS)

    (theirs,), ours = list_runs(folder / "lowest"), run_study(study)
    assert verify(theirs) == []
    call("casemix", "verify", "--out", "out", "--expect", ours.manifest["digest"])
    with theirs.open() as oldest, ours.open() as newest:
        assert oldest.tables() == newest.tables()
        for table in ("cohort", "estimates"):
            pd.testing.assert_frame_equal(oldest.read(table), newest.read(table), atol=1e-5)
    print("The lowest versions give the same cohort and estimates, and each verifies the other's run.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as place:
        main(Path(sys.argv[1]).absolute(), Path(place))
