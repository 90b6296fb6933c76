"""The optional analyses, from a study file to tables and to internal and public reports."""

import numpy as np
import pandas as pd
import pytest

import casemix
from casemix.synthetic.demo import write_demo
from casemix.tasks.publishing import Audience, publication
from tests.reports import ANALYSES, analysed_data, report_of, visible_text
from tests.support import SMALL, run_study, write_study


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return run_study(write_study(tmp_path_factory.mktemp("analyses"), ANALYSES, analysed_data()))


def public(run, **switches):
    with publication(run.folder.parent.parent, run.id, Audience(public=True, **switches)) as source:
        tables = {name: source.results.table(name) for name in source.results.names}
        return visible_text(source.report(None).read_text(encoding="utf-8")), tables


def test_a_run_stores_what_the_functions_return(run):
    data = analysed_data()
    masks = {level: data["sex"] == level for level in "fm"}
    columns = {key: SMALL[key] for key in ("outcome", "numeric", "categorical")}
    estimates = casemix.standardize(data, **SMALL).estimates
    drivers = casemix.meta_regression(
        estimates, providers=data.groupby("provider")[["beds"]].first(), numeric=["beds"]
    )
    with run.open() as database:
        pairs = [
            (
                database.read("decomposition")["share"],
                casemix.decompose(data, **SMALL, group="sex").components["share"],
            ),
            (database.read("heterogeneity")["chi_square_tau"], casemix.heterogeneity(estimates).tau),
            (database.read("drivers", model="normal")["difference"], drivers.differences["difference"]),
            (
                database.read("subgroup_effects", method="gsbps")["estimate"][:2],
                casemix.subgroup_effects(data, treatment="drug", subgroups=masks, **columns).effects[
                    "estimate"
                ],
            ),
        ]
    for stored, returned in pairs:
        np.testing.assert_allclose(stored, returned, atol=1e-8)


def test_the_reports_tell_them_in_words(run):
    shared = [
        "Is the variation real?",
        "Where does the variation come from?",
        "The effect of drug in subgroups",
    ]
    private = ["These are associations", "Would other weights do better?", "Do other methods agree?"]
    internal, (released, tables) = visible_text(report_of(run)), public(run)
    assert [part for part in shared + private if part not in internal] == []
    assert [part for part in shared + private if part in released] == shared
    assert not {"n_treated", "raw", "treated_mean", "ess_treated"} & set(
        tables["subgroup_effects"].dropna(axis="columns", how="all")
    )


def test_a_subgroup_with_few_patients_in_an_arm_is_withheld(run):
    effects = public(run, threshold=700)[1]["subgroup_effects"]
    assert list(effects["status"]) == ["withheld", "withheld", "solved"]
    assert list(effects["estimate"].isna()) == [True, True, False]


@pytest.mark.long
def test_the_demo_finds_its_known_truth_and_names_its_clusters(tmp_path):
    study = write_demo(tmp_path, 60)
    study.write_text(study.read_text("utf-8").partition("# A target for every")[0], "utf-8")
    run = run_study(study)
    with run.open() as database:
        found, clusters = database.read("estimates", target="system"), database.read("clusters")
    both = found.merge(
        pd.read_csv(tmp_path / "synthetic_truth.csv", dtype={"practice": str}),
        "inner",
        None,
        "provider",
        "practice",
    )
    assert (both["n"] == both["patients"]).all() and both["system"].between(
        both["lower"], both["upper"]
    ).mean() > 0.88
    assert len(both) + len(clusters) == 60 and found["n"].min() >= 30 and found["null_case_columns"].any()
    page = visible_text(report_of(run))
    assert "Would another rule change much?" in page
    practices = pd.read_csv(tmp_path / "synthetic_practices.csv", dtype=str).set_index("practice")
    named = clusters["member"].map(practices["name"]) + " (" + clusters["member"] + ")"
    assert all(", ".join(members) in page for _, members in named.groupby(clusters["provider"]))
