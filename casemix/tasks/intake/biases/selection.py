"""Whether the outcome decides who is left out, and which setting would put that right."""

import numpy as np

from casemix.methods.core import Output
from casemix.methods.core.cohort import LAST_STEPS
from casemix.study import Study
from casemix.tasks.context import Context
from casemix.tasks.intake import attribution, eligibility
from casemix.tasks.intake.biases.candidates import Candidates
from casemix.tasks.intake.episode_steps import EPISODE_STEPS


def check_exclusions(context: Context, everyone: Candidates) -> Output:
    study, name = context.study, everyone.outcome.name
    steps = list(context.database.read("cohort_flow", outcome=name)["step"])
    # Those left out may have no first visit, so everyone's clock starts on one day.
    unlinked = not np.isin(steps, ("read", *LAST_STEPS)).all()
    outcome = everyone.from_day(context, study.attribution.landmark_days) if unlinked else None
    return everyone.check_exclusions(steps, outcome, _advice(study))


def _advice(study: Study) -> dict[str, str | None]:
    advice = {
        # Other years are left out by design, and drift is what compares them.
        eligibility.OTHER_PERIOD: None,
        # These are part of an outcome's definition.
        **dict.fromkeys((*EPISODE_STEPS, eligibility.EARLY_DEATH, eligibility.EARLY_EVENT)),
        eligibility.INELIGIBLE: "Check that eligibility.where uses only what was known before care began.",
    }
    if study.enrolment and study.enrolment.window_days[1] > 0:
        shorter = "end enrolment.window_days on day 0"
        advice[eligibility.ENROLMENT_GAP] = (
            f"Patients may lose their cover as they fall ill, so {shorter}."
            if study.patients.death_date
            else f"Enrolment ends at death. Name patients.death_date, so that the dead stay in, or {shorter}."
        )
    last = study.attribution.window_days[1]
    if study.attribution.landmark_days is None and last > 0:
        landmark = f"Patients who die early have no visit. {landmark_advice(study)}."
        advice |= dict.fromkeys((attribution.NO_CLAIMS, attribution.NO_VISIT), landmark)
    return advice


def landmark_advice(study: Study) -> str:
    needs = "" if study.patients.death_date else ", and name patients.death_date"
    return f"Set landmark_days = {study.attribution.safe_landmark} in [attribution]{needs}"
