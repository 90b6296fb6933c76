"""How the results were made, and every note that the run left."""

from collections.abc import Iterator

from casemix.methods.standardize.estimators import METHODS
from casemix.reports.blocks import Block, Bullets, Field, Section, Table, Text
from casemix.reports.results import Results

NOTES = [
    Field("text", "Note"),
    Field("outcome", "Outcome"),
    Field("target", "Target"),
    Field("method", "Method"),
    Field("patients", "Patients", "count"),
]
TERMS = [
    "Target: the patients on whom every provider is judged.",
    "Raw result: the plain average over a provider's own patients, whoever they were.",
    "Result on the target: what the provider's result would be had it treated the target patients.",
    "Interval: the results that are compatible with the data. It allows for chance, not for unrecorded "
    "differences between patients.",
    "Effective patients: how many equally weighted patients would give the same precision.",
    "Extrapolation: the provider treated too few patients like the target's, so its result leans on a model.",
    "Against the average: a provider is marked only if it stands out even allowing for the number compared.",
]


def sections(results: Results) -> Iterator[Section]:
    if not results.study.totals:
        yield Section("Methods", list(_methods(results)))
    if len(notes := results.table("notes")):
        notes = notes.assign(text=notes["text"].mask(notes["warning"], "Warning: " + notes["text"]))
        notes = notes.sort_values("warning", ascending=False, kind="stable").dropna(axis="columns", how="all")
        reading = "Everything that was filled in, relaxed or left out along the way."
        yield Section("Notes", [Table("Notes on this run", notes, NOTES, reading, folded=len(notes) > 8)])


def _methods(results: Results) -> Iterator[Block]:
    study = results.study
    adjusted = ", ".join(study.covariates.names)
    yield Text(
        f"Results are adjusted for {adjusted}."
        if adjusted
        else "Results are not adjusted: no covariate was given."
    )
    if not study.has_providers:
        return
    options, small = study.estimation, study.small_providers
    yield Text(f"The method is {options.method}. {METHODS[options.method].rstrip('.')}.")
    handling = {"exclude": "were left out", "cluster": "were joined with similar ones", "keep": "were kept"}
    yield Text(f"Providers with under {small.min_patients:,} patients {handling[small.action]}.")
    yield Bullets("Terms", TERMS)
    settings = options.model_dump(mode="json", exclude_none=True) | {"seed": study.seed}
    settings |= {f"bootstrap {key}": value for key, value in study.bootstrap.model_dump(mode="json").items()}
    shown = [
        f"{key}: {', '.join(map(str, value)) if isinstance(value, list) else value}"
        for key, value in settings.items()
        if value != []
    ]
    yield Bullets("Settings", shown, folded=True)
