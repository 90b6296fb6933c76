"""Public results of groups and of periods. None has a count, and no two can be made to give one."""

import numpy as np
import pandas as pd

from casemix.reports.disclosure.public_best import PublicBest
from casemix.reports.disclosure.public_estimates import NUMBERS, decimals_for
from casemix.reports.disclosure.public_summaries import significant

GROUP = ["outcome", "level", "group"]


def public_groups(best: PublicBest) -> dict[str, pd.DataFrame]:
    """A group less its public members would give the rest, so every member's part of it must be safe.

    That is spared where patients are of so many kinds that nobody else knows what was expected of them.
    """
    analysis, rule, name = best.analysis, best.rule, best.analysis.outcome.name
    groups, members = (best.results.table(table, outcome=name) for table in ("groups", "members"))
    if groups.empty:
        return {}
    patients = best.tally.patients.iloc[analysis.cohort.positions]
    hidden = analysis.cohort.spread(best.sealed | best.blocked)
    withheld = []
    for membership, safe in zip(analysis.within, best.cover.pieces, strict=True):
        by_group = patients.assign(group=membership.of_patient)
        people = by_group.groupby(["group", "event"])["person"].nunique()
        exposed = set(people.index.get_level_values("group")[people < rule.threshold])
        if not best.tally.many_kinds:
            pieces = set(zip(by_group["provider"], by_group["group"], strict=True))
            exposed |= {group for _, group in pieces - safe}
        all_hidden = membership.sums(~hidden) == 0
        withheld.append(np.isin(np.arange(len(membership.groups)), list(exposed)) | all_hidden)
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
    """A provider's period is shown if no small count is in it, or follows from it and the other figures."""
    name = best.analysis.outcome.name
    history = best.results.table("history", outcome=name)
    if history["time"].nunique() < 2:
        return {}
    pairs = zip(history["provider"], history["time"], strict=True)
    unsafe = pd.Series([pair not in best.cover.periods for pair in pairs], dtype=bool)
    if not best.tally.many_kinds:
        # Each best estimate leans on the rest of its period.
        unsafe = unsafe.groupby(history["time"]).transform("any")
    if not best.as_stored:
        unsafe |= history["time"].isin([period.time for period in best.analysis.window])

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
