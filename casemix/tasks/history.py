"""This run beside those of earlier periods: what is copied from them, drift, and the trend.

These stages come last, so that a new run of an earlier period does not stop the others from being reused.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from casemix.common.errors import InputError, count, listing
from casemix.methods.core import Note
from casemix.methods.core.cohort import OTHER_PERIOD
from casemix.methods.core.targets import of_earlier
from casemix.methods.core.values import folded
from casemix.methods.monitoring import drift
from casemix.methods.monitoring.drift import with_changes
from casemix.methods.standardize.analysis import Analysis
from casemix.methods.standardize.outputs import over_time
from casemix.store.formats import Unreadable
from casemix.store.runs import RunFolder, list_runs
from casemix.store.sealing import verify
from casemix.study import Study
from casemix.study.intake import IntakeTables
from casemix.study.sources import Source
from casemix.tasks.analyses import analyses
from casemix.tasks.context import Context, Stage
from casemix.tasks.stored_patients import analysed, prepared

# These are compared on their own, or change no patient's provider, dates or covariates.
DEFINED_ELSEWHERE = ("outcomes", "covariates", "providers", "small_providers", "validation")
# Like a file's path and layout, these may change from one year's extract to the next.
ONLY_LINKING = ("id", "patient", "follow_up_end")


@dataclass(frozen=True)
class EarlierRun:
    period: str
    run: RunFolder
    study: Study
    same_file: bool


def earlier_runs(out: Path, period: str, study_file: str) -> Iterator[EarlierRun]:
    """Of any study, oldest first. A rerun repeats an old result, and must not replace a newer one."""
    for run in list_runs(out):
        with suppress(InputError, KeyError, TypeError):
            manifest = run.manifest
            if manifest["period"] and manifest["period"] < period and not manifest["rerun_of"]:
                study = Study.checked(manifest["study"])
                yield EarlierRun(manifest["period"], run, study, manifest.get("study_file") == study_file)


def series(found: list[EarlierRun], study: Study) -> list[EarlierRun]:
    """Each period's latest run of this study file or, failing that, of a file with this title."""
    titled = study.title != Study.model_fields["title"].default
    chosen = {each.period: each for each in found if titled and each.study.title == study.title}
    chosen |= {each.period: each for each in found if each.same_file}
    return [chosen[period] for period in sorted(chosen)]


def trend_method(study: Study) -> str:
    return study.estimation.method if study.estimation.estimator.by_means else "layered"


def definition(study: Study, outcome: str) -> dict[str, Any]:
    """The settings that decide what a point of the trend means, by their keys."""
    target, covariates = study.targets.get(study.trend.target), study.covariates_of(outcome)
    return {
        f"outcomes.{outcome}": study.outcomes[outcome].model_dump(
            exclude={"label", "better", "covariates", "min_patients"}
        ),
        "covariates": (set(covariates.numeric), set(covariates.categorical)),
        "features": study.features_of(outcome),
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


COPIED = ("profile", "trend", "trend_target", "history", "clusters")


def read_periods(context: Context) -> None:
    assert context.out is not None and context.period is not None
    found = list(earlier_runs(context.out, context.period, context.study_file))
    own = series(found, context.study)
    if found and not own:
        text = (
            "The runs of earlier periods in this folder have another study file and another title, "
            "so they are taken for other studies, and nothing is compared with them."
        )
        context.note([Note(text)])
    sound = [each for each in own if _is_sound(context, each)]
    for each in sound:
        entry = {"period": each.period, "run": each.run.id, "digest": each.run.manifest["digest"]}
        context.database.append("earlier_runs", pd.DataFrame([entry]))
    for outcome in context.outcomes:
        measured = [each for each in sound if outcome in each.study.outcomes]
        if measured:
            last, keys = measured[-1], {"period": measured[-1].period}
            context.database.append("earlier_profile", _stored(last, "profile", outcome=outcome), keys)
        if context.study.has_providers:
            _copy_trend(context, outcome, measured)


def _is_sound(context: Context, earlier: EarlierRun) -> bool:
    try:
        changed = verify(earlier.run, only=COPIED)
    except Unreadable as error:
        text = f"The run of period {earlier.period} could not be checked, so nothing is compared with it."
        context.note([Note(f"{text} {error}", warning=True)])
        return False
    if changed:
        text = (
            f"The run of period {earlier.period} has changed since it was sealed, so nothing is compared "
            "with it. `casemix verify` says where."
        )
        context.note([Note(text, warning=True)])
    return not changed


def _stored(earlier: EarlierRun, table: str, **equal: str) -> pd.DataFrame:
    with earlier.run.open() as database:
        return database.read(table, **equal)


def _own_history(earlier: EarlierRun, outcome: str) -> pd.DataFrame:
    """The rows of that run's own period, without its clusters, whose members change from run to run."""
    calendar = earlier.study.calendar
    rows = _stored(
        earlier, "history", outcome=outcome, period=calendar.label(calendar.number(earlier.period))
    )
    return rows[~rows["provider"].isin(_stored(earlier, "clusters", outcome=outcome)["provider"])]


def _copy_trend(context: Context, outcome: str, runs: list[EarlierRun]) -> None:
    """The first period that is defined as this one is fixes the target. Others count if they share it."""
    wanted, fixed = definition(context.study, outcome), None
    unlike: dict[str, list[str]] = {}
    for each in runs:
        then, target = definition(each.study, outcome), _stored(each, "trend_target", outcome=outcome)
        keys = differing(then, wanted)
        if keys:
            reason = f"the study had other settings for {listing(keys)}"
        elif target.empty:
            reason = "no result against a fixed target was stored"
        elif fixed is not None and not target.equals(fixed):
            reason = "the results are against another target than those of the first period"
        else:
            if fixed is None:
                fixed = target
                context.database.append("trend_target", target)
            context.database.append(
                "earlier_trend", _stored(each, "trend", outcome=outcome, period=each.period)
            )
            context.database.append("earlier_history", _own_history(each, outcome))
            continue
        unlike.setdefault(reason, []).append(each.period)
    for reason, periods in unlike.items():
        text = (
            f"The trend in {outcome} leaves out {listing(periods, 20)}, where {reason}. "
            f"To include every period, run the study with --period {runs[0].period}-{context.period}."
        )
        context.note([Note(text, warning=True)], outcome)


READ_PERIODS = Stage("earlier_periods", "Read earlier periods", read_periods, ("trend",), reads_files=True)


def check_drift(context: Context) -> None:
    database = context.database
    for outcome in context.outcomes:
        covariates = context.study.covariates_of(outcome)
        patients, flow = analysed(context, outcome), database.read("cohort_flow", outcome=outcome)
        # That share changes whenever a year is added to the file.
        flow.loc[flow["step"] == OTHER_PERIOD, "excluded"] = 0
        now = drift.profile(
            patients.values,
            covariates.numeric,
            covariates.categorical,
            prepared(context, outcome).in_data_order.y,
            flow,
        )
        database.append("profile", now, {"outcome": outcome})
        earlier = database.read("earlier_profile", outcome=outcome)
        if earlier.empty:
            continue
        found, period = drift.drift(earlier[list(now)], now), earlier["period"].iloc[0]
        database.append("drift", found, {"outcome": outcome, "earlier_period": period})
        moved = list(dict.fromkeys(map(_name, found[found["drifted"]].to_dict("records"))))
        if moved:
            text = (
                f"For {outcome}, these have drifted since period {period}: {listing(moved, 12)}. "
                "Check that the data were extracted and coded in the same way."
            )
            context.note([Note(text, warning=True)], outcome)


def _name(row: dict[str, Any]) -> str:
    """Without levels or values, from which a small count could be worked out."""
    return {
        drift.COUNT: f"the number of {row['column']}",
        drift.EXCLUDED: f"the share excluded ({row['column']})",
        drift.OUTCOME: "the outcome itself",
        drift.COVARIATE: row["column"],
    }[row["kind"]]


DRIFT = Stage("drift", "Look for drift", check_drift)


KEPT = ["provider", "n", "raw", "estimate", "se", "lower", "upper", "status", "reason", "extrapolated"]
BEST = {"estimate": "best", "lower": "best_lower", "upper": "best_upper"}
KEPT += BEST.values()


def follow(context: Context) -> None:
    study, database, method = context.study, context.database, trend_method(context.study)
    if method != study.estimation.method:
        text = (
            f"The trend uses method {method}, as {study.estimation.method} needs more than a target's means."
        )
        context.note([Note(text)])
    for outcome in context.outcomes:
        own = list(analyses(context, outcome=outcome, stored=["tuning"]))
        try:
            now = _this_period(context, own, method).assign(period=context.period)
        except InputError as error:
            context.note([Note(f"There is no trend in {outcome}. {error}", warning=True)], outcome)
            continue
        earlier = database.read("earlier_trend", outcome=outcome)
        rows = pd.concat(
            [each.reindex(columns=["period", *KEPT]) for each in (earlier, now) if len(each)],
            ignore_index=True,
        )
        database.append("trend", with_changes(rows), {"outcome": outcome, "method": method})


def _this_period(context: Context, own: list[Analysis], method: str) -> pd.DataFrame:
    database, name, outcome = context.database, context.study.trend.target, own[0].outcome.name
    fixed = database.read("trend_target", outcome=outcome)
    first = fixed.empty
    if first:
        fixed = database.read("targets", outcome=outcome, target=name)[["column", "mean"]]
        if not any(each.target.name == name for each in own):
            raise InputError(f"Target {name} cannot be set on this period's patients.")
    period = context.period if first else fixed["period"].iloc[0]
    assert period is not None
    # From the stored means in the first period too, so that every point is made in the same way.
    means = dict(zip(fixed["column"], fixed["mean"], strict=True))
    target = of_earlier(f"{name} of {period}", own[0].cohort, means)
    tuned = [each.options for each in own if (each.target.name, each.settings.method) == (name, method)]
    options = tuned[0] if tuned else context.study.estimation_of(outcome).by(method).resolved()
    analysis = own[0].varied(target=target, settings=options, inference=context.study.inference)
    table = analysis.estimates.join(analysis.best.table[list(BEST)].rename(columns=BEST))
    if first:
        database.append("trend_target", fixed, {"outcome": outcome, "target": name, "period": period})
    context.note(target.notes, outcome)
    clusters = set(database.read("clusters", outcome=outcome)["provider"])
    if clusters:
        text = f"The trend leaves out {count(len(clusters), 'cluster')}, as a cluster's members change."
        context.note([Note(text)], outcome)
    return table[~table["provider"].isin(clusters)]


TREND = Stage("trend", "Follow the trend", follow, applies=lambda study: study.has_providers)


def find_changes(context: Context) -> None:
    """From the periods that the run holds or, if it holds one, from those that earlier runs stored."""
    study, database = context.study, context.database
    for outcome in context.outcomes:
        earlier = database.read("earlier_history", outcome=outcome)
        if len(earlier):
            database.append("history", earlier)
        history, read = database.read("history", outcome=outcome), analysed(context, outcome).read
        clusters = database.read("clusters", outcome=outcome) if len(earlier) else None
        if clusters is not None:
            history = history[~history["provider"].isin([*clusters["provider"], *clusters["member"]])]
        context.store(
            over_time(read, history, study.estimation.confidence, study.inference.false_discovery_rate)
        )


CHANGES = Stage("changes", "Look for changes", find_changes, applies=lambda study: study.has_providers)
CHECKS = (READ_PERIODS, DRIFT)
# A run that holds several periods needs no other, and its window would overlap theirs.
BETWEEN_RUNS = (*CHECKS, TREND)
STAGES = (*BETWEEN_RUNS, CHANGES)


def follows(stage: Stage, study: Study, period: str | None) -> bool:
    """Whether a run of this period has the stage, as far as its periods decide that."""
    if stage in BETWEEN_RUNS:
        return period is not None and not study.calendar.several
    return stage is not CHANGES or bool(period or study.periods)
