"""20 million claim lines to each patient's provider, against a bare DuckDB read and group-by."""

import re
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
    began = time.perf_counter()
    duckdb.connect().execute("SET enable_progress_bar = false").execute(
        BARE, [f"{folder}/synthetic_claims.csv"]
    )
    print(time.perf_counter() - began)


def ours(folder):
    """Both files read and stored, validated, and linked. Imports are left out on both sides."""
    library()
    with tempfile.TemporaryDirectory() as scratch, Database.create(Path(scratch, "run.duckdb")) as database:
        context = Context(load_study(Path(folder, "study.toml")), Path(folder), database)
        for stage in intake.STAGES[:3]:
            began = time.perf_counter()
            stage.run(context)
            print(time.perf_counter() - began)


def main():
    with tempfile.TemporaryDirectory() as folder:
        alone(make, folder)
        peer = min(float(alone(bare, folder).output) for _ in range(2))
        found = alone(ours, folder)
    read, validate, link = map(float, found.output.split())
    print(f"Bare DuckDB: {peer:.1f} s")
    print(f"Read {read:.1f} s, validate {validate:.1f} s, link {link:.1f} s; {found.gigabytes:.1f} GB")
    print(f"{(read + validate + link) / peer:.1f} times the peer")


if __name__ == "__main__":
    main()
