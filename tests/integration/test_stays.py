"""From a claims extract to a cohort of episodes: options, faults and comorbidities."""

import tomllib

import numpy as np
import pandas as pd
import pytest

from casemix.common.errors import InputError
from casemix.study import Study
from tests.extracts import notes, refusal, warnings
from tests.support import DATA, ROOT, checked, needs_data

pytest.importorskip("pycomorb")

STUDY = """
[patients]
path = "people*.csv"
id = "id"
birth_date = "born"
death_date = "died"
follow_up_end = 2021-12-31
[stays]
path = "stays.csv"
patient = "id"
provider = "hospital"
admitted = "admitted"
discharged = "discharged"
diagnoses = "dx*"
{stays}
[outcomes.back]
readmitted_days = 30
[small_providers]
action = "keep"
{more}
"""
CHARLSON = '[covariates]\nnumeric = ["age", "charlson"]\n[comorbidity]\n'
PEOPLE = pd.DataFrame({"id": ["a", "b", "c"], "born": "1940-03-05", "died": None})


def frame(text, columns="id hospital admitted discharged dx1 dx2"):
    rows = [[None if cell == "-" else cell for cell in line.split()] for line in text.strip().splitlines()]
    return pd.DataFrame(rows, columns=columns.split())


STAYS = frame("""
    a H1 2020-03-04 2020-03-06 4280 -
    a H2 2020-03-07 2020-03-09 486  25040
    a H1 2020-03-20 2020-03-22 4280 -
    a H1 2020-09-01 2020-09-02 4281 -
    a H1 2021-02-01 2021-02-02 4280 -
    b H2 2020-05-01 2020-05-03 486  4280
    b H2 2020-05-10 2020-05-11 4280 -
    c H1 2020-12-20 2020-12-31 4280 042
    c H2 2021-01-30 2021-02-03 486  -
""")


def episodes(folder, stays=STAYS, settings="", more="", period=None, **files):
    files = {"people": PEOPLE} | files
    return checked(folder, STUDY.format(stays=settings, more=more), period, stays=stays, **files)


def analysed(tables):
    found = tables("episodes").dropna(subset="back")
    return list(found["patient"] + found["admitted"].dt.strftime(" %y-%m-%d"))


@pytest.mark.parametrize(
    ("settings", "period", "expected"),
    [
        ("washout_days = 30", None, ["a 20-03-04", "a 20-09-01", "a 21-02-01", "b 20-05-10", "c 20-12-20"]),
        ('one_episode = "first"', None, ["a 20-03-04", "a 21-02-01", "b 20-05-10", "c 20-12-20"]),
        (
            'one_episode = "first"\none_episode_per = "study"',
            "2020",
            ["a 20-03-04", "b 20-05-10", "c 20-12-20"],
        ),
    ],
)
def test_index_episodes(settings, period, expected, tmp_path):
    tables = episodes(
        tmp_path, STAYS, 'where = { principal = { prefix = "428" } }\n' + settings, period=period
    )
    assert analysed(tables) == expected
    # The readmission of c is on the last day, in the next year, and no index episode itself.
    assert tables("episodes")["back"].iloc[-2] == 1
    assert tables("cohort_flow")["excluded"].sum() == 8 - len(expected)


def test_a_random_episode_does_not_depend_on_the_order_of_rows(tmp_path):
    stays = pd.concat([STAYS.assign(id=STAYS["id"] + str(k)) for k in range(20)])
    people = pd.concat([PEOPLE.assign(id=PEOPLE["id"] + str(k)) for k in range(20)])
    settings = 'one_episode = "random"\none_episode_per = "study"'
    one, two = (
        sorted(analysed(episodes(tmp_path, stays[::k], settings, people=people[::k]))) for k in (1, -1)
    )
    assert one == two and len(one) == 60 and len({each[-8:] for each in one}) == 8


def test_columns_of_stays_yearly_patients_and_enrolment(tmp_path):
    stays = STAYS.assign(
        via=["ER", "transfer"] + ["GP"] * 7, home=[0, 1] + [0] * 7, op=["81.54"] + [None] * 8
    )
    cover = frame("a 2019-01-01 2020-12-31\nb 2019-01-01 -", "id first last")
    more = '[covariates]\nnumeric = ["age"]\ncategorical = ["via", "sex"]\n[outcomes.home]\ncolumn = "home"\n'
    more += '[enrolment]\npath = "cover.csv"\npatient = "id"\nstart = "first"\nend = "last"\n'
    more += "window_days = [-365, 0]"
    settings = 'procedures = "op"\nwhere = [{ procedures = "8154" }, { diagnoses = "428.0", via = "GP" }]'
    years = {
        "people": PEOPLE.assign(sex="F"),
        "people2": PEOPLE.assign(sex=None, died=[None, "2020-05-11", None]),
    }
    tables = episodes(tmp_path, stays, settings, more, cover=cover, **years)
    first = tables("patients").iloc[0]
    assert list(first[["value.via", "value.sex", "value.age", "outcome.home"]]) == ["ER", "F", 79, 1]
    assert tables("cohort_flow", outcome="back").set_index("step")["excluded"].to_dict() == {
        "read": 0,
        "no enrolment record": 2,
        "not continuously enrolled": 1,
        "not an index episode": 1,
        "died in the episode": 1,
    }


def test_follow_up_that_ends_before_a_death_tells_of_the_death_but_not_of_readmission(tmp_path):
    people = PEOPLE.assign(
        seen=["2020-03-25", "2020-05-20", "2021-06-01"], died=["2021-09-01", "2020-05-20", None]
    )
    more = "[outcomes.dead]\ndied_days = 30\n"
    more += "[outcomes.late]\ndied_days = 30\nunless = { dx1 = '4281' }"
    text = STUDY.format(stays="", more=more).replace("[stays]", 'follow_up_date = "seen"\n[stays]')
    tables = checked(tmp_path, text, stays=STAYS, people=people)
    np.testing.assert_array_equal(tables("episodes")["back"], [np.nan] * 4 + [1, 0, 1, 0])
    assert list(tables("episodes")["dead"]) == [0, 0, 0, 0, 1, 1, 0, 0]
    assert list(tables("outcomes")["label"][:2]) == [
        "Readmission within 30 days",
        "Death within 30 days of admission (dead)",
    ]


def test_early_stays_can_serve_only_as_history(tmp_path):
    more = CHARLSON + 'codes = "icd9"\nlookback_days = 180'
    assert "look-back of 4 episodes" in notes(episodes(tmp_path, more=more))
    tables = episodes(tmp_path, STAYS, "where = { admitted = { since = 2020-09-01 } }", more)
    assert "look-back" not in notes(tables)
    assert list(tables("episodes").dropna(subset="back")["charlson"]) == [3, 1, 6, 7]


def test_faulty_stays_are_counted_and_too_many_stop_the_run(tmp_path):
    faulty = frame("""
        z H1 2020-01-01 2020-01-02 486 -
        - H1 2020-01-01 2020-01-02 486 -
        a H1 - 2020-01-02 486 -
        a H1 2020-01-03 2020-01-02 486 -
        b H1 2021-06-01 2021-06-02 486 -
        a H1 1939-01-01 1939-01-02 486 -
    """)
    stays, people = pd.concat([STAYS, faulty, STAYS[:1]]), PEOPLE.assign(died=[None, "2021-01-01", None])
    message = refusal(episodes, tmp_path, stays, people=people)
    assert "7 of 16 stays" in message and "unknown patient: 1, such as row 11" in message
    tables = episodes(tmp_path, stays, "max_unusable = 0.5", people=people)
    assert list(tables("stay_flow")["excluded"]) == [0] + [1] * 8 and "cannot be used" in warnings(tables)


CLAIMS = '[claims]\npath = "claims.csv"\npatient = "id"\ndate = "day"\ndiagnoses = "dx"\n'
VISITS = frame(
    """
    a 2019-06-01 V56.0 9  office
    a 2019-07-01 N18.3 0  office
    b 2020-01-01 4280  9  office
    b 2020-01-30 I50.9 10 office
    b 2020-02-01 V56.0 10 ward
    c 2020-06-01 C78.0 10 ward
    c 2021-01-01 I21.4 10 ward
    """,
    "id day dx version place",
)
CONFIRMED = 'codes_column = "version"\nconfirm_days = 30\ninpatient = { place = "ward" }\n'


def test_outpatient_diagnoses_need_two_claims_and_each_is_read_in_its_own_system(tmp_path):
    stays = STAYS.assign(dx2=None, version="ICD-9")
    found = episodes(tmp_path, stays, more=CHARLSON + CONFIRMED + CLAIMS, claims=VISITS)("episodes")
    assert list(found.groupby("patient")["charlson"].first()) == [2, 0, 6]


def test_comorbidities_and_age_at_an_index_date(tmp_path):
    text = (
        '[patients]\npath = "people.csv"\nid = "id"\nprovider = "id2"\nindex_date '
        '= "seen"\nbirth_date = "born"\n'
    )
    text += '[outcomes.y]\ncolumn = "y"\n[small_providers]\naction = "keep"\n' + CHARLSON + CONFIRMED + CLAIMS
    people = PEOPLE.assign(seen=["2020-03-04", "2020-03-05", "2021-01-01"], y=[0, 1, 0], id2="P")
    found = checked(tmp_path, text, people=people, claims=VISITS)("patients")
    assert found[["value.age", "value.charlson"]].values.tolist() == [[79, 2], [80, 0], [80, 6]]


@pytest.mark.parametrize(
    ("codes", "change", "expected"),
    [
        ("icd9", {}, ""),
        ("icd9", {"042": "42"}, "leading zeros: it holds 42"),
        ("icd10", {}, "read as ICD-10"),
    ],
)
def test_warnings_about_codes(codes, change, expected, tmp_path):
    found = warnings(episodes(tmp_path, STAYS.replace(change), more=f'{CHARLSON}codes = "{codes}"'))
    assert expected in found if expected else not found


def test_an_empty_provider_column_is_named(tmp_path):
    assert "column 'hospital' is empty" in refusal(episodes, tmp_path, STAYS.assign(hospital=None))


def test_a_condition_that_the_index_lacks(tmp_path):
    more = CHARLSON.replace('"charlson"', '"charlson_dementa"') + 'codes = "icd9"'
    assert "Did you mean 'charlson_dementia'" in refusal(episodes, tmp_path, more=more)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("follow_up_end = 2021-12-31", "", "needs patients.follow_up_end"),
        ("readmitted_days = 30", 'measure = "cost"', "needs stays.cost"),
        ("readmitted_days = 30", "readmitted_days = 30\ndied_days = 30", "does not go with it"),
        ("outcomes.back", "outcomes.age", "Rename outcomes.age"),
        ('diagnoses = "dx*"', 'where = { principal = "486" }', "needs stays.diagnoses"),
    ],
)
def test_mistakes_in_the_study(old, new, expected):
    with pytest.raises(InputError, match=expected):
        Study.checked(tomllib.loads(STUDY.format(stays="", more="").replace(old, new)))


@needs_data
def test_the_example_on_the_files_that_cms_publishes(tmp_path):
    text = (ROOT / "examples" / "synpuf" / "study.toml").read_text(encoding="utf-8")
    tables = checked(tmp_path, text.replace('path = "', f'path = "{(DATA / "synpuf").as_posix()}/'))
    assert len(text.splitlines()) < 40 and not warnings(tables)
    stays = pd.concat(map(pd.read_csv, (DATA / "synpuf").glob("*Inpatient*")))
    assert tables("episodes")["stays"].sum() == len(stays)
    assert tables("cohort")["provider"].value_counts().min() >= 100
