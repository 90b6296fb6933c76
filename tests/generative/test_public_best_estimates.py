"""An attacker who knows everything but one count tries to invert the public best estimates."""

import numpy as np
import pandas as pd
import pytest

import casemix
from casemix.methods.core.families import outcome_row
from casemix.methods.standardize import outputs
from casemix.reports.disclosure import release
from casemix.reports.disclosure.public_best import PRIVATE, PUBLIC_REASONS
from casemix.reports.disclosure.tallies import Rule
from casemix.reports.results import Brief, Results
from casemix.reports.standings import all_standings
from casemix.study import Study
from casemix.tasks.stored_patients import outcome_columns

STUDY = Study.checked({"patients": {"path": "-", "provider": "provider"}, "outcomes": {"y": {"column": "y"}}})
OTHERS = [(14, 60), (25, 70), (30, 90), (12, 80), (40, 100)]
KINDS = {
    "binary": {},
    "risk": {"time": "time", "horizon": 9},
    "restricted_mean": {"time": "time", "horizon": 9, "type": "restricted_mean"},
    "rate": {"exposure": "days"},
    "repeated": {"patient": "person"},
}


def patients(cells):
    """From each provider's (events, patients). Its last three patients are censored, after all the events."""
    rows = [
        (f"P{j}", int(k < events), 6 if k >= n - 3 else 10)
        for j, (events, n) in enumerate(cells)
        for k in range(n)
    ]
    data = pd.DataFrame(rows, columns=["provider", "y", "time"])
    return data.assign(time=data["time"].mask(data["y"] == 1, 3), days=2.0, person=data.index)


def run(data, **arguments):
    """The tables of a run with no covariates, and their public version."""
    result = casemix.standardize(
        data, provider="provider", outcome="y", min_patients=0, better="lower", **arguments
    )
    analysis, rows = result._analysis, data.iloc[result._rows].reset_index(names="row")
    found = Results.of_outputs(
        Brief.of(STUDY), [*result._reporting.steps, *outputs.comparisons([analysis])], "system"
    )
    keys = rows[["row", "provider"]].assign(patient=rows["person"].astype("string"))
    tables = {name: found.table(name) for name in found.names} | {
        "outcomes": pd.DataFrame([outcome_row("y", "y", analysis.outcome.family, "lower")]),
        "patients": keys.assign(**outcome_columns("y", analysis.outcome)),
        "cohort": keys.assign(outcome="y"),
        "weights": keys.assign(weight=analysis.weights.values, **analysis.keys),
    }
    stored = Results(Brief.of(STUDY), {}, tables, tables.__getitem__)
    return stored, release(stored, 11, lambda name: [analysis])


def same(first, second, names=("smoothed", "ranks", "equality", "withheld", "outcomes")):
    return all(first.table(name).equals(second.table(name)) for name in names)


@pytest.mark.parametrize("kind", KINDS)
def test_every_count_in_a_block_is_published_alike(kind):
    def published(events):
        data = patients([(events, 50), *OTHERS])
        return run(
            data.loc[data.index.repeat(1 + (kind == "repeated"))].reset_index(drop=True), **KINDS[kind]
        )

    # Repeated patients have two rows each, so 1 and 2 of them are 2 and 4 events.
    (inner, low), (other, high) = map(published, (1, 2) if kind == "repeated" else (1, 5))
    assert same(low, high)
    assert kind != "binary" or not same(high, published(6)[1])
    # The same attack succeeds on the run's own figures, at the same rounding.
    true = [each.table("smoothed").iloc[0] for each in (inner, other)]
    assert round(true[0]["estimate"], 2) != round(true[1]["estimate"], 2)

    shown, estimate = low.table("smoothed").iloc[0], low.table("estimates").iloc[0]
    assert shown["approximate"] and np.isnan(estimate[["raw", "estimate"]].astype(float)).all()
    assert all(shown["lower"] < each["estimate"] < shown["upper"] for each in true)
    assert low.table("equality")["average"].item() == pytest.approx(
        inner.table("equality")["average"].item(), rel=0.05
    )
    assert not {"rank", "se", "reliability", "observed", "p_value"} & {
        *low.load("smoothed"),
        *low.load("ranks"),
    }


def test_a_band_is_public_only_if_the_whole_block_has_it():
    (one, public), (five, _) = (run(patients([(events, 30), *OTHERS])) for events in (1, 5))
    assert one.table("ranks")["signal"][0] != five.table("ranks")["signal"][0]
    assert pd.isna(public.table("ranks")["signal"][0])
    # A reader is told so, and not that it is as expected.
    assert all_standings(public)[0].table["verdict"][0] == "Not judged"
    assert "No verdict is shown for 1" in (tilt := public.table("withheld")["tilt"].item())
    assert "It is better than average" in tilt
    assert run(patients([(5, 150), *OTHERS]))[1].table("ranks")["signal"][0] == "alarm"


def test_with_no_small_count_the_public_figures_are_the_runs_own():
    stored, public = run(patients(OTHERS))
    np.testing.assert_allclose(
        public.table("smoothed")["estimate"], stored.table("smoothed")["estimate"], atol=5e-4
    )
    assert (
        public.table("equality")["average"].item()
        == public.table("outcomes")["overall"].item()
        == round(121 / 400, 3)
    )
    assert public.table("withheld")["providers"].item() == 0


def test_a_provider_with_few_patients_moves_nothing_that_is_public():
    # None of these is on the edge of a flag, which is public only if the run itself gave it too.
    others = [*OTHERS[:-1], (50, 100)]
    first, second = (run(patients([(events, 9), *others]))[1] for events in (1, 5))
    assert same(first, second) and np.isnan(first.table("smoothed")["estimate"][0])
    assert "withheld for" in first.table("withheld")["tilt"].item()


def test_the_account_says_which_way_the_withheld_tilt_the_list():
    tilt = run(patients([*[(0, 10)] * 6, *OTHERS]))[1].table("withheld")["tilt"].item()
    assert "better than average, so the list looks worse" in tilt
    tilt = run(patients([*[(9, 10)] * 6, *OTHERS]))[1].table("withheld")["tilt"].item()
    assert "worse than average, so the list looks better" in tilt


def test_a_provider_that_the_run_does_not_judge_is_not_cleared_in_public():
    data = patients([(30, 90), *OTHERS])
    data.loc[:89, "time"] = data["time"][:90].clip(upper=4)
    stored, public = run(data, **KINDS["risk"])
    assert "beyond 4" in stored.table("ranks")["withheld"][0]
    assert list(public.table("ranks")["withheld"][:2]) == [PUBLIC_REASONS[PRIVATE], ""]


def test_the_rule_counts_people():
    data = patients([(20, 60), (24, 60), *OTHERS])
    # Sixty rows from six people, and twenty-four events from three.
    data.loc[:59, "person"], data.loc[60:83, "person"] = np.arange(60) // 10, 60 + np.arange(24) // 8
    shown = run(data, patient="person")[1].table("estimates")
    assert pd.isna(shown["n"][0]) and shown["raw"][:2].isna().all() and shown["raw"].notna().sum() >= 4


@pytest.mark.parametrize("threshold", [3, 5, 11, 20])
def test_no_block_holds_a_single_small_count(threshold):
    rule = Rule(threshold)
    for size in range(threshold, 4 * threshold):
        blocks = [rule.block(events, size) for events in range(size + 1)]
        for events, (low, high) in enumerate(blocks):
            small = 0 < min(events, size - events) < threshold
            assert low <= events <= high and {*blocks[low : high + 1]} == {(low, high)}
            assert high - low + 1 >= max(2, (threshold - 1) // 2) if small else low == high
