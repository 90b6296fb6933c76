"""How the results were made, and every note that the run left."""

from collections.abc import Iterator

from casemix.reports.blocks import Block, Bullets, Field, Section, Table, Text
from casemix.reports.methods_text import methods_text
from casemix.reports.results import Measure, Results

NOTES = [
    Field("text", "Note"),
    Field("outcome", "Outcome"),
    Field("target", "Target"),
    Field("method", "Method"),
    Field("patients", "Patients", "count"),
]
TERMS = [
    "Target: the patients on whom every provider is judged.",
    "Raw result: the plain average over a provider's own patients, whoever they were. For a rate it is "
    "events over exposure, and for a time to an event it allows for patients lost to follow-up.",
    "Expected: what a provider's own patients would have had at an average provider.",
    "Best estimate: the best guess at a provider's true result on the target. It combines its own patients "
    "with the spread of all providers, so it lies nearer the average where patients are few.",
    "Result by the method: its own patients' result, moved to the target. It borrows less from other "
    "providers, and is noisier.",
    "Interval: the results that are compatible with the data. It allows for chance, not for unrecorded "
    "differences between patients.",
    "Verdict: whether its own patients did better or worse than expected. A firm one calls for action, and "
    "one with “perhaps” only for watching.",
    "Flag: a gap that stands even allowing for the number of providers compared.",
    "Alert and alarm: its own patients' outcomes are outside the 95% or the 99.8% limits around those "
    "expected. Chance gives about 1 provider in 20 an alert, on one side or the other.",
    "Reliability: the share of the variation in such a provider's own result that is real rather than "
    "chance.",
    "Effective patients: how many equally weighted patients would give the same precision.",
]


def sections(results: Results) -> Iterator[Section]:
    for measure in results.measures:
        yield Section("Methods", list(_methods(results, measure)), measure.name)
    notes = results.table("notes")
    if len(notes):
        notes = notes.assign(text=notes["text"].mask(notes["warning"], "Warning: " + notes["text"]))
        notes = notes.sort_values("warning", ascending=False, kind="stable")
        reading = "Everything that was filled in, relaxed or left out along the way."
        yield Section("Notes", [Table("Notes on this run", notes, NOTES, reading, folded=len(notes) > 8)])


def _methods(results: Results, measure: Measure) -> Iterator[Block]:
    brief, (paragraph, references) = results.brief, methods_text(results, measure)
    yield Text(
        "This paragraph is written from the study's settings, and may be copied into a paper.", "aside"
    )
    yield Text(paragraph)
    if references:
        yield Bullets("References", references)
    if not brief.has_providers:
        return
    options = brief.estimation
    yield Bullets("Terms", TERMS)
    settings = options.model_dump(mode="json", exclude_none=True) | {"seed": brief.seed}
    settings |= {f"bootstrap {key}": value for key, value in brief.bootstrap.model_dump(mode="json").items()}
    shown = [
        f"{key}: {', '.join(map(str, value)) if isinstance(value, list) else value}"
        for key, value in settings.items()
        if value != []
    ]
    yield Bullets("Settings", shown, folded=True)
