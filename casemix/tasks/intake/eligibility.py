"""Who is in the study before any provider is considered, and the reasons for leaving a row out."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from casemix.common.conditions import describe
from casemix.common.errors import InputError
from casemix.methods.core import Note
from casemix.methods.core.cohort import NO_PERIOD_DATE, OTHER_PERIOD
from casemix.methods.core.matching import matches
from casemix.store.database import registered, sql_file
from casemix.study import Study
from casemix.tasks.context import Context
from casemix.tasks.intake.columns import Input, InputColumn
from casemix.tasks.intake.inputs import locate, stored_input

INELIGIBLE = "eligibility conditions not met"
NO_INDEX_DATE = "no index date"
NO_ENROLMENT = "no enrolment record"
ENROLMENT_GAP = "not continuously enrolled"
EARLY_DEATH = "died by the landmark"
EARLY_EVENT = "follow-up ended by the landmark"
REASONS = (NO_PERIOD_DATE, OTHER_PERIOD, INELIGIBLE, NO_INDEX_DATE, EARLY_DEATH, NO_ENROLMENT, ENROLMENT_GAP)

LOW_MATCH = 0.8


def ineligibility(context: Context, patients: Input) -> np.ndarray:
    """The first reason to leave out each patient; empty text for those who stay."""
    reasons = np.full(patients.size, "", object)
    for reason, fails, advice in _tests(context, patients, reasons):
        reasons[(reasons == "") & fails] = reason
        if (reasons != "").all():
            raise InputError(f"No patient is left: the last went as {reason!r}. {advice}")
    return reasons


def _tests(context: Context, patients: Input, reasons: np.ndarray) -> Iterator[tuple[str, np.ndarray, str]]:
    study, columns = context.study, patients.columns
    name = study.period_column
    if (context.period or study.periods) and name:
        dates = columns[name].typed.to_numpy()
        yield NO_PERIOD_DATE, np.isnat(dates), f"Column {name!r} is empty."
        span = study.calendar.span(context.period, dates)
        yield OTHER_PERIOD, ~span.holds(dates), span.advice(dates, f"{name} runs")
    where = study.eligibility.where
    data = patients.frame(where)
    for name, condition in where.items():
        one = {name: condition}
        yield INELIGIBLE, ~matches(data, one), f"In eligibility.where, check that {describe(one)}."
    if (study.claims or study.enrolment) and (name := study.patients.index_date):
        yield NO_INDEX_DATE, columns[name].text.isna().to_numpy(), f"Column {name!r} is empty."
    landmark = study.attribution.landmark_days
    if landmark is not None and study.patients.death_date:
        lived = columns[study.patients.death_date].typed - columns[study.patients.index_date or ""].typed
        yield EARLY_DEATH, (lived.dt.days <= landmark).to_numpy(), "Lower attribution.landmark_days."
    if study.enrolment:
        spans = stored_input(context, "enrolment")
        owners, found = link(context, spans, spans.columns[study.enrolment.patient], reasons == "")
        yield NO_ENROLMENT, ~found, "Check enrolment.patient."
        gaps = _longest_gaps(context, patients, spans, owners)
        advice = "Check window_days, max_gap_days and where in [enrolment]."
        yield ENROLMENT_GAP, ~(gaps <= study.enrolment.max_gap_days), advice


def clock_starts(study: Study, starts: Mapping[str, pd.Series]) -> dict[str, pd.Series]:
    """The dates from which an outcome's clock may run. A landmark takes the place of them all."""
    landmark = study.attribution.landmark_days
    if landmark is None:
        return dict(starts)
    return dict.fromkeys(starts, starts["index_date"] + np.timedelta64(landmark, "D"))


def ended_by_the_landmark(study: Study, outcome: str, values: pd.DataFrame) -> np.ndarray:
    """Those who had this outcome's event, or one that rules it out, before its clock could start."""
    asked, landmark = study.outcomes[outcome], study.attribution.landmark_days
    if landmark is None:
        return np.zeros(len(values), bool)
    index = values[study.patients.index_date]
    days = [(values[column] - index).dt.days for column in (*asked.event_date, *asked.competing_date)]
    days += [values[asked.time]] if asked.time and landmark else []
    return np.any([np.zeros(len(values), bool), *(each <= landmark for each in days)], axis=0)


def link(
    context: Context, other: Input, ids: InputColumn, sought: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The position in the registry of each of `ids`, or −1, and which patients have any. Stores the rates."""
    patients = stored_input(context, "patients")
    registry = patients.columns[context.study.patients.id or ""].text
    # An id is unique among the eligible, and may recur among the others.
    order = np.argsort(~sought, kind="stable")
    places = locate(ids.text, registry.take(order))
    owners = np.where(places >= 0, order[places], -1)
    found = np.bincount(owners[owners >= 0], minlength=len(registry)) > 0
    if not found.any():
        ours, theirs = (each.dropna().head(3).tolist() for each in (registry, ids.text))
        raise InputError(
            f"No id in {other.name} ({ids.text.name}: {theirs}) is in {patients.name} "
            f"({registry.name}: {ours}). Check {other.role}.patient and patients.id."
        )
    matched = int((found & sought).sum())
    rates = {"patients": sought.sum(), "patients_matched": matched, "match_rate": matched / sought.sum()}
    rates |= {"rows": ids.rows.sum(), "rows_matched": ids.rows[owners >= 0].sum()}
    context.database.append("linkage", pd.DataFrame([rates]), {"role": other.role})
    if rates["match_rate"] < LOW_MATCH:
        text = f"Under {LOW_MATCH:.0%} of patients were found in {other.name}. The rest were left out."
        context.note([Note(text, int(sought.sum()) - matched, warning=True)])
    return owners, found


def _longest_gaps(context: Context, patients: Input, spans: Input, owners: np.ndarray) -> np.ndarray:
    """In days, for each patient; NaN if no day that counts is covered."""
    study, settings, connection = context.study, context.study.enrolment, context.database.connection
    assert settings is not None and study.patients.index_date is not None
    index = patients.columns[study.patients.index_date].typed
    death = (
        patients.columns[study.patients.death_date].typed
        if study.patients.death_date
        else index.where(index.isna())
    )
    candidates = pd.DataFrame({"position": index.index, "index_date": index, "death_date": death})
    days = {"first_day": spans.columns[settings.start].typed, "last_day": spans.columns[settings.end].typed}
    counted = pd.DataFrame({"position": owners, **days})[matches(spans.frame(settings.where), settings.where)]
    with registered(connection, candidates=candidates[index.notna()], spans=counted):
        window = dict(zip(("first_day", "last_day"), settings.window_days, strict=True))
        found = connection.execute(sql_file("enrolment"), window).df()
    return found.set_index("position")["longest_gap"].reindex(index.index).to_numpy(float)


NOT_INDEX = "not an index episode"
WASHED_OUT = "within the wash-out after another episode"
NOT_CHOSEN = "another episode of the patient was chosen"
OUTCOME_CONDITION = "left out by the outcome's conditions"
DIED_IN_STAY = "died in the episode"
SHORT_FOLLOW_UP = "follow-up ends inside the window"
SHORT_COVER = "cover ends inside the window"
UNKNOWN_DEATH = "date of death unknown"

EPISODE_STEPS = (
    NOT_INDEX,
    WASHED_OUT,
    NOT_CHOSEN,
    OUTCOME_CONDITION,
    DIED_IN_STAY,
    SHORT_FOLLOW_UP,
    SHORT_COVER,
    UNKNOWN_DEATH,
)
