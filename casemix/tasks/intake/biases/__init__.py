"""Look for what could make equal providers look different, before any of them is compared."""

from casemix.methods.biases.doubts import Doubts
from casemix.tasks.context import Context, Stage
from casemix.tasks.intake.biases.candidates import Candidates
from casemix.tasks.intake.biases.idle_settings import idle_settings
from casemix.tasks.intake.biases.selection import check_exclusions
from casemix.tasks.intake.biases.visit_timing import check_timing, timing_doubts
from casemix.tasks.intake.eligibility import ENROLMENT_GAP


def look_for_biases(context: Context) -> None:
    context.note(idle_settings(context.study))
    for name in context.each(context.study.outcomes):
        everyone = Candidates.of(context, name)
        # A reader may see only the first few warnings, so those about flags lead.
        context.store(*check_timing(context, everyone))
        if context.study.has_providers:
            context.store(everyone.check_completeness())
        context.store(everyone.check_covariates(), check_exclusions(context, everyone))
    # Nothing later needs the text, and it can be large.
    context.memo.pop(("input", "patients"), None)


def doubts(context: Context, outcome: str) -> Doubts:
    """What the stage that flags providers must allow for."""
    everyone = Candidates.of(context, outcome)
    steps = context.database.read_if_any("excluded_outcomes", outcome=outcome, step=ENROLMENT_GAP)
    unenrolled = ENROLMENT_GAP if len(steps) and steps["differs"].any() else None
    study = context.study
    return Doubts(
        everyone, study.features, *timing_doubts(context, everyone), unenrolled, study.inference.shape
    )


STAGE = Stage("biases", "Look for biases", look_for_biases)
