"""An episode's outcomes: readmission, death, length of stay and cost."""

from dataclasses import dataclass

import numpy as np

from casemix.methods.core import Note, Outcome
from casemix.methods.core.families.binary import BINARY
from casemix.methods.core.families.continuous import CONTINUOUS
from casemix.tasks.context import Context
from casemix.tasks.intake.episode_steps import DIED_IN_STAY, OUTCOME_CONDITION, SHORT_FOLLOW_UP, UNKNOWN_DEATH
from casemix.tasks.intake.episodes.building import Episodes
from casemix.tasks.intake.episodes.selection import REASONS
from casemix.tasks.intake.inputs import Input
from casemix.tasks.intake.look_ups import day_numbers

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
        _check_coverage(context, name, episodes)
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
