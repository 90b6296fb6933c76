"""The checks for bias, against textbook tests, closed forms and known truths."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import casemix
from casemix.methods.biases.covariates import DESCRIBES_PROVIDERS, HOLDS_OUTCOME, suspect_covariates
from casemix.methods.biases.immortal_time import Hazard, Spells, timing
from casemix.methods.biases.patients import excluded_outcomes
from casemix.study.cohort import RULES, Attribution
from tests.support import DATA, IST, needs_data


def hospitals(seed=0, providers="ABC", size=400):
    rng, n = np.random.default_rng(seed), len(providers) * size
    age = rng.normal(70, 10, n).round()
    return pd.DataFrame(
        {
            "hospital": np.repeat(list(providers), size),
            "age": age,
            "died": 1.0 * (rng.random(n) < 0.3 + 0.005 * (age - 70)),
            "stay": rng.gamma(3, 3, n),
            "chance": rng.random(n),
        }
    )


def hide(data, rows, outcome="died"):
    return data.assign(**{outcome: data[outcome].mask(rows)})


def compared(data, outcome="died", **options):
    options = {"numeric": ["age"], "better": "lower", **options}
    return casemix.standardize(data, provider="hospital", outcome=outcome, **options)


def verdicts(result):
    ranks = result.ranks.set_index("provider")
    return dict(ranks["flag"][ranks["flag"] != ""]), set(
        ranks.index[ranks["withheld"].str.contains("missing|lack|lost")]
    )


@pytest.mark.parametrize("old_only", [False, True])
def test_hidden_deaths_earn_no_flag_and_cost_the_others_none(old_only):
    data = hospitals(size=900)
    data = hide(data, (data.hospital == "A") & (data.died == 1) & (data.chance < 0.7))
    result = compared(data, target=data.age > 70 if old_only else None)
    assert verdicts(result) == ({}, {"A"})
    assert any("missing unusually often at 1 provider: A" in note for note in result.notes)
    unaware = compared(data.dropna(), target=data.dropna().age > 70 if old_only else None)
    assert verdicts(unaware)[0]["A"] == "better" and "worse" in verdicts(unaware)[0].values()


def test_bounds_hold_the_truth_and_the_test_is_fishers():
    whole = hospitals()
    data = hide(
        whole, (whole.chance < 0.03) | ((whole.hospital == "A") & (whole.died == 1) & (whole.chance < 0.5))
    )
    data["age"] = data["age"].mask((data.hospital == "B") & (data.index % 4 == 0))
    table = compared(data).completeness.set_index("provider")
    by = data.groupby("hospital")["died"]
    np.testing.assert_allclose(table["lowest"], by.sum() / 400)
    np.testing.assert_allclose(table["highest"], 1 - (by.count() - by.sum()) / 400)
    assert whole.groupby("hospital")["died"].mean().between(table["lowest"], table["highest"]).all()
    a, b, c = table["missing"]
    for name, cells in {"A": [[a, 400 - a], [b + c, 800 - b - c]], "B": [[b, 400 - b], [c, 400 - c]]}.items():
        assert table["p_value"][name] == pytest.approx(stats.fisher_exact(cells, "greater").pvalue)
    assert list(table["incomplete_share"]) == [0, 0.25, 0] and table["least_complete"]["B"] == "age"


def test_long_stays_that_are_hidden_earn_no_flag():
    data = hospitals()
    data = hide(data, (data.hospital == "A") & (data.stay > 12), "stay")
    assert verdicts(compared(data, "stay")) == ({}, {"A"})


def test_a_flag_that_survives_the_worst_case_stands():
    data = hospitals(providers="ABCDEF")
    data.loc[(data.hospital == "A") & (data.index % 2 == 0), "died"] = 1
    result = compared(hide(data, (data.hospital == "A") & (data.chance < 0.1)))
    assert verdicts(result) == ({"A": "worse"}, set())


def test_outcomes_missing_evenly_raise_nothing():
    data = hospitals(providers="ABCDEFGH")
    data.loc[(data.hospital == "A") & (data.index % 5 == 0), "died"] = 1
    result = compared(hide(data, data.index % 7 == 0))
    assert verdicts(result) == ({"A": "worse"}, set()) and not any("unusually" in n for n in result.notes)


def test_a_bad_provider_that_hides_enough_to_look_ordinary_is_not_cleared():
    data = hospitals(providers="ABCD")
    extra = hospitals(1, "A", 120).assign(died=np.nan)
    assert verdicts(compared(pd.concat([data, extra], ignore_index=True))) == ({}, {"A"})


def test_the_one_honest_provider_is_not_blamed():
    data = hospitals(providers="ABCDEFGHIJ")
    data = hide(data, (data.hospital != "A") & (data.died == 1) & (data.chance < 0.5))
    assert verdicts(compared(data.dropna()))[0] == {"A": "worse"}
    flags, withheld = verdicts(compared(data))
    assert not flags and "A" in withheld


def test_a_provider_that_reports_too_few_outcomes_to_be_analysed_is_still_named():
    data = hospitals()
    result = compared(hide(data, (data.hospital == "C") & (data.chance > 0.02)))
    assert list(result.estimates["provider"]) == ["A", "B"]
    assert list(result.completeness["unusual"]) == ["", "", "more missing"]


@pytest.mark.parametrize(
    ("blank", "message"),
    [
        ({"hospital": None}, "the provider column 'hospital' is empty"),
        ({"died": np.nan}, "the outcome's column is empty"),
        (
            {"hospital": lambda d: d.hospital.where(d.index < 9), "died": lambda d: d.died.mask(d.index < 9)},
            "'hospital' is empty wherever the outcome has a value",
        ),
    ],
)
def test_the_empty_column_is_named(blank, message):
    with pytest.raises(casemix.InputError, match=message):
        compared(hospitals().assign(**blank))


COVARIATES = {
    "destination": (lambda d: np.where(d.died == 1, "mortuary", "home"), HOLDS_OUTCOME),
    "some_deaths": (lambda d: np.where(d.died * (d.chance < 0.3), "mortuary", "home"), HOLDS_OUTCOME),
    "days_alive": (lambda d: 365 * (d.chance + 1 - d.died), HOLDS_OUTCOME),
    "blank_if_dead": (lambda d: d.stay.mask(d.died == 1), HOLDS_OUTCOME),
    "teaching": (lambda d: np.where(d.hospital == "A", "yes", "no"), DESCRIBES_PROVIDERS),
    "beds": (lambda d: d.hospital.map({"A": 90, "B": 300, "C": 700}) + d.chance, DESCRIBES_PROVIDERS),
    "strong_score": (lambda d: 1.5 * d.died + stats.norm.ppf(d.chance), None),
    "uneven_mix": (lambda d: np.where(d.chance < np.where(d.hospital == "A", 0.9, 0.1), "a", "b"), None),
    "nearly_an_id": (lambda d: (d.index // 2 % 450).astype(str), None),
}


@pytest.mark.parametrize("name", COVARIATES)
def test_suspect_covariates_are_named_and_strong_honest_ones_are_not(name):
    make, remark = COVARIATES[name]
    data = hospitals().assign(x=make)
    roles = (["age", "x"], []) if data["x"].dtype.kind == "f" else (["age"], ["x"])
    found = suspect_covariates(data, data["hospital"], data["died"].to_numpy(), *roles)
    assert [(each.name, each.remark) for each in found] == [("x", remark)] * bool(remark)


def test_the_share_explained_is_the_adjusted_r_squared():
    data = hospitals().assign(band=lambda d: (d.stay // 2).astype(str))
    (found,) = suspect_covariates(data, None, data["stay"].to_numpy(), [], ["band"])
    groups = [rows for _, rows in data.groupby("band")["stay"]]
    f, k, n = stats.f_oneway(*groups).statistic, len(groups), len(data)
    assert found.share == pytest.approx(1 - (n - 1) / (f * (k - 1) + n - k))


@needs_data
def test_in_the_stroke_trial_only_what_came_later_and_the_country_are_suspect():
    ist = pd.read_csv(DATA / "ist.csv", encoding="latin-1", low_memory=False)
    numeric, categorical = [*IST["numeric"], "EXPD6", "TD"], [*IST["categorical"], "COUNTRY", "ID14"]
    found = suspect_covariates(ist, ist["HOSPNUM"], ist["DIED"].to_numpy(float), numeric, categorical)
    assert {each.name for each in found} == {"TD", "ID14", "COUNTRY"}


@pytest.mark.parametrize(
    ("leaves", "differs"),
    [
        (lambda d: (d.died == 1) & (d.chance < 0.3), True),
        (lambda d: (d.chance < 0.3) | ((d.hospital == "A") & (d.died == 1) & (d.chance > 0.3)), True),
        (lambda d: d.chance < 0.3, False),
        (lambda d: d.age > 85, False),
    ],
)
def test_an_exclusion_is_suspect_if_it_follows_the_outcome_and_not_the_case_mix(leaves, differs):
    data = hospitals(providers="ABCDEFGHIJKLMNOPQRST")
    data["died"] = np.where(data.age > 85, data.index % 10 < 7, data.died)
    gone, x = leaves(data).to_numpy(), np.column_stack([data.age, data.age > 85])
    reasons, provider = np.where(gone, "step", ""), pd.factorize(data.hospital)[0]
    (row,) = excluded_outcomes(data.died.to_numpy(), reasons, ["step"], provider, x.__getitem__).itertuples()
    assert (row.among_excluded, row.among_kept) == pytest.approx(
        (data.died[gone].mean(), data.died[~gone].mean())
    )
    assert row.differs == differs


def test_survival_under_equal_care_is_that_of_the_exponential_law():
    """Provider 0 sees patients on day 0, and 1 on day 150. Provider 2 hands half to 3 on day 100."""
    rng, n, rate = np.random.default_rng(0), 30_000, 1 / 500
    first, death = np.repeat([0, 1, 2], n), np.floor(rng.exponential(1 / rate, 3 * n))
    seen = np.where(first == 1, 150.0, 0.0)
    first, death, seen = (each[death >= seen] for each in (first, death, seen))
    moved = (first == 2) & (rng.random(len(first)) < 0.5) & (death >= 100)
    k = moved.sum()
    left = np.r_[np.where(moved, 100, np.nan), np.full(k, np.nan)]
    spells = Spells(np.r_[first, [3] * k], np.r_[seen, [100] * k], left, np.full(len(left), 364))
    table = timing(spells, Hazard.of(seen, np.minimum(death, 400), death <= 400), 4)
    year, early = np.exp(-365 * rate), np.exp(-100 * rate)
    truth = [year, np.exp(-215 * rate), year / 2 / (1 - early / 2), np.exp(-265 * rate)]
    np.testing.assert_allclose(table["equal_care"], truth, atol=0.006)
    assert table["matters"].all()


@pytest.mark.parametrize("rule", RULES)
def test_which_designs_let_survival_decide_the_provider(rule):
    def can(window, after, **more):
        return bool(Attribution(rule=rule, window_days=window, **more).immortal_time(after))

    assert can((0, 180), "index_date") and can((-90, 1), "index_date") and can((0, 180), "first_visit")
    assert can((-365, -1), "first_visit") and can((-30, 30), "first_visit")
    assert not can((-365, 0), "index_date") and not can((0, 0), "first_visit")
    assert not can((-365, 180), "first_visit", landmark_days=180)


@pytest.mark.parametrize(
    "kind", [{"time": "stay", "horizon": 12}, {"exposure": "stay"}, {"expected": "risk"}, {"patient": "id"}]
)
def test_hidden_events_of_every_kind_earn_no_flag(kind):
    data = hospitals().assign(risk=lambda d: 0.3 + 0.005 * (d.age - 70), id=lambda d: d.index // 2)
    data = hide(data, (data.hospital == "A") & (data.died == 1) & (data.chance < 0.7))
    assert compared(data.dropna(), **kind)._analysis.plain_tests.deviates[0] < -3
    flags, withheld = verdicts(compared(data, **kind))
    assert "A" not in flags and withheld == {"A"}
