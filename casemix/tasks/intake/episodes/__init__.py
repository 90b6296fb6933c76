"""With [stays], a row to analyse is an episode of care. These are stored in `episodes` and in `patients`."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from casemix.common.errors import InputError, count
from casemix.methods.core import Note
from casemix.readers.request import VALUE
from casemix.store.database import quoted, registered
from casemix.study.intake import AGE
from casemix.tasks.context import Context
from casemix.tasks.intake.checks import patient_checks
from casemix.tasks.intake.columns import Input
from casemix.tasks.intake.comorbidity import comorbidities
from casemix.tasks.intake.episodes.building import Episodes, build_episodes
from casemix.tasks.intake.episodes.deaths import DIED
from casemix.tasks.intake.episodes.measures import REASONS, left_out, measure
from casemix.tasks.intake.inputs import FIRST_DAY, in_full, stored_input
from casemix.tasks.intake.outcomes import derive_outcomes
from casemix.tasks.intake.validate import apply_checks, completed_years, with_derived
from casemix.tasks.stored_patients import OUTCOME


def link_episodes(context: Context) -> None:
    study, patients, stays = context.study, stored_input(context, "patients"), stored_input(context, "stays")
    episodes = build_episodes(context, patients, stays)
    derived = _derive(context, episodes, patients)
    context.database.connection.execute("DROP TABLE temp.stay_rows")
    given = with_derived(context, _as_input(context, episodes, patients, stays), derived)
    reasons = left_out(context, episodes, given)
    if study.comorbidity and not study.claims:
        context.note(_short_look_backs(episodes["admitted"], reasons < 0, study.comorbidity.lookback_days))
    planned = episodes.meet(study.stay_conditions_at("stays.planned"), "first", "first")
    names = [name for name, outcome in study.outcomes.items() if outcome.from_stays]
    measured = {name: measure(context, name, episodes, patients, reasons, planned) for name in names}
    outcomes = derive_outcomes(context, given, {}, {name: each.outcome for name, each in measured.items()})

    ids = patients.columns[study.patients.id or ""].text
    keys = {"row": given.row_numbers(), "patient": ids.array.take(episodes["patient"])}
    providers = {
        name: _labels(episodes[name] - 1, episodes.providers) for name in ("provider", "first_provider")
    }
    table = keys | providers | {name: FIRST_DAY + episodes[name] for name in ("admitted", "discharged")}
    table |= {"stays": episodes["stays"] - episodes["repeats"], "planned": planned}
    table |= {name: np.where(reasons < 0, outcomes[OUTCOME + name], np.nan) for name in study.outcomes}
    _store(context, "episodes", table | derived)

    table = keys | {"provider": providers["provider"], "reason": _labels(reasons, REASONS)}
    table |= given.values(study.all_covariates.categorical) | outcomes
    for name, each in measured.items():
        table[f"reason.{name}"] = _labels(each.reasons, REASONS)
        table |= {} if each.provider == "provider" else {f"provider.{name}": providers[each.provider]}
        table |= {} if each.died is None else {DIED + name: each.died}
    _store(context, "patients", table)
    if study.characteristics and "providers" not in study.sources:
        _describe_providers(context, given, providers, reasons < 0)


def _derive(context: Context, episodes: Episodes, patients: Input) -> dict[str, np.ndarray]:
    study, patient, derived = context.study, episodes["patient"], {}
    if study.patients.birth_date:
        born = patients.columns[study.patients.birth_date].typed.to_numpy()[patient]
        derived[AGE] = completed_years(born, (FIRST_DAY + episodes["admitted"]).astype(born.dtype))
    if study.comorbidity:
        ids = patients.columns[study.patients.id or ""].text
        derived |= comorbidities(context, ids, patient, episodes["admitted"], episodes["secondary"])
    return derived


def _short_look_backs(admitted: np.ndarray, kept: np.ndarray, days: int) -> Iterator[Note]:
    early = int((admitted[kept] < admitted.min() + days).sum())
    if early:
        yield Note(
            f"The look-back of {count(early, 'episode')} reaches before the first stay in the file, so "
            "they may show fewer comorbidities than later ones. To use the earliest stays only as history, "
            "give stays.where a condition on the date of admission."
        )


def _as_input(context: Context, episodes: Episodes, patients: Input, stays: Input) -> Input:
    """The study's columns for each episode: its patient's or its first stay's. An outcome is its last's."""
    study, shared = context.study, context.study.shared_columns
    own = {}
    for name in (name for name in stays.spelt_out(shared) if name in stays.columns):
        stay = "last_stay" if "outcome" in stays.columns[name].kinds else "first_stay"
        own[name] = in_full(context, stays, name, episodes[stay])
    theirs = [name for name in patients.spelt_out(shared) if name in patients.columns and name not in own]
    columns = {name: patients.columns[name].take(episodes["patient"]) for name in theirs} | own
    members = {**patients.members, **stays.members}
    given = replace(stays, role="episodes", columns=columns, members=members, origins=episodes["first_stay"])
    # Validation saw only the distinct values of a stay's columns.
    if own and (problems := apply_checks(context, given, list(patient_checks(study, own)))):
        raise InputError("\n".join(problems))
    return given


def _labels(places: np.ndarray, names: Any) -> pd.Categorical:
    return pd.Categorical.from_codes(places, pd.Index(names, dtype="string"), validate=False)


def _store(context: Context, name: str, columns: dict[str, Any]) -> None:
    connection = context.database.connection
    days = [f"{each}::DATE AS {each}" for each in ("admitted", "discharged") if each in columns]
    select = f"* REPLACE ({', '.join(days)})" if days else "*"
    with registered(connection, incoming=pd.DataFrame(columns, copy=False)):
        # Conditions are many columns of mostly zeros, and choosing their compression takes half the time.
        definitions = ", ".join(
            f"{quoted(column)} {kind}" + (" USING COMPRESSION rle" if kind == "TINYINT" else "")
            for column, kind, *_ in connection.execute(f"DESCRIBE SELECT {select} FROM incoming").fetchall()
        )
        connection.execute(f"CREATE TABLE {name} ({definitions})")
        connection.execute(f"INSERT INTO {name} SELECT {select} FROM incoming")


def _describe_providers(
    context: Context, given: Input, providers: dict[str, pd.Categorical], kept: np.ndarray
) -> None:
    """With no file of providers, each is described by its episodes: their mean, or their commonest level."""
    first, last = providers["first_provider"], providers["provider"]
    moved = kept & (first.codes != last.codes)
    at = np.concatenate([np.flatnonzero(kept), np.flatnonzero(moved)])
    owner = pd.Series(
        _labels(np.append(last.codes[kept], first.codes[moved]), last.categories), name="provider"
    )
    described = {}
    for name in dict.fromkeys(use.column for use in context.study.characteristics):
        values = given.columns[name].typed.take(at).reset_index(drop=True).rename("value")
        if values.dtype.kind == "f":
            # Rounded, so that the order of the sum changes no cluster.
            described[VALUE + name] = values.groupby(owner, observed=True).mean().round(9)
        else:
            counts = values.groupby([owner, values], observed=True).size().rename("rows").reset_index()
            commonest = counts.sort_values(["rows", "value"], ascending=[False, True]).drop_duplicates(
                "provider"
            )
            described[VALUE + name] = commonest.set_index("provider")["value"]
    table = pd.DataFrame(described).reindex(owner.dropna().unique()).sort_index().rename_axis("provider")
    context.database.append("providers", table.reset_index().astype({"provider": "string"}))
