"""Table digests, the watch on a database, and the kinds of failure."""

import errno
import hashlib
import json
import struct

import duckdb
import pytest

from casemix.common.errors import InputError
from casemix.store import parts
from casemix.store.database import Database
from casemix.store.failures import is_disk_full, is_transient

MIXED = """
SELECT i, i / 7 AS x, CASE WHEN i % 5 > 0 THEN 'é' || i % 1000 END AS "a ""name", i % 3 = 0 AS b,
       DATE '2020-01-01' + (i % 99)::INTEGER AS d, (i % 9)::DECIMAL(9, 2) AS m, [i] AS l
FROM range({rows}) AS r(i)
"""


@pytest.fixture
def database():
    with Database.create(None) as made:
        yield made


def digest(database, query):
    database.connection.execute(f"CREATE OR REPLACE TABLE t AS {query}")
    return parts.whole(database, "t")["sha256"]


def test_a_digest_is_what_the_manual_says(database):
    def sha(content):
        return hashlib.sha256(content).hexdigest()

    columns = [
        ["n", "INTEGER", sha(b"\0\1\0"), sha(struct.pack("<3q", 7, 0, -1))],
        ["x", "DOUBLE", sha(b"\0\0\1"), sha(struct.pack("<3d", 0.5, 0.0, 0.0))],
        ["s", "VARCHAR", sha(struct.pack("<3i", 2, 0, -1)), sha("é".encode())],
    ]
    query = "FROM (VALUES (7, 0.5::DOUBLE, 'é'), (NULL, '-0.0'::DOUBLE, ''), (-1, NULL, NULL)) AS v(n, x, s)"
    assert digest(database, query) == sha(json.dumps(columns, separators=(",", ":")).encode())


def test_tables_that_differ_in_any_way_have_different_digests(database):
    rows = [
        "('ab', 'c', 1.0), ('d', 'e', 2.0)",
        "('a', 'bc', 1.0), ('d', 'e', 2.0)",
        "('a', 'c', 1.0), ('bd', 'e', 2.0)",
        "('d', 'e', 2.0), ('ab', 'c', 1.0)",
        "('ab', 'c', 1.0), ('d', 'e', 2.0000000000000004)",
        "('ab', '', 0.0)",
        "('ab', NULL, 0.0)",
        "('ab', '', NULL)",
        "('ab', '', 'NaN'::DOUBLE)",
        "('ab', '', 0.0), ('ab', '', 0.0)",
    ]
    queries = [
        f"SELECT a, b::VARCHAR AS b, x::DOUBLE AS x FROM (VALUES {each}) AS v(a, b, x)" for each in rows
    ]
    queries += ["SELECT 1 AS a", "SELECT 1 AS b", "SELECT 1::BIGINT AS a", "SELECT 1 AS a LIMIT 0"]
    assert len({digest(database, query) for query in queries}) == len(queries)


def test_threads_and_storage_change_no_digest(tmp_path):
    path = tmp_path / "t.duckdb"
    with Database.create(path, threads=4) as threaded, Database.create(None, threads=1) as single:
        query = MIXED.format(rows=260_000).replace(", [i] AS l", "")
        expected = digest(single, query)
        assert digest(threaded, query) == expected
    with Database.open(path) as stored:
        assert parts.whole(stored, "t")["sha256"] == expected


def test_the_rows_that_a_stage_added_are_found_and_copied_exactly(database):
    watch, execute = parts.TableWatch(database), database.connection.execute
    execute(f"CREATE TABLE t AS {MIXED.format(rows=5)}")
    execute("CREATE TABLE empty (a VARCHAR)")
    first = watch.written()
    assert watch.written() == {}
    execute(f"INSERT INTO t {MIXED.format(rows=3)}")
    second = watch.written()
    assert list(first) == ["empty", "t"]
    assert [(table, part["first"], part["rows"]) for table, part in second.items()] == [("t", 5, 3)]
    with Database.create(None) as other:
        for written in first, second:
            for table, part in written.items():
                parts.copy(database, table, part, other)
        assert all(parts.whole(other, table) == parts.whole(database, table) for table in ("t", "empty"))


def test_a_failed_attempt_is_taken_back_each_time(database):
    execute = database.connection.execute
    execute("CREATE TABLE t AS FROM range(3)")
    watch = parts.TableWatch(database)
    for _ in range(2):
        execute("INSERT INTO t VALUES (9); CREATE TABLE u AS SELECT 1")
        watch.undo()
        assert not database.has("u")
    execute("INSERT INTO t VALUES (7)")
    assert database.read("t")["range"].tolist() == [0, 1, 2, 7]
    assert [(part["first"], part["rows"]) for part in watch.written().values()] == [(3, 1)]


def reworded(error):
    try:
        try:
            raise error
        except Exception:
            raise InputError("Cannot read the file.") from None
    except InputError as outer:
        return outer


@pytest.mark.parametrize(
    ("error", "transient", "full"),
    [
        (reworded(OSError(errno.ESTALE, "")), True, False),
        (duckdb.IOException("Could not read from file: Input/output error"), True, False),
        (ConnectionResetError(), True, False),
        (reworded(duckdb.IOException("Could not write file: No space left on device")), False, True),
        (OSError(errno.ENOSPC, ""), False, True),
        (reworded(FileNotFoundError(errno.ENOENT, "")), False, False),
        (duckdb.ConversionException("Could not convert 'Input/output error'"), False, False),
        (MemoryError(), False, False),
        (ValueError("No space left on device"), False, False),
    ],
)
def test_only_faults_that_can_pass_are_transient(error, transient, full):
    assert (is_transient(error), is_disk_full(error)) == (transient, full)
