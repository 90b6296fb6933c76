"""What a reader should know of the model behind the flags and the best estimates."""

from collections.abc import Iterator

import numpy as np
from scipy.special import logit

from casemix.errors import listing
from casemix.methods.core import Note
from casemix.methods.model.outcome_model import OutcomeModel
from casemix.methods.numerics.logistic import fit_provider_logistic

# A supplied score's slope matters if it is this far from 1, and this many standard errors.
STEEP, CLEAR = 0.1, 3.0


def model_notes(model: OutcomeModel) -> Iterator[Note]:
    if model.shape is not None and model.shape.columns:
        yield Note(
            f"Expected outcomes also allow for what the outcomes showed to matter: {model.shape.in_words}. "
            'To keep a model that was fixed in advance, set shape = "as_given" in [inference].'
        )
    yield from about_the_score(model)
    yield from _about_timing(model)


def about_the_score(model: OutcomeModel) -> Iterator[Note]:
    outcome = model.outcome
    if outcome.expected is None or outcome.supplied is None:
        return
    fit = fit_provider_logistic(logit(outcome.expected)[:, None], outcome.y, model.cohort)
    slope, se = float(fit.slopes[0]), float(np.linalg.norm(fit.root))
    if not fit.root.size or abs(slope - 1) < max(STEEP, CLEAR * se):
        return
    fault = "too extreme" if slope < 1 else "not extreme enough"
    remedy = (
        "So its slope was refitted for the tests."
        if model.shaping == "learned"
        else 'It is used as it stands, so flags may be false. Remove shape = "as_given" to refit its slope.'
    )
    yield Note(
        f"The risks in {outcome.supplied.column} are {fault} for these patients: the score's calibration "
        f"slope is {slope:.2f}, where 1 is right. That would misjudge providers with unusually sick or well "
        f"patients. {remedy}",
        warning=True,
    )


def _about_timing(model: OutcomeModel) -> Iterator[Note]:
    timing = model.timing
    if timing is None or timing.proportional:
        return
    consequence = (
        "so hazards are not proportional. Verdicts and best estimates are therefore about the result at the "
        "horizon itself."
    )
    if not timing.providers_differ:
        yield Note(f"The effect of {listing(timing.changing)} changes over follow-up, {consequence}")
        return
    text = f"Providers differ in the timing of events, {consequence}"
    for word, side in (("earlier", timing.lateness < 0), ("later", timing.lateness > 0)):
        names = list(model.cohort.providers[timing.unusual & side])
        if names:
            text += f" Events come {word} than elsewhere at {listing(names)}."
    yield Note(text, warning=True)
