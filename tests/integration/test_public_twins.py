"""Two whole runs that differ only in a small count must publish the same report, sheets and workbook.

No attack can then tell the counts apart, whichever table or section it starts from.
"""

import re

import numpy as np
import pandas as pd
import pytest

from casemix.common.errors import InputError
from casemix.tasks.publishing import Audience, publication
from tests.support import run_study, write_study

OTHERS = [(14, 60), (25, 70), (30, 90), (12, 80), (40, 100)]
PATIENTS = """
[patients]
path = "patients.csv"
provider = "provider"
[outcomes.death]
column = "y"
better = "lower"
[outcomes.risk]
column = "y"
time = "time"
horizon = 9
[outcomes.rate]
column = "y"
exposure = "days"
[ratios]
rule = "shmi"
[monitoring]
date = "day"
outcomes = ["death"]
[variation]
permutations = 0
penalties = [0.01]
[decomposition]
"""
EPISODES = """
[patients]
path = "patients.csv"
id = "id"
death_date = "died"
follow_up_end = 2021-12-31
[stays]
path = "stays.csv"
patient = "id"
provider = "provider"
admitted = "admitted"
discharged = "discharged"
[outcomes.back]
readmitted_days = 30
better = "lower"
"""
TOTALS = '[totals]\npath = "patients.csv"\nprovider = "provider"\nobserved = "o"\nexpected = "e"\n'
# A run's id, time and digests.
IDENTITY = re.compile(r"\d{8}-\d{6}-\w+|\b[0-9a-f]{12,}\b|\d{4}-\d\d-\d\d[ T]\d\d:\d\d[:\d]*")


def patients(events):
    """The first provider has this many events, among 50 patients."""
    cells = [
        (f"site {'ABCDEF'[j]}", k, *cell)
        for j, cell in enumerate([(events, 50), *OTHERS])
        for k in range(cell[1])
    ]
    data = pd.DataFrame(cells, columns=["provider", "k", "events", "n"])
    y = (data["k"] < data["events"]) * 1
    time = np.select([y == 1, data["k"] >= data["n"] - 3], [3, 6], 10)
    day = pd.Timestamp("2021-01-01") + pd.to_timedelta(data["k"] * 7 % 300, "D")
    return data.assign(id=data.index, y=y, time=time, days=2.0, day=day, died=None)


def of_patients(folder, events):
    return write_study(folder, PATIENTS, patients(events))


def of_episodes(folder, events):
    """Everyone has a second stay, and for those with the event it is a readmission."""
    study, data = write_study(folder, EPISODES, patients(events)), patients(events)
    first = data[["id", "provider"]].assign(admitted=pd.Timestamp("2021-03-01"))
    second = first.assign(admitted=pd.to_datetime(np.where(data["y"] == 1, "2021-03-20", "2021-05-20")))
    stays = pd.concat([first, second])
    stays.assign(discharged=stays["admitted"] + pd.Timedelta(days=2)).to_csv(
        folder / "stays.csv", index=False
    )
    return study


def published(study):
    """The run's own tables, the public ones, and the public report with the first provider's sheet."""
    run = run_study(study)
    with publication(study.parent / "out", run.id, Audience(public=True)) as source:
        files = [source.report(None), *source.sheets(["site A"], None)]
        book = pd.read_excel(source.workbook([], None)[0], sheet_name=None, engine="calamine")
        own = {name: source.database.read(name) for name in source.database.tables()}
    return own, book, [IDENTITY.sub("", path.read_text(encoding="utf-8")) for path in files]


@pytest.mark.parametrize(
    ("write", "telling"),
    [
        (of_patients, ["smoothed", "ratios", "monitoring", "survival_curves", "follow_up", "funnel"]),
        (of_episodes, ["smoothed", "episodes"]),
    ],
)
def test_one_event_or_five_are_published_alike(write, telling, tmp_path):
    (own, book, pages), (other_own, other_book, other_pages) = (
        published(write(tmp_path / str(events), events)) for events in (1, 5)
    )
    # Each of these tables would tell the two apart, were it released as it stands.
    assert [name for name in telling if own[name].equals(other_own[name])] == []
    assert book.keys() == other_book.keys() and book["smoothed"]["estimate"].notna().all()
    for name, table in book.items():
        pd.testing.assert_frame_equal(table, other_book[name], check_exact=True, obj=name)
    assert [page == other for page, other in zip(pages, other_pages, strict=True)] == [True, True]


def test_a_study_of_totals_has_no_public_version(tmp_path):
    data = pd.DataFrame({"provider": [*"ABC"], "o": [3, 40, 50], "e": [5.0, 41.0, 47.0]})
    run = run_study(write_study(tmp_path, TOTALS, data))
    with (
        pytest.raises(InputError, match="no public version"),
        publication(tmp_path / "out", run.id, Audience(True)),
    ):
        pass
