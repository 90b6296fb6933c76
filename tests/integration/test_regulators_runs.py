"""Studies of totals, a regulator's rule on patients, a supplied risk, and monitoring from run to run."""

import tomllib
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import casemix
from casemix.common.errors import InputError
from casemix.reports.console import console_summary
from casemix.reports.results import Results
from casemix.study import Study
from casemix.tasks.audit.changes import compare
from casemix.tasks.audit.description import markdown_summary
from casemix.tasks.execution import repeat
from tests.reports import report_of, visible_text
from tests.support import checked, run_study, write_study

TOTALS = """
[totals]
path = "totals.csv"
provider = "Trust"
observed = "Deaths"
expected = "Expected"
"""
FILE = "Trust;Deaths;Expected\nA;1030;1.000,5\nB;<5;20,0\nC;*;3,5\nD;0;0\nE;60;30,25\nEngland;1096;1.054,25\n"
MONITORED = """
[patients]
path = "patients.csv"
provider = "unit"

[covariates]
numeric = ["score"]

[outcomes.death]
column = "died"
better = "lower"

[estimation]
method = "indirect"

[bootstrap]
replicates = 0

[monitoring]
date = "day"
baseline_end = 2021-12-31
"""


def table(run, name):
    with run.open() as database:
        return database.read(name)


def console(run):
    with run.open() as database:
        return console_summary(Results.of_run(run, database))


def test_a_file_of_totals_goes_through_every_command(tmp_path, cli):
    (tmp_path / "totals.csv").write_text(FILE, encoding="utf-8")
    (study := tmp_path / "study.toml").write_text(TOTALS, encoding="utf-8")
    out = ["--out", str(tmp_path / "out")]
    assert "1 higher than expected, 1 lower" in cli("check", str(study))[1]
    first = run_study(study)
    ratios = table(first, "ratios").set_index("provider")
    assert ratios["band"].to_dict() == {"A": "as expected", "B": "lower", "C": "", "D": "", "E": "higher"}
    assert ratios["ratio"]["A"] == pytest.approx(1030 / 1000.5)
    assert table(first, "excluded_totals")["provider"].tolist() == ["England"]
    assert "Rows that are not providers" in report_of(first)
    assert "| higher | 1 |" in markdown_summary(first)
    assert cli("verify", *out)[0] == 0 and compare(first, repeat(first, tmp_path / "again"))[0]
    assert "E,60" in cli("export", "ratios", *out)[1]
    status, _, errors = cli("report", "--public", *out)
    assert status == 2 and "no public version" in errors
    (tmp_path / "totals.csv").write_text(FILE.replace("E;60", "E;31"), encoding="utf-8")
    printed = cli("diff", first.id, run_study(study).id, *out)[1]
    assert "higher -> as expected: E" in printed and "no outcome in common" not in printed


def test_totals_go_by_name_and_the_last_comparison_with_a_band_leads(tmp_path):
    rows = ["1,A,Old,60,30", "1,B,West,9,9", "2,A,North,9,30", "2,B,,9,9", "3,A,,*,30"]
    (tmp_path / "totals.csv").write_text("\n".join(["Year,Trust,Name,Deaths,Expected", *rows]), "utf-8")
    (tmp_path / "study.toml").write_text(f'{TOTALS}name = "Name"\nby = "Year"\n', "utf-8")
    page = visible_text(report_of(run_study(tmp_path / "study.toml")))
    assert "Who stands out in 2?" in page and "Lower: North (A)." in page and "West (B)" in page


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("E;60", "E;sixty", r"sixty \(row 6\)"),
        ("E;60", "E;-1", "not negative"),
        ("Deaths", "Death", "Did you mean"),
    ],
)
def test_a_bad_file_of_totals_is_explained(tmp_path, old, new, message):
    (tmp_path / "totals.csv").write_text(FILE.replace(old, new), encoding="utf-8")
    (tmp_path / "study.toml").write_text(TOTALS, encoding="utf-8")
    with pytest.raises(InputError, match=message):
        run_study(tmp_path / "study.toml")


def test_totals_and_patients_do_not_mix():
    totals = {"path": "t.csv", "provider": "a", "observed": "b", "expected": "c"}
    with pytest.raises(InputError, match="covariates cannot apply"):
        Study.checked({"totals": totals, "covariates": {}})
    with pytest.raises(InputError, match="Did you mean 'shmi'"):
        Study.checked({"totals": totals | {"rule": "smhi"}})


def operations():
    """Five units over three years. Unit 1 goes bad in March 2022, and unit 2 in 2023."""
    rng, n = np.random.default_rng(5), 5000
    data = pd.DataFrame({"unit": rng.integers(1, 6, n), "score": rng.normal(size=n).round(2)})
    data["day"] = pd.Timestamp("2021-01-01") + pd.to_timedelta(rng.integers(0, 1095, n), "D")
    bad = ((data["unit"] == 1) & (data["day"] > "2022-03-01")) | (
        (data["unit"] == 2) & (data["day"] > "2023")
    )
    data["risk"] = expit(-2 + data["score"]).round(4)
    return data.assign(died=(rng.random(n) < expit(-2 + data["score"] + 1.2 * bad)).astype(int))


def test_signals_are_new_once_and_stay_where_they_were_given(tmp_path):
    data = operations()
    early = data[data["day"] < "2022-10-01"]
    first = run_study(write_study(tmp_path, MONITORED, early))
    before = table(first, "signals")
    arguments = {"provider": "unit", "outcome": "died", "date": "day", "numeric": ["score"]}
    alone = casemix.monitor(early, **arguments, baseline=early["day"] < "2022").signals
    assert len(alone) and before[before["direction"] == "worse"]["date"].tolist() == alone["date"].tolist()
    assert (before["status"] == "new").all() and "Worse: provider 1 on 2022" in console(first)

    second = run_study(write_study(tmp_path, MONITORED, data.sample(frac=1, random_state=0)))
    after = table(second, "signals")
    kept = after[after["date"] < "2022-10-01"]
    assert (kept["status"] == "earlier").all() and kept["date"].tolist() == before["date"].tolist()
    new = after[after["status"] == "new"]
    assert "2" in set(new["provider"]) and "corrected" not in console(second)
    assert f"| death | {(new['direction'] == 'worse').sum()} |" in markdown_summary(second)
    # Without the earlier limits the signal would have moved, so the test above can fail.
    fresh = casemix.monitor(data, **arguments, baseline=data["day"] < "2022").signals
    assert fresh["date"][fresh["date"] < "2022-10-01"].tolist() != alone["date"].tolist()
    assert len(table(second, "monitoring")) <= 5 * 24

    mended = data.assign(
        died=data["died"].mask((data["unit"] == 1) & data["day"].between("2022", "2022-10"), 0)
    )
    third = run_study(write_study(tmp_path, MONITORED, mended))
    gone = table(third, "signals").query("status == 'withdrawn'")
    assert set(alone["date"]) <= set(gone["date"]) and set(gone["provider"]) == {"1"}
    assert "have been corrected since the last run, at 1 provider (1)" in console(third)
    assert compare(third, repeat(third, tmp_path / "again"))[0]


def test_the_first_patient_to_be_lost_moves_no_earlier_signal(tmp_path):
    data = operations().query("unit < 3")
    lost = (data["day"] > "2023-06") & (data["died"] == 0) & (data.index % 9 == 0)
    data = data.assign(days=np.where(lost | (data["died"] == 1), 9, 30))
    text = MONITORED.replace("better", 'time = "days"\nhorizon = 30\nbetter')
    before = table(run_study(write_study(tmp_path, text, data[data["day"] < "2023"])), "signals")
    second = run_study(write_study(tmp_path, text, data))
    assert table(second, "signals").query("status == 'earlier'")["date"].tolist() == before["date"].tolist()
    assert len(before) and "corrected" not in console(second) and "lost before the horizon" in console(second)


def test_a_supplied_risk_gives_the_regulators_ratio_and_each_patients_risk(tmp_path):
    data = operations().head(600).eval("risk = risk / 2")
    text = MONITORED.partition("[monitoring]")[0].replace("better", 'expected = "risk"\nbetter')
    run = run_study(write_study(tmp_path, text + '[ratios]\nrule = "srtr"\n', data))
    sums = data.groupby("unit")[["died", "risk"]].sum()
    assert table(run, "ratios")["ratio"].tolist() == pytest.approx(
        ((sums["died"] + 2) / (sums["risk"] + 2)).tolist()
    )
    assert table(run, "expected").sort_values("row")["expected"].tolist() == pytest.approx(
        data["risk"].tolist()
    )
    assert table(run, "risk_model")["brier"].item() == pytest.approx(
        ((data["died"] - data["risk"]) ** 2).mean()
    )
    assert "times the events that risk predicts" in console(run) and "by the srtr rule" in console(run)
    page = report_of(run)
    assert "The risk model" in page and "Limits of the srtr rule" in page


def test_check_finds_an_empty_baseline_and_a_schedule_takes_the_whole_file(tmp_path):
    with pytest.raises(InputError, match="monitoring: The baseline holds no patient"):
        checked(tmp_path, MONITORED.replace("2021-12-31", "2001-12-31"), patients=operations().head(300))
    due, tables = datetime(2024, 5, 1, tzinfo=UTC), tomllib.loads(MONITORED)
    assert Study.checked(tables).period_due(due) is None
    assert Study.checked(tables | {"monitoring": None}).period_due(due) == "2023"


def test_totals_over_periods_store_and_show_the_notebooks_best_estimates(tmp_path):
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"Trust": np.tile([f"T{k}" for k in range(15)], 3), "Expected": 20.0})
    data["Year"] = np.repeat([2023, 2021, 2022], 15)
    data["Deaths"] = rng.poisson(20 * np.tile(rng.lognormal(0, 0.3, 15), 3))
    data.to_csv(tmp_path / "totals.csv", index=False)
    (tmp_path / "study.toml").write_text(TOTALS + 'period = "Year"\nmin_expected = 5', encoding="utf-8")
    run = run_study(tmp_path / "study.toml")
    names = {"provider": "Trust", "observed": "Deaths", "expected": "Expected"}
    expected = casemix.standardized_ratios(data, **names, period="Year").smoothed
    found = table(run, "smoothed_ratios")
    pd.testing.assert_frame_equal(found[expected.columns], expected, check_dtype=False)
    assert set(table(run, "ratios")["group"]) == {"2021", "2022", "2023"}
    shown = visible_text(report_of(run))
    assert "Best estimate" in shown and f"{found['estimate'].max():.2f}" in shown


@pytest.mark.parametrize("note", ["\nSource: the registry, 2024", "* Fewer than five,,", "Note: provisional"])
def test_a_footnote_under_totals_and_a_count_suppressed_in_words(note, tmp_path):
    rows = f"Trust,Deaths,Expected\nA,30,20\nB,Too Few to Report,3\nC,Not Available,4\n{note}\n"
    (tmp_path / "totals.csv").write_text(rows, encoding="utf-8")
    tables = checked(tmp_path, TOTALS)
    assert list(tables("ratios")["provider"]) == ["A", "B", "C"]
    assert list(tables("ratios")["observed"].fillna(-1)) == [30, -1, -1]
    assert "footnote" in set(tables("skipped_rows")["reason"])
