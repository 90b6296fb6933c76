"""Weights, balance and effects in subgroups, for each outcome and method."""

from collections.abc import Iterator
from dataclasses import asdict

import numpy as np
import pandas as pd

from casemix.methods.core import Note, Outcome
from casemix.methods.core.outcome import require_variation
from casemix.methods.model.preparation import Specification, prepare
from casemix.methods.subgroups.analysis import NO_COUNTERPART, NO_TREATMENT, analyse
from casemix.methods.subgroups.sample import assemble
from casemix.methods.subgroups.treatment import require_both_arms
from casemix.methods.subgroups.weighting import require_suitable, weigh
from casemix.study.subgroups import Subgroups
from casemix.tasks.context import Context, Stage
from casemix.tasks.stored_patients import analysed, prepared
from casemix.tasks.subgroups.definitions import subgroups, treatment


def estimate(context: Context) -> None:
    settings, outcomes = context.study.subgroups, context.study.outcomes
    assert settings is not None
    for outcome in context.each(outcomes):
        _one_outcome(context, settings, outcome)


def _one_outcome(context: Context, settings: Subgroups, outcome: str) -> None:
    study, database = context.study, context.database
    patients = analysed(context, outcome)
    arm, notes = treatment(context, settings, outcome)
    kept = np.flatnonzero(~np.isnan(arm))
    treated, values = arm[kept] == 1, patients.values.iloc[kept]
    numeric, categorical = study.covariates.numeric, study.covariates.categorical
    require_both_arms(treated)
    observed = prepared(context, outcome).in_data_order.take(kept)
    if observed.censored:
        # One arm may be lost to follow-up sooner than the other.
        arms = pd.Series(treated, values.index)
        observed = prepare(values, arms, observed, Specification(numeric, categorical)).in_data_order
    y = observed.y
    require_variation(y, outcome)
    masks, about_subgroups = subgroups(settings, values)
    sample, coded, order = assemble(values, numeric, categorical, treated, masks, settings.estimand, y)
    for method in settings.methods:
        require_suitable(sample, method)
    context.note([*notes, *about_subgroups, *coded.notes, *_about_the_outcome(observed)], outcome)

    rows, who = kept[order], patients.keys[["row", "patient"]]
    for method in settings.methods:
        keys = {"outcome": outcome, "method": method}
        weighting = weigh(sample, method)
        options = settings if method == settings.method else settings.model_copy(update={"bootstrap": 0})
        found = analyse(sample, coded, weighting, observed.take(order), options, study.seed, context.mapper)
        weights = who.iloc[rows[weighting.kept]].assign(
            treated=weighting.sample.treated, weight=weighting.weights
        )
        database.append("subgroup_effects", found.effects, keys | {"estimand": settings.estimand})
        database.append("subgroup_balance", found.balance, keys)
        database.append("subgroup_equality", pd.DataFrame([asdict(found.equality)]), keys)
        database.append("subgroup_weights", weights.sort_index(), keys)
        if weighting.fitted.bandwidths is not None:
            database.append("subgroup_bandwidths", weighting.fitted.bandwidths, keys)
        if method == settings.method:
            context.note(found.notes, outcome, method=method)
            reasons = np.where(np.isnan(arm), NO_TREATMENT, "").astype(object)
            reasons[rows[~weighting.kept]] = NO_COUNTERPART
            _store_exclusions(context, outcome, who.assign(reason=reasons)[reasons != ""])


def _about_the_outcome(outcome: Outcome) -> Iterator[Note]:
    if outcome.exposure is not None:
        yield Note("Effects in subgroups are differences in the mean of patients' own rates.")


def _store_exclusions(context: Context, outcome: str, left_out: pd.DataFrame) -> None:
    context.database.append("subgroup_exclusions", left_out, {"outcome": outcome})
    counts = left_out["reason"].value_counts().sort_index()
    context.note(
        [Note(f"Left out of the subgroup analysis: {reason}.", int(n)) for reason, n in counts.items()],
        outcome,
    )


STAGE = Stage(
    "subgroups",
    "Estimate effects in subgroups",
    estimate,
    ("subgroups", "seed"),
    lambda study: study.has_subgroups,
)
