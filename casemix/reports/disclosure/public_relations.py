"""Public results of groups and of periods. None has a count, and no two can be made to give one."""

import numpy as np
import pandas as pd

from casemix.reports.disclosure.public_best import PublicBest
from casemix.reports.disclosure.public_estimates import NUMBERS, decimals_for
from casemix.reports.disclosure.public_summaries import significant

GROUP = ["outcome", "level", "group"]


def public_groups(best: PublicBest) -> dict[str, pd.DataFrame]:
    """A group less its public members would give the rest, so one with a hidden member is withheld too.

    That is spared where patients are of so many kinds that nobody else knows what was expected of them.
    """
    analysis, rule, name = best.analysis, best.rule, best.analysis.outcome.name
    groups, members = (best.results.table(table, outcome=name) for table in ("groups", "members"))
    if groups.empty:
        return {}
    tally = best.tally.patients.loc[best.results.table("cohort", outcome=name)["row"]]
    patients = tally.iloc[analysis.cohort.positions].reset_index(drop=True)
    hidden = analysis.cohort.spread(best.sealed | best.blocked)
    withheld = []
    for membership in analysis.within:
        by_group = patients.assign(group=membership.of_patient)
        # A provider in two groups has a count in each, which the two results would tell apart.
        by = ["group", "event"] if best.many_kinds else ["group", "provider", "event"]
        people = by_group.groupby(by)["person"].nunique()
        small = pd.Series(rule.small(people.to_numpy()), people.index).groupby(level="group").any()
        found = small.reindex(range(len(membership.groups))).to_numpy(bool)
        with_hidden, sealed = membership.sums(hidden) > 0, membership.sums(~hidden) == 0
        withheld.append(found | sealed | (with_hidden & (not best.many_kinds)))
    # Every group's result leans on all the others', so without the run's own figures none is shown.
    unsafe = np.concatenate(withheld) | (not best.as_stored)
    shown = groups[NUMBERS].round(decimals_for(groups)).assign(flag=groups["flag"].astype("string"))
    tables = {
        "groups": groups[[*GROUP, "providers"]].join(shown.mask(pd.Series(unsafe), axis="index")),
        "members": members[[*GROUP, "provider"]],
    }
    if best.as_stored:
        levels = best.results.table("levels", outcome=name)
        rounded = {column: significant(levels[column]) for column in ("sd", "lower", "upper", "share")}
        tables["levels"] = levels[["outcome", "level"]].assign(**rounded)
    return tables


def public_history(best: PublicBest) -> dict[str, pd.DataFrame]:
    """A provider's period is shown if none of its counts is small.

    A window less its public periods would give the others, so those of the window stand or fall together.
    """
    name, rule = best.analysis.outcome.name, best.rule
    history = best.results.table("history", outcome=name)
    if history["time"].nunique() < 2:
        return {}
    small = rule.small(history["n"].to_numpy())
    if best.tally.totalled:
        events = history["observed"].round().to_numpy()
        small |= rule.small(events) | rule.small(history["n"].to_numpy() - events)
    unsafe = pd.Series(small)
    if best.analysis.outcome.patient is not None or not best.tally.totalled:
        # Only rows are counted by period, and a few people, or a few unusual values, may lie behind them.
        unsafe |= not best.many_kinds
    if not best.many_kinds:
        # Each best estimate leans on the rest of its period.
        unsafe = unsafe.groupby(history["time"]).transform("any")
    in_window = history["time"].isin([period.time for period in best.analysis.window])
    hidden = history["provider"].isin(best.analysis.cohort.providers[best.sealed | best.blocked])
    unsafe |= in_window & (hidden | (not best.as_stored))
    unsafe |= in_window & (unsafe & in_window).groupby(history["provider"]).transform("any")

    current = history["provider"].isin(best.analysis.cohort.providers[~best.sealed])
    shown = history[current & ~unsafe]
    changes = best.results.table("changes", outcome=name)
    whole = changes["provider"].isin(shown["provider"]) & ~changes["provider"].isin(
        history["provider"][unsafe]
    )
    rows = shown[["outcome", "provider", "period", "time", "verdict"]]
    return {
        "history": rows.join(shown[NUMBERS].round(decimals_for(shown))),
        "changes": changes.loc[whole, ["outcome", "provider", "flag"]],
    }
