"""Weights, balance and effects in subgroups, for each outcome."""

from collections.abc import Iterator
from dataclasses import asdict

import numpy as np
import pandas as pd

from casemix.common.errors import InputError, listing, suggest
from casemix.methods.core import Note, Outcome
from casemix.methods.core.matching import matches, unmatched_codes
from casemix.methods.core.outcome import require_variation
from casemix.methods.core.values import factorize, natural
from casemix.methods.model.preparation import Specification, prepare
from casemix.methods.subgroups.analysis import NO_COUNTERPART, NO_TREATMENT, analyse
from casemix.methods.subgroups.sample import assemble, code_treatment, require_both_arms
from casemix.methods.subgroups.weighting import require_suitable, weigh
from casemix.study.analyses import Subgroups
from casemix.tasks.context import Context, Stage
from casemix.tasks.stored_patients import analysed, characteristics, prepared


def treatment(context: Context, settings: Subgroups, outcome: str) -> tuple[np.ndarray, list[Note]]:
    """1 for treated, 0 for controls, NaN where it is not known."""
    patients = analysed(context, outcome)
    if settings.treatment:
        return code_treatment(patients.values[settings.treatment], settings.treated, settings.missing)
    provider = patients.keys["provider"]
    if settings.providers:
        present = sorted(provider.unique(), key=natural)
        for name in settings.providers:
            if name not in present:
                raise InputError(
                    f"subgroups.providers: {name!r} is not among the providers analysed for {outcome!r}."
                    f"{suggest(name, present) or f' They are {listing(present)}.'} "
                    'If it is a small one, set small_providers.action = "keep".'
                )
        return provider.isin(settings.providers).to_numpy(float), []
    described = characteristics(context, outcome)
    known = described[list(settings.providers_where)].notna().all(axis=1)
    arms = pd.Series(matches(described, settings.providers_where), described.index, float).where(known)
    unmatched = unmatched_codes(described, settings.providers_where, "subgroups.providers_where")
    note = Note(
        "The intervals are about these particular providers. They do not allow for differences between "
        "providers of one kind, so they say less about that kind of provider in general."
    )
    return arms.reindex(provider).to_numpy(), [note, *unmatched]


def subgroups(settings: Subgroups, values: pd.DataFrame) -> tuple[dict[str, np.ndarray], list[Note]]:
    """Each subgroup's name and members: first the levels of `by`, then the named groups."""
    masks: dict[str, np.ndarray] = {}
    notes = []
    for column in dict.fromkeys(settings.by):
        codes, levels = factorize(values[column])
        masks |= {f"{column}={level}": codes == k for k, level in enumerate(levels)}
        unknown = int((codes < 0).sum())
        if unknown:
            notes.append(Note(f"Patients whose {column} is missing are in none of its subgroups.", unknown))
    for name, group in settings.groups.items():
        if name in masks:
            raise InputError(f"subgroups.groups: {name!r} is also a subgroup of subgroups.by. Rename it.")
        masks[name] = matches(values, group.where)
        notes += unmatched_codes(values, group.where, f"subgroups.groups.{name}.where")
        unknown = int(values[list(group.where)].isna().any(axis=1).sum())
        if unknown:
            notes.append(
                Note(f"Subgroup {name!r} leaves out patients who lack a value that defines it.", unknown)
            )
    return masks, notes


def estimate(context: Context) -> None:
    settings, outcomes = context.study.subgroups, context.outcomes
    assert settings is not None
    for outcome in context.each(outcomes):
        _one_outcome(context, settings, outcome)


def _one_outcome(context: Context, settings: Subgroups, outcome: str) -> None:
    study, database = context.study, context.database
    patients = analysed(context, outcome)
    arm, notes = treatment(context, settings, outcome)
    kept = np.flatnonzero(~np.isnan(arm))
    treated, values = arm[kept] == 1, patients.values.iloc[kept]
    covariates = study.covariates_of(outcome)
    numeric, categorical = covariates.numeric, covariates.categorical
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


STAGES = (STAGE,)
