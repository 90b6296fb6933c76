"""What a reader is told: one account of a provider wherever it appears, in the registry's own words."""

import io
import re
import stat
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import casemix
from casemix.reports import charts
from casemix.reports.console import console_summary
from casemix.reports.naming import for_readers
from casemix.reports.results import Results
from casemix.reports.standings import all_standings
from tests.reports import all_text, chart_frames, embedded, report_of, visible_text
from tests.support import run_study, write_study

STUDY = """
[report]
introduction = "From the <b>Northern</b> registry."
contact = "office@example.org"

[patients]
path = "patients.csv"
id = "id"
provider = "unit"
index_date = "day"

[providers]
name = "unit_name"

[covariates]
numeric = ["age"]
categorical = ["stage"]

[labels]
age = { label = "Age at surgery", unit = "years" }
stage = { label = "Tumour stage", levels = { e = "early", l = "late" } }

[outcomes.death]
column = "died"
label = "Death"
better = "lower"

[outcomes.stay]
column = "days"

[targets.late]
where = { stage = "l" }

[estimation]
compare = ["fixed_effects"]

[variation]
permutations = 0
"""
BAD, NO_LATE = "U00", "U01"


def patients():
    """Twelve units. The excess deaths of one are all among its late-stage patients."""
    rng, n = np.random.default_rng(5), 3600
    unit = np.repeat([f"U{k:02}" for k in range(12)], n // 12)
    age, late = rng.normal(70, 9, n).round(), (rng.random(n) < 0.4) & (unit != NO_LATE)
    risk = expit(-1.6 + 0.05 * (age - 70) + 0.8 * late + 2.0 * late * (unit == BAD))
    return pd.DataFrame(
        {
            "id": [f"p{k}" for k in range(n)],
            "unit": unit,
            "unit_name": [f"St {each} <i>Infirmary" for each in unit],
            "day": pd.Timestamp("2021-02-03") + pd.to_timedelta(np.arange(n) % 300, "D"),
            "age": age,
            "stage": np.where(late, "l", "e"),
            "died": 1 * (rng.random(n) < risk),
            "days": rng.normal(9 + 2 * late, 2),
        }
    )


def named(unit):
    return f"St {unit} <i>Infirmary ({unit})"


def squeezed(text):
    return " ".join(text.split())


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return run_study(write_study(tmp_path_factory.mktemp("view"), STUDY, patients()))


@pytest.fixture(scope="module")
def page(run):
    return report_of(run)


@pytest.fixture
def printed(cli, run):
    def call(*arguments):
        status, output, errors = cli(*arguments, "--out", run.folder.parent.parent)
        assert status == 0, errors
        return output

    return call


@pytest.fixture
def exported(printed):
    def read(table, *switches, target="system"):
        rows = pd.read_csv(io.StringIO(printed("export", table, *switches)))
        rows = rows[(rows["outcome"] == "death") & (rows["target"] == target)]
        return rows[rows["method"] == "layered"] if "method" in rows else rows

    return read


def text_at(path):
    return Path(path.strip()).read_text(encoding="utf-8")


def test_each_headline_figure_is_the_same_wherever_it_appears(run, page, printed, exported, tmp_path):
    data = patients()
    result = casemix.standardize(
        data, provider="unit", outcome="died", numeric=["age"], categorical=["stage"], better="lower"
    )
    tables = {name: exported(name) for name in ("smoothed", "ranks", "equality")}
    for name in ("smoothed", "ranks"):
        own = getattr(result, name)
        numbers = own.select_dtypes("number").columns
        np.testing.assert_allclose(tables[name][numbers], own[numbers].astype(float), atol=1e-9)
    best, test = (tables[name].set_index("provider").loc[BAD] for name in ("smoothed", "ranks"))
    overall, flags = tables["equality"].iloc[0], tables["ranks"]["flag"]
    assert overall["average"] == pytest.approx(data["died"].mean())
    assert test["observed"] == data["died"][data["unit"] == BAD].sum()

    with run.open() as database:
        console = console_summary(Results.of_run(run, database))
    places = {
        "console": console,
        "report": all_text(page),
        "notebook": all_text(result.report(tmp_path / "r.html").read_text(encoding="utf-8")),
        "public": all_text(text_at(printed("report", "--public"))),
        "sheet": visible_text(text_at(printed("report", "--provider", BAD))),
    }
    reports, internal = ("report", "notebook", "public"), ("report", "notebook", "sheet")
    figures = {
        "3,600 patients": ("console", *reports),
        f"{(flags == 'better').sum()} better, {(flags == 'worse').sum()} worse": ("console", *reports),
        f"{overall['average']:.1%}": (*reports, "sheet"),
        f"{100 * overall['spread']:.1f} percentage points from the average": reports,
        f"{best['estimate']:.1%} ({best['lower']:.1%} to {best['upper']:.1%})": (*internal, "public"),
        f"{test['observed']:.0f} deaths, where {test['expected']:.1f} were": internal,
        "Worse": (*internal, "public"),
    }
    absent = [(text, at) for text, each in figures.items() for at in each if text not in squeezed(places[at])]
    assert absent == []
    assert exported("equality", "--public")["average"].item() == round(overall["average"], 3)


def test_the_spread_of_providers_has_one_value_in_a_report(page, exported):
    stated = re.findall(r"typically (?:lie|differs from the average by) ([\d.]+) percentage", all_text(page))
    spreads = {
        f"{100 * exported('equality', target=each)['spread'].item():.1f}" for each in ("system", "late")
    }
    assert len(stated) >= 3 and set(stated) == spreads


def test_a_narrow_target_counts_only_its_own_kind_of_patient(run, page):
    late = patients().query("stage == 'l'").groupby("unit")["died"]
    with run.open() as database:
        (table,) = (
            each.table.set_index("provider")
            for each in all_standings(Results.of_run(run, database))
            if (each.measure.name, each.target) == ("death", "late")
        )
    assert table["n"].drop(NO_LATE).to_dict() == late.size().to_dict() and table["n"][NO_LATE] == 0
    assert table["raw"].dropna().to_dict() == pytest.approx(late.mean().to_dict())
    assert "11 of 12 providers have such patients" in visible_text(page)


def test_names_labels_dates_and_the_registrys_words_are_shown_as_text(page, printed):
    sheet = text_at(printed("report", "--provider", BAD))
    for text in (all_text(page), visible_text(sheet)):
        expected = [named(BAD), "Age at surgery (years)", "Tumour stage: late", "office@example.org"]
        expected += ["From the <b>Northern</b> registry.", "From 3 February 2021 to 29 November 2021"]
        assert [each for each in expected if each not in text] == [] and "stage=l" not in text
    assert "Patients for whom Tumour stage is late" in visible_text(page)
    assert not re.search("<[bi]>", page.split("<script")[0] + sheet)
    assert named(NO_LATE) not in visible_text(sheet)


def test_names_are_added_once_and_never_reach_a_pseudonymous_report(run, printed):
    with run.open() as database:
        twice = for_readers(for_readers(Results.of_run(run, database)))
        assert twice.table("estimates")["provider"][0] == named(BAD)
    assert "Infirmary" not in text_at(printed("report", "--public", "--pseudonyms"))


def test_a_sheet_says_what_is_asked_and_where_the_excess_lies(printed):
    bad, ordinary = (
        squeezed(visible_text(text_at(printed("report", "--provider", at)))) for at in (BAD, "U05")
    )
    own = patients().query(f"unit == '{BAD}' and stage == 'l'")["died"]
    gap = re.search("Where the gap lies(.*)Could unrecorded", bad)[1]
    assert f"Tumour stage: late {len(own)} {own.sum()} " in gap and "Tumour stage: early" not in gap
    asked = ["case notes", "Your place on the funnel", "Could unrecorded case mix explain it?", "Your data"]
    assert [each for each in asked if each not in bad] == []
    assert "No action is asked" in ordinary and "case notes" not in ordinary
    assert not re.search("toleran|infeasib|relax|solver|null.case|layered", bad + ordinary)


def test_case_notes_are_private_and_put_unexpected_events_first(printed, tmp_path):
    sheet, notes = map(Path, printed("report", "--provider", BAD, "--case-notes", "--to", tmp_path).split())
    assert notes.parent != sheet.parent and stat.S_IMODE(notes.stat().st_mode) == 0o600
    listed, own = pd.read_csv(notes).query("outcome == 'Death'"), patients().query(f"unit == '{BAD}'")
    assert sorted(listed["patient"]) == sorted(own["id"]) and set(listed["Tumour stage"]) == {"early", "late"}
    first = listed.head(own["died"].sum())
    assert set(first["patient"]) == set(own["id"][own["died"] == 1])
    assert first["expected"].is_monotonic_increasing
    assert not set(own["id"]) & set(visible_text(sheet.read_text(encoding="utf-8")).split())


@pytest.mark.parametrize(
    ("switches", "message"),
    [(["--provider", BAD, "--public"], "cannot go with --public"), ([], "goes with sheets")],
)
def test_case_notes_go_only_with_private_sheets(cli, run, switches, message):
    status, _, errors = cli("report", "--case-notes", *switches, "--out", run.folder.parent.parent)
    assert status == 2 and message in errors


def test_the_page_across_outcomes_the_funnels_labels_and_the_methods_answer(page):
    text = squeezed(visible_text(page))
    assert f"Provider Death stay {named(BAD)} ✗ Worse" in text
    assert any(named(BAD) in set(frame["name"]) for frame in chart_frames(page) if "name" in frame)
    assert re.search(r"Do other methods agree\? (Yes|Mostly|No)\.", text)


def test_the_methods_paragraph_follows_the_study_and_cites_each_reference(page):
    text = squeezed(visible_text(page))
    paragraph, listed = re.search(
        r"(We analysed the outcome “Death”.*?) References (.*?) Terms", text
    ).groups()
    assert (
        "3,600 patients at 12 providers" in paragraph and "Age at surgery (years), Tumour stage" in paragraph
    )
    cited = {number for each in re.findall(r"\[([\d, ]+)]", paragraph) for number in each.split(", ")}
    assert cited == set(re.findall(r"\[(\d+)]", listed)) and len(cited) > 3


def test_blue_and_orange_mean_only_better_and_worse(page):
    meanings, uses = set(), 0

    def look(node):
        if isinstance(node, dict) and isinstance(node.get("range"), list) and "domain" in node:
            meanings.update(zip(node["range"], map(str, node["domain"]), strict=False))
        elif isinstance(node, dict | list):
            for each in node.values() if isinstance(node, dict) else node:
                look(each)
        else:
            meanings.add((node, "no meaning"))

    look([item["spec"] for item in embedded(page)["items"] if "spec" in item])
    for side, colour in charts.SIDES.items():
        found = {word.lower() for each, word in meanings if each == colour}
        uses += len(found)
        assert all(side in word for word in found), found
    assert uses >= 4


def test_a_study_with_no_covariates_says_that_it_is_not_adjusted(tmp_path):
    result = casemix.standardize(patients(), provider="unit", outcome="died")
    text = visible_text(result.report(tmp_path / "r.html").read_text(encoding="utf-8"))
    assert text.count("not adjusted") >= 3 and "on the same patients" not in text.split("Terms")[0]


def test_providers_that_an_outlier_makes_look_good_are_called_ordinary(tmp_path):
    data = patients().assign(days=lambda each: each["days"] + 9 * (each["unit"] == BAD))
    result = casemix.standardize(data, provider="unit", outcome="days", categorical=["stage"], better="lower")
    text = squeezed(visible_text(result.report(tmp_path / "r.html").read_text(encoding="utf-8")))
    assert (result.ranks["p_value"] < 0.01).sum() > 8
    assert "0 better, 1 worse" in text and "0 of 12 providers" in text and "Not judged" not in text
