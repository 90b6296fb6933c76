"""Which runs are earlier periods of this study, and whether their results mean the same."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from casemix.errors import InputError
from casemix.methods.core.values import folded
from casemix.store.runs import Run, list_runs
from casemix.study import Study
from casemix.study.intake import IntakeTables
from casemix.study.sources import Source

# These need only a target's means, which is all that one period keeps of another.
BY_MEANS = ("layered", "sbw", "penalized", "sbw_signed", "fixed_effects", "stratified", "pooled")
# These are compared on their own, or change no patient's provider, dates or covariates.
DEFINED_ELSEWHERE = ("outcomes", "covariates", "providers", "small_providers", "validation")
# Like a file's path and layout, these may change from one year's extract to the next.
ONLY_LINKING = ("id", "patient", "follow_up_end")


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
    target = study.targets.get(study.trend.target)
    return {
        f"outcomes.{outcome}": study.outcomes[outcome].model_dump(exclude={"label", "better"}),
        "covariates": (set(study.covariates.numeric), set(study.covariates.categorical)),
        "features": study.features,
        **population(study),
        "estimation.method": trend_method(study),
        "estimation.confidence": study.estimation.confidence,
        "trend.target": target and target.model_dump(exclude={"label"}),
    }


def population(study: Study) -> dict[str, Any]:
    """The settings that say who a provider's patients are, and which columns their dates come from.

    Every setting of the intake counts unless it is listed as harmless, so that a new one is not overlooked.
    """
    found: dict[str, Any] = {}
    for name in (each for each in IntakeTables.model_fields if each not in DEFINED_ELSEWHERE):
        table = getattr(study, name)
        if not isinstance(table, Source):
            found[name] = table
            continue
        for key, value in table:
            if key not in Source.model_fields and key not in ONLY_LINKING:
                # Column names are matched whatever their letter case.
                found[f"{name}.{key}"] = folded(value) if isinstance(value, str) else value
    return found


def differing(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    return [key for key in old | new if old.get(key) != new.get(key)]
