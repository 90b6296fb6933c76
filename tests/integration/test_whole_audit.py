"""Several indicators in one study: verdicts, the scorecard, ascertainment and a provider's corrections."""

import io
import re

import numpy as np
import pandas as pd
import pytest

from casemix.reports.console import console_summary
from casemix.reports.feedback import Sheets
from casemix.reports.results import Results
from casemix.reports.standings import on_all_patients, verdict_in_words
from casemix.synthetic.designs.relations import patients
from casemix.tasks.audit.rows import matched_rows
from tests.reports import all_text, report_of, visible_text
from tests.support import run_study, write_study

ONE = """
[patients]
path = "patients.csv"
provider = "provider"
[covariates]
numeric = ["x"]
[bootstrap]
replicates = 0
[outcomes.death]
column = "y"
better = "lower"
"""
AUDIT = f"""{ONE}
[outcomes.scan]
column = "scanned"
better = "higher"
where = {{ eligible = true }}
covariates = {{}}
min_patients = 10
standard = 0.9
[outcomes.wrong_site]
column = "wrong_site"
[providers]
expected_cases = "counted"
[inference]
verdict = "limits"
[composite]
weights = {{ death = 3, scan = 1 }}
[targets.high]
where = {{ kind = "a" }}
""".replace('numeric = ["x"]', 'numeric = ["x"]\ncategorical = ["kind"]')


def extract():
    """H0 has many deaths, H1 sent half of its cases, and H9 is too small for deaths. All scan 75%."""
    rng = np.random.default_rng(7)
    number = np.repeat(np.arange(10), [*[200] * 9, 25])
    data = patients(rng, number, 0.9 * (number == 0), "binary").drop(columns="level").astype({"y": int})
    data = data.assign(
        eligible=rng.random(len(data)) < 0.8, kind=rng.choice(["a", "b"], len(data)), wrong_site=0
    )
    data["scanned"] = np.where(data["eligible"], rng.random(len(data)) < 0.75, np.nan)
    counted = np.bincount(number)[number] * np.where(number == 1, 2, 1)
    return data.assign(provider=[f"H{each}" for each in number], counted=counted, x=data["x"].round(4))


@pytest.fixture(scope="module")
def audit(tmp_path_factory):
    """The first run, and one after H0 has corrected 25 deaths and withdrawn a row, and H2 has added one."""
    folder, data = tmp_path_factory.mktemp("audit"), extract()
    first = run_study(write_study(folder, AUDIT, data))
    data.loc[data.index[(data["provider"] == "H0") & (data["y"] == 1)][:25], "y"] = 0
    data = pd.concat([data.drop(index=199), data.iloc[[400]].assign(x=0.123456)]).sample(
        frac=1, random_state=1
    )
    return first, run_study(write_study(folder, AUDIT, data))


def sheet(run, provider):
    with run.open() as database:
        return " ".join(visible_text(Sheets(Results.of_run(run, database)).render(provider)).split())


def test_the_ineligible_are_neither_missing_nor_excluded(audit):
    with audit[0].open() as database:
        assert len(database.read("cohort", outcome="scan")) == extract()["eligible"].sum()
        assert database.read("exclusions", outcome="scan").empty
        assert not database.read("completeness", outcome="scan")["missing"].any()
        assert not database.read("notes")["text"].str.contains("missing").any()


def test_without_where_the_warning_names_it(tmp_path):
    data = extract().assign(y=lambda rows: rows["y"].mask((rows["provider"] == "H0") & (rows["x"] > 0)))
    with run_study(write_study(tmp_path, ONE, data)).open() as database:
        assert database.read("notes", warning=True)["text"].str.contains("where in .outcomes.death").any()


def test_an_outcome_that_never_happens_is_reported_and_the_others_run(audit):
    with audit[0].open() as database:
        assert database.read("unanalysed")[["outcome", "constant"]].to_numpy().tolist() == [["wrong_site", 0]]
        assert set(database.read("ranks")["outcome"]) == {"death", "scan"}
    text = all_text(report_of(audit[0]))
    assert "0 everywhere" in text and "it is 0 for all" in text


def test_a_provider_that_sent_half_of_its_cases_is_not_judged(audit):
    with audit[0].open() as database:
        shares, ranks = database.read("ascertainment"), database.read("ranks", target="system")
        composite = database.read("composite").set_index("provider")
    assert list(shares["share"]) == [1, 0.5, *[1] * 8]
    assert set(ranks["provider"][ranks["verdict"] == "not_judged"]) == {"H1"}
    assert "H1" not in composite.index and composite["stars"]["H0"] == 1
    assert "You sent in 200 cases, which is 50.0% of the 400 expected." in sheet(audit[0], "H1")


def test_a_sheet_opens_with_a_summary(audit):
    text = sheet(audit[0], "H0")
    summary = text[: text.index("All outcomes together")]
    assert summary.count("Worse (alarm)") == 2 and "Standard 90.0%" in summary
    assert (
        "Over 2 outcomes, chance alone gives an average provider at least one “perhaps” up to 10%" in summary
    )
    assert re.search(
        r"against the standard of 90.0%\. .* This verdict goes to \d of 10 providers. First", text
    )
    assert re.search(r"\d+ deaths, where", text) and "Where the gap lies" in text


def test_a_provider_with_no_gap_is_not_shown_one_and_a_small_one_gets_a_sheet(audit, tmp_path):
    assert "Where the gap lies" not in sheet(audit[0], "H3")
    assert "Not judged: a result needs 30 patients 25" in sheet(audit[0], "H9")
    assert "a result needs 30" in sheet(run_study(write_study(tmp_path, ONE, extract())), "H9")


def test_a_kind_of_patient_has_one_expected_count(audit):
    with audit[0].open() as database:
        kinds = database.read("excess", outcome="death", covariate="kind", level="a")
        target = database.read("ranks", outcome="death", target="high").set_index("provider")
    assert len(kinds)
    np.testing.assert_allclose(kinds["expected"], target["expected"][kinds["provider"]], atol=1e-6)


def test_diff_says_whose_rows_changed_and_what_that_did(audit, cli):
    printed = cli("diff", "--out", audit[0].folder.parent.parent)[1]
    assert "H0: 1 row removed, 25 rows changed, in y (25)\n  H2: 1 row added\n" in printed
    assert re.search(r"death, target system, worse \(alarm\) -> [a-z ()]+: H0", printed)
    own, average = map(float, re.search(r"provider H0.*\n.* by (\S+), .* by (\S+)\.", printed).groups())
    # Its 25 corrections lower the average too, of which it has an eighth.
    assert -26 < own < -24 and 2 < average < 4 and "best estimates moved" in printed


def test_the_page_of_changes_holds_nothing_of_other_providers(audit, cli, tmp_path):
    out = audit[0].folder.parent.parent
    for provider in ("H0", "H3"):
        assert not cli("diff", "--out", out, "--provider", provider, "--to", tmp_path)[0]
    own, other = (
        visible_text((tmp_path / f"changes-{name}.html").read_text("utf-8")) for name in ("H0", "H3")
    )
    assert own.count("y: 1 to 0") == 25 and not re.search(r"H[1-9]|0\.123456", own)
    assert "None of this provider's rows changed" in other and "H0" not in other
    assert "Did you mean" in cli("diff", "--out", out, "--provider", "h0")[2]


def test_rows_with_ids_are_matched_by_them():
    old = pd.DataFrame(
        {"row": [2, 3, 4], "patient": list("abc"), "provider": "P", "value.u": 1, "value.v": 1}
    )
    new = old.assign(provider=["P", "P", "Q"], **{"value.u": [1, 2, 1], "value.v": [1, None, 1]})
    found = matched_rows(old, new, by_id=True).set_index(["provider", "patient"]).sort_index()
    assert list(found["change"]) == ["same", "changed", "removed", "added"]
    assert found["columns"]["P", "b"] == ("u", "v")


@pytest.mark.parametrize("rule", ["flags", "limits", "spread"])
def test_every_view_gives_each_provider_the_same_verdict(rule, tmp_path, cli):
    rng, number = np.random.default_rng(8), np.repeat(np.arange(24), 300)
    levels = np.append(np.linspace(-0.6, 0.6, 23), 2.2)
    data = patients(rng, number, levels[number], "binary").assign(provider=[f"H{each}" for each in number])
    run = run_study(write_study(tmp_path, f'{ONE}[inference]\nverdict = "{rule}"', data))
    exported = pd.read_csv(io.StringIO(cli("export", "ranks", "--out", tmp_path / "out")[1]))
    verdicts = exported.set_index("provider")["verdict"]
    worse, better = ((verdicts == side).sum() for side in ("worse", "better"))
    assert (worse == 1) == (rule == "spread") and verdicts["H23"] == "worse"
    with run.open() as database:
        results = Results.of_run(run, database)
        console, sheets, table = console_summary(results), Sheets(results), on_all_patients(results)[0].table
        for (provider, code), shown in zip(verdicts.items(), table["verdict"], strict=True):
            assert shown.partition(" (")[0] == verdict_in_words(code)
            assert re.search(f"<strong>{re.escape(shown)}[,.]", sheets.render(provider))
    page, headline = (
        report_of(run),
        f"{better} better, {worse} worse than average",
    )
    assert headline in console and headline in visible_text(page)
    assert ('verdict = "spread"' in console) == (rule != "spread")
