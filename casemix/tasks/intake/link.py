"""Store the patients typed, each with a provider and outcomes, or with the reason for having none."""

import numpy as np
import pandas as pd

from casemix.common.errors import count
from casemix.methods.core import Note
from casemix.readers.request import VALUE
from casemix.study.intake import AGE
from casemix.tasks.context import Context, Stage
from casemix.tasks.intake.attribution import attribute
from casemix.tasks.intake.columns import Input
from casemix.tasks.intake.comorbidity import comorbidities
from casemix.tasks.intake.eligibility import clock_starts, ineligibility
from casemix.tasks.intake.episodes import link_episodes
from casemix.tasks.intake.inputs import day_numbers, in_full, locate, stored_input
from casemix.tasks.intake.outcomes import derive_outcomes
from casemix.tasks.intake.validate import completed_years, with_derived


def link(context: Context) -> None:
    study = context.study
    if study.stays:
        link_episodes(context)
    else:
        _link_patients(context)
    if study.groups_by_provider or (
        study.characteristics and ("providers" in study.sources or not study.stays)
    ):
        _store_providers(context)
    if study.providers and study.providers.name:
        _store_names(context, study.providers.name)
    # Only the patients' text is needed later, and the rest can be large.
    for role in study.sources.keys() - {"patients"}:
        context.memo.pop(("input", role), None)
    context.database.connection.execute("DROP TABLE IF EXISTS temp.unfolded_claims")


def _link_patients(context: Context) -> None:
    study, database = context.study, context.database
    given = stored_input(context, "patients")
    if study.patients.birth_date or study.comorbidity:
        given = with_derived(context, given, _derive(context, given))
    columns, reasons = given.columns, ineligibility(context, given)
    patients = pd.DataFrame({"row": given.row_numbers()})
    person = study.patients.patient or study.patients.id
    patients["patient"] = columns[person].text if person else patients["row"].astype("string")
    starts = {"index_date": columns[study.patients.index_date].typed} if study.patients.index_date else {}
    if study.attributes:
        evidence = attribute(context, given, reasons)
        database.append("attribution", patients[["patient"]].join(evidence, how="inner"))
        patients["provider"] = evidence["provider"]
        starts["first_visit"] = evidence["first_visit"].reindex(patients.index)
    else:
        named = study.patients.provider
        patients["provider"] = columns[named].text if named else pd.Series(dtype="string")
    patients["reason"] = pd.Series(reasons, dtype="string").mask(reasons == "")
    values = given.values(study.all_covariates.categorical)
    starts = clock_starts(study, starts)
    values |= derive_outcomes(
        context, given, {name: day.where(reasons == "") for name, day in starts.items()}
    )
    database.append("patients", pd.concat([patients, pd.DataFrame(values)], axis=1))


def _derive(context: Context, given: Input) -> dict[str, np.ndarray]:
    """Age and comorbidities, at the index date."""
    settings, derived = context.study.patients, {}
    index = given.columns[settings.index_date or ""].typed.to_numpy()
    if context.study.comorbidity:
        ids = given.columns[settings.id or ""].text
        derived = comorbidities(context, ids, locate(ids, ids), day_numbers(index))
        keys = {"row": given.row_numbers(), "patient": ids}
        context.database.append("comorbidities", pd.DataFrame(keys | derived))
    if settings.birth_date:
        derived[AGE] = completed_years(given.columns[settings.birth_date].typed.to_numpy(), index)
    return derived


def _store_providers(context: Context) -> None:
    study = context.study
    given = stored_input(context, "providers" if "providers" in study.sources else "patients")
    names = dict.fromkeys(use.column for use in study.characteristics if use.kind != "identifier")
    names |= dict.fromkeys(use.column for use in study.groups_by_provider)
    ids = given.columns[study.provider_id or ""].text.rename("provider")
    # Validation has found at most one value for each provider.
    listed = given.frame(names).add_prefix(VALUE).groupby(ids).first()
    context.database.append("providers", listed.reset_index())
    if given.role == "providers" and ids.isna().any():
        context.note([Note(f"{count(int(ids.isna().sum()), 'row')} of {given.name} name no provider.")])


def _store_names(context: Context, column: str) -> None:
    """A provider that has been renamed keeps its commonest name."""
    role, id_column = context.study.provider_ids
    given, columns = stored_input(context, role), {"provider": id_column or "", "name": column}
    pairs = pd.DataFrame({key: in_full(context, given, name).text for key, name in columns.items()})
    counts = pairs.value_counts().reset_index().sort_values(["count", "name"], ascending=[False, True])
    renamed = counts.loc[counts["provider"].duplicated(), "provider"].nunique()
    if renamed:
        context.note(
            [Note(f"{column} has several names for {count(renamed, 'provider')}. The commonest is used.")]
        )
    names = counts.drop_duplicates("provider").sort_values("provider")
    context.database.append("provider_names", names[["provider", "name"]])


STAGE = Stage("link", "Link patients to providers", link, ("attribution",))
