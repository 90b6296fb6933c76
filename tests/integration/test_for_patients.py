"""`ask`, the targets that `each` makes, and the page for patients, on one synthetic study."""

import json
import re
import shutil
import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import casemix
from casemix.common.errors import InputError
from casemix.methods.core import targets
from casemix.store.sealing import verify
from casemix.tasks.publishing import Audience, publication
from tests.reports import visible_text
from tests.support import ROOT, run_study, write_study

HER = {"age": 82, "stage": "late", "site": "lung"}
STUDY = """
title = "Synthetic </title><b>"
[patients]
path = "patients.csv"
provider = "provider"
period_date = "day"
[providers]
path = "providers.csv"
id = "id"
name = "name"
numeric = ["beds"]
within = ["region"]
[periods]
window = 2
[small_providers]
min_patients = 30
action = "cluster"
[covariates]
numeric = ["age"]
categorical = ["stage", "site"]
[labels]
stage = { label = "Stage", levels = { late = "advanced" } }
[outcomes.death]
column = "y"
better = "lower"
[targets.her]
values = { age = 82, stage = "late", site = "lung" }
[targets.old]
values = { age = 82 }
[targets.kinds]
each = ["site", "stage"]
[inference]
verdict = "limits"
[bootstrap]
replicates = 0
"""
SIZES = [900, 700, 500, 300, 200, 150, 120, 100, 90, 80, 70, 60, 20, 18]
NAMES = ["St. Mary's", "</script><b>", "Twin", "Twin", *(f"Clinic {j}" for j in range(4, 15))]
LEVELS = np.r_[1.0, np.random.default_rng(0).normal(0, 0.25, len(SIZES) - 1)]


def risk(data, level):
    return expit(-1.4 + 0.04 * (data["age"] - 70) + 1.0 * (data["stage"] == "late") + level)


@pytest.fixture(scope="module")
def data():
    rng, number = np.random.default_rng(3), np.repeat(np.arange(len(SIZES)), SIZES)
    data = pd.DataFrame(
        {"provider": [f"P{j}" for j in number], "age": rng.normal(70, 8, len(number)).round()}
    )
    data["stage"] = rng.choice(["early", "late", None], len(data), p=[0.55, 0.4, 0.05])
    # P11 treats no lung cancer, and nobody has late cancer of the skin.
    data["site"] = np.where((rng.random(len(data)) < 0.5) & (number != 11), "lung", "<skin>")
    data.loc[(data["site"] == "<skin>") & (data["stage"] == "late"), "stage"] = "early"
    data["day"] = rng.choice(["2021-05-01", "2022-05-01"], len(data))
    return data.assign(y=1 * (rng.random(len(data)) < risk(data, LEVELS[number])))


@pytest.fixture(scope="module")
def run(data, tmp_path_factory):
    study = write_study(tmp_path_factory.mktemp("patients"), STUDY, data)
    listed = pd.DataFrame({"id": [f"P{j}" for j in range(15)], "name": NAMES, "beds": range(15)})
    listed.assign(region=["north", "south", "south"] * 5).to_csv(study.parent / "providers.csv", index=False)
    return casemix.open_run(study.parent / "out", run_study(study).id)


@pytest.fixture(scope="module")
def source(run):
    with publication(run.folder.parent.parent, run.id, Audience(public=True)) as opened:
        yield opened


@pytest.fixture(scope="module")
def page(source):
    return source.patients_page(None)


def same_figures(asked, expected):
    asked = asked.set_index("provider")
    expected = expected.set_index("provider").loc[asked.index, asked.columns]
    pd.testing.assert_frame_equal(asked, expected, check_dtype=False, check_index_type=False, rtol=1e-9)


@pytest.mark.filterwarnings("ignore:The data cannot tell")
def test_a_run_answers_as_it_did_for_that_target_without_fitting_or_changing(run):
    with mock.patch("casemix.methods.model.outcome_model.learn", side_effect=AssertionError):
        answers = {"her": run.ask(HER), "old": run.ask({"age": 82}, outcome="death")}
    for target, answer in answers.items():
        same_figures(answer, run.table("smoothed").query(f"target == {target!r}"))
    her = answers["her"]
    assert her["extrapolated"].is_monotonic_increasing and "P11" in set(her["provider"][her["extrapolated"]])
    assert not verify(casemix.store.runs.RunFolder(run.folder))


def test_a_result_answers_as_that_target_and_says_when_providers_cannot_be_told_apart(data):
    given = {"provider": "provider", "outcome": "y", "numeric": ["age"], "categorical": ["stage", "site"]}
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        answer = casemix.standardize(data, **given).ask(HER)
    same_figures(answer, casemix.standardize(data, target=HER, **given).smoothed)
    shuffled = data.assign(provider=np.random.default_rng(1).permutation(data["provider"]))
    alike = casemix.standardize(shuffled, **given)
    with pytest.warns(UserWarning, match="cannot tell these providers apart"):
        assert "stage, site" in alike.ask({"age": 70}).attrs["notes"][-1]
    with pytest.warns(UserWarning) as raised:
        assert alike.ask({"age": 110})["extrapolated"].all()
    assert "age is 110, but analysed patients have" in str(raised[0].message)


def test_the_command_lists_the_rest_only_on_request(run, cli):
    line = ["ask", "age=82", "stage=advanced", "site=lung", "--out", run.folder.parent.parent]
    (status, usual, _), (_, everyone, _) = cli(*line), cli(*line, "--all")
    stored = run.table("smoothed").query("target == 'her' and provider == 'P0'").iloc[0]
    assert status == 0 and re.search(rf"St. Mary's \(P0\) +{stored['estimate']:.1%}", usual)
    assert "Add --all" in usual and "(P11)" not in usual and "(P11)" in everyone


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["agee=3"], "Did you mean 'age'"),
        (["age=820"], "Check the value and its units"),
        (["age=old"], "age must be a number"),
        (["stage=9"], "stage has no level '9'"),
        (["age"], "COVARIATE=VALUE"),
        (["age=1", "age=2"], "given twice"),
        (["age=80", "--outcome", "deth"], "Did you mean 'death'"),
    ],
)
def test_a_bad_description_is_refused_with_its_cause(run, cli, arguments, message):
    status, output, errors = cli("ask", *arguments, "--out", run.folder.parent.parent)
    assert (status, output) == (2, "") and message in errors


def test_an_older_run_says_to_run_again(tmp_path):
    shutil.unpack_archive(ROOT / "tests" / "stored" / "format-2.tar.xz", tmp_path, filter="data")
    with pytest.raises(InputError, match="Run the study again"):
        casemix.open_run(next(tmp_path.rglob("runs")).parent).ask({"age": 80})


def test_each_makes_a_target_of_every_combination_that_occurs(run, data):
    sizes = run.table("targets").groupby("target")["patients"].first()
    wanted = data.groupby(["site", "stage"]).size()
    assert sizes.filter(like="kinds").to_dict() == {
        f"kinds: site={site}, stage={stage}": n for (site, stage), n in wanted.items()
    }
    with pytest.raises(InputError, match="201 combinations, and the limit is 200"):
        targets.of_each("kinds", None, pd.DataFrame({"code": range(201)}))


def test_a_carried_figure_is_near_the_truth_and_owes_nothing_to_the_providers_own_kind(source, data):
    public, kind = source.results, "kinds: site=lung, stage=late"
    both = public.table("smoothed", target=kind).merge(
        public.table("smoothed", target="system"), on="provider"
    )
    carried = both[both["carried_x"] & both["provider"].str.startswith("P")]
    assert len(carried) >= 4
    assert not public.table("smoothed", target="kinds: site=lung, stage=early", provider="P0")[
        "carried"
    ].item()
    patients = data.query("site == 'lung' and stage == 'late'")
    truth = [risk(patients, LEVELS[int(name[1:])]).mean() for name in carried["provider"]]
    assert ((carried["lower_x"] < truth) & (truth < carried["upper_x"])).all()
    assert carried.sort_values("estimate_y")["estimate_x"].is_monotonic_increasing
    assert (carried["estimate_x"] > carried["estimate_y"] + 0.1).all()


def test_public_verdicts_follow_the_studys_rule(run, source):
    keys = ["target", "provider"]
    both = source.results.table("ranks").merge(run.table("ranks"), on=keys, suffixes=("", "_own"))
    judged = both[both["verdict"] != "not_judged"]
    assert (judged["verdict"] == judged["verdict_own"]).all() and "worse" in set(judged["verdict"])
    assert (both["withheld_code"][both["verdict"] == "not_judged"] != "").all()


def test_public_periods_and_groups_hold_no_count(source, data):
    history, groups = (source.results.load(name) for name in ("history", "groups"))
    cells = data.groupby(["provider", data["day"].str[:4], "y"]).size().unstack(fill_value=0).min(axis=1)
    assert len(history) >= 8 and all(
        cells[pair] >= 11 for pair in history[["provider", "period"]].itertuples(False)
    )
    assert groups["estimate"].notna().all() and not {"n", "observed", "expected"} & {*history, *groups}


def test_a_sheet_is_found_by_name_or_by_a_pooled_providers_own(source, tmp_path):
    by_name, pooled = source.sheets(["st. mary's", "Clinic 13"], tmp_path)
    assert by_name.name == "provider-P0.html" and "cluster of providers" in pooled.read_text("utf-8")
    with pytest.raises(InputError, match="ids: P2, P3"):
        source.sheets(["Twin"], tmp_path)


def test_the_page_accounts_for_everyone_without_jargon_or_a_script(page):
    text = page.read_text(encoding="utf-8")
    words = visible_text(text)
    assert [name for j, name in enumerate(NAMES) if f"{name} (P{j})" not in words] == []
    assert "shared with Clinic 12 (P12)" in words and "None of its patients" in words
    assert text.count("</script>") == 2 and "<skin>" not in text
    words += " ".join(json.loads(re.search(r'id="data">(.*?)</script>', text)[1])["texts"])
    assert re.findall(r"alarm|alert|flag|layered|target|interval|cluster|limits", words.lower()) == []


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not on PATH")
def test_a_reader_on_a_phone_picks_her_kind_and_finds_her_provider(page, source):
    from axe_playwright_python.sync_playwright import Axe
    from playwright.sync_api import sync_playwright

    own = source.results.table("smoothed", target="kinds: site=lung, stage=late", provider="P11").iloc[0]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        tab, trouble = browser.new_page(viewport={"width": 390, "height": 800}), []
        tab.on("pageerror", lambda error: trouble.append(str(error)))
        tab.on("console", lambda message: trouble.append(message.text))
        tab.goto(page.as_uri())
        site, stage = tab.locator("#lists select").all()
        site.select_option("<skin>")
        assert "Choose the stage too" in tab.inner_text("#hint")
        stage.select_option(label="advanced")
        assert "No patient in these records had this combination" in tab.inner_text("#hint")
        site.select_option("lung")
        tab.fill("#find", "clinic 11")
        tab.press("#find", "Tab")
        tab.goto("about:blank")
        tab.go_back()
        card = tab.locator("article:visible").inner_text()
        assert tab.inner_text("#whom") == "site: lung, Stage: advanced" and f"{own['estimate']:.0%}" in card
        assert "few or no patients like" in card
        assert "Worked out from its overall results" in tab.locator("article", has_text="(P9)").text_content()
        tab.emulate_media(media="print")
        assert "Showing 1 of 15" in tab.locator("#count:visible").inner_text()
        tab.emulate_media(media="screen")
        tab.fill("#find", "st marys")
        assert tab.locator("article:visible h3").inner_text() == "St. Mary's (P0)"
        tab.fill("#find", "")
        tab.select_option("#order", "figure")
        figures = [int(each[:-1]) for each in tab.locator(".figure:visible").all_inner_texts()]
        assert figures[:8] == sorted(figures[:8]) and "(P14)" in tab.locator("article h3").last.inner_text()
        assert tab.evaluate("document.documentElement.scrollWidth") <= 390 and trouble == []
        assert [each["id"] for each in Axe().run(tab).response["violations"]] == []
