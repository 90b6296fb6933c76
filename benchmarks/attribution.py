"""20 million claim lines to each patient's provider, against a bare DuckDB read and group-by.

Give a folder to keep the synthetic files for next time.
"""

import re
import sys
import tempfile
import time
from pathlib import Path

import duckdb

from benchmarks.measure import alone
from casemix.store.database import Database
from casemix.study import load_study
from casemix.synthetic.demo import write_demo
from casemix.tasks import intake
from casemix.tasks.context import Context
from casemix.tasks.intake.expectations import library

# Each patient's visits and payments at each provider, with no conditions, window, checks or storage.
BARE = """
CREATE TEMP TABLE seen AS
SELECT BENE_ID, TAX_NUM, count(DISTINCT CLM_FROM_DT), sum(LINE_NCH_PMT_AMT) FROM read_csv(?) GROUP BY ALL
"""


def make(folder):
    """The demo's claims and its 850,000 patients, without their covariates, enrolment and practices."""
    study = write_demo(Path(folder), 6000, lines=20_000_000)
    tables = study.read_text(encoding="utf-8").split("\n\n")
    kept = [table for table in tables if re.search(r"^\[(patients|claims|attribution|outcomes)", table, re.M)]
    study.write_text("\n\n".join(kept), encoding="utf-8")


def bare(folder):
    began = time.process_time()
    duckdb.connect().execute("SET enable_progress_bar = false").execute(
        BARE, [f"{folder}/synthetic_claims.csv"]
    )
    print(time.process_time() - began)


def ours(folder):
    """Both files read and stored, validated, and linked. Imports are left out on both sides."""
    library()
    with tempfile.TemporaryDirectory() as scratch, Database.create(Path(scratch, "run.duckdb")) as database:
        context = Context(load_study(Path(folder, "study.toml")), Path(folder), database)
        for stage in intake.STAGES[:3]:
            began = time.process_time()
            stage.run(context)
            print(time.process_time() - began)


def main(folder):
    if not Path(folder, "study.toml").exists():
        alone(make, folder)
    peer, found = float(alone(bare, folder).output), alone(ours, folder)
    read, validate, link = map(float, found.output.split())
    print(f"Processor seconds. Bare DuckDB {peer:.1f}")
    print(f"Read {read:.1f}, validate {validate:.1f}, link {link:.1f}; {found.gigabytes:.1f} GB")
    print(f"{(read + validate + link) / peer:.2f} times the peer")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(sys.argv[1] if sys.argv[1:] else temporary)
