"""Attempts to work out a small count from what is released."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, assume, example, given, settings
from hypothesis import strategies as st

from casemix.reports.disclosure import release
from casemix.reports.results import Brief, Results
from casemix.study import Study
from casemix.tasks.publishing import Audience, publication
from tests.reports import chart_frames, visible_text
from tests.support import SMALL_STUDY, run_study, write_study

STUDY = Study.checked({"patients": {"path": "-", "provider": "provider"}, "outcomes": {"y": {"column": "y"}}})
counts = st.one_of(st.integers(0, 12), st.integers(11, 60))
tables = st.lists(st.tuples(counts, counts).filter(any), min_size=2, max_size=7)


def patients(cells):
    """From each provider's (events, others)."""
    rows = [(f"P{j}", y) for j, (events, others) in enumerate(cells) for y in [1.0] * events + [0.0] * others]
    return pd.DataFrame(rows, columns=["provider", "y"])


def released(data, threshold=11, steps=()):
    """The public tables of a study with no covariates, where every estimate gives its count away."""
    sizes, keys = (
        data.groupby("provider")["y"].size(),
        {"outcome": "y", "target": "system", "method": "layered"},
    )
    raw = data.groupby("provider")["y"].mean()
    rows = data.reset_index(names="row")
    estimates = pd.DataFrame({"n": sizes, "raw": raw, "estimate": raw, "ess": sizes}).reset_index()
    estimates = estimates.assign(
        lower=raw.values - 0.1, upper=raw.values + 0.1, status="solved", basis="own", **keys
    )
    excluded = [0, *steps]
    flow = {"step": ["read", *map(str, range(len(steps)))], "excluded": excluded, "outcome": "y"}
    left_out = pd.DataFrame({"reason": np.repeat(flow["step"], excluded), "provider": "P0", "outcome": "y"})
    left_out["row"] = len(data) + left_out.index
    stored = {
        "exclusions": left_out,
        "outcomes": pd.DataFrame({"outcome": ["y"], "label": "y", "type": "binary", "better": None}),
        "patients": pd.concat([rows.rename(columns={"y": "outcome.y"}), left_out[["row"]]]),
        "cohort": rows.assign(outcome="y"),
        "cohort_flow": pd.DataFrame(flow).assign(patients=len(data) + sum(steps) - np.cumsum(excluded)),
        "estimates": estimates.assign(extrapolated=False, unbalanced=False, out_of_range=False),
        "weights": rows.assign(weight=1 / rows["provider"].map(sizes), **keys),
        "ranks": estimates.assign(flag=""),
        "equality": pd.DataFrame([{**keys, "p_value": 0.5, "average": data["y"].mean()}]),
        "notes": pd.DataFrame(
            columns=["stage", "outcome", "target", "method", "text", "warning", "code"], dtype="string"
        ),
    }
    public = release(Results(Brief.of(STUDY), {}, stored, stored.__getitem__), threshold)
    return {name: public.load(name) for name in public.names}


def moved(cells, source, destination):
    """One patient moved between (provider, column) cells; None stands for outside the study."""
    changed = np.array(cells)
    for place, step in ((source, -1), (destination, 1)):
        if place is not None:
            changed[place] += step
    return changed


def twins(cells, j, k):
    """Studies in which this cell holds another count."""
    others = [place for place in np.ndindex(len(cells), 2) if place[0] != j]
    for source, destination in itertools.chain(*(itertools.permutations([(j, k), o]) for o in others)):
        if source[1] == destination[1]:
            yield moved(cells, source, destination)
            # The same, with sizes kept: a patient of the other kind goes the other way.
            yield moved(moved(cells, source, destination), (destination[0], 1 - k), (source[0], 1 - k))
    for source, destination in itertools.permutations([(j, k), (j, 1 - k), None], 2):
        if (j, k) in (source, destination):
            yield moved(cells, source, destination)


@settings(max_examples=30, phases=[Phase.explicit, Phase.generate])
@example(cells=[(10, 10), (11, 11)], threshold=11)
@example(cells=[(3, 4), (5, 5), (3, 4), (3, 4)], threshold=5)
@example(cells=[(12, 40), (11, 1), (9, 10)], threshold=11)
@example(cells=[(1, 11), (30, 40), (20, 25)], threshold=11)
@given(cells=tables, threshold=st.sampled_from([5, 11]))
def test_another_study_with_another_small_count_is_released_identically(cells, threshold):
    seen = released(patients(cells), threshold)
    shown = seen["estimates"]["raw"].notna().to_numpy()
    for j, k in np.argwhere((np.array(cells) > 0) & (np.array(cells) < threshold))[:2]:
        possible = [
            twin
            for twin in twins(cells, j, k)
            if twin.min() >= 0 and twin.sum(axis=1).min() > 0 and (twin == cells)[shown].all()
        ]
        # Those that keep every size and total are the likeliest to pass.
        possible.sort(key=lambda twin: sum(np.abs((twin - cells).sum(axis=axis)).sum() for axis in (0, 1)))
        assert any(
            all(table.equals(seen[name]) for name, table in released(patients(twin), threshold).items())
            for twin in possible
        ), f"cell {j}, {k} can be worked out"


@settings(max_examples=25)
@given(steps=st.lists(counts, max_size=5))
def test_no_difference_in_the_cohort_flow_is_small(steps):
    flow = released(patients([(20, 30), (40, 15)]), steps=steps)["cohort_flow"]
    remaining = flow["patients"].dropna().tolist()
    derived = {*flow["excluded"].dropna(), *(a - b for a, b in itertools.combinations(remaining, 2))}
    assert not derived & set(range(1, 11))
    assert remaining[-1] == 105 and (remaining[0] == 105 + sum(steps) or sum(steps) < 11)


@given(
    cells=st.lists(
        st.tuples(*[st.one_of(st.just(0), st.integers(11, 60))] * 2).filter(any), min_size=2, max_size=5
    )
)
@settings(max_examples=10)
def test_nothing_is_withheld_where_counts_are_large_or_zero(cells):
    assume(np.array(cells).sum(axis=0).all())
    estimates = released(patients(cells))["estimates"]
    assert list((estimates["raw"] * estimates["n"]).round()) == [events for events, _ in cells]


def awkward_study(folder, seed):
    """Nested outcomes, one with gaps; a rare level as a target; providers down to one patient."""
    rng = np.random.default_rng(seed)
    provider = np.repeat(np.arange(14), [*rng.integers(1, 30, 4), *rng.integers(40, 400, 10)])
    chance, n = rng.random(len(provider)) / rng.uniform(0.3, 2, 14)[provider], len(provider)
    data = pd.DataFrame(
        {"provider": [f"site {chr(97 + j)}" for j in provider], "y": (chance < 0.2).astype(int)}
    )
    data["later"] = np.where(rng.random(n) < 0.004, np.nan, chance < 0.23)
    data["c1"] = rng.choice(["usual", "rare"], n, p=[0.8, 0.2])
    data.loc[:2, "provider"] = None
    text = SMALL_STUDY.replace('numeric = ["x1", "x2"]', "").replace('["c1"]', '["c1"]' if seed % 2 else "[]")
    text += '[outcomes.later]\ncolumn = "later"\n[small_providers]\nmin_patients = 4\n'
    text += '[estimation]\ntolerance = 0\n[targets.rare]\nwhere = { c1 = "rare" }\n'
    return data.rename(columns={"y": "death"}), run_study(write_study(folder, text, data))


@pytest.mark.parametrize("seed", range(2))
def test_a_whole_public_report_and_export_give_up_no_small_count(seed, tmp_path):
    data, run = awkward_study(tmp_path, seed)
    with publication(tmp_path / "out", run.id, Audience(public=True)) as source:
        page = source.report(None).read_text(encoding="utf-8")
        sheets = [path.read_text(encoding="utf-8") for path in source.sheets(None, None)]
        book = pd.read_excel(source.workbook([], None)[0], sheet_name=None, engine="calamine")
    estimates, small = book["estimates"], set(range(1, 11))
    assert estimates["estimate"].notna().any() and estimates["estimate"].isna().any()

    # Counts as printed, and every difference between two of them.
    totals = book["cohort_flow"]["patients"].dropna()
    assert (
        not {
            *estimates["n"],
            *book["cohort_flow"]["excluded"],
            *np.subtract.outer([*totals], [*totals]).ravel(),
        }
        & small
    )
    for _, rows in estimates.groupby("provider"):
        for known in (rows["n"], rows["n"] * rows["raw"], rows["n"] * (1 - rows["raw"])):
            assert not {*known.round(), *np.subtract.outer([*known], [*known]).round().ravel()} & small

    # A total less the cells that are shown.
    system = estimates.query("outcome == 'death' and target == 'system'")
    events = (system["n"] * system["raw"]).sum()
    analysed = book["cohort_flow"].query("outcome == 'death'")["patients"].iloc[-1]
    assert np.round(analysed - system["n"].sum()) not in small
    assert np.round(analysed * book["outcomes"]["overall"][0] - events) not in small

    # With tolerance 0 an estimate is a plain fraction of some patients, so theirs must not be small counts.
    for row in estimates.dropna(subset="estimate").itertuples():
        own = data[data["provider"] == row.provider].dropna(subset=row.outcome)
        cells = own.groupby([row.outcome, "c1"] if seed % 2 else row.outcome).size()
        assert not set(cells) & small, row

    # The page holds no number about a provider that the export does not.
    exported = pd.concat([estimates, book["smoothed"]])
    allowed = exported.groupby("provider")[["raw", "estimate", "lower", "upper"]].agg(list).sum(axis=1)
    for frame in chart_frames(page):
        for row in (
            frame.drop(columns="place", errors="ignore").to_dict("records") if "provider" in frame else []
        ):
            for value in row.values():
                if isinstance(value, float) and not np.isnan(value):
                    assert np.isclose(allowed[row["provider"]], value, atol=1e-4).any()
    assert not any("not for release" in visible_text(each) for each in [page, *sheets])
    assert not {"rank", "ess", "se"} & set(estimates) and "patients" not in book["notes"]


def test_the_overall_rate_is_shown_only_where_it_narrows_no_small_count(monkeypatch):
    def leftover(*small):
        public = released(patients([*small, (20, 30), (40, 15), (25, 50)]))
        shown = (public["estimates"]["n"] * public["estimates"]["raw"]).sum()
        return np.round(public["outcomes"]["overall"][0] * public["cohort_flow"]["patients"].iloc[-1] - shown)

    assert leftover(*[(5, 40)] * 4) == 20
    assert np.isnan([leftover((3, 40)), leftover(*[(1, 40)] * 20), leftover(*[(10, 40)] * 20)]).all()
    # The same attack succeeds without the rule.
    monkeypatch.setattr("casemix.reports.disclosure.covers._events_leave_room", lambda *_: True)
    monkeypatch.setattr("casemix.reports.disclosure.differencing.singles_out", lambda *_: False)
    assert leftover((3, 40)) == 3
