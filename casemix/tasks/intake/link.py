"""Store the patients typed, each with a provider and outcomes, or with the reason for having none."""

import pandas as pd

from casemix.errors import count
from casemix.methods.core import Note
from casemix.readers.request import VALUE
from casemix.tasks.context import Context, Stage
from casemix.tasks.intake.attribution import attribute
from casemix.tasks.intake.eligibility import clock_starts, ineligibility
from casemix.tasks.intake.inputs import stored_input
from casemix.tasks.intake.outcomes import derive_outcomes


def link(context: Context) -> None:
    study, database = context.study, context.database
    given = stored_input(context, "patients")
    columns, reasons = given.columns, ineligibility(context, given)
    patients = pd.DataFrame({"row": given.row_numbers()})
    person = study.patients.patient or study.patients.id
    patients["patient"] = columns[person].text if person else patients["row"].astype("string")
    starts = {"index_date": columns[study.patients.index_date].typed} if study.patients.index_date else {}
    if study.claims:
        evidence = attribute(context, given, reasons)
        database.append("attribution", patients[["patient"]].join(evidence, how="inner"))
        patients["provider"] = evidence["provider"]
        starts["first_visit"] = evidence["first_visit"].reindex(patients.index)
    else:
        named = study.patients.provider
        patients["provider"] = columns[named].text if named else pd.Series(dtype="string")
    patients["reason"] = pd.Series(reasons, dtype="string").mask(reasons == "")
    values = {VALUE + n: c.text if n in study.covariates.categorical else c.typed for n, c in columns.items()}
    starts = clock_starts(study, starts)
    values |= derive_outcomes(
        context, given, {name: day.where(reasons == "") for name, day in starts.items()}
    )
    database.append("patients", pd.concat([patients, pd.DataFrame(values)], axis=1))
    if study.characteristics:
        _store_providers(context)
    # Nothing later needs the text, and it can be large.
    for role in study.sources:
        context.memo.pop(("input", role), None)


def _store_providers(context: Context) -> None:
    study = context.study
    given = stored_input(context, "providers" if "providers" in study.sources else "patients")
    names = dict.fromkeys(use.column for use in study.characteristics if use.kind != "identifier")
    ids = given.columns[study.provider_id or ""].text.rename("provider")
    # Validation has found at most one value for each provider.
    listed = given.frame(names).add_prefix(VALUE).groupby(ids).first()
    context.database.append("providers", listed.reset_index())
    if given.role == "providers" and ids.isna().any():
        context.note([Note(f"{count(int(ids.isna().sum()), 'row')} of {given.name} name no provider.")])


STAGE = Stage("link", "Link patients to providers", link, ("attribution",))
