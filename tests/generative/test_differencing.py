"""An attacker takes every public figure for an exact count, and solves for the counts that were hidden."""

import itertools
from functools import cache
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

from casemix.reports.disclosure import release
from casemix.reports.disclosure.differencing import Figure, Released
from casemix.reports.results import Results
from casemix.study import Study
from casemix.tasks.stored_analysis import stored_analyses
from tests.support import run_study, write_study

THRESHOLD = 11


def shown_to_be_small(known, cell):
    """The cells that must hold under 11 patients, given the totals of the masks in `known`."""
    _, first, people = np.unique(cell, return_index=True, return_counts=True)
    sums = np.array([np.asarray(mask, float)[first] for mask in known] or [np.zeros(len(first))])
    exposed = []
    for k in np.flatnonzero(people < THRESHOLD):
        most = linprog(-np.eye(len(first))[k], A_eq=sums, b_eq=sums @ people, bounds=(0, 1e6))
        exposed += [cell[first[k]]] * bool(-most.fun < THRESHOLD - 1e-6)
    return exposed


def figure(mask):
    return Figure(np.flatnonzero(mask))


def checker(patients, sites="A"):
    return Released(THRESHOLD, pd.Series(np.arange(patients)), {name: k for k, name in enumerate(sites)})


@pytest.mark.parametrize("seed", range(12))
def test_no_small_count_follows_from_what_is_admitted(seed):
    rng, sites = np.random.default_rng(seed), "ABCDEFGHIJKLMN"[: (2, 4, 14)[seed % 3]]
    cell = np.repeat(np.arange(5 * len(sites)), rng.choice([0, 1, 4, 9, 14, 40], 5 * len(sites)))
    site, pattern = np.array(list(sites))[cell // 5], cell % 5
    masks = [np.isin(pattern, rng.choice(5, rng.integers(1, 5), replace=False)) for _ in range(5)]
    own = [(name, mask & (site == name)) for mask in masks for name in sites]
    released = checker(len(cell), sites)
    kept = released.admit([(name, figure(mask)) for name, mask in own])
    totals = released.admit_totals(
        [{name: figure(mask & (site == name)) for name in sites} for mask in masks]
    )
    known = [*itertools.compress([mask for _, mask in own], kept), *itertools.compress(masks, totals)]
    assert kept.any() and shown_to_be_small(known, cell) == []
    assert shown_to_be_small([mask for _, mask in own], cell) != []


def test_a_count_that_takes_halves_to_find_is_refused_and_mere_overlap_is_not():
    cause = np.repeat(["cardiac", "cancer", "other"], [30, 30, 8])
    pairs = [("A", figure(cause != left_out)) for left_out in ("cardiac", "cancer", "other")]
    assert list(checker(68).admit(pairs)) == [True, True, False]
    # Three patients have both events, but nothing tells a reader so.
    rows = np.arange(100)
    overlapping = [figure(rows >= 0), figure(rows < 12), figure((rows >= 9) & (rows < 21))]
    assert checker(100).admit([("A", each) for each in overlapping]).all()


def test_counts_of_events_that_differ_for_two_people_are_refused():
    rows, emergencies = np.arange(60), np.r_[40, np.ones(29), np.zeros(30)]
    admissions = emergencies + (rows < 2)
    assert list(checker(60).admit([("A", Figure(rows, each)) for each in (emergencies, admissions)])) == [
        1,
        0,
    ]


def test_a_total_is_refused_if_it_gives_one_providers_count_among_many():
    sites = [f"P{j}" for j in range(30)]
    site, event = np.repeat(sites, 50), np.tile(np.arange(50) < 20, 30)
    event[3:20] = False
    own = {name: Figure(np.flatnonzero(site == name), 1.0 * event[site == name]) for name in sites}
    for hidden, safe in ((1, False), (2, True)):
        released = checker(len(site), sites)
        assert released.admit(list(own.items())[hidden:]).all()
        assert released.admit_totals([own]).item() == safe


def public_of(folder, text, data):
    """The public tables, and what they would be without the check."""
    study = f'[patients]\npath = "patients.csv"\nprovider = "provider"\n{text}[bootstrap]\nreplicates = 0\n'
    run = run_study(write_study(folder, study, data))
    with run.open() as database:
        results = Results.of_run(run, database)
        analyses_of = cache(stored_analyses(Study.checked(run.manifest["study"]), database))
        with mock.patch("casemix.reports.disclosure.differencing.singles_out", return_value=False):
            unchecked = release(results, THRESHOLD, analyses_of)
        return release(results, THRESHOLD, analyses_of), unchecked


def from_counts(counts, columns):
    return pd.DataFrame([key for key, n in counts.items() for _ in range(n)], columns=columns)


def all_that_is_known(public, data, events):
    """A mask for every figure. `events` gives each outcome's, with NaN where a patient has none."""
    kinds, known = public.table("target_kinds"), []

    def add(outcome, rows, with_events=True):
        rows = rows & events[outcome].notna()
        known.extend([rows, rows & (events[outcome] == 1)][: 1 + with_events])

    def of(target):
        levels = kinds[kinds["target"] == target]
        return np.all(
            [data.index >= 0, *(data[c] == v for c, v in levels[["column", "level"]].to_numpy())], 0
        )

    for row in public.table("estimates").dropna(subset="n").itertuples():
        add(row.outcome, data["provider"] == row.provider, pd.notna(row.raw))
    for row in (
        public.table("smoothed").query("~carried & ~approximate").dropna(subset="estimate").itertuples()
    ):
        add(row.outcome, (data["provider"] == row.provider) & of(row.target))
    for row in public.table("history").itertuples():
        add(row.outcome, (data["provider"] == row.provider) & (data["day"].str[:4] == row.period))
    for row in public.table("groups").dropna(subset="estimate").itertuples():
        add(row.outcome, data[row.level] == row.group)
    for row in public.table("cohort_flow").dropna(subset="patients").groupby("outcome").tail(1).itertuples():
        add(row.outcome, pd.Series(True, data.index), with_events=False)
    exact = public.table("withheld").query("~tilt.str.contains('exact average')")[["outcome", "target"]]
    for row in public.table("equality").merge(exact).dropna(subset="average").itertuples():
        add(row.outcome, pd.Series(of(row.target)))
    return known


def cells_of(data):
    return data.astype(str).fillna("").agg(" ".join, axis=1).to_numpy(str)


CAUSES = """
[outcomes.any]
column = "cause"
event = ["cardiac", "cancer", "other"]
[outcomes.cardiac]
column = "cause"
event = ["cardiac"]
[outcomes.cancer]
column = "cause"
event = ["cancer"]
[outcomes.treated]
column = "treated"
[small_providers]
min_patients = 8
"""


def test_three_outcomes_give_no_small_count_and_a_small_indicator_costs_only_itself(tmp_path):
    counts = {}
    for provider, other in zip("ABCDE", (2, 1, 25, 0, 30), strict=True):
        for cause, n in {"none": 200, "cardiac": 40, "cancer": 30, "other": other}.items():
            counts[provider, cause] = n
    data = from_counts(counts | {("F", "none"): 5}, ["provider", "cause"])
    eligible = data.groupby("provider").cumcount() < data["provider"].map({"A": 9}).fillna(60)
    data["treated"] = (data.index % 2).where(eligible)
    events = {name: 1.0 * (data["cause"] == name) for name in ("cardiac", "cancer")}
    events |= {"any": 1.0 * (data["cause"] != "none"), "treated": data["treated"]}
    public, unchecked = public_of(tmp_path, CAUSES, data)
    events = {name: each.where(data["provider"] != "F") for name, each in events.items()}

    assert shown_to_be_small(all_that_is_known(public, data, events), cells_of(data)) == []
    assert "A other " in shown_to_be_small(all_that_is_known(unchecked, data, events), cells_of(data))
    shown = public.table("estimates").dropna(subset="raw").groupby("outcome")["provider"].sum().to_dict()
    assert shown == {"any": "ABCDE", "cardiac": "ABCDE", "cancer": "CDE", "treated": "BCDE"}
    reasons = public.table("ranks").query("verdict == 'not_judged'")["withheld_code"]
    assert list(reasons) == ["count_follows", "count_follows", "few_patients"]
    # F is too small to analyse, and is accounted for without its size.
    assert set(public.table("not_analysed", provider="F")["reason"]) == {"too_small"}
    assert "Another 1 had too few patients" in public.table("withheld")["tilt"][0]
    assert set(public.table("cohort_flow")["step"]) == {"analysed"}


PARTS = """
period_date = "day"
[providers]
within = ["region"]
[periods]
window = 2
[outcomes.death]
column = "death"
[targets.kinds]
each = ["kind"]
"""


def test_targets_periods_and_groups_give_no_small_count_together(tmp_path):
    """No count of any one figure is small. But at A, deaths of kind x are those of 2021 and three more."""
    counts = {
        (provider, "north" if provider in "ABC" else "south", day, kind, death): 15 if death else 40
        for provider in "ABCDE"
        for day in ("2021-06-01", "2022-06-01")
        for kind in "xy"
        for death in (0, 1)
    }
    counts["A", "north", "2021-06-01", "y", 1], counts["A", "north", "2022-06-01", "x", 1] = 0, 3
    # Four of C's patients count for the south, so the north less its providers would give them.
    counts["C", "south", "2021-06-01", "x", 0] = 4
    data = from_counts(counts, ["provider", "region", "day", "kind", "death"])
    public, unchecked = public_of(tmp_path, PARTS, data)

    known = all_that_is_known(public, data, {"death": data["death"]})
    assert shown_to_be_small(known, cells_of(data)) == []
    known = all_that_is_known(unchecked, data, {"death": data["death"]})
    assert "A north 2022-06-01 x 1" in shown_to_be_small(known, cells_of(data))
    assert public.table("smoothed")["estimate"].notna().all() and len(unchecked.table("history")) == 10
    assert public.table("groups")["estimate"].isna().all()
