"""The cell-size rule: no count of patients from 1 to threshold − 1 is shown, or can be worked out.

Public reports and exports read only what `release` returns. It starts from nothing, so a table or column that
is not named here stays private. docs/publishing.md gives the rules and their limits.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from casemix.errors import count
from casemix.methods.core.families import outcome_row
from casemix.reports.results import Results
from casemix.reports.standings import WITHHELD

KEYS = ["outcome", "target", "method", "provider"]
NUMBERS = ["estimate", "lower", "upper"]
WORDS = ["basis", "extrapolated", "unbalanced", "out_of_range", "flag"]
# Stored reasons quote gaps from the target, from which a count could be solved.
REASONS = {
    WITHHELD: "Withheld, so that no small count of patients can be worked out.",
    "solved": "",
    "relaxed": "No weights on its patients reach the target.",
}
# A result made of this few kinds of patient, by weight or by covariates, could be solved for their counts.
FEW_GROUPS = 4
# A statistic of all providers could likewise be solved for this few withheld ones.
FEW_UNKNOWNS = 4
P_BANDS = np.array([0.001, 0.01, 0.05, 1])
# Analyses of the whole cohort that hold no count of patients.
SUMMARIES = {
    "heterogeneity": ["outcome", "target", "method", "p_value", "tau", "tau_lower", "tau_upper"],
    "decomposition": ["outcome", "model", "component", "variance", "share", "share_lower", "share_upper"],
}
EFFECTS = ["estimate", "se", "lower", "upper", "simultaneous_lower", "simultaneous_upper", "imbalance"]


@dataclass(frozen=True)
class Rule:
    threshold: int

    def small(self, counts: np.ndarray) -> np.ndarray:
        return (np.abs(counts) > 0) & (np.abs(counts) < self.threshold)

    def bounds(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What a reader knows of withheld counts, at worst: whether each is zero, small or large."""
        kinds = [counts == 0, self.small(counts)]
        return np.select(kinds, [0, 1], self.threshold), np.select(kinds, [0, self.threshold - 1], np.inf)


@dataclass(frozen=True)
class Tally:
    """One outcome. `patients` has provider, y, event and kind, by row; the arrays follow all providers.

    For a continuous outcome in which most patients share one value, any other value counts as an event, since
    the mean then tells how many there are. Otherwise it has none.
    """

    patients: pd.DataFrame
    sizes: np.ndarray
    events: np.ndarray


@dataclass(frozen=True)
class Cover:
    """What to withhold for one outcome. Arrays follow all the run's providers.

    sizes, results  providers whose number of patients, or whose every result, is withheld
    clashes         providers with a count that differs slightly from its like in an earlier outcome
    counts, rate    whether exact counts, and the overall raw result, may be shown at all
    """

    sizes: np.ndarray
    results: np.ndarray
    clashes: np.ndarray
    counts: bool
    rate: bool


def release(results: Results, threshold: int) -> Results:
    """The run as the public may see it."""
    rule = Rule(threshold)
    providers = pd.Index(results.table("cohort")["provider"].fillna("").unique()).sort_values()
    tallies = {measure.name: _tally(results, measure.name, providers) for measure in results.measures}
    needed = _covers(list(tallies.values()), rule, providers)
    flows, covers = _flows(results, rule, dict(zip(tallies, needed, strict=True)))
    overall = [tallies[name].patients["y"].mean() if cover.rate else np.nan for name, cover in covers.items()]
    tables = {
        "outcomes": pd.DataFrame([outcome_row(**vars(measure)) for measure in results.measures]).assign(
            overall=overall
        ),
        "cohort_flow": flows,
        "notes": _notes(results.table("notes")),
    }
    if results.has("estimates"):
        views = itertools.product(enumerate(tallies), results.targets)
        rows = [
            _estimates(results, name, target, rule, providers, tallies[name], covers[name], first=k == 0)
            for (k, name), target in views
        ]
        tables["estimates"] = pd.concat(rows, ignore_index=True)
        tables |= _summaries(results, tables["estimates"])
    # The effect of being seen by some providers would give away a result that is withheld for them.
    if (asked := results.study.subgroups) and asked.treatment not in (None, results.study.patients.provider):
        tables |= _subgroups(results, rule, asked.method)
    if results.has("clusters"):
        tables["clusters"] = results.table("clusters")[["outcome", "provider", "member"]]
    facts = {**results.facts, "Smallest count shown": str(threshold)}
    return Results(results.study, facts, sorted(tables), tables.__getitem__, public=True)


def _tally(results: Results, outcome: str, providers: pd.Index) -> Tally:
    patients = results.table("cohort", outcome=outcome).set_index("row")[["provider"]].fillna("")
    stored = results.table("patients").set_index("row").loc[patients.index]
    y, covariates = stored[f"outcome.{outcome}"], [f"value.{name}" for name in results.study.covariates.names]
    patients["kind"] = stored.groupby(covariates, dropna=False).ngroup() if covariates else 0
    usual = y == y.mode().iloc[0]
    patients = patients.assign(y=y, event=~usual & (usual.mean() >= 0.5))
    return Tally(patients, *(_by_provider(patients, which, providers) for which in (True, patients["event"])))


def _by_provider(patients: pd.DataFrame, which: pd.Series | bool, providers: pd.Index) -> np.ndarray:
    chosen = patients["provider"][np.broadcast_to(which, len(patients))]
    return chosen.value_counts().reindex(providers, fill_value=0).to_numpy(int)


def _covers(tallies: list[Tally], rule: Rule, providers: pd.Index) -> list[Cover]:
    sealed, total_safe = _sealed(tallies, rule)
    covers = []
    for k, tally in enumerate(tallies):
        hidden, rate_safe = _cover_events(tally, sealed, rule)
        gaps = [gap for earlier in tallies[:k] for gap in _gaps(earlier, tally, rule, providers)]
        clashes = np.any([np.zeros(len(providers), bool), *map(rule.small, gaps)], axis=0)
        counts = total_safe and not clashes.any() and not any(rule.small(gap.sum()) for gap in gaps)
        covers.append(Cover(sealed, hidden, clashes, counts, counts and rate_safe))
    return covers


def _sealed(tallies: list[Tally], rule: Rule) -> tuple[np.ndarray, bool]:
    """The small sizes, and the next smallest until the total is safe to show; and whether it is."""

    def exposed() -> bool:
        return any(_sizes_exposed(tally.sizes, hidden, rule) for tally in tallies)

    # A size that is withheld for one outcome would be given away by another's.
    hidden = np.any([rule.small(tally.sizes) for tally in tallies], axis=0)
    order = np.argsort(tallies[0].sizes, kind="stable")
    for j in order[~hidden[order]]:
        if not exposed():
            break
        hidden[j] = True
    return hidden, not hidden.all() and not exposed()


def _sizes_exposed(sizes: np.ndarray, hidden: np.ndarray, rule: Rule) -> bool:
    """Does their total rule out a size that a small provider could otherwise have?"""
    values = sizes[hidden]
    low, high = rule.bounds(values)
    # The smallest providers are withheld first, so none of them is larger than one that is shown.
    high = np.minimum(high, np.maximum(sizes[~hidden & (sizes > 0)].min(initial=sizes.sum()), values))
    return bool(((high - low)[rule.small(values)] > min((values - low).sum(), (high - values).sum())).any())


def _cover_events(tally: Tally, sealed: np.ndarray, rule: Rule) -> tuple[np.ndarray, bool]:
    """The providers to withhold, and whether the overall rate may be shown beside the rest.

    It may if the withheld events could be `threshold` more, or fewer, so that their total narrows none of
    them. Withholding more providers until that holds would itself tell a reader how near the edge they are.
    """
    events, others = tally.events, tally.sizes - tally.events
    small = rule.small(events) | rule.small(others)
    # A reader can guess which side of a large provider is the small one.
    rarer, most = np.minimum(events, others), rule.threshold - 1
    below, above = rarer - 1, np.where(tally.sizes > 2 * most + 1, most, tally.sizes - 1) - rarer
    room = np.where(events <= others, [below, above], [above, below])[:, small & ~sealed].sum(axis=1)
    return sealed | small, bool(not small.any() or room.min() >= rule.threshold)


def _gaps(first: Tally, second: Tally, rule: Rule, providers: pd.Index) -> list[np.ndarray]:
    """Differences between outcomes that are themselves counts, such as deaths between two dates."""
    gaps = [first.sizes - second.sizes]
    a, b = first.patients["event"], second.patients["event"]
    for inner, outer in itertools.product((a, ~a), (b, ~b)):
        shared = inner.index.intersection(outer.index)
        if inner.any() and not outer.all() and (inner[shared] & ~outer[shared]).sum() < rule.threshold:
            gaps.append(
                _by_provider(second.patients, outer, providers)
                - _by_provider(first.patients, inner, providers)
            )
    return gaps


def _flows(results: Results, rule: Rule, covers: dict[str, Cover]) -> tuple[pd.DataFrame, dict[str, Cover]]:
    """Only one outcome shows its steps: two outcomes' steps tend to differ by a few patients."""
    rows: list[tuple] = []
    for outcome, cover in covers.items():
        flow = results.table("cohort_flow", outcome=outcome)
        shown = np.array([row[-1] for row in rows if row[-1] is not None], int)
        analysed = int(flow["patients"].iloc[-1])
        if not cover.counts or rule.small(np.append(shown - analysed, analysed)).any():
            covers = covers | {outcome: replace(cover, counts=False, rate=False)}
            rows.append((outcome, "analysed", None, None))
        elif len(shown) or rule.small(flow["excluded"].sum()):
            rows.append((outcome, "analysed", None, analysed))
        else:
            rows += [(outcome, *step) for step in _steps(flow, rule)]
    frame = pd.DataFrame(rows, columns=["outcome", "step", "excluded", "patients"])
    return frame.astype({"excluded": "Int64", "patients": "Int64"}), covers


def _steps(flow: pd.DataFrame, rule: Rule) -> list[tuple[str, int, int]]:
    steps = flow[flow["excluded"] > 0]
    merged = rule.small(steps["excluded"])
    if rule.small(steps["excluded"][merged].sum()):
        merged[steps["excluded"][~merged].idxmin()] = True
    named = [("read", 0), *steps.loc[~merged, ["step", "excluded"]].itertuples(index=False)]
    named += [("other reasons", steps["excluded"][merged].sum())] if merged.any() else []
    remaining = flow["patients"].iloc[0] - np.cumsum([excluded for _, excluded in named])
    return [(step, int(excluded), int(left)) for (step, excluded), left in zip(named, remaining, strict=True)]


def _estimates(
    results: Results,
    outcome: str,
    target: str,
    rule: Rule,
    providers: pd.Index,
    tally: Tally,
    cover: Cover,
    first: bool,
) -> pd.DataFrame:
    """Ranks are left out: the gaps among them would place the withheld providers."""
    table = results.main("estimates", outcome, target)
    flags = results.main("ranks", outcome, target).set_index("provider")["flag"]
    table = table.assign(flag=table["provider"].map(flags))
    at = providers.get_indexer(table["provider"])
    weights = results.main("weights", outcome, target).set_index("row")["weight"].fillna(0).round(8)
    solvable = np.zeros(len(table), bool)
    for kinds in (weights, tally.patients["kind"]):
        groups, has_small = _groups(tally.patients, kinds, rule, table["provider"])
        solvable |= (groups <= FEW_GROUPS) & (has_small | cover.clashes[at] | ((groups > 1) & (not first)))
    thin = (table["ess"] < rule.threshold - 1e-6).to_numpy()
    withheld = cover.results[at] | (table["estimate"].notna().to_numpy() & (solvable | thin))
    status = table["status"].mask(withheld, WITHHELD)
    half_width = ((table["upper"] - table["lower"]) / 2).median()
    decimals = 1 - int(np.floor(np.log10(half_width / 2))) if half_width > 0 else 3
    public = table[KEYS].assign(
        n=table["n"].astype("Int64").mask(cover.sizes[at] | (not cover.counts)),
        raw=table["raw"].mask(cover.results[at] | (not cover.counts)),
        **{name: table[name].round(decimals).mask(withheld) for name in NUMBERS},
        status=status,
        reason=status.map(REASONS).fillna("The data cannot support an estimate for this target."),
    )
    return public.join(table[WORDS].convert_dtypes().mask(pd.Series(withheld), axis="index"))


def _groups(
    patients: pd.DataFrame, kinds: pd.Series, rule: Rule, providers: pd.Series
) -> tuple[np.ndarray, np.ndarray]:
    """How many kinds of patient each provider has, and whether one of them holds a small count."""
    cells = patients["event"].groupby([patients["provider"], kinds]).agg(["sum", "size"])
    small = rule.small(cells["sum"]) | rule.small(cells["size"] - cells["sum"])
    each = small.groupby(level=0).agg(["size", "any"]).loc[providers]
    return each["size"].to_numpy(), each["any"].to_numpy()


def _summaries(results: Results, estimates: pd.DataFrame) -> dict[str, pd.DataFrame]:
    withheld = (estimates["status"] == WITHHELD).groupby([estimates["outcome"], estimates["target"]]).sum()

    def unknowns(table: pd.DataFrame) -> np.ndarray:
        views = zip(table["outcome"], table.get("target", ["system"] * len(table)), strict=True)
        return np.array([withheld.get(view, 0) for view in views])

    equality = results.table("equality", method=results.study.estimation.method)
    band = P_BANDS[np.searchsorted(P_BANDS, equality["p_value"].fillna(1))]
    tables = {
        "equality": equality[KEYS[:3]].assign(
            p_value=np.where(equality["p_value"].isna(), np.nan, band),
            average=_significant(equality["average"], 3).where(unknowns(equality) == 0),
        )
    }
    for name, columns in SUMMARIES.items():
        if results.has(name):
            table = results.table(name).filter(columns)
            table = table[(unknowns(table) == 0) | (unknowns(table) > FEW_UNKNOWNS)]
            digits = {c: 3 if c.startswith("share") else 2 for c in table.select_dtypes(float)}
            tables[name] = table.assign(**{c: _significant(table[c], each) for c, each in digits.items()})
    return tables


def _subgroups(results: Results, rule: Rule, method: str) -> dict[str, pd.DataFrame]:
    """Rounded differences only: with no size and no arm's own rate, there is nothing to solve for a count."""
    table = results.table("subgroup_effects", method=method)
    thin = table[["ess_treated", "ess_controls"]].min(axis="columns") < rule.threshold
    effects = table[["outcome", "method", "estimand", "subgroup"]].assign(
        **{name: _significant(table[name]).mask(thin) for name in EFFECTS},
        status=table["status"].mask(thin, WITHHELD),
    )
    tests = results.table("subgroup_equality", method=method)
    tests = tests[~tests["outcome"].isin(table["outcome"][thin])]
    equality = tests[["outcome", "method"]].assign(p_value=_significant(tests["p_value"]))
    return {"subgroup_effects": effects, "subgroup_equality": equality}


def _significant(values: pd.Series, digits: int = 2) -> pd.Series:
    return values.map(lambda value: float(f"{value:.{digits}g}")).astype(float)


def _notes(notes: pd.DataFrame) -> pd.DataFrame:
    """A note with any figure in it is held back, as nothing says what the figure counts."""
    held = notes["text"].str.contains(r"\d")
    public = notes.loc[~held, ["stage", "outcome", "target", "method", "text", "warning"]]
    if not held.any():
        return public
    warnings = int(notes["warning"][held].sum())
    text = (
        f"The internal report has {count(int(held.sum()), 'more note')}, with {count(warnings, 'warning')}."
    )
    return pd.concat([public, pd.DataFrame({"text": [text], "warning": [warnings > 0]})], ignore_index=True)
