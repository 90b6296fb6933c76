"""20 million synthetic claim lines from PostgreSQL, against a bare copy to Parquet and a read of that file.

It starts a server of its own. Give a number of lines to try another size.
"""

import os
import sys
import tempfile
import time
from pathlib import Path

import pyarrow.parquet as pq

from benchmarks.measure import alone

LINES = """
CREATE UNLOGGED TABLE claims AS
SELECT lpad((hashint4(k) & 1048575)::text, 10, '0') AS patient, 'P' || (hashint4(k + 1) & 4095) AS provider,
    DATE '2020-01-01' + (hashint4(k + 2) & 1023) AS day,
    ((hashint4(k + 3) & 65535) / 100.0)::numeric(9, 2) AS paid,
    (99200 + (hashint4(k + 4) & 31))::text AS service
FROM generate_series(1, {size}) k
"""
PLACES = {"file": 'path = "claims.parquet"', "server": 'database_env = "CLAIMS"\ntable = "claims"'}
STUDY = """
[patients]
path = "patients.csv"
id = "id"
index_date = "day"

[claims]
{place}
patient = "patient"
provider = "provider"
date = "day"
cost = "paid"
where = {{ service = ["99213", "99214"] }}

[outcomes.death]
column = "died"
"""


def copy(folder):
    from adbc_driver_postgresql import dbapi

    began = time.perf_counter()
    with dbapi.connect(os.environ["CLAIMS"]) as connection, connection.cursor() as cursor:
        cursor.execute("SELECT * FROM claims")
        batches = cursor.fetch_record_batch()
        with pq.ParquetWriter(Path(folder, "claims.parquet"), batches.schema) as writer:
            for batch in batches:
                writer.write_batch(batch)
    print(time.perf_counter() - began)


def read(folder, place):
    """The stage that reads, stores and digests the inputs. Imports are left out."""
    from casemix.store.database import Database
    from casemix.study import load_study
    from casemix.tasks.context import Context
    from casemix.tasks.intake.read import STAGE

    Path(folder, "study.toml").write_text(STUDY.format(place=PLACES[place]), encoding="utf-8")
    with tempfile.TemporaryDirectory() as scratch, Database.create(Path(scratch, "run.duckdb")) as database:
        began = time.perf_counter()
        STAGE.run(Context(load_study(Path(folder, "study.toml")), Path(folder), database))
        print(time.perf_counter() - began)


def main(size=20_000_000):
    from tests.servers import postgres

    with postgres() as server, tempfile.TemporaryDirectory() as folder:
        server.sql(LINES.format(size=size))
        server.sql("VACUUM claims")
        os.environ["CLAIMS"] = server.address()
        Path(folder, "patients.csv").write_text("id,day,died\n0000000001,2020-01-01,0\n", encoding="utf-8")
        # By the clock, since the server's own work counts too.
        runs = [alone(copy, folder), alone(read, folder, "file"), alone(read, folder, "server")]
    bare, file, direct = (float(each.output) for each in runs)
    _, from_file, from_server = (each.gigabytes for each in runs)
    print(f"{size:,} lines: bare copy {bare:.1f} s; from the file {file:.1f} s and {from_file:.2f} GB")
    print(f"From PostgreSQL {direct:.1f} s and {from_server:.2f} GB")
    print(
        f"{direct / (bare + file):.2f} times the time of both, {from_server / from_file:.2f} times the memory"
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
