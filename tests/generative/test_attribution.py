"""Attribution, enrolment and survival, against row-by-row implementations."""

from collections import defaultdict
from datetime import date, timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from casemix.common.errors import InputError
from casemix.methods.core.follow_up import CENSORED, EVENT
from casemix.study.cohort import RULES
from tests.support import checked

FIRST, LAST = -1, 4
# In order as text, which is not their order as numbers.
PROVIDERS = ["007", "10", "9", "B", "a"]
STUDY = """
[patients]
path = "patients.csv"
id = "id"
index_date = "day"
{more}
[outcomes.y]
column = "y"
type = "continuous"
[small_providers]
action = "keep"
"""
CLAIMS = f"""
[claims]
path = "claims.csv"
patient = "id"
provider = "provider"
date = "day"
cost = "cost"
where = {{ code = {{ prefix = "992", exclude = "99299" }} }}
[attribution]
window_days = [{FIRST}, {LAST}]
"""


def index_day(patient):
    return date(2020, 2, 20) + timedelta(patient)


def registry(n):
    return pd.DataFrame({"id": [f"0{k}" for k in range(n)], "day": map(index_day, range(n)), "y": range(n)})


def naive(lines, rule):
    """One patient's provider, visits there, share and deciding rule; None if there is no provider."""
    days, costs = defaultdict(set), defaultdict(Decimal)
    for line in lines.itertuples():
        if line.code in ("99213", "99214") and line.provider and FIRST <= line.offset <= LAST:
            days[line.provider].add(line.offset)
            costs[line.provider] += Decimal(line.cost)
    total = sum(map(len, days.values()))
    scores = {
        provider: {"first_visit": -min(seen), "most_recent": max(seen), "highest_cost": costs[provider]}.get(
            rule, len(seen)
        )
        for provider, seen in days.items()
        if rule != "majority" or 2 * len(seen) > total
    }
    if not scores:
        return None
    leaders = [provider for provider in scores if scores[provider] == max(scores.values())]
    latest = [p for p in leaders if max(days[p]) == max(max(days[each]) for each in leaders)]
    why = (
        rule if len(leaders) == 1 else "tie: " + ("lowest provider id" if latest[1:] else "most recent visit")
    )
    return min(latest), len(days[min(latest)]), len(days[min(latest)]) / total, why


@pytest.mark.parametrize("rule", RULES)
@settings(max_examples=3)
@given(seed=st.integers(0, 10**6))
def test_attribution(rule, seed, tmp_path_factory):
    rng, n = np.random.default_rng(seed), 200
    # Some lines are for people who are not in the registry.
    owners = np.repeat(np.arange(n + 5), rng.integers(0, 10, n + 5))
    lines = pd.DataFrame({"patient": rng.permutation(owners)}).assign(
        provider=rng.choice([*PROVIDERS, ""], len(owners)),
        offset=rng.integers(FIRST - 1, LAST + 2, len(owners)),
        code=rng.choice(["99213", "99214", "99299", "J9999"], len(owners), p=[0.5, 0.3, 0.1, 0.1]),
        cost=rng.choice(["0.1", "0.2", "0.3"], len(owners)),
        id=lambda d: "0" + d["patient"].astype(str),
        day=lambda d: [index_day(k + offset) for k, offset in zip(d["patient"], d["offset"], strict=True)],
    )
    text = STUDY.format(more=f'{CLAIMS}rule = "{rule}"')
    read = checked(tmp_path_factory.mktemp("claims"), text, patients=registry(n), claims=lines)

    own = {f"0{k}": rows for k, rows in lines.groupby("patient") if k < n}
    expected = {patient: found for patient, rows in own.items() if (found := naive(rows, rule))}
    found = read("attribution").set_index("patient")[["provider", "visits", "share", "decided_by"]]
    assert {patient: tuple(row) for patient, *row in found.itertuples()} == expected
    assert found["decided_by"].nunique() == (1 if rule == "majority" else 2 if rule == "most_recent" else 3)
    for other in read("attribution_rules").itertuples():
        theirs = {patient: naive(own[patient], other.rule) for patient in expected}
        assert other.moved == sum(bool(each) and each[0] != expected[k][0] for k, each in theirs.items())
        assert other.lost == sum(not each for each in theirs.values())

    assert sorted([*read("cohort")["patient"], *read("exclusions")["patient"]]) == sorted(registry(n)["id"])
    flow, claims = read("cohort_flow"), read("claim_flow")
    assert list(flow["patients"] + flow["excluded"].cumsum()) == [n] * len(flow)
    qualifying = lines.query(
        "patient < @n and provider != '' and @FIRST <= offset <= @LAST and code < '99299'"
    )
    assert list(claims["lines"].iloc[[0, -1]]) == [len(lines), len(qualifying)]


@settings(max_examples=5)
@given(seed=st.integers(0, 10**6), gap=st.integers(0, 4))
def test_continuous_enrolment(seed, gap, tmp_path_factory):
    rng, n = np.random.default_rng(seed), 300
    spans = [
        (k, start, start + int(rng.integers(14))) for k in range(n) for start in rng.integers(-12, 8, k % 5)
    ]
    deaths = np.where(rng.random(n) < 0.3, rng.integers(0, 12, n), 99)
    patients = registry(n).assign(
        died=[index_day(k + int(d)) if d < 99 else None for k, d in enumerate(deaths)]
    )
    rows = [(f"0{k}", index_day(int(k + a)), index_day(int(k + b))) for k, a, b in spans]
    more = 'provider = "site"\ndeath_date = "died"\n[enrolment]\npath = "spans.csv"\npatient = "id"\n'
    more += f'start = "from"\nend = "to"\nwindow_days = [-5, 9]\nmax_gap_days = {gap}'
    files = {"patients": patients.assign(site="A"), "spans": pd.DataFrame(rows, columns=["id", "from", "to"])}
    read = checked(tmp_path_factory.mktemp("spans"), STUDY.format(more=more), **files)

    def enrolled(k):
        covered = {day for owner, a, b in spans if owner == k for day in range(a, b + 1)}
        days = "".join("x" if day in covered else "." for day in range(-5, min(9, deaths[k]) + 1))
        return "x" in days and "." * (gap + 1) not in days

    assert list(read("cohort")["patient"]) == [f"0{k}" for k in range(n) if enrolled(k)]


@pytest.mark.parametrize(
    ("died", "last_seen", "complete_to", "time", "status"),
    [
        (29, None, 99, 29, EVENT),
        (30, None, 99, 30, EVENT),
        (31, None, 99, 30, None),
        (None, 30, None, 30, None),
        (None, 29, None, 29, CENSORED),
        (None, None, 30, 30, None),
        (None, None, 29, np.nan, None),
        (10, None, 29, np.nan, None),
    ],
)
def test_follow_up_that_ends_early_is_never_taken_as_alive(
    tmp_path, died, last_seen, complete_to, time, status
):
    def day(offset):
        return None if offset is None else index_day(offset)

    # The others start long before, so that there is always a death and a survivor to analyse.
    patients = registry(4).assign(
        site=["A", "A", "B", "B"],
        day=[day(0), day(-90), day(-90), day(-90)],
        died=[day(died), day(-80), None, None],
        seen=[day(last_seen), None, day(0), day(0)],
    )
    end = 'follow_up_date = "seen"' if complete_to is None else f"follow_up_end = {day(complete_to)}"
    text = STUDY.format(more=f'provider = "site"\ndeath_date = "died"\n{end}')
    row = checked(tmp_path, text + "[outcomes.alive]\nalive_days = 30", patients=patients)("patients").iloc[0]
    np.testing.assert_equal(row["time.alive"], time)
    if status is not None:
        assert row["status.alive"] == status
    else:
        np.testing.assert_equal(row["outcome.alive"], 1 if time == 30 else np.nan)


def test_a_death_before_the_start_fails_validation(tmp_path):
    patients = registry(4).assign(site="A", died=[None, None, index_day(1), index_day(9)])
    text = STUDY.format(more='provider = "site"\ndeath_date = "died"\nfollow_up_end = 2022-01-01')
    with pytest.raises(InputError, match=r"'died' fails \"is not before day\" in 1 row: row 4"):
        checked(tmp_path, text + "[outcomes.alive]\nalive_days = 30", patients=patients)


def test_ids_that_lost_their_leading_zeros_are_diagnosed(tmp_path):
    claims = registry(9).assign(id=range(9), provider="A", code="99213", cost=1)
    with pytest.raises(InputError, match="leading zeros, which a spreadsheet strips"):
        checked(tmp_path, STUDY.format(more=CLAIMS), patients=registry(9), claims=claims)
