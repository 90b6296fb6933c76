"""Copy in what drift and the trend need from earlier periods, so that a rerun can do without those runs."""

import pandas as pd

from casemix.errors import listing
from casemix.methods.core import Note
from casemix.store.formats import Unreadable
from casemix.store.sealing import verify
from casemix.tasks.context import Context, Stage
from casemix.tasks.history.comparable_runs import Earlier, definition, differing, earlier_runs, series

COPIED = ("profile", "trend", "trend_target")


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
    for outcome in context.study.outcomes:
        measured = [each for each in sound if outcome in each.study.outcomes]
        if measured:
            last, keys = measured[-1], {"period": measured[-1].period}
            context.database.append("earlier_profile", _stored(last, "profile", outcome=outcome), keys)
        if context.study.has_providers:
            _copy_trend(context, outcome, measured)


def _is_sound(context: Context, earlier: Earlier) -> bool:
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


def _stored(earlier: Earlier, table: str, **equal: str) -> pd.DataFrame:
    with earlier.run.open() as database:
        return database.read_if_any(table, **equal)


def _copy_trend(context: Context, outcome: str, runs: list[Earlier]) -> None:
    """The first period that is defined as this one is fixes the target. Others count if they share it."""
    wanted, fixed = definition(context.study, outcome), None
    unlike: dict[str, list[str]] = {}
    for each in runs:
        then, target = definition(each.study, outcome), _stored(each, "trend_target", outcome=outcome)
        if keys := differing(then, wanted):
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
            continue
        unlike.setdefault(reason, []).append(each.period)
    for reason, periods in unlike.items():
        text = (
            f"The trend in {outcome} leaves out {listing(periods, 20)}, where {reason}. "
            f"To include every period, run the study with --period {runs[0].period}-{context.period}."
        )
        context.note([Note(text, warning=True)], outcome)


STAGE = Stage("earlier_periods", "Read earlier periods", read_periods, ("trend",), reads_files=True)
