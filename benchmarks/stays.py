"""5 million stays with 10 diagnoses each to episodes and comorbidities, against a bare DuckDB read and sort.

Give a folder to keep the synthetic files for next time.
"""

import sys
import tempfile
import time
from pathlib import Path

import duckdb

from benchmarks.measure import alone
from casemix.store.database import Database
from casemix.study import load_study
from casemix.tasks import intake
from casemix.tasks.context import Context
from casemix.tasks.intake.comorbidity import code_lists
from casemix.tasks.intake.expectations import library

SIZES = (1_250_000, 5_000_000)
STAYS_A_PATIENT = 4
STUDY = """
[patients]
path = "patients.csv"
id = "id"
birth_date = "born"
death_date = "died"
follow_up_end = 2010-12-31

[stays]
path = "stays.csv"
patient = "id"
provider = "hospital"
admitted = "admitted"
discharged = "discharged"
diagnoses = "dx*"
planned = { principal = { prefix = "57" } }

[comorbidity]
codes = "icd9"

[covariates]
numeric = ["age", "charlson"]

[outcomes.readmission]
readmitted_days = 30
"""
# About 9,000 codes, a few of them common, as in real claims.
DIAGNOSIS = (
    "lpad((hash(floor(9000 * pow(hash(k, {n}) % 100000 / 1e5, 3))) % 100000)::VARCHAR, 5, '0') AS dx{n}"
)
PATIENTS = """
SELECT printf('%016X', hash(k)) AS id, DATE '1920-01-01' + (hash(k, 'b') % 9000)::INTEGER AS born,
    if(k % 10 = 0, DATE '2010-06-01' + (hash(k, 'd') % 200)::INTEGER, NULL) AS died
FROM range($size) AS t(k)
"""
STAYS = """
SELECT printf('%016X', hash((hash(k, 'p') % $patients)::BIGINT)) AS id,
    'H' || hash(k, 'h') % 3000 AS hospital,
    DATE '2008-01-01' + (hash(k, 'a') % 1090)::INTEGER AS admitted,
    admitted + (hash(k, 'l') % 11)::INTEGER AS discharged, {diagnoses}
FROM range($size) AS t(k)
"""
BARE = "CREATE TEMP TABLE sorted AS FROM read_csv(?) ORDER BY id, admitted, discharged"


def make(folder, size):
    connection, size = duckdb.connect().execute("SET enable_progress_bar = false"), int(size)
    diagnoses = ", ".join(DIAGNOSIS.format(n=n) for n in range(1, 11))
    sizes = {"size": size, "patients": size // STAYS_A_PATIENT}
    connection.sql(PATIENTS, params={"size": sizes["patients"]}).write_csv(f"{folder}/patients.csv")
    connection.sql(STAYS.format(diagnoses=diagnoses), params=sizes).write_csv(f"{folder}/stays.csv")
    Path(folder, "study.toml").write_text(STUDY, encoding="utf-8")


def bare(folder):
    began = time.process_time()
    duckdb.connect().execute("SET enable_progress_bar = false").execute(BARE, [f"{folder}/stays.csv"])
    print(time.process_time() - began)


def ours(folder):
    """Both files read and stored, validated, and made into stored episodes. Imports are left out."""
    library(), code_lists(("charlson",))
    with tempfile.TemporaryDirectory() as scratch, Database.create(Path(scratch, "run.duckdb")) as database:
        context = Context(load_study(Path(folder, "study.toml")), Path(folder), database)
        for stage in intake.STAGES[:3]:
            began = time.process_time()
            stage.run(context)
            print(time.process_time() - began)


def main(base):
    print("Processor seconds")
    for size in SIZES:
        if not (folder := Path(base, str(size))).exists():
            folder.mkdir(parents=True)
            alone(make, folder, size)
        peer, found = float(alone(bare, folder).output), alone(ours, folder)
        read, validate, link = map(float, found.output.split())
        total = read + validate + link
        print(
            f"{size:,} stays: bare DuckDB {peer:.1f}; read {read:.1f}, "
            f"validate {validate:.1f}, link {link:.1f}; "
            f"{total / peer:.1f} times the peer, {total / size * 1e6:.1f} a million, {found.gigabytes:.1f} GB"
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(sys.argv[1] if sys.argv[1:] else temporary)
