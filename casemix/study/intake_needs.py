"""What can be wrong between the tables of a study that are each valid alone."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from casemix.study.attribution import Attribution
from casemix.study.section import REFINEMENTS, Use

if TYPE_CHECKING:
    from casemix.study.intake import IntakeTables


def clashes(study: "IntakeTables") -> Iterator[str]:
    """Columns and names that are used in two ways."""
    roles: list[tuple[str | None, str]] = [(column, "a covariate") for column in study.covariates.names]
    roles += [
        (column, "an outcome") for column in {c for o in study.outcomes.values() for c in (o.column, o.time)}
    ]
    roles += [(study.patients.provider, "the provider"), (study.patients.id, "the patient id")]
    seen: dict[str, str] = {}
    for column, role in roles:
        if column and (first := seen.get(column.casefold())):
            yield f"{column!r} is listed as {first} and as {role}. Remove it from one of them."
        seen[(column or "").casefold()] = role
    if len({name.casefold() for name in study.outcomes}) < len(study.outcomes):
        yield "Two outcomes have names that differ only in letter case. Rename one."
    for source in study.sources:
        earlier: dict[str, Use] = {}
        for use in (use for use in study.columns(source) if use.kind not in REFINEMENTS):
            other = earlier.setdefault(use.column.casefold(), use)
            if other.column != use.column:
                yield f"{other.key} has {other.column!r} and {use.key} {use.column!r}. Spell it one way."
            elif (other.kind == "date") != (use.kind == "date"):
                yield f"{use.column!r} is a date in only one of {other.key} and {use.key}."


def unmet_needs(study: "IntakeTables") -> Iterator[str]:
    """Settings that lack another, or that would have no effect."""
    patients, claims = study.patients, study.claims
    starts = {each.after for each in study.outcomes.values() if each.from_dates and not study.stays}
    followed = patients.follow_up_date or patients.follow_up_end
    for name, table in {"[claims]": claims, "[enrolment]": study.enrolment}.items():
        if table and not study.stays and not (patients.id and patients.index_date):
            yield f"{name} needs patients.id and patients.index_date."
    survival = any(each.alive_days is not None for each in study.outcomes.values())
    if patients.merge_rows and not patients.id:
        yield "patients.merge_rows needs patients.id."
    if patients.take and not study.merges_patients:
        yield "patients.take applies only with merge_rows = true."
    if study.attributes and patients.provider:
        yield "[claims] decides each patient's provider. Remove it, or patients.provider."
    if not study.attributes and study.attribution != Attribution():
        yield "[attribution] applies only with [claims] that decide each patient's provider."
    if not study.attributes and "first_visit" in starts:
        yield 'after = "first_visit" needs [claims].'
    if claims and study.attribution.rule == "highest_cost" and not claims.cost:
        yield 'rule = "highest_cost" needs claims.cost, the column of amounts.'
    if starts and not (patients.index_date and (patients.death_date or not survival) and followed):
        yield (
            f"{'alive_days needs patients.death_date,' if survival else 'event_date needs'} "
            "patients.index_date, and either "
            "patients.follow_up_date (the column of dates last known alive) or patients.follow_up_end "
            "(the date up to which deaths are complete)."
        )
    if followed and not (starts or study.stays):
        yield ("patients.follow_up_date and follow_up_end apply only with [stays], alive_days or event_date.")
    if patients.death_date and not (starts or study.enrolment or claims or study.stays):
        yield (
            "patients.death_date applies only with [claims], [stays], [enrolment], alive_days or event_date."
        )
    if study.attribution.landmark_days is not None and not patients.death_date:
        yield "attribution.landmark_days needs patients.death_date, to tell who is alive on that day."
    described = [use for use in study.characteristics if use.kind != "identifier"]
    named = study.providers is not None and study.providers.name is not None
    if ((study.providers and not named) or study.small_providers.action == "cluster") and not described:
        yield "Nothing describes the providers. List columns in providers.numeric or .categorical."
    if (described or named) and not study.has_providers:
        yield "[providers] and clustering need patients.provider or [claims]."
    if (described or named) and study.attributes and "providers" not in study.sources:
        yield "With [claims], providers' characteristics need a file: give providers.path and .id."
