"""A run with groups, a window of financial years, earlier years and a merger."""

import re

import numpy as np
import pytest

import casemix
from casemix.synthetic.designs.relations import ROLES, patients
from casemix.tasks.execution import repeat
from tests.reports import all_text, report_of, visible_text
from tests.support import run_study, write_study

STUDY = """
[patients]
path = "patients.csv"
provider = "provider"
period_date = "day"
[covariates]
numeric = ["x"]
[providers]
within = ["trust"]
{merged}
[periods]
starts = "04-01"
window = {window}
history = 1
[outcomes.y]
column = "y"
better = "lower"
[bootstrap]
replicates = 0
"""


def extract():
    """Three financial years. Provider 0 is always worse, and 12 is absorbed by 11 in the last year."""
    year, provider = np.divmod(np.repeat(np.arange(39), 120), 13)
    data = patients(np.random.default_rng(5), provider, 1.2 * (provider == 0), "binary")
    # January belongs to the financial year that began the April before.
    data["day"] = [f"{2021 + each}-01-15" for each in year]
    data["provider"] = np.where((provider == 12) & (year == 2), 11, provider)
    return data.assign(trust=[f"T{min(each // 3, 3)}" for each in provider], year=2020 + year)


def run(folder, window, merged=""):
    return run_study(write_study(folder, STUDY.format(window=window, merged=merged), extract()))


@pytest.fixture(scope="module")
def one_year(tmp_path_factory):
    return run(tmp_path_factory.mktemp("year"), 1)


@pytest.fixture(scope="module")
def two_years(tmp_path_factory):
    return run(tmp_path_factory.mktemp("window"), 2, 'merged = { "12" = "11" }')


def test_a_run_gives_what_a_notebook_does(one_year):
    result = casemix.standardize(extract().query("year > 2020"), **ROLES, within="trust", period="year")
    with one_year.open() as database:
        for name in ("smoothed", "groups", "history"):
            np.testing.assert_allclose(database.read(name)["estimate"], getattr(result, name)["estimate"])
        assert list(database.read("periods")["period"]) == ["2021/22", "2022/23"]


def test_a_merger_is_pointed_out_until_it_is_mapped(one_year, two_years):
    warned = []
    for each in (one_year, two_years):
        with each.open() as database:
            warned.append(" ".join(database.read("notes", warning=True)["text"]))
    assert "1 provider gone (12)" in warned[0] and "larger or smaller (11)" in warned[0]
    assert "merged in [providers]" in warned[0] and "merged" not in warned[1]


def test_the_verdict_rests_on_the_window_alone(two_years):
    with two_years.open() as database:
        ranks, history = database.read("ranks"), database.read("history")
    window = extract().query("year > 2020").replace({"provider": {12: 11}})
    np.testing.assert_array_equal(ranks["observed"], window.groupby("provider")["y"].sum())
    assert list(history["period"].unique()) == ["2020/21", "2021/22", "2022/23"]
    assert list(history["verdict"][history["provider"] == "0"]) == ["worse"] * 3


def test_the_report_and_the_sheets_tell_of_groups_and_of_the_past(two_years, cli, tmp_path):
    text = all_text(report_of(two_years))
    assert re.search(r"on the same side as in an earlier period: 0\b", text)
    out = two_years.folder.parent.parent
    assert not cli("report", "--out", out, "--provider", "0", "--group", "T0", "--to", tmp_path)[0]
    own, group = (
        visible_text((tmp_path / name).read_text("utf-8")) for name in ("provider-0.html", "group-T0.html")
    )
    assert "2020/21" in own and "T0" in own and "T1" not in own + group
    assert (tmp_path / "group-T0.html").read_text("utf-8").count("<tr>") == 1 + 3


def test_a_rerun_holds_all_that_it_needs(two_years, tmp_path):
    assert repeat(two_years, tmp_path).manifest["tables"] == two_years.manifest["tables"]
