"""Ranks with their ranges, flags, the test of equality, named contrasts and the funnel."""

import itertools

import pandas as pd

from casemix.errors import count, suggest
from casemix.methods.compare.evidence import Evidence, gather
from casemix.methods.compare.funnel import funnel
from casemix.methods.compare.rank_shifts import moved_by_noise, rank_shifts
from casemix.methods.compare.risk_model import Risk, fit_risk
from casemix.methods.compare.tables import contrasts_table, equality_table, ranks_table
from casemix.methods.core.notes import Note
from casemix.methods.core.targets import SYSTEM
from casemix.tasks.context import Context, Stage
from casemix.tasks.standardization.analyses import View, fitted, views


def infer(context: Context) -> None:
    study, database = context.study, context.database
    todo = [view for view in views(context) if view.options.method == study.estimation.method]
    context.progress.expect(len(todo))
    for outcome in study.outcomes:
        own = [view for view in todo if view.keys["outcome"] == outcome]
        risk = fit_risk(own[0].cohort, own[0].outcome)
        found, keys = funnel(own[0].cohort, own[0].outcome, risk), {"outcome": outcome}
        database.append("funnel", found.providers, keys)
        database.append("funnel_limits", found.limits, keys)
        spread = {"phi": found.phi, "tau2": found.tau2, "reversed": found.reversed}
        database.append("overdispersion", pd.DataFrame([spread]), keys)
        context.note(_absent(study.inference.contrasts, list(own[0].cohort.providers)), outcome)
        compared = {view.target.name: _compare(context, view, risk) for view in own}
        _shifts(context, outcome, compared)


def _compare(context: Context, view: View, risk: Risk) -> tuple[pd.DataFrame, Evidence | None]:
    study, database, providers = context.study, context.database, view.cohort.providers
    weights, fit = fitted(context, view)
    evidence = gather(view.cohort, view.target, weights, view.outcome, fit, risk, study.seed)
    ranks = ranks_table(
        providers,
        evidence,
        method=view.options.method,
        better=study.outcomes[view.keys["outcome"]].better,
        confidence=view.options.confidence,
        false_discovery_rate=study.inference.false_discovery_rate,
        seed=study.seed,
    )
    database.append("ranks", ranks, view.keys)
    database.append("equality", equality_table(evidence, risk), view.keys)
    if pairs := study.inference.contrasts:
        database.append(
            "contrasts", contrasts_table(providers, evidence, pairs, view.options.confidence), view.keys
        )
    if unranked := int(ranks["rank"].isna().sum()):
        text = f"No rank or flag for {count(unranked, 'provider')} with no estimate or no interval."
        context.note([Note(f"{text} The others are compared among themselves.")], **view.keys)
    context.progress.advance()
    return ranks, evidence


def _shifts(
    context: Context, outcome: str, compared: dict[str, tuple[pd.DataFrame, Evidence | None]]
) -> None:
    study, database = context.study, context.database
    for (name, first), (other, second) in itertools.combinations(compared.items(), 2):
        if first[1] is None or second[1] is None:
            continue
        shifts = rank_shifts(first[0], second[0], moved_by_noise(first[1], second[1], study.seed))
        keys = {"outcome": outcome, "target": name, "other_target": other, "method": study.estimation.method}
        database.append("shift_summary", shifts.summary, keys)
        database.append("shift_quintiles", shifts.quintiles, keys)
        # For other pairs, which may be hundreds, `ranks` gives the same.
        if name == SYSTEM:
            database.append("rank_shifts", shifts.providers, keys)


def _absent(pairs: tuple[tuple[str, str], ...], providers: list[str]) -> list[Note]:
    known = set(providers)
    return [
        Note(
            f"No contrast with {name!r}: it is not an analysed provider.{suggest(name, providers)}",
            warning=True,
        )
        for name in dict.fromkeys(name for pair in pairs for name in pair)
        if name not in known
    ]


STAGE = Stage("inference", "Rank and flag", infer, ("inference",), lambda study: study.has_providers)
