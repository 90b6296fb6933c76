"""The one check of dates: far from the rest, after the records end, before birth and after death."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from casemix.methods.core import Note
from casemix.methods.core.slips import OLDEST_YEARS, YEAR, clustered, last_real, strays
from casemix.store.database import registered
from casemix.study import Study
from casemix.tasks.context import Context
from casemix.tasks.intake.columns import Input, InputColumn
from casemix.tasks.intake.expectations import EXAMPLES, Check, none_of
from casemix.tasks.intake.inputs import day_numbers

# Dates that are this many years from all the others belong to another century.
FAR_YEARS = 80
# Among the flags of a stay, the key of the one that says that it has not ended.
UNFINISHED = ("stays", "unfinished")


def date_checks(study: Study, given: Input) -> Iterator[Check]:
    """Only those that find something. Dates that cannot be in their order at all are in `patient_checks`."""
    # Spans of cover often run from 1900 or until 2999, and mean it.
    if given.role == "enrolment":
        return
    for name, column in given.columns.items():
        if "date" in column.kinds and "birth" not in column.kinds:
            century = list(_another_century(study, given.role, name, column))
            yield from century
            if not century:
                far = strays(column.typed.to_numpy(), column.rows) != 0
                yield from _warning(given, name, far, "holds no date far from the rest")
    if given.role == "patients":
        yield from _in_a_life(study, given)


def _warning(given: Input, name: str, wrong: np.ndarray | pd.Series, rule: str) -> Iterator[Check]:
    suspects = given.columns[name].text[np.asarray(wrong)]
    if len(suspects):
        yield none_of(suspects, rule, f"Check {_places(given, suspects.index)}.", False)


def _places(given: Input, positions: pd.Index) -> str:
    more = f" and {len(positions) - EXAMPLES:,} more" if len(positions) > EXAMPLES else ""
    return ", ".join(given.place(position) for position in positions[:EXAMPLES]) + more


def _in_a_life(study: Study, given: Input) -> Iterator[Check]:
    settings, dates = study.patients, {name: column.typed for name, column in given.columns.items()}
    born, entered, died = settings.birth_date, settings.index_date, settings.death_date
    if born in dates:
        assert born is not None
        oldest = strays(dates[born].to_numpy(), given.columns[born].rows) < 0
        rule = "holds no date far from the rest"
        if entered is not None and entered in dates:
            oldest = ((dates[entered] - dates[born]).dt.days >= OLDEST_YEARS * 365.24).to_numpy()
            rule = f"is within {OLDEST_YEARS} years of {entered}, or gives no age"
        yield from _warning(given, born, oldest, rule)
    if entered is not None and entered in dates and settings.follow_up_end:
        late = dates[entered] > pd.Timestamp(settings.follow_up_end)
        yield from _warning(given, entered, late, "is not after patients.follow_up_end")
    events = [name for each in study.outcomes.values() for name in (*each.event_date, *each.competing_date)]
    for name in (name for name in dict.fromkeys(events) if name in dates and name != died):
        if died is not None and died in dates:
            yield from _warning(given, name, dates[name] > dates[died], f"is not after {died}")
        if born is not None and born in dates:
            yield from _warning(given, name, dates[name] < dates[born], f"is not before {born}")


def _another_century(study: Study, role: str, name: str, column: InputColumn) -> Iterator[Check]:
    years = column.typed.dt.year
    present = np.sort(years.dropna().unique())
    starts = present[1:][np.diff(present) >= FAR_YEARS]
    if not len(starts):
        return
    eras = np.where(years.isna(), -1, np.searchsorted(starts, years, "right"))
    sizes = np.bincount(eras[eras >= 0], column.rows[eras >= 0])
    # In a column of deaths, a far date that stands for "alive" may be the commonest.
    usual = 0 if "death" in column.kinds and (years[eras == 0] > 1930).any() else sizes.argmax()
    far = (eras >= 0) & (eras != usual)
    # A late date for "not yet", or a claim outside every window, does no harm to the result.
    open_ended = (
        name in (study.patients.death_date, study.patients.follow_up_date) and eras[far].min() > usual
    )
    harmless = (role != "patients" or open_ended) and years[far].max() < 2200
    remedy = (
        f"Correct them. If they are codes, list them in {role}.missing if the date is unknown, "
        f"or in {role}.blank if there is none."
    )
    yield none_of(column.text[far], "holds no date a century from the rest", remedy, not harmless)


def mark_unfinished_stays(context: Context, patients: Input, stays: Input, undated: int, bit: int) -> None:
    """In `stay_rows`, a stay with no end, or a placeholder for one, is given no length and the flag `bit`.

    It still proves its admission. `undated` is the fault of a stay that lacks either date.
    """
    settings, connection = context.study.patients, context.database.connection
    lives = pd.DataFrame({"person": np.arange(patients.size)})
    for end, name, otherwise in (
        ("birth", settings.birth_date, -np.inf),
        ("death", settings.death_date, np.inf),
    ):
        days = np.nan if name is None else day_numbers(patients.columns[name].typed)
        lives[end] = np.where(np.isnan(days), otherwise, days)
    update = (
        "UPDATE stay_rows SET fault = 0, discharged = admitted, flags = flags | $flag FROM lives "
        "WHERE patient = person AND admitted BETWEEN birth AND death "
        "AND (fault = $undated OR (fault = 0 AND discharged > $latest))"
    )
    latest = float(day_numbers([_records_end(context.study, stays)])[0]) + YEAR
    with registered(connection, lives=lives):
        connection.execute(update, {"flag": 1 << bit, "undated": undated, "latest": latest})


def _records_end(study: Study, stays: Input) -> np.datetime64:
    assert study.stays is not None
    column = stays.columns[study.stays.admitted]
    last_admission = last_real(column.typed.to_numpy(), column.rows)
    return np.fmax(last_admission, np.datetime64(study.patients.follow_up_end or "NaT", "D"))


def note_faulty_stays(context: Context, stays: Input, providers: pd.Index, bit: int) -> None:
    """From `stay_rows`, where `bit` is the flag of a stay that has not ended."""
    connection, unfinished = context.database.connection, f"fault = 0 AND (flags >> {bit}) & 1 = 1"
    found = connection.sql(f"SELECT position FROM stay_rows WHERE {unfinished} ORDER BY 1").df()["position"]
    if len(found):
        text = (
            f"In {stays.name}, a stay with no discharge date, or one over a year after the records end, is "
            "unfinished. It counts as an admission, and has no length, cost or readmission of its own. "
            f"Check {_places(stays, pd.Index(found))}."
        )
        context.note([Note(text, len(found), warning=True)])
    counts = connection.sql(
        f"SELECT provider, count(*) AS stays, count_if(fault > 0 OR {unfinished})::BIGINT AS faulty "
        "FROM stay_rows WHERE provider > 0 GROUP BY 1 ORDER BY 1"
    ).df()
    named, rows, faulty = list(providers[counts["provider"] - 1]), counts["stays"], counts["faulty"]
    context.note(clustered(named, rows.to_numpy(), faulty.to_numpy(), "Unusable or unfinished stays"))


def note_visits_outside_life(context: Context, patients: Input) -> None:
    """From `visits`. They still count, since it is as often the patient's own date that is wrong."""
    settings = context.study.patients
    tests = {
        "before birth": (settings.birth_date, "min", np.less),
        "after death": (settings.death_date, "max", np.greater),
    }
    for when, (name, end, beyond) in tests.items():
        if name is None:
            continue
        query = f"SELECT position, {end}(day) AS day FROM temp.visits WHERE fault = 0 GROUP BY 1 ORDER BY 1"
        visits = context.database.connection.sql(query).df()
        positions = visits["position"].to_numpy(int)
        days = visits["day"].to_numpy("int64").astype("datetime64[D]")
        wrong = positions[beyond(days, patients.columns[name].typed.to_numpy()[positions])]
        if len(wrong):
            text = (
                f"Some patients have a visit {when}, which still counts in attribution. "
                f"Check their claims, and {name} in {_places(patients, pd.Index(wrong))} of {patients.name}."
            )
            context.note([Note(text, len(wrong), warning=True)])
