"""The method's estimates, rounded, and withheld wherever a small count could be solved from them."""

import numpy as np
import pandas as pd

from casemix.reports.disclosure.covers import Cover
from casemix.reports.disclosure.tallies import Rule, Tally
from casemix.reports.results import Measure, Results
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


def public_estimates(
    results: Results,
    measure: Measure,
    target: str,
    rule: Rule,
    providers: pd.Index,
    tally: Tally,
    cover: Cover,
    first: bool,
) -> pd.DataFrame:
    """Ranks are left out: the gaps among them would place the withheld providers."""
    outcome = measure.name
    table = results.main("estimates", outcome, target)
    flags = results.main("ranks", outcome, target).set_index("provider")["flag"]
    table = table.assign(flag=table["provider"].map(flags))
    at = providers.get_indexer(table["provider"])
    weights = results.main("weights", outcome, target).set_index("row")["weight"].fillna(0).round(8)
    solvable = np.zeros(len(table), bool)
    for kinds in (weights, tally.patients["kind"]):
        groups, has_small = _groups(tally.patients, kinds, rule, table["provider"])
        solvable |= (groups <= FEW_GROUPS) & (has_small | cover.clashes[at] | ((groups > 1) & (not first)))
    thin = (table["ess"] * tally.people[0, at] / tally.sizes[at] < rule.threshold - 1e-6).to_numpy()
    refused = ~cover.targets[target][at] if target in cover.targets else False
    withheld = cover.results[at] | refused | (table["estimate"].notna().to_numpy() & (solvable | thin))
    status = table["status"].mask(withheld, WITHHELD)
    decimals = decimals_for(table)
    # A Kaplan-Meier estimate or a rate, given in full, could be factored into its counts.
    raw = table["raw"].round(decimals) if table["events"].count() else table["raw"]
    public = table[KEYS].assign(
        n=table["n"].astype("Int64").mask(cover.no_size[at]),
        raw=raw.mask(cover.results[at] | cover.clashes[at]),
        **{name: table[name].round(decimals).mask(withheld) for name in NUMBERS},
        status=status,
        reason=status.map(REASONS).fillna("The data cannot support an estimate for this target."),
    )
    return public.join(table[WORDS].convert_dtypes().mask(pd.Series(withheld), axis="index"))


def decimals_for(table: pd.DataFrame) -> int:
    """The precision that a table's intervals support."""
    half_width = ((table["upper"] - table["lower"]) / 2).median()
    return 1 - int(np.floor(np.log10(half_width / 2))) if half_width > 0 else 3


def _groups(
    patients: pd.DataFrame, kinds: pd.Series, rule: Rule, providers: pd.Series
) -> tuple[np.ndarray, np.ndarray]:
    """How many kinds of patient each provider has, and whether one of them holds a small count."""
    cells = patients["person"].groupby([patients["provider"], kinds, patients["event"]]).nunique()
    small = (cells < rule.threshold).groupby(level=[0, 1]).any()
    each = small.groupby(level=0).agg(["size", "any"]).loc[providers]
    return each["size"].to_numpy(), each["any"].to_numpy()
