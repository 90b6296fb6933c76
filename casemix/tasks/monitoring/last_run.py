"""Copy in the limits and signals of the study's last run, so that a rerun can do without that run."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from casemix.errors import InputError, listing
from casemix.methods.core import Note
from casemix.store.runs import Run, list_runs
from casemix.store.sealing import verify
from casemix.study import Study
from casemix.tasks.context import Context, Stage

# Each table of the last run, and the name of its copy.
COPIES = {
    "monitored_days": "earlier_monitored_days",
    "signals": "earlier_signals",
    "monitoring_summary": "earlier_monitoring_summary",
}


def read_last_run(context: Context) -> None:
    assert context.out is not None
    found = _own_runs(context, context.out)
    for outcome in context.study.outcomes:
        wanted, unlike = _definition(context.study, outcome), list[str]()
        for run, study in (each for each in found if outcome in each[1].outcomes):
            then = _definition(study, outcome)
            if keys := [key for key in wanted if then[key] != wanted[key]]:
                unlike = unlike or keys
            elif verify(run, only=tuple(COPIES)):
                text = f"Run {run.id} has changed since it was sealed, so monitoring does not build on it."
                context.note([Note(text, warning=True)], outcome)
            elif _copy(context, run, outcome):
                break
        else:
            if unlike:
                text = (
                    f"Monitoring starts afresh, since earlier runs had other settings for {listing(unlike)}. "
                    "Their signals are not carried over, and every signal counts as new."
                )
                context.note([Note(text, warning=True)], outcome)


def _own_runs(context: Context, out: Path) -> list[tuple[Run, Study]]:
    """Newest first: this period's monitoring runs of this study file or, failing that, of its title."""
    same_file, same_title = [], []
    title = context.study.title if context.study.title != Study.model_fields["title"].default else None
    for run in reversed(list_runs(out)):
        with suppress(InputError, KeyError, TypeError):
            manifest = run.manifest
            # A rerun repeats an old result, and must not replace a newer one.
            if (
                "signals" in manifest["tables"]
                and manifest["period"] == context.period
                and not manifest["rerun_of"]
            ):
                entry = run, Study.checked(manifest["study"])
                same_file += [entry] * (manifest.get("study_file") == context.study_file)
                same_title += [entry] * (entry[1].title == title)
    return same_file or same_title


def _definition(study: Study, outcome: str) -> dict[str, Any]:
    """The settings that decide what a chart means, by their keys."""
    assert study.monitoring is not None
    settings = study.monitoring.model_dump(exclude={"as_of", "outcomes"})
    return {f"monitoring.{key}": value for key, value in settings.items()} | {
        f"outcomes.{outcome}": study.outcomes[outcome].model_dump(exclude={"label"}),
        "covariates": (set(study.covariates.numeric), set(study.covariates.categorical)),
        "eligibility": study.eligibility,
        "attribution": study.attribution,
        "patients.provider": study.patients.provider,
    }


def _copy(context: Context, run: Run, outcome: str) -> bool:
    with run.open() as database:
        tables = {copy: database.read(name, outcome=outcome) for name, copy in COPIES.items()}
    if tables["earlier_monitored_days"].empty:
        return False
    for name, table in tables.items():
        context.database.append(name, table)
    entry = {"outcome": outcome, "run": run.id, "made": run.manifest["created"][:10]}
    context.database.append("last_monitoring_run", pd.DataFrame([entry]))
    return True


STAGE = Stage(
    "last_monitoring",
    "Read the last run's signals",
    read_last_run,
    ("monitoring",),
    lambda study: study.monitoring is not None,
    reads_files=True,
)
