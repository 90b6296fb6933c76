"""Which episodes are analysed, and their outcomes: readmission, death, length of stay and cost."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from casemix.common.conditions import describe
from casemix.common.errors import InputError
from casemix.methods.core import Note, Outcome
from casemix.methods.core.families.binary import BINARY
from casemix.methods.core.families.continuous import CONTINUOUS
from casemix.methods.core.matching import matches
from casemix.store.database import registered, sql_file
from casemix.tasks.context import Context
from casemix.tasks.intake import eligibility
from casemix.tasks.intake.columns import Input
from casemix.tasks.intake.dates import UNFINISHED
from casemix.tasks.intake.eligibility import (
    DIED_IN_STAY,
    EPISODE_STEPS,
    NOT_CHOSEN,
    NOT_INDEX,
    OUTCOME_CONDITION,
    SHORT_COVER,
    SHORT_FOLLOW_UP,
    UNKNOWN_DEATH,
    WASHED_OUT,
)
from casemix.tasks.intake.episodes.building import Episodes
from casemix.tasks.intake.inputs import FIRST_DAY, day_numbers, locate, stored_input

# Episodes are many, so a reason is kept as its place here, and −1 stands for none.
REASONS = (*eligibility.REASONS, *EPISODE_STEPS)


def left_out(context: Context, episodes: Episodes, given: Input) -> np.ndarray:
    """The first reason to leave out each episode. `given` has the columns that the study uses."""
    reasons = np.full(len(episodes.rows), -1, np.int8)
    for reason, fails, advice in _tests(context, episodes, given, reasons):
        reasons[(reasons < 0) & fails] = REASONS.index(reason)
        if (reasons >= 0).all():
            raise InputError(f"No episode is left: the last went as {reason!r}. {advice}")
    return reasons


def _tests(
    context: Context, episodes: Episodes, given: Input, reasons: np.ndarray
) -> Iterator[tuple[str, np.ndarray, str]]:
    study, settings = context.study, context.study.stays
    assert settings is not None
    if context.period or study.periods:
        admitted = FIRST_DAY + episodes["admitted"]
        span = study.calendar.span(context.period, admitted)
        yield eligibility.OTHER_PERIOD, ~span.holds(admitted), span.advice(admitted, "admissions run")
    for name, condition in study.eligibility.where.items():
        one = {name: condition}
        advice = f"In eligibility.where, check that {describe(one)}."
        yield eligibility.INELIGIBLE, ~matches(given.frame(one), one), advice
    if study.enrolment:
        found, gaps = _enrolment(context, episodes, reasons < 0)
        yield eligibility.NO_ENROLMENT, ~found, "Check enrolment.patient."
        advice = "Check window_days, max_gap_days and where in [enrolment]."
        yield eligibility.ENROLMENT_GAP, ~(gaps <= study.enrolment.max_gap_days), advice
    index = np.ones(len(reasons), bool)
    if settings.where:
        index = episodes.meet(study.stay_conditions_at("stays.where"), "first")
        yield NOT_INDEX, ~index, "Check stays.where."
    if settings.washout_days:
        yield WASHED_OUT, _washed_out(episodes, index, settings.washout_days), "Shorten stays.washout_days."
    if settings.one_episode:
        yield NOT_CHOSEN, ~_one_each(context, episodes, np.flatnonzero(reasons < 0)), ""


def _years(episodes: Episodes) -> np.ndarray:
    return (FIRST_DAY + episodes["admitted"]).astype("datetime64[Y]").astype(int) + 1970


def _washed_out(episodes: Episodes, index: np.ndarray, days: int) -> np.ndarray:
    """Those that begin soon after the last index episode. One that is washed out does not restart that."""
    at, washed = np.flatnonzero(index), np.zeros(len(index), bool)
    patient, admitted, discharged = (episodes[name][at] for name in ("patient", "admitted", "discharged"))
    soon = (patient[1:] == patient[:-1]) & (admitted[1:] - discharged[:-1] <= days)
    runs_from = discharged.copy()
    for k in np.flatnonzero(soon) + 1:
        if admitted[k] - runs_from[k - 1] <= days:
            washed[at[k]] = True
            runs_from[k] = runs_from[k - 1]
    return washed


def _one_each(context: Context, episodes: Episodes, candidates: np.ndarray) -> np.ndarray:
    study, settings = context.study, context.study.stays
    assert settings is not None
    patient, order = episodes["patient"][candidates], episodes["admitted"][candidates]
    spells = patient.astype(np.int64) * 10_000
    spells += _years(episodes)[candidates] if settings.one_episode_per == "year" else 0
    if settings.one_episode == "random":
        # Drawn from the id and the date, so that neither the order of rows nor other patients matter.
        ids = stored_input(context, "patients").columns[study.patients.id or ""].text
        drawn = pd.util.hash_array(ids.to_numpy(object))[patient] + np.uint64(study.seed % 2**64)
        order = pd.util.hash_array(pd.util.hash_array(drawn) + order.astype(np.uint64))
    ranked = np.lexsort([order, spells])
    chosen = np.zeros(len(episodes.rows), bool)
    chosen[candidates[ranked[np.diff(spells[ranked], prepend=-1) != 0]]] = True
    return chosen


def _enrolment(context: Context, episodes: Episodes, sought: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether each episode's patient has any span, and the longest gap around its admission."""
    settings, patient = context.study.enrolment, episodes["patient"]
    assert settings is not None
    patients, spans = stored_input(context, "patients"), stored_input(context, "enrolment")
    wanted = np.bincount(patient[sought], minlength=patients.size) > 0
    _, found = eligibility.link(context, spans, spans.columns[settings.patient], wanted)
    return found[patient], _longest_gaps(context, patient, episodes["admitted"], settings.window_days, sought)


def _longest_gaps(
    context: Context, patient: np.ndarray, day: np.ndarray, window_days: tuple[int, int], sought: np.ndarray
) -> np.ndarray:
    """The most days in a row without cover, in the window around each `day`. NaN if none is covered."""
    study, settings, connection = context.study, context.study.enrolment, context.database.connection
    assert settings is not None
    patients, spans = stored_input(context, "patients"), stored_input(context, "enrolment")
    owners = locate(spans.columns[settings.patient].text, patients.columns[study.patients.id or ""].text)
    candidates = pd.DataFrame({"position": np.arange(len(patient)), "patient": patient})
    candidates["index_date"] = FIRST_DAY + day
    death = study.patients.death_date
    candidates["death_date"] = patients.columns[death].typed.to_numpy()[patient] if death else pd.NaT
    days = {"first_day": spans.columns[settings.start].typed, "last_day": spans.columns[settings.end].typed}
    counted = pd.DataFrame({"patient": owners, **days})[matches(spans.frame(settings.where), settings.where)]
    with registered(connection, candidates=candidates[sought], counted=counted):
        connection.execute(
            "CREATE TEMP VIEW spans AS "
            "SELECT position, first_day, last_day FROM candidates JOIN counted USING (patient)"
        )
        window = dict(zip(("first_day", "last_day"), window_days, strict=True))
        gaps = connection.execute(sql_file("enrolment"), window).df()
        connection.execute("DROP VIEW spans")
    return gaps.set_index("position")["longest_gap"].reindex(candidates.index).to_numpy(float)


# An extract that stops this long before the stated end of follow-up is not complete up to it.
QUIET_DAYS, MANY_EPISODES = 30, 1000


@dataclass(frozen=True)
class Measured:
    """`reasons` are places in REASONS. `died` marks deaths in the window with no readmission before them."""

    outcome: Outcome
    reasons: np.ndarray
    provider: str
    died: np.ndarray | None = None


def measure(
    context: Context, name: str, episodes: Episodes, patients: Input, reasons: np.ndarray, planned: np.ndarray
) -> Measured:
    study, settings = context.study, context.study.outcomes[name]
    patient, admitted, discharged = episodes["patient"], episodes["admitted"], episodes["discharged"]
    tests = {OUTCOME_CONDITION: episodes.meet(study.stay_conditions_at(f"outcomes.{name}.unless"), "last")}
    death, died = _patients_day(patients, study.patients.death_date, patient), None
    if settings.measure:
        y = episodes["cost"] if settings.measure == "cost" else discharged - admitted
    elif settings.readmitted_days is None:
        closes = admitted + settings.died_days
        y = death <= closes
        # Any date of death tells whether the patient lived through the window.
        tests |= _not_followed(context, patients, patient, closes, ~np.isnan(death))
    else:
        closes = discharged + settings.readmitted_days
        y = np.append((patient[1:] == patient[:-1]) & (admitted[1:] <= closes[:-1]) & ~planned[1:], False)
        died = ~y & (death <= closes)
        y = y | died if settings.or_death else y
        # Stays between the end of follow-up and a later death would not be seen.
        followed = _patients_day(patients, study.patients.follow_up_date, patient)
        to_death = ~np.isnan(death) & ~(followed < death)
        tests[DIED_IN_STAY] = death <= discharged
        tests |= _not_followed(context, patients, patient, closes, to_death)
        if study.enrolment:
            # A readmission on a day without cover would not be in the claims.
            gaps = _longest_gaps(context, patient, discharged, (1, settings.readmitted_days), reasons < 0)
            tests[SHORT_COVER] = gaps != 0
        _check_coverage(context, name, episodes)
    if settings.died_days is None:
        unfinished = (episodes["last_flags"] >> episodes.bits[UNFINISHED] & 1) > 0
        tests[SHORT_FOLLOW_UP] = tests.get(SHORT_FOLLOW_UP, False) | unfinished
    reasons = reasons.copy()
    for reason, fails in tests.items():
        reasons[(reasons < 0) & fails] = REASONS.index(reason)
    outcome = Outcome(np.where(reasons < 0, y, np.nan), CONTINUOUS if settings.measure else BINARY)
    provider = "provider" if settings.readmitted_days else "first_provider"
    return Measured(
        outcome, reasons, provider, died if study.patients.death_date and not settings.or_death else None
    )


def _patients_day(patients: Input, column: str | None, patient: np.ndarray) -> np.ndarray:
    return day_numbers(patients.columns[column].typed)[patient] if column else np.full(len(patient), np.nan)


def _not_followed(
    context: Context, patients: Input, patient: np.ndarray, closes: np.ndarray, complete: np.ndarray
) -> dict[str, np.ndarray]:
    """Whatever happened to them: to keep only those with an event would raise the rate.

    Follow-up that death has made `complete` need not reach the day on which the window `closes`.
    """
    settings, short = context.study.patients, np.zeros(len(patient), bool)
    if settings.follow_up_end:
        short |= closes > day_numbers([settings.follow_up_end])[0]
    if settings.follow_up_date:
        short |= ~(closes <= _patients_day(patients, settings.follow_up_date, patient)) & ~complete
    if settings.death_date is None:
        return {SHORT_FOLLOW_UP: short}
    return {
        SHORT_FOLLOW_UP: short,
        UNKNOWN_DEATH: patients.columns[settings.death_date].unknown.to_numpy()[patient],
    }


def _check_coverage(context: Context, name: str, episodes: Episodes) -> None:
    settings = context.study.patients
    if settings.death_date is None:
        text = "Without patients.death_date, a patient who died counts as one who was not readmitted."
        context.note([Note(f"{text} A hospital with more deaths then looks better.", warning=True)], name)
    if settings.follow_up_end and len(episodes.rows) >= MANY_EPISODES:
        quiet = day_numbers([settings.follow_up_end])[0] - episodes["discharged"].max()
        if quiet > QUIET_DAYS:
            text = (
                f"The last stay ends {quiet:.0f} days before patients.follow_up_end, so readmissions after "
                "the latest episodes are missed. Set it to the date up to which stays are complete."
            )
            context.note([Note(text, warning=True)], name)
