"""Store the patients typed, each with a provider and outcomes, or with the reason for having none."""

import numpy as np
import pandas as pd

from casemix.errors import InputError, count, listing
from casemix.methods.core.notes import Note
from casemix.methods.core.outcome import alive_after, code_outcome
from casemix.readers.request import VALUE
from casemix.tasks.context import Context, Stage
from casemix.tasks.intake.attribution import attribute
from casemix.tasks.intake.eligibility import ineligibility
from casemix.tasks.intake.inputs import Input, stored_input
from casemix.tasks.stored_patients import OUTCOME

MANY_LOST = 0.05


def link(context: Context) -> None:
    study, database = context.study, context.database
    given = stored_input(context, "patients")
    columns, reasons = given.columns, ineligibility(context, given)
    patients = pd.DataFrame({"row": given.row_numbers()})
    patients["patient"] = (
        columns[study.patients.id].text if study.patients.id else patients["row"].astype("string")
    )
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
    described = []
    for name, outcome in study.outcomes.items():
        if outcome.column is None:
            y, binary = _survival(context, given, name, starts[outcome.after].where(reasons == "")), True
        else:
            coded = code_outcome(columns[outcome.column].text, outcome.event, outcome.missing)
            y, binary = coded.y, coded.binary and outcome.type != "continuous"
        values[OUTCOME + name] = y
        described.append(
            {"outcome": name, "label": outcome.label or name, "binary": binary, "better": outcome.better}
        )
    database.append("patients", pd.concat([patients, pd.DataFrame(values)], axis=1))
    database.append("outcomes", pd.DataFrame(described))
    if study.characteristics:
        _store_providers(context)
    # Nothing later needs the text, and it can be large.
    for role in study.sources:
        context.memo.pop(("input", role), None)


def _survival(context: Context, given: Input, name: str, start: pd.Series) -> np.ndarray:
    settings, days = context.study.patients, context.study.outcomes[name].alive_days
    assert settings.death_date is not None and days is not None
    death = given.columns[settings.death_date].typed
    # Validation has compared deaths with index dates; first visits are known only now.
    if len(early := np.flatnonzero(death < start)):
        raise InputError(
            f"{given.name}: {settings.death_date} is before the first attributed visit in "
            f"{count(len(early), 'row')}: {listing([given.place(k) for k in early[:5]])}. Correct the "
            f'dates, or set after = "index_date" in [outcomes.{name}].'
        )
    last_seen = given.columns[settings.follow_up_date].typed.to_numpy() if settings.follow_up_date else None
    end = np.datetime64(settings.follow_up_end) if settings.follow_up_end else None
    y = alive_after(start.to_numpy(), days, death.to_numpy(), last_seen, end)
    open_ended = np.isnan(alive_after(start.to_numpy(), days, death.to_numpy(), None, end))
    if late := int((open_ended & start.notna()).sum()):
        text = f"Where day {days} falls after the end of follow-up, the outcome is missing, even for a death."
        context.note([Note(text, late)], name)
    if lost := int((np.isnan(y) & ~open_ended).sum()):
        text = (
            f"The outcome is missing for patients last known alive before day {days}. "
            "Deaths before then are counted, so survival is lower than it would be with full follow-up."
        )
        context.note([Note(text, lost, warning=lost > MANY_LOST * int((~open_ended).sum()))], name)
    return y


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
