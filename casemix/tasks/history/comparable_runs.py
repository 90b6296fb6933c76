"""Which runs are earlier periods of this study, and whether their results mean the same."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from casemix.errors import InputError
from casemix.store.runs import Run, list_runs
from casemix.study import Study

# These need only a target's means, which is all that one period keeps of another.
BY_MEANS = ("layered", "sbw", "penalized", "sbw_signed", "fixed_effects", "stratified", "pooled")


@dataclass(frozen=True)
class Earlier:
    period: str
    run: Run
    study: Study
    same_file: bool


def earlier_runs(out: Path, period: str, study_file: str) -> Iterator[Earlier]:
    """Of any study, oldest first. A rerun repeats an old result, and must not replace a newer one."""
    for run in list_runs(out):
        with suppress(InputError, KeyError, TypeError):
            manifest = run.manifest
            if manifest["period"] and manifest["period"] < period and not manifest["rerun_of"]:
                study = Study.checked(manifest["study"])
                yield Earlier(manifest["period"], run, study, manifest.get("study_file") == study_file)


def series(found: list[Earlier], study: Study) -> list[Earlier]:
    """Each period's latest run of this study file or, failing that, of a file with this title."""
    titled = study.title != Study.model_fields["title"].default
    chosen = {each.period: each for each in found if titled and each.study.title == study.title}
    chosen |= {each.period: each for each in found if each.same_file}
    return [chosen[period] for period in sorted(chosen)]


def trend_method(study: Study) -> str:
    return study.estimation.method if study.estimation.method in BY_MEANS else BY_MEANS[0]


def definition(study: Study, outcome: str) -> dict[str, Any]:
    """The settings that decide what a point of the trend means, by their keys."""
    target, enrolment = study.targets.get(study.trend.target), study.enrolment
    return {
        f"outcomes.{outcome}": study.outcomes[outcome].model_dump(exclude={"label", "better"}),
        "covariates": (set(study.covariates.numeric), set(study.covariates.categorical)),
        "features": study.features,
        "eligibility": study.eligibility,
        "enrolment": enrolment and (enrolment.window_days, enrolment.max_gap_days, enrolment.where),
        "claims.where": study.claims and study.claims.where,
        "attribution": study.attribution,
        "estimation.method": trend_method(study),
        "estimation.confidence": study.estimation.confidence,
        "trend.target": target and target.model_dump(exclude={"label"}),
    }
