"""Immortal time: whether survival can decide attribution, and how much that matters in this data."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from casemix.errors import count
from casemix.methods.biases.immortal_time import MANY_DAYS, Hazard, Spells, pushed_sides, timing
from casemix.methods.biases.wording import percent
from casemix.methods.core import Note, Outcome, Output
from casemix.methods.core.follow_up import CENSORED
from casemix.methods.core.values import factorize
from casemix.tasks.context import Context
from casemix.tasks.intake.attribution import NO_CLAIMS, NO_VISIT
from casemix.tasks.intake.biases.candidates import Candidates
from casemix.tasks.intake.biases.selection import landmark_advice


def check_timing(context: Context, everyone: Candidates) -> Iterator[Output]:
    study, name = context.study, everyone.outcome.name
    if not study.attributes:
        return
    if study.attribution.landmark_days is not None:
        yield Output({}, {}, list(_about_the_landmark(everyone)))
    elif cause := study.attribution.immortal_time(study.outcomes[name].after):
        table = _measure(context, everyone)
        yield Output({"outcome": name}, {"immortal_time": table}, [_verdict(everyone, table, cause)])


def timing_doubts(context: Context, everyone: Candidates) -> tuple[Outcome | None, pd.Series | None]:
    """Where immortal time matters: the outcome at a landmark or, failing that, the side each is pushed to."""
    study, name = context.study, everyone.outcome.name
    table = context.database.read_if_any("immortal_time", outcome=name)
    if table.empty or not table["matters"].any():
        return None, None
    if everyone.has_dates:
        return everyone.from_day(context, study.attribution.safe_landmark), None
    steps = context.database.read("excluded_outcomes", outcome=name)
    return None, pushed_sides(table, steps[steps["step"].isin([NO_CLAIMS, NO_VISIT])])


def _about_the_landmark(everyone: Candidates) -> Iterator[Note]:
    """Once for the study."""
    study, settings = everyone.study, everyone.study.attribution
    if everyone.outcome.name != next(iter(study.outcomes)):
        return
    day = settings.landmark_days
    if settings.counted_days != settings.window_days:
        text = (
            f"attribution.window_days runs to day {settings.window_days[1]}, past landmark_days. "
            f"Visits after day {day} are not counted."
        )
        yield Note(text, warning=True)
    if any(each.after == "first_visit" for each in study.outcomes.values()):
        yield Note(f'The clock starts at the landmark, day {day}, in place of after = "first_visit".')


def _measure(context: Context, everyone: Candidates) -> pd.DataFrame:
    study, name, database = context.study, everyone.outcome.name, context.database
    stored = database.read("attribution_spells")
    if len(clusters := database.read_if_any("clusters", outcome=name)):
        pooled = stored["provider"].map(clusters.set_index("member")["provider"])
        stored["provider"] = pooled.fillna(stored["provider"])
    names = pd.Index(factorize(everyone.provider[everyone.analysed])[1])
    at, provider = everyone.rows.get_indexer(stored["row"]), names.get_indexer(stored["provider"])
    seen, joined, left = (stored[day].to_numpy(float, na_value=np.nan) for day in ("seen", "joined", "left"))
    settings = study.outcomes[name]
    # An outcome from a column has no known horizon, so survival is followed through the window.
    follow_up = everyone.outcome.follow_up
    days = study.attribution.safe_landmark if follow_up is None else follow_up.horizon
    ends = days + seen * (settings.after == "first_visit")
    # A provider lost a patient even if that patient is not analysed with the next one.
    counted = (provider >= 0) & (everyone.analysed[at] | ~np.isnan(left))
    spells = Spells(*(each[counted] for each in (provider, joined, left, ends)))
    hazard = None
    if everyone.has_dates:
        first = np.unique(at, return_index=True)[1]
        hazard = _hazard(everyone, at[first], joined[first])
    table = timing(spells, hazard, len(names))
    table.insert(0, "provider", pd.array(names, "string"))
    return table


def _hazard(everyone: Candidates, at: np.ndarray, first_seen: np.ndarray) -> Hazard:
    study, follow_up = everyone.study, everyone.outcome.follow_up
    asked = study.outcomes[everyone.outcome.name]
    if follow_up is not None and not asked.from_dates:
        # A column of times says when each patient stopped being able to reach a visit.
        known = ~np.isnan(follow_up.time[at])
        at, entered = at[known], np.maximum(first_seen[known], 0)
        return Hazard.of(entered, follow_up.time[at], follow_up.status[at] != CENSORED)
    death, followed = everyone.death_day[at], np.full(len(at), np.inf)
    if study.patients.follow_up_date:
        followed = np.nan_to_num(everyone.days(everyone.dates(study.patients.follow_up_date))[at])
    last = np.minimum(np.where(np.isnan(death), followed, death), everyone.followed_to[at])
    # Nobody who died before the index date is in the study, so no one is at risk until then.
    return Hazard.of(np.maximum(first_seen, 0), last, death == last)


def _verdict(everyone: Candidates, table: pd.DataFrame, cause: str) -> Note:
    study, name = everyone.study, everyone.outcome.name
    size, remedy = _size(table), landmark_advice(study)
    if table["matters"].any():
        held = "this landmark would remove" if everyone.has_dates else "the timing could explain"
        text = f"Immortal time biases {name}: {cause}.{size} {remedy}."
        return Note(f"{text} Until then, flags that {held} are withheld.", warning=True)
    early = -np.average(table["joined_day"], weights=table["patients"])
    if early >= MANY_DAYS and study.outcomes[name].after == "first_visit":
        text = f"Immortal time inflates {name} at every provider, by {early:,.0f} days on average: {cause}."
        return Note(f"{text} {remedy}.", warning=True)
    text = f"Immortal time could bias {name}, as {cause}, but here it makes little difference."
    return Note(f"{text}{size} {remedy}, to rule it out.")


def _size(table: pd.DataFrame) -> str:
    """A sentence on the two providers that timing sets furthest apart, if it sets any apart."""
    measured = table["advantage"].notna().any()
    by = table["advantage" if measured else "head_start"]
    # The extremes of small providers are mostly chance, so those that matter are quoted first.
    sure = by.where(table["matters"], 0) + 1e-6 * by
    high, low = table.loc[sure.idxmax()], table.loc[sure.idxmin()]
    if measured:
        most, least = percent(high["equal_care"]), percent(low["equal_care"])
        return (most != least) * (
            f" With equal care, the timing of visits alone would show survival of {most} at provider "
            f"{high['provider']} against {least} at {low['provider']}."
        )
    days = round(high["head_start"] - low["head_start"])
    return (days > 0) * (
        f" Patients of provider {high['provider']} have survived {count(days, 'day')} more than those of "
        f"{low['provider']} just by being attributed."
    )
