"""Follow each provider's results over time, and say which signals are new since the last run."""

from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from casemix.common.errors import InputError, listing
from casemix.methods.core import Note, Output
from casemix.methods.core.matching import matches
from casemix.methods.model.supplied import read_risks
from casemix.methods.monitoring import signals
from casemix.methods.monitoring.cusum import cusum
from casemix.methods.monitoring.monitored import CannotMonitor, Monitored, RiskSource, Timing, monitored
from casemix.store.runs import RunFolder, list_runs, unidentified_runs
from casemix.store.sealing import verify
from casemix.study import Study
from casemix.study.analyses import MonitoringSettings
from casemix.tasks.context import Context, Stage
from casemix.tasks.stored_patients import all_patients, applies_to, stored_outcome, user_columns


def eligible(context: Context, outcome: str) -> pd.DataFrame:
    """Those of small providers too, since one that joined on growing would change the past."""
    patients = all_patients(context)
    return patients[patients["reason"].isna() & applies_to(context.study, outcome, patients)].reset_index(
        drop=True
    )


def _followed(context: Context, asked: MonitoringSettings) -> list[str]:
    return [name for name in asked.outcomes or context.outcomes if name in context.outcomes]


def monitored_patients(
    context: Context, asked: MonitoringSettings, name: str, patients: pd.DataFrame, before: pd.Series | None
) -> Monitored:
    """`before` is the last run's row of `monitoring_summary`."""
    study, values = context.study, user_columns(patients)
    defined, covariates = study.outcomes[name], study.covariates_of(name)
    dates = values[asked.date or study.patients.index_date].to_numpy("datetime64[us]")
    baseline = matches(values, asked.baseline) if asked.baseline else None
    if asked.baseline_end:
        baseline = dates <= np.datetime64(asked.baseline_end)
    risks = RiskSource(
        covariates.numeric,
        covariates.categorical,
        defined.expected,
        defined.recalibrate,
        baseline,
        # A model of the monitored patients is learned once, on the first run's, or it would move each chart.
        None if before is None else dates <= before["model_to"].to_datetime64(),
        before is not None and not before["hazards"],
        study.inference.shape,
        asked.against,
    )
    timing = Timing(asked.due_days, _day(asked.as_of), _day(asked.until))
    outcome = stored_outcome(context, name, patients)
    found = monitored(values, patients["provider"], dates, outcome, risks, timing)
    if defined.better is None:
        text = f'Monitoring takes the event of {name} to be a bad one. If it is good, set better = "higher".'
        found.notes.append(Note(text, warning=True))
    return found


def _day(given: date | None) -> np.datetime64 | None:
    return None if given is None else np.datetime64(given)


def check_risks(context: Context) -> None:
    study = context.study
    for name, outcome in study.outcomes.items():
        if outcome.expected:
            read_risks(user_columns(eligible(context, name).set_index("row"))[outcome.expected])
    asked = study.monitoring
    if asked is None:
        return
    for name in _followed(context, asked):
        try:
            monitored_patients(context, asked, name, eligible(context, name), None)
        except CannotMonitor as error:
            context.note([Note(str(error), warning=True)], name)
        except InputError as error:
            raise InputError(f"monitoring: {error}") from None


CHECK_RISKS = Stage(
    "risks",
    "Check risks and baseline",
    check_risks,
    ("monitoring",),
    applies=lambda study: bool(study.monitoring or any(each.expected for each in study.outcomes.values())),
)


# Each table of the last run, and the name of its copy.
COPIES = {
    "monitored_days": "earlier_monitored_days",
    "signals": "earlier_signals",
    "monitoring_summary": "earlier_monitoring_summary",
}


def read_last_run(context: Context) -> None:
    assert context.out is not None
    found = _own_runs(context, context.out)
    for lost in unidentified_runs(context.out, "signals"):
        if not found or lost.id > found[0][0].id:
            raise InputError(
                f"The manifest of run {lost.id} cannot be read, so its signals would be called new again. "
                f"Restore {lost.folder} from a backup or, to go on without it, move it elsewhere."
            )
    for outcome in context.study.outcomes:
        wanted, unlike = _definition(context.study, outcome), list[str]()
        for run, study in (each for each in found if outcome in each[1].outcomes):
            then = _definition(study, outcome)
            keys = [key for key in wanted if then[key] != wanted[key]]
            if keys:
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


def _own_runs(context: Context, out: Path) -> list[tuple[RunFolder, Study]]:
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
                if manifest.get("study_file") == context.study_file:
                    same_file.append(entry)
                if entry[1].title == title:
                    same_title.append(entry)
    return same_file or same_title


def _definition(study: Study, outcome: str) -> dict[str, Any]:
    """The settings that decide what a chart means, by their keys."""
    assert study.monitoring is not None
    covariates = study.covariates_of(outcome)
    settings = study.monitoring.model_dump(exclude={"as_of", "outcomes"})
    return {f"monitoring.{key}": value for key, value in settings.items()} | {
        f"outcomes.{outcome}": study.outcomes[outcome].model_dump(exclude={"label", "covariates"}),
        "covariates": (set(covariates.numeric), set(covariates.categorical)),
        "eligibility": study.eligibility,
        "attribution": study.attribution,
        "patients.provider": study.patients.provider,
    }


def _copy(context: Context, run: RunFolder, outcome: str) -> bool:
    with run.open() as database:
        tables = {copy: database.read(name, outcome=outcome) for name, copy in COPIES.items()}
    if tables["earlier_monitored_days"].empty:
        return False
    for name, table in tables.items():
        context.database.append(name, table)
    entry = {"outcome": outcome, "run": run.id, "made": run.manifest["created"][:10]}
    context.database.append("last_monitoring_run", pd.DataFrame([entry]))
    return True


READ_LAST_RUN = Stage(
    "last_monitoring",
    "Read the last run's signals",
    read_last_run,
    applies=lambda study: study.monitoring is not None,
    reads_files=True,
)


# Beyond this many times the stated chance of a false signal, repeated runs are worth a warning.
INFLATED = 1.5


def follow(context: Context) -> None:
    asked = context.study.monitoring
    assert asked is not None
    for outcome in context.each(_followed(context, asked)):
        # The stage that checks the baseline has given the reason.
        with suppress(CannotMonitor):
            context.store(_follow(context, asked, outcome, eligible(context, outcome)))


def _follow(context: Context, asked: MonitoringSettings, outcome: str, patients: pd.DataFrame) -> Output:
    then = context.database.read("earlier_monitoring_summary", outcome=outcome)
    before = then.iloc[0] if len(then) else None
    found = monitored_patients(context, asked, outcome, patients, before)
    series, earlier = found.series, _earlier(context, outcome) if len(then) else None
    first, last = pd.Timestamp(series.dates.min()), pd.Timestamp(series.dates.max())
    spent = None
    if asked.until:
        spent = ((last - first).days + 1) / ((pd.Timestamp(asked.until) - first).days + 1)
    charts = {
        direction: cusum(
            series,
            ratio,
            asked.false_alarm,
            context.study.seed,
            earlier.limits(series, direction) if earlier else None,
            spent,
        )
        for direction, ratio in ((signals.WORSE, asked.odds_ratio), (signals.BETTER, 1 / asked.odds_ratio))
    }
    days, providers = signals.daily_table(series, charts), signals.provider_table(series, charts)
    raised, notes = signals.with_status(signals.signal_table(series, charts), series, earlier)
    chance = float(providers["false_alarm"].mean())
    if chance > INFLATED * asked.false_alarm:
        text = (
            f"Each run is a new chance of a false signal. Over all runs so far, a steady provider's chance "
            f"of one for worsening is {chance:.0%}. To hold it to false_alarm, set monitoring.until."
        )
        notes.append(Note(text, warning=True))
    summary = {
        "first_date": first,
        "last_date": last,
        "model_to": last if before is None else before["model_to"],
        "hazards": series.hazard is not None,
        "risks": found.source,
        "false_alarm": chance,
    }
    keys = patients.iloc[found.rows][["row", "patient", "provider"]]
    tables = {
        "monitoring": signals.by_period(days),
        "signals": raised,
        "monitored_providers": providers,
        "monitoring_summary": pd.DataFrame([summary]),
        "monitored_days": days,
        "monitored_patients": keys.assign(date=series.dates, observed=series.y, expected=series.risk),
    }
    return Output({"outcome": outcome}, tables, [*notes, *found.notes])


def _earlier(context: Context, outcome: str) -> signals.EarlierCharts:
    days, raised = (
        context.database.read(name, outcome=outcome) for name in ("earlier_monitored_days", "earlier_signals")
    )
    return signals.EarlierCharts(days, raised[raised["status"] != signals.WITHDRAWN])


MONITOR = Stage(
    "monitoring", "Monitor the providers", follow, applies=lambda study: study.monitoring is not None
)


CHECKS = (CHECK_RISKS,)
STAGES = (*CHECKS, READ_LAST_RUN, MONITOR)
