"""What [stays], [comorbidity] and `birth_date` need of the rest of a study."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from casemix.study.stays import CODE_GROUPS, EPISODE_COLUMNS, PROCEDURES

if TYPE_CHECKING:
    from casemix.study.intake import IntakeTables

MOST_CONDITIONS = 62


def stay_needs(study: "IntakeTables") -> Iterator[str]:
    patients, stays, claims = study.patients, study.stays, study.claims
    if study.comorbidity and not any(each and each.diagnoses for each in (stays, claims)):
        yield "[comorbidity] needs stays.diagnoses or claims.diagnoses."
    if study.comorbidity and study.comorbidity.confirm_days and not (claims and claims.diagnoses):
        yield "comorbidity.confirm_days applies only with claims.diagnoses."
    if claims and claims.diagnoses and not study.comorbidity:
        yield "claims.diagnoses applies only with [comorbidity]."
    if claims and not study.attributes and (claims.where or claims.cost or not claims.diagnoses):
        yield (
            "With [stays], [claims] only supplies diagnoses. Give claims.diagnoses, and no where or cost."
            if stays
            else "claims.provider is required, unless [claims] only supplies diagnoses."
        )
    if stays is None:
        for use in study.characteristics:
            if study.derives(use.column) and "providers" not in study.sources:
                yield f"{use.key} names {use.column!r}, which describes a patient and not a provider."
        if patients.birth_date and not patients.index_date:
            yield (
                "patients.birth_date needs patients.index_date or [stays], the day on which to take the age."
            )
        for name, outcome in study.outcomes.items():
            if outcome.from_stays or outcome.unless or outcome.or_death:
                yield f"outcomes.{name} is defined from episodes of care, and needs [stays]."
        return
    if not patients.id:
        yield "[stays] needs patients.id."
    for key in ("provider", "patient", "index_date", "period_date"):
        if getattr(patients, key):
            yield f"[stays] gives each episode its patient, provider and dates. Remove patients.{key}."
    yield from _outcome_needs(study)
    conditions = [(key, name) for key, where in study.stay_conditions for name in where]
    for key, name in conditions:
        columns = "procedures" if name == PROCEDURES else "diagnoses"
        if name in CODE_GROUPS and not getattr(stays, columns):
            yield f"{key} has a condition on {name}, which needs stays.{columns}."
    for key, where in study.stay_conditions:
        if any(name in CODE_GROUPS and (each.is_range or each.is_dated) for name, each in where.items()):
            yield f"In {key}, give codes as values, prefix or ranges."
    if len(conditions) > MOST_CONDITIONS:
        yield f"There are over {MOST_CONDITIONS} conditions on stays. Join their codes into fewer lists."


def _outcome_needs(study: "IntakeTables") -> Iterator[str]:
    patients, stays, outcomes = study.patients, study.stays, study.outcomes
    assert stays is not None
    if stays.planned and not any(each.readmitted_days for each in outcomes.values()):
        yield "stays.planned applies only to an outcome with readmitted_days."
    for name, outcome in outcomes.items():
        if name.casefold() in EPISODE_COLUMNS or study.derives(name.casefold()):
            yield f"The table of episodes has a column {name!r} of its own. Rename outcomes.{name}."
        if outcome.column is None and not outcome.from_stays:
            yield f"With [stays], give outcomes.{name} readmitted_days, died_days, measure or column."
        if outcome.unless and not outcome.from_stays:
            yield f"outcomes.{name}.unless applies only with readmitted_days, died_days or measure."
        if outcome.measure == "cost" and not stays.cost:
            yield 'measure = "cost" needs stays.cost, the column of amounts.'
        if outcome.or_death and not outcome.readmitted_days:
            yield f"outcomes.{name}.or_death applies only with readmitted_days."
        if (outcome.died_days is not None or outcome.or_death) and not patients.death_date:
            yield f"outcomes.{name} needs patients.death_date."
        windowed = outcome.readmitted_days or outcome.died_days is not None
        if windowed and not (patients.follow_up_end or patients.follow_up_date):
            yield (
                f"outcomes.{name} needs patients.follow_up_end (the date up to which stays and deaths are "
                "complete) or patients.follow_up_date (the column of each patient's last day of follow-up)."
            )
