"""Curves, follow-up by provider and the check of proportional hazards, for times to an event."""

from casemix.methods.standardize.survival_outputs import survival_outputs
from casemix.study import Study
from casemix.tasks.context import Context, Stage
from casemix.tasks.standardization.analyses import analyses


def describe(context: Context) -> None:
    study = context.study
    for name in context.each([name for name, outcome in study.outcomes.items() if outcome.is_timed]):
        own = analyses(context, outcome=name, method=study.estimation.method, inference=study.inference)
        context.store(*survival_outputs(list(own)))


def _applies(study: Study) -> bool:
    return study.has_providers and any(outcome.is_timed for outcome in study.outcomes.values())


STAGES = (Stage("survival", "Draw survival curves", describe, applies=_applies),)
