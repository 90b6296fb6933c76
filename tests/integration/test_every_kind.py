"""Every analysis of a run, on each kind of outcome that is more than a column of independent numbers."""

import numpy as np
import pandas as pd
import pytest

import casemix
from casemix.methods.standardize.planning import forecast
from casemix.synthetic import follow_up
from casemix.tasks.publishing import Audience, publication
from tests.reports import all_text, report_of, visible_text
from tests.support import run_study, write_study

STUDY = """
[patients]
path = "patients.csv"
provider = "provider"
period_date = "day"
{patient}
[covariates]
numeric = ["x1", "x2"]
categorical = ["c1"]
[providers]
numeric = ["beds"]
[targets.high]
where = {{ x1 = {{ min = 0 }} }}
[bootstrap]
replicates = 40
[variation]
permutations = 0
penalties = [0.01]
weights = []
[decomposition]
[subgroups]
treatment = "drug"
by = "c1"
bootstrap = 40
"""
TIMED = 'column = "y"\ntime = "time"\nhorizon = 1\n'
OUTCOMES = {
    "risk": f'{TIMED}competing = 2\nbetter = "lower"',
    "days_free": f'{TIMED}event = [1, 2]\ntype = "restricted_mean"\nbetter = "higher"',
    "rate": 'column = "count"\nexposure = "days"\nbetter = "lower"',
    "repeated": 'column = "y"\nbetter = "lower"',
}
WORST = "7"


def year(number, repeated):
    """Eight providers that are alike, but for the last, which is much worse. The drug does nothing."""
    rng = np.random.default_rng(number)
    made = follow_up.patients(rng, 8, 80 if repeated else 220, 0.0)
    made.level[int(WORST)] = 1.5
    made.data["drug"] = rng.integers(2, size=len(made.data))
    if repeated:
        data = follow_up.repeated(rng, made, binary=True)[0]
    else:
        counts = follow_up.counts(rng, made)[0]
        data = follow_up.censored(rng, made, competing=True)[0].assign(count=counts["y"], days=counts["days"])
    return data.assign(day=f"{number}-06-30", beds=100 + 10 * (data["provider"] % 3))


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """Each outcome's run of the second year."""
    found = {}
    for names in (["risk", "days_free", "rate"], ["repeated"]):
        repeated = "repeated" in names
        text = STUDY.format(patient='patient = "person"' * repeated)
        outcomes = "".join(f"[outcomes.{name}]\n{OUTCOMES[name]}\n" for name in names)
        data = pd.concat([year(2021, repeated), year(2022, repeated)])
        # The first year is there for the trend alone.
        study = write_study(
            tmp_path_factory.mktemp("kinds"), text.partition("[bootstrap]")[0] + outcomes, data
        )
        run_study(study, period="2021")
        study.write_text(text + outcomes, encoding="utf-8")
        found |= dict.fromkeys(names, run_study(study, period="2022"))
    return found


@pytest.fixture(scope="module")
def pages(runs):
    return {run.id: all_text(report_of(run)) for run in {*runs.values()}}


@pytest.mark.parametrize("name", OUTCOMES)
def test_every_comparison_finds_the_provider_that_is_worse(name, runs):
    with runs[name].open() as database:

        def read(table, **keys):
            return database.read(table, outcome=name, **keys).set_index("provider")

        for target in ("system", "high"):
            assert read("ranks", target=target)["flag"][WORST] == "worse"
            # Providers that lose unusually many patients have no rank, so the worst may not be the eighth.
            assert read("smoothed", target=target)["rank"].idxmax() == WORST
            assert read("ranks", target=target)["rank"][WORST] == 8
        assert read("funnel")["z"].abs().idxmax() == WORST
        estimates = read("estimates", target="system")
        assert np.median(read("bootstrap", target="system")["se"] / estimates["se"]) == pytest.approx(
            1, abs=0.25
        )
        trend = read("trend", period="2022")
        assert (trend["change_lower"] * trend["change_upper"] < 0).sum() >= 7
        spread = database.read("heterogeneity", outcome=name, target="system").iloc[0]
        assert spread["p_value"] < 0.001 and spread["tau_lower"] > 0 and spread["raw_tau"] > 0
        assert len(database.read("drivers", outcome=name, model="normal"))


@pytest.mark.parametrize("name", OUTCOMES)
def test_a_drug_that_does_nothing_has_no_effect(name, runs):
    with runs[name].open() as database:
        effects = database.read("subgroup_effects", outcome=name)
    assert (effects["estimate"].abs() < 3 * effects["se"]).all()
    assert np.median(effects["bootstrap_se"] / effects["se"]) == pytest.approx(1, abs=0.25)


def test_subgroup_intervals_count_people(runs):
    data = year(2022, repeated=True)
    columns = {key: follow_up.COLUMNS[key] for key in ("outcome", "numeric", "categorical")}
    masks = {level: data["c1"] == level for level in "ab"}
    by_rows = (
        casemix.subgroup_effects(data, treatment="drug", subgroups=masks, **columns).overall["se"].item()
    )
    # Every row of a person is in one arm, so their means are independent observations of the same effect.
    people = data.groupby("person").agg(dict.fromkeys(["x1", "x2", "c1", "drug"], "first") | {"y": "mean"})
    masks = {level: people["c1"] == level for level in "ab"}
    by_people = casemix.subgroup_effects(people, treatment="drug", subgroups=masks, **columns).overall["se"]
    with runs["repeated"].open() as database:
        stored = database.read("subgroup_effects")["se"].iloc[-1]
    assert stored == pytest.approx(by_people.item(), rel=0.02) and stored > 1.2 * by_rows


@pytest.mark.parametrize("name", OUTCOMES)
def test_the_variance_is_decomposed_or_a_sentence_says_why_not(name, runs, pages):
    page = pages[runs[name].id]
    with runs[name].open() as database:
        notes = database.read("notes", outcome=name, stage="decomposition")
        assert len(database.read("decomposition", outcome=name)) == 3 * (name == "repeated")
    assert notes["text"][0] in page
    if name == "repeated":
        assert notes["patients"][0] == 0.75 * len(year(2022, repeated=True))
    else:
        assert "not decomposed, because" in notes["text"][0]


@pytest.mark.parametrize("name", ["risk", "repeated"])
@pytest.mark.parametrize("public", [False, True])
def test_a_sheet_tells_that_provider(name, public, runs):
    run = runs[name]
    with publication(run.folder.parent.parent, run.id, Audience(public=public)) as source:
        sheet = visible_text(source.sheets([WORST], None)[0].read_text(encoding="utf-8"))
        assert sheet.lower().count("worse") >= len(source.results.measures) and "nan" not in sheet.split()
        if public:
            assert source.report(None).exists()
            best = source.results.table("smoothed", target="system")
            assert (
                best["estimate"].notna().all() and source.results.table("outcomes")["overall"].notna().all()
            )


@pytest.mark.parametrize("arguments", [{"time": "time", "horizon": 1}, {"exposure": "days"}])
def test_a_plan_simulates_censoring_and_counts(arguments):
    rng = np.random.default_rng(0)
    made = follow_up.patients(rng, 30, 150, 0.0)
    data = (follow_up.censored if "time" in arguments else follow_up.counts)(rng, made)[0]
    analysis = casemix.standardize(data, **follow_up.COLUMNS, **arguments)._analysis
    assert (forecast(analysis, ["layered"], 3).methods["coverage"] > 0.87).all()


def test_a_plan_counts_people():
    data = year(2022, repeated=True)
    rows, people = (
        forecast(casemix.standardize(data, **follow_up.COLUMNS, patient=patient)._analysis, ["layered"], 1)
        for patient in (None, "person")
    )
    assert people.methods is None
    assert (people.reliability["cohorts"] > 1.3 * rows.reliability["cohorts"])[0]
