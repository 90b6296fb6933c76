"""Folders, queries over files, and databases: the same patients from each, and what can go wrong."""

import importlib.util
import json
import os
import shutil
import sqlite3
import subprocess
import sys
import tomllib
from contextlib import closing
from datetime import UTC, datetime
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from casemix.cli.doctor import inputs
from casemix.readers import typed
from casemix.store.database import Database
from casemix.store.failures import is_transient
from casemix.store.runs import list_runs
from casemix.study import Study
from casemix.tasks.context import Context
from casemix.tasks.execution import execute, repeat
from casemix.tasks.intake import read
from casemix.tasks.intake.drafting import draft_study
from tests import servers
from tests.extracts import notes, refusal, warnings
from tests.support import checked, run_study

STUDY = """
[patients]
{source}
id = "id"
provider = "site"
index_date = "seen"
{zone}
[covariates]
numeric = ["dose"]
categorical = ["town"]
[outcomes.death]
column = "died"
[small_providers]
action = "keep"
[validation]
max_missing = 0.5
[estimation]
method = "indirect"
[bootstrap]
replicates = 0
{more}
"""
SIZE = 60
ROWS = np.arange(SIZE)
DAYS = pd.Timestamp("2022-12-01") + pd.to_timedelta(ROWS * 9, "D")
PATIENTS = pd.DataFrame(
    {
        "id": [f"{k:05}" for k in ROWS],
        "site": np.array(["007", "07", "7"])[ROWS % 3],
        # Half past midnight, which in UTC is the day before.
        "seen": (DAYS + pd.Timedelta(minutes=30)).tz_localize("Europe/Amsterdam"),
        "dose": [None if k % 11 == 5 else Decimal(123456789 + 25 * int(k)).scaleb(-2) for k in ROWS],
        "town": [None if k % 13 == 4 else ("Zoë's", 'a "b"')[k % 2] for k in ROWS],
        "died": (ROWS % 5 < 2).astype(int),
        "year": DAYS.year,
    }
)
TABLE = 'database_env = "REGISTRY"\ntable = "patients"'
KINDS = ["folder", "query", "sqlite", "postgresql", "odbc"]
SERVERS = KINDS[3:]


def study(source, more="", zone='timezone = "Europe/Amsterdam"'):
    return STUDY.format(source=source, more=more, zone=zone)


def query(text, place='database_env = "REGISTRY"'):
    return f"{place}\nquery = {json.dumps(text)}"


def needs(present, what):
    if not present:
        stop = pytest.fail if os.environ.get("CASEMIX_REQUIRE_DATABASES") else pytest.skip
        stop(f"{what} is not installed")


@pytest.fixture(scope="module")
def server():
    needs(servers.programs(), "PostgreSQL's server (Debian's postgresql)")
    needs(importlib.util.find_spec("adbc_driver_postgresql"), "the extra 'database'")
    with servers.postgres() as started:
        columns = (
            "id text, site varchar(3), seen timestamptz, dose numeric(12, 2), town text, died int, year int"
        )
        started.sql(f"CREATE TABLE patients ({columns}); CREATE SEQUENCE tickets")
        started.sql("COPY patients FROM STDIN (FORMAT csv)", PATIENTS.to_csv(index=False, header=False))
        yield started


def to_sqlite(path, **frames):
    with closing(sqlite3.connect(path)) as connection:
        for name, frame in frames.items():
            frame.to_sql(name, connection, index=False)


@pytest.fixture
def place(request, tmp_path, monkeypatch):
    """Put the patients in a kind of source, and give the key that says where they are."""

    def put(kind, **login):
        if kind == "folder":
            PATIENTS.to_parquet(tmp_path / "lake", partition_cols=["year", "site"])
            (tmp_path / "lake" / "_SUCCESS").touch()
            return 'path = "lake"'
        if kind == "query":
            PATIENTS.drop(columns="site").to_parquet(tmp_path / "people.parquet")
            PATIENTS[["id", "site"]].to_csv(tmp_path / "sites.csv", index=False, sep=";")
            return 'files = { people = "people.parquet", notes = "sites.csv" }'
        if kind == "sqlite":
            in_utc = PATIENTS["seen"].dt.tz_convert("UTC").astype(str)
            to_sqlite(tmp_path / "r.db", patients=PATIENTS.astype({"dose": float}).assign(seen=in_utc))
            return 'database = "r.db"'
        server = request.getfixturevalue("server")
        if kind == "odbc":
            listed = shutil.which("odbcinst") and subprocess.run(
                ["odbcinst", "-q", "-d"], capture_output=True
            )
            needs(
                listed and b"PostgreSQL Unicode" in listed.stdout, "an ODBC driver (Debian's odbc-postgresql)"
            )
        monkeypatch.setenv("REGISTRY", (server.odbc if kind == "odbc" else server.address)(**login))
        return 'database_env = "REGISTRY"'

    return put


def everyone(kind):
    return "people JOIN notes USING (id)" if kind == "query" else "patients"


def whole(kind, place):
    if kind == "query":
        return query(f"SELECT * FROM {everyone(kind)}", place(kind))
    return place(kind) + ("" if kind == "folder" else '\ntable = "Patients"')


def by_id(tables):
    return tables("patients").drop(columns="row").sort_values("patient", ignore_index=True)


def stored(folder, text, period=None):
    """The tables' reader after the first stage alone, which is much quicker than a check."""
    context = Context(Study.checked(tomllib.loads(text)), folder, Database.create(None, 1), period=period)
    read.STAGE.run(context)
    return context.database.read


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    return by_id(checked(tmp_path_factory.mktemp("csv"), study('path = "p.csv"'), p=PATIENTS))


@pytest.mark.parametrize("kind", KINDS)
def test_every_source_gives_the_patients_of_the_csv_file(kind, place, expected, tmp_path):
    assert list(expected["patient"]) == list(PATIENTS["id"])
    assert list(expected["provider"]) == list(PATIENTS["site"])
    assert list(expected["value.seen"]) == list(DAYS)
    np.testing.assert_array_equal(expected["value.dose"], PATIENTS["dose"].astype(float))
    found = by_id(checked(tmp_path, study(whole(kind, place))))
    pd.testing.assert_frame_equal(found, expected, check_exact=True)


@pytest.mark.parametrize("kind", KINDS[1:])
def test_the_period_is_a_parameter_and_each_period_is_read(kind, place, tmp_path):
    text = f"""SELECT * FROM {everyone(kind)} -- it's {{period}}; not a DELETE
        WHERE year = {{period}} AND CAST(year AS varchar) = '{{period}}' AND id <> 'a; drop ?';"""
    written = study(query(text, place(kind)), "[periods]\nwindow = 2")
    files = stored(tmp_path, written, "2024")("input_files")
    assert list(files["path"]) == ["patients.query for 2023", "patients.query for 2024"]
    assert list(files["rows"]) == [(DAYS.year == 2023).sum(), (DAYS.year == 2024).sum()]
    assert "patients.query holds {period}" in refusal(checked, tmp_path, written)
    assert Study.checked(tomllib.loads(written)).period_due(datetime(2025, 7, 1, tzinfo=UTC)) == "2024"


@pytest.mark.parametrize("kind", KINDS[1:])
def test_a_query_with_steps_and_an_order(kind, place, tmp_path):
    text = f"WITH a AS (SELECT * FROM {everyone(kind)}) SELECT 1 AS unused, a.* FROM a ORDER BY id DESC"
    found = stored(tmp_path, study(query(text, place(kind))))("input_patients")
    assert list(found["value.id"]) == list(PATIENTS["id"][::-1])


@pytest.mark.parametrize("kind", KINDS[1:])
def test_faulty_queries_are_named_and_nothing_is_sealed(kind, place, tmp_path):
    where, rows = place(kind), everyone(kind)
    for text, words in {
        f"SELECT * FROM {rows} WHERE died = 7": "patients.query is empty",
        f"SELECT *, died AS site FROM {rows}": "are all named 'site'",
        "SELECT * FROM nowhere": "nowhere",
    }.items():
        assert words in refusal(stored, tmp_path, study(query(text, where)))
    (tmp_path / "study.toml").write_text(study(query(text, where)), encoding="utf-8")
    assert words in refusal(run_study, tmp_path / "study.toml")
    assert list_runs(tmp_path / "out") == []


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (query("DELETE FROM patients"), "only read, and this has DELETE"),
        (query("WITH d AS (UPDATE p SET a = 1 RETURNING *) SELECT * FROM d"), "this has UPDATE"),
        (query("SELECT * INTO kept FROM p"), "this has INTO"),
        (query("SELECT 1; SELECT 2"), "several statements"),
        (query("COPY p TO 'out.csv'", 'files = { p = "p.csv" }'), "must begin with SELECT"),
        (query("SELECT * FROM p WHERE day > '{period}-01-01'"), "cannot be inside quotes"),
        ('database = "postgresql://me:hunter2@h/d"\ntable = "t"', "holds a password"),
        ('database = "postgresql://h/d?password=hunter2"\ntable = "t"', "holds a password"),
        ('database = "DSN=x;PWD={hunter2}"\ntable = "t"', "holds a password"),
        ('database_env = "postgresql://me:hunter2@h/d"\ntable = "t"', "the name of the variable"),
        ('database = "mssql://me@h/d"\ntable = "t"', "an ODBC string"),
        ('database = "r.db"', "needs a table or a query"),
        ('database = "r.db"\npath = "p.csv"', "Keep one"),
        ('files = { p = "p.csv" }', "files needs a query"),
        (TABLE + '\nsheet = "a"', "sheet does not apply"),
        (TABLE.replace("REGISTRY", "NOT_SET"), "NOT_SET, which is not set"),
        ('database = "absent.db"\ntable = "t"', "no such SQLite file"),
        ("", "path is required"),
    ],
)
def test_mistakes_in_a_source(source, words, tmp_path):
    message = refusal(checked, tmp_path, study(source))
    assert words in message and "hunter2" not in message
    assert [each.name for each in tmp_path.iterdir()] == ["study.toml"]


@pytest.mark.parametrize("kind", SERVERS)
def test_the_transaction_stops_a_function_that_writes(kind, place, server, tmp_path):
    source = query("SELECT *, nextval('tickets') AS n FROM patients", place(kind))
    assert "A query may only read" in refusal(checked, tmp_path, study(source))
    assert server.sql("SELECT is_called FROM tickets") == "f\n"


@pytest.mark.parametrize("kind", SERVERS)
def test_a_wrong_password_is_neither_shown_nor_tried_again(kind, place, tmp_path):
    place(kind, password="hunter2")
    with pytest.raises(ValueError, match="password authentication failed") as stop:
        checked(tmp_path, study(TABLE))
    chain = [stop.value, stop.value.__cause__, stop.value.__cause__.__context__]
    assert "hunter2" not in repr(chain) and not is_transient(stop.value)


def test_a_password_that_breaks_the_address_is_not_shown(server, tmp_path, monkeypatch):
    monkeypatch.setenv("REGISTRY", server.address("x").replace(":x@", ":hunter%zz@"))
    message = refusal(checked, tmp_path, study(TABLE))
    assert "percent-encoded" in message and "hunter" not in message


@pytest.mark.parametrize("kind", SERVERS)
def test_only_the_used_columns_are_fetched(kind, place, server, tmp_path):
    server.sql("CREATE OR REPLACE VIEW wide AS SELECT *, 1 / (died - died) AS fails FROM patients")
    assert len(stored(tmp_path, study(place(kind) + '\ntable = "public.wide"'))("input_patients")) == SIZE


def test_postgresql_types_that_a_driver_would_misread(place, tmp_path):
    text = """SELECT (id::int * 1.00)::numeric(9, 2) AS id, md5(site)::uuid AS site, 12.5::money AS dose,
        CASE WHEN id = '00000' THEN 'infinity' ELSE seen END AS seen, town, died = 1 AS died FROM patients"""
    tables = checked(tmp_path, study(query(text, place("postgresql")), zone=""))
    first, second = tables("input_patients").iloc[:2].to_dict("records")
    assert (second["value.id"], second["value.dose"], len(second["value.site"])) == ("1", "12.5", 36)
    assert first["value.seen"] == "infinity" and tables("patients")["value.seen"].isna().sum() == 1
    assert "the server's time zone, UTC" in notes(tables) and "local midnights" in warnings(tables)


@pytest.mark.parametrize("kind", SERVERS)
def test_a_server_killed_mid_read_leaves_no_rows(kind, place, server, tmp_path, monkeypatch):
    source = query("SELECT p.* FROM generate_series(1, 200000), patients p", place(kind))
    (tmp_path / "study.toml").write_text(study(source), encoding="utf-8")
    insert, left = typed.insert_arrow, []

    def kill_after_a_chunk(*arguments):
        monkeypatch.setattr(typed, "insert_arrow", insert)
        server.kill()
        return insert(*arguments)

    def look_for_table(stage, context):
        try:
            stage.run(context)
        finally:
            left.append(context.database.has("input_patients"))

    monkeypatch.setattr(typed, "CHUNK", 20_000)
    monkeypatch.setattr(typed, "insert_arrow", kill_after_a_chunk)
    try:
        with pytest.raises(ValueError, match="out of reach") as stop:
            execute(tmp_path / "study.toml", tmp_path / "out", call=look_for_table)
    finally:
        server.start()
    assert is_transient(stop.value) and left == [False] and list_runs(tmp_path / "out") == []


def test_a_retried_run_is_whole_keeps_no_password_and_repeats_without_the_server(place, server, tmp_path):
    source = place("postgresql")
    more = f'[providers]\n{query("SELECT DISTINCT site, 1 AS beds FROM patients ORDER BY 1")}\nid = "site"'
    more += '\nnumeric = ["beds"]'
    (tmp_path / "study.toml").write_text(study(f'{source}\ntable = "patients"', more), encoding="utf-8")

    def retrying(stage, context):
        if stage.name == "read":
            server.kill()
            with pytest.raises(ConnectionError):
                stage.run(context)
            server.start()
        stage.run(context)

    run = execute(tmp_path / "study.toml", tmp_path / "out", call=retrying)
    assert [(each["path"], each["rows"]) for each in run.manifest["inputs"]] == [
        ("table patients", SIZE),
        ("providers.query", 3),
    ]
    assert not [path for path in run.folder.iterdir() if b"s3cret" in path.read_bytes()]
    del os.environ["REGISTRY"]
    again = repeat(run, tmp_path / "out")
    assert again.manifest["tables"] == run.manifest["tables"]


def test_the_digest_follows_the_rows(place, tmp_path):
    where = place("sqlite")
    texts = (
        "SELECT * FROM patients",
        "SELECT *, 1 FROM patients",
        "SELECT * FROM patients WHERE id > '00000'",
    )
    digests = [stored(tmp_path, study(query(text, where)))("input_files")["sha256"][0] for text in texts]
    assert digests[0] == digests[1] != digests[2]


def test_sqlite_cells_of_any_type_and_a_mistyped_table(tmp_path):
    with closing(sqlite3.connect(tmp_path / "r.db")) as connection, connection:
        connection.execute('CREATE TABLE "my.table" (id, site, seen, dose, town, died)')
        cells = [(2**60 + 1, 0.1 + 0.2, 0), ("007", "12", 1), (7.0, None, 1.0)]
        connection.executemany("""INSERT INTO "my.table" VALUES (?, 'A', '2020-01-01', ?, 'x', ?)""", cells)
    found = checked(tmp_path, study('database = "sqlite:///r.db"\ntable = "my.table"'))("patients")
    assert list(found["patient"]) == [str(2**60 + 1), "007", "7"]
    np.testing.assert_array_equal(found["value.dose"], [0.1 + 0.2, 12, np.nan])
    assert "Did you mean" in refusal(checked, tmp_path, study('database = "r.db"\ntable = "my.tabel"'))


def test_a_query_reads_only_the_listed_files(place, tmp_path):
    where = place("query")
    PATIENTS.to_csv(tmp_path / "other.csv", index=False)
    for rows in (f"'{tmp_path}/other.csv'", f"read_csv('{tmp_path}/other.csv')"):
        message = refusal(checked, tmp_path, study(query(f"SELECT * FROM {rows}", where)))
        assert "only the tables that files lists: people, notes" in message


def test_a_query_keeps_types_and_takes_each_files_own_settings(place, tmp_path):
    place("folder")
    with pd.ExcelWriter(tmp_path / "walk.xlsx") as book:
        for sheet in ("old", "new"):
            walk = pd.DataFrame({"Registry No": PATIENTS["id"], "member": sheet + PATIENTS["id"]})
            walk.to_excel(book, sheet_name=sheet, index=False, startrow=2)
    where = 'files = { p = "lake", walk = { path = "walk.xlsx", sheet = "new" } }'
    text = """SELECT member AS id, site, seen + INTERVAL 1 DAY AS seen, 2 * dose AS dose, town, died
        FROM p JOIN walk ON id = "Registry No" """
    tables = checked(tmp_path, study(query(text, where), zone=""))
    found = by_id(tables)
    assert list(found["patient"]) == list("new" + PATIENTS["id"])
    assert list(found["value.seen"]) == list(DAYS + pd.Timedelta(days=1))
    np.testing.assert_array_equal(found["value.dose"], 2 * PATIENTS["dose"].astype(float))
    assert "drew on 60 rows of walk.xlsx" in notes(tables)
    assert "cast them" in refusal(checked, tmp_path, study(query(text + "WHERE site > 5", where)))


def test_partitions_of_text_files(tmp_path):
    rows = "seen,dose,town,died\n2020-01-01,1,x,0\n2020-01-02,2,y,1\n"
    for name in ("SITE=St%20Mary%2FEast", "SITE=007", "SITE=__HIVE_DEFAULT_PARTITION__", "_temporary"):
        (tmp_path / "lake" / name).mkdir(parents=True)
        (tmp_path / "lake" / name / "part-0.csv").write_text(rows, encoding="utf-8")
    for path in ("lake", "lake/SITE=*", "lake/**/*.csv"):
        written = study(f'path = "{path}"').replace('id = "id"', "")
        sites = stored(tmp_path, written)("input_patients")["value.site"].fillna("")
        assert sorted(sites) == ["", "", "007", "007", "St Mary/East", "St Mary/East"]
    written = written.replace(path, "lake")
    (tmp_path / "lake" / "README.md").write_text("About", encoding="utf-8")
    assert '"lake/**/*.csv"' in refusal(checked, tmp_path, written)
    (tmp_path / "lake" / "_delta_log").mkdir()
    assert "since replaced" in refusal(checked, tmp_path, written)


@pytest.mark.parametrize("kind", ["folder", "sqlite", *SERVERS])
def test_init_drafts_a_study_that_can_be_moved(kind, place, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    settings = tomllib.loads(place(kind)) | ({} if kind == "folder" else {"table": "patients"})
    data = settings.pop("path", None) or settings.pop("database", None)
    draft = draft_study(data and tmp_path / data, "site", "died", settings)
    assert str(tmp_path) not in draft and "s3cret" not in draft and '"year"' in draft
    assert len(stored(tmp_path, draft)("input_patients")) == SIZE


def test_init_finds_medpar_stays_and_their_patients_among_tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stays = {"BENE_ID": "1", "PRVDR_NUM": "390001", "ADMSN_DT": "2020-01-01", "DSCHRG_DT": "2020-01-05"}
    stays |= {"DGNS_1_CD": "I500", "DGNS_2_CD": "E119", "DGNS_E_1_CD": "W19"}
    people = {"BENE_ID": "1", "BENE_BIRTH_DT": "1940-01-01"}
    to_sqlite("cms.db", medpar=pd.DataFrame([stays]), mbsf=pd.DataFrame([people]))
    draft = tomllib.loads(draft_study("cms.db", None, None, {}))
    assert (draft["patients"]["table"], draft["stays"]["table"]) == ("mbsf", "medpar")
    assert draft["stays"]["diagnoses"] == ["DGNS_1_CD", "DGNS_2_CD"]


def test_doctor_reaches_a_studys_sources(place, tmp_path):
    more = '[providers]\ndatabase_env = "NOT_SET"\ntable = "t"\nid = "site"\nnumeric = ["beds"]'
    (tmp_path / "study.toml").write_text(study(whole("postgresql", place), more), encoding="utf-8")
    patients, providers = inputs(tmp_path / "study.toml")
    assert patients.status == "ok" and "6 columns" in patients.text
    assert providers.status == "PROBLEM" and "NOT_SET" in providers.text


def test_the_omop_example_equals_the_same_cohort_in_pandas(tmp_path):
    example = Path(__file__).parents[2] / "examples" / "omop"
    subprocess.run([sys.executable, example / "make_tables.py"], cwd=tmp_path, check=True)
    found = checked(tmp_path, (example / "study.toml").read_text(encoding="utf-8"))("patients")
    visits, conditions, deaths = (
        pd.read_csv(tmp_path / "cdm" / f"{name}.csv")
        for name in ("visit_occurrence", "condition_occurrence", "death")
    )
    infarcts = conditions["visit_occurrence_id"][conditions["condition_concept_id"].isin([4329847, 312327])]
    stays = visits[visits["visit_occurrence_id"].isin(infarcts) & (visits["visit_concept_id"] == 9201)]
    first = stays.sort_values("visit_start_date").drop_duplicates("person_id").merge(deaths, how="left")
    days = (pd.to_datetime(first["death_date"]) - pd.to_datetime(first["visit_start_date"])).dt.days
    expected = dict(zip(first["person_id"].astype(str), 1.0 - (days <= 30), strict=True))
    assert dict(zip(found["patient"], found["outcome.survival"], strict=True)) == expected
    assert len(stays) > len(first) > 1000
