"""`casemix init` recognises claims layouts, and what it drafts runs."""

import numpy as np
import pandas as pd
import pytest

from casemix.tasks.execution import check
from casemix.tasks.intake.drafting import draft_study
from casemix.tasks.intake.drafting.layouts import Layout
from tests.extracts import notes
from tests.reports import report_of
from tests.support import run_study

PEOPLE = pd.DataFrame({"id": ["a", "b", "c"], "born": "1940-03-05", "died": None})


@pytest.mark.parametrize(
    ("header", "provider", "diagnoses"),
    [
        ("BENE_ID PRVDR_NUM ADMSN_DT DSCHRG_DT DGNSCD1 DGNSCD2", "PRVDR_NUM", "DGNSCD*"),
        ("TOKEN_PERSON_ID PROCODE3 ADMIDATE DISDATE DIAG_4_01 DIAG_4_02", "PROCODE3", "DIAG_4_*"),
        ("mrn site admitted discharged dx1 dx2 dx_version", "site", ["dx1", "dx2"]),
    ],
)
def test_layouts_of_stays(header, provider, diagnoses):
    layout = Layout(header.split())
    assert (layout.kind, layout.column("provider")) == ("stays", provider)
    assert layout.group("diagnoses") == diagnoses


def test_a_draft_runs_to_a_report_that_shows_deaths_and_coding_depth(tmp_path):
    """Hospital H0 records more diagnoses, and its patients die where others' are readmitted."""
    pytest.importorskip("pycomorb")
    rng, n = np.random.default_rng(0), 600
    ids, hospital, bad = np.arange(n), np.arange(n) % 5, rng.random(n) < 0.3
    day = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(300, size=n), "D")
    first = pd.DataFrame(
        {"patient_id": ids, "hospital": hospital, "admission_date": day, "discharge_date": day}
    )
    first = first.assign(
        hospital="H" + first["hospital"].astype(str), dx1="I500", dx2=rng.choice(["E119", None], n)
    )
    first["dx3"] = np.where(hospital == 0, "N183", None)
    again = first[bad & (hospital > 0)].copy()
    again[["admission_date", "discharge_date"]] += pd.Timedelta(9, "D")
    pd.concat([first, again]).to_csv(tmp_path / "inpatient.csv", index=False)
    people = pd.DataFrame(
        {"patient_id": ids, "dob": day - pd.to_timedelta(rng.integers(20_000, 30_000, n), "D")}
    )
    people.assign(dod=None).to_csv(tmp_path / "members_2019.csv", index=False)
    people.assign(dod=(day + pd.Timedelta(9, "D")).where(bad & (hospital == 0))).to_csv(
        tmp_path / "members_2020.csv", index=False
    )
    draft = draft_study(tmp_path / "inpatient.csv", None, None, {})
    assert "members_*.csv" in draft and 'codes = "icd10"' in draft
    draft = (
        draft.replace("adaptive", "fixed_effects")
        + "[outcomes.either]\nreadmitted_days = 30\nor_death = true"
    )
    (tmp_path / "study.toml").write_text(draft, encoding="utf-8")
    run = run_study(tmp_path / "study.toml")
    with run.open() as database:
        deaths, found, said = (
            database.read("readmission_deaths"),
            database.read("episodes"),
            notes(database.read),
        )
    assert list(deaths["many_deaths"]) == [1, 0, 0, 0, 0] and "without readmission: H0." in said
    assert found["either"].sum() == deaths["readmitted"].sum() + deaths["died_after"].sum()
    assert "elsewhere: H0 (2." in said
    page = report_of(run)
    assert "Deaths beside readmissions" in page and "From stays to episodes" in page
    assert f"From {day.min().day} {day.min():%B %Y} to " in page


def test_a_draft_for_wide_claims(tmp_path):
    PEOPLE.assign(diagnosed="2020-01-01", y=[0, 1, 1]).to_csv(tmp_path / "registry.csv", index=False)
    claims = PEOPLE[["id"]].assign(CLM_FROM_DT=20200105, TAX_NUM_1="007", TAX_NUM_2=None, HCPCS_CD_1=99213)
    claims.assign(HCPCS_CD_2=None).to_csv(tmp_path / "carrier.csv", index=False)
    draft = draft_study(tmp_path / "carrier.csv", None, "y", {}).replace("# where", "where")
    (tmp_path / "study.toml").write_text(
        draft.replace('action = "exclude"', 'action = "keep"'), encoding="utf-8"
    )
    assert list(check(tmp_path / "study.toml").database.read("cohort")["provider"]) == ["007"] * 3


def test_a_draft_names_columns_that_should_not_be_covariates(tmp_path):
    rng, site = np.random.default_rng(0), np.arange(400) % 8
    data = pd.DataFrame({"site": site, "y": rng.integers(2, size=400), "sex": rng.choice(["F", "M"], 400)})
    data.assign(went=np.where(data["y"], "morgue", "home"), teaching=site < 3).to_csv(
        tmp_path / "p.csv", index=False
    )
    lines = draft_study(tmp_path / "p.csv", "site", "y", {}).splitlines()
    assert [line.split('"')[1] for line in lines if "Not a covariate" in line] == ["went", "teaching"]
    assert lines[-1].startswith('method = "adaptive"')
