"""From the rows of [stays] to episodes of care, with every row accounted for."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from casemix.common.conditions import Where
from casemix.common.errors import InputError, count, listing
from casemix.methods.core import Note
from casemix.methods.core.matching import first_codes
from casemix.readers.request import VALUE
from casemix.store.database import quoted, sql_file
from casemix.study.stays import CODE_GROUPS, DIAGNOSES, PRINCIPAL, PROCEDURES
from casemix.tasks.context import Context
from casemix.tasks.intake.columns import Input
from casemix.tasks.intake.comorbidity import NO_DIAGNOSES, check_coding, diagnosis_columns
from casemix.tasks.intake.dates import UNFINISHED, mark_unfinished_stays, note_faulty_stays
from casemix.tasks.intake.inputs import LookUps, day_numbers, locate

# Each with its test. A stay is left out for the first that holds.
FAULTS = {
    "no patient id": "patient IS NULL",
    "unknown patient": "patient < 0",
    "admission or discharge date missing": "admitted IS NULL OR discharged IS NULL",
    "discharged before admission": "discharged < admitted",
    "admitted before birth": "admitted < birth",
    "admitted after death": "admitted > death",
}
DUPLICATE, JOINED = "duplicate of another stay", "joined to an episode"
# Sound rows that are no acute stay. Their faults are negative, and they do not count as unusable.
NOT_ACUTE, REVERSED = -1, -2
SET_ASIDE = {REVERSED: "reversed, or a reversal", NOT_ACUTE: "in a unit that is not acute"}
UNDATED = 1 + list(FAULTS).index("admission or discharge date missing")
NOTABLE_SHARE = 0.02
# In a Medicare number, the third character marks psychiatric and rehabilitation units and swing beds.
MEDICARE_NUMBER, MEDICARE_UNIT = r"\d\d[0-9A-Z]\d{3}", r"\d\d[MRSTUWYZ]\d{3}"


@dataclass(frozen=True)
class Episodes:
    """A row an episode, in order of patient and admission, with the columns of episodes.sql.

    `patient` is a position among the patients. A provider counts from 1 in `providers`, and 0 is none.
    `bits` says where in the flags each condition stands, by the condition's key and column.
    """

    rows: pd.DataFrame
    providers: pd.Index
    bits: dict[tuple[str, str], int]

    def __getitem__(self, name: str) -> np.ndarray:
        return self.rows[name].to_numpy()

    def meet(self, conditions: list[tuple[str, Where]], stay: str, codes_of: str = "any") -> np.ndarray:
        """Whether any of these sets of conditions holds in the "first" or "last" stay.

        Conditions on all diagnoses or procedures are put to the stays that `codes_of` names.
        """
        met = np.zeros(len(self.rows), bool)
        for key, where in conditions:
            flags = {name: f"{codes_of if name in (DIAGNOSES, PROCEDURES) else stay}_flags" for name in where}
            met |= np.all([self[flags[name]] >> self.bits[key, name] & 1 for name in where], axis=0)
        return met


def build_episodes(context: Context, patients: Input, stays: Input) -> Episodes:
    """Leaves the temporary table `stay_rows`, which the look-back for comorbidities reads."""
    study, connection = context.study, context.database.connection
    assert study.stays is not None
    codes, providers = pd.factorize(stays.columns[study.stays.provider].text, sort=True)
    bits = _judge_stays(context, patients, stays, codes + 1)
    _net_reversals(context)
    _join_spells(context, bits)
    bits[UNFINISHED] = len(bits)
    mark_unfinished_stays(context, patients, stays, UNDATED, bits[UNFINISHED])
    _set_aside_units(context, bits, providers)
    faults = dict(connection.sql("SELECT fault, count(*) FROM stay_rows GROUP BY 1").fetchall())
    rows = pa.table(connection.sql(sql_file("episodes"))).to_pandas(split_blocks=True, self_destruct=True)
    lost = {step: faults.get(k, 0) for k, step in enumerate(FAULTS, 1)} | {
        DUPLICATE: int(rows["repeats"].sum())
    }
    aside = {step: faults[k] for k, step in SET_ASIDE.items() if k in faults}
    _account(context, stays, lost, aside, len(rows))
    note_faulty_stays(context, stays, providers, bits[UNFINISHED])
    if study.comorbidity and study.stays.diagnoses:
        usable = "(FROM stay_rows WHERE fault = 0)"
        check_coding(context, stays, stays.spelt_out(study.stays.diagnoses), usable, providers)
    return Episodes(rows, providers, bits)


def _net_reversals(context: Context) -> None:
    settings, connection = context.study.stays, context.database.connection
    assert settings is not None
    negative = "SELECT count(*) FROM stay_rows WHERE cost < 0 AND fault = 0"
    if not connection.execute(negative).fetchall()[0][0]:
        return
    # A reversal may have an id of its own, so what ids leave over is matched by its dates.
    for by_id in (True, False) if settings.id else (False,):
        cancel = f"UPDATE stay_rows SET fault = {REVERSED} WHERE position IN ({sql_file('reversals')})"
        connection.execute(cancel, {"by_id": by_id})
    left = connection.execute(negative).fetchall()[0][0]
    if left:
        text = f"No payment matches {count(left, 'negative amount')} in {settings.cost}."
        context.note([Note(f"{text} Each lowers the cost of its episode, and the stay still counts.")])


def _join_spells(context: Context, bits: dict[tuple[str, str], int]) -> None:
    settings, connection = context.study.stays, context.database.connection
    assert settings is not None
    # Without an order, two rows with no discharge date leave only the file to say which came first.
    doubtful = connection.execute(
        "SELECT count(*) FROM (SELECT 1 FROM stay_rows WHERE fault IN (0, ?) GROUP BY patient, provider, "
        "admitted HAVING count(DISTINCT content) FILTER (discharged IS NULL) > 1 AND count(discharged) > 0)",
        [UNDATED],
    ).fetchall()[0][0]
    principal = sum(1 << bit for (_, name), bit in bits.items() if name == PRINCIPAL)
    given = {"principal_flags": principal, "undated": UNDATED}
    rows = connection.execute(sql_file("hospital_spells"), given).fetchall()[0][0]
    if rows:
        text = f"{count(rows, 'row')} that share a patient, provider and admission were joined into spells."
        context.note([Note(f"{text} Each spell has the principal diagnosis of its first row.")])
    if doubtful and not settings.order:
        text = f"In {count(doubtful, 'spell')}, the first row was taken to be the one that was read first."
        advice = "Name the column that numbers a spell's rows, such as EPIORDER, in stays.order."
        context.note([Note(f"{text} {advice}", warning=True)])


def _set_aside_units(context: Context, bits: dict[tuple[str, str], int], providers: pd.Index) -> None:
    study, connection = context.study, context.database.connection
    assert study.stays is not None
    mark = f"UPDATE stay_rows SET fault = {NOT_ACUTE} WHERE fault = 0 AND "
    for key, where in study.stay_conditions_at("stays.not_acute"):
        wanted = sum(1 << bits[key, name] for name in where)
        connection.execute(f"{mark} flags & {wanted} = {wanted}")
    if study.stays.not_acute is not None:
        return
    units = np.asarray(providers.str.fullmatch(MEDICARE_UNIT), bool)
    hospitals = np.asarray(providers.str.fullmatch(MEDICARE_NUMBER), bool) & ~units
    if units.any() and 2 * hospitals.sum() > (~units).sum():
        connection.execute(f"{mark} provider IN (SELECT unnest(?))", [(np.flatnonzero(units) + 1).tolist()])
        text = (
            f"By their Medicare numbers, these units are not acute: {listing(list(providers[units]))}. Their "
            "stays are no index stay, transfer or readmission. To count them, set stays.not_acute = []."
        )
        context.note([Note(text)])


def _judge_stays(
    context: Context, patients: Input, stays: Input, providers: np.ndarray
) -> dict[tuple[str, str], int]:
    """Make `stay_rows`: each stay as numbers, with its fault if it has one."""
    study, settings, look_ups = context.study, context.study.stays, LookUps(stays)
    assert settings is not None
    owners = locate(stays.columns[settings.patient].text, patients.columns[study.patients.id or ""].text)

    def patients_day(name: str | None) -> str:
        days = np.append(day_numbers(patients.columns[name].typed), np.nan)[owners] if name else None
        return "NULL" if days is None else look_ups.value(settings.patient, days.astype(np.float32))

    diagnoses = stays.spelt_out(settings.diagnoses)
    admitted, discharged = look_ups.day(settings.admitted), look_ups.day(settings.discharged)
    bits: dict[tuple[str, str], int] = {}
    flags = ["0::BIGINT"]
    for key, where in study.stay_conditions:
        for name, condition in where.items():
            if name in CODE_GROUPS:
                met = look_ups.meets(
                    settings.columns_of(name, stays.spelt_out), condition, name != PRINCIPAL, codes=True
                )
            else:
                met = look_ups.meets_all({name: condition})
            bits[key, name] = len(bits)
            flags.append(f"({met}::BIGINT << {bits[key, name]})")
    placing = (settings.patient, settings.provider, settings.admitted, settings.discharged)
    rest = "".join(f", given.{quoted(VALUE + name)}" for name in stays.columns if name not in placing)
    uncoded = f"(given.{quoted(VALUE + diagnoses[0])} IS NULL)" if diagnoses else "false"
    cost = look_ups.value(settings.cost, stays.columns[settings.cost].typed) if settings.cost else "0"
    turn = look_ups.value(settings.order, stays.columns[settings.order].typed) if settings.order else "NULL"
    principal_code = look_ups.code(None)
    if diagnoses:
        spelt = first_codes(stays.columns[diagnoses[0]].text).str.upper().str.replace(".", "")
        principal_code = look_ups.code(diagnoses[0], spelt)
    columns = [
        f"{look_ups.code(settings.id)} AS claim, {principal_code} AS principal_code",
        f"{turn}::FLOAT AS turn, false AS ends_spell",
        "given.rowid::INTEGER AS position",
        f"{look_ups.value(settings.patient, owners.astype(np.int32))} AS patient",
        f"{look_ups.value(settings.provider, providers.astype(np.int32), '0')} AS provider",
        f"{admitted} AS admitted, {discharged} AS discharged",
        f"{patients_day(study.patients.birth_date)} AS birth, "
        f"{patients_day(study.patients.death_date)} AS death",
        # Summed exactly, so that the order of the stays changes nothing.
        f"{cost}::DECIMAL(18, 4) AS cost, {' | '.join(flags)} AS flags",
        # Tells duplicates apart and, of a split claim's parts, puts one with a principal diagnosis first.
        f"(hash(0{rest}) >> 2)::BIGINT + ({uncoded}::BIGINT << 62) AS content",
        diagnosis_columns(study.comorbidity, look_ups, diagnoses, f"coalesce({discharged}, {admitted})")
        if study.comorbidity and diagnoses
        else NO_DIAGNOSES,
    ]
    fault = " ".join(f"WHEN {test} THEN {k}" for k, test in enumerate(FAULTS.values(), 1))
    with look_ups.joined(context.database.connection) as origin:
        context.database.connection.execute(
            f"CREATE OR REPLACE TEMP TABLE stay_rows AS SELECT * EXCLUDE (birth, death), "
            f"(CASE {fault} ELSE 0 END)::TINYINT AS fault FROM (SELECT {', '.join(columns)} FROM {origin})"
        )
    return bits


def _account(
    context: Context, stays: Input, lost: dict[str, int], aside: dict[str, int], episodes: int
) -> None:
    """Store `stay_flow`, and stop if too much of the file could not be used."""
    settings, unusable = context.study.stays, sum(lost.values())
    assert settings is not None
    steps = {"read": 0} | lost | aside | {JOINED: stays.size - unusable - sum(aside.values()) - episodes}
    flow = pd.DataFrame({"step": list(steps), "excluded": list(steps.values())})
    context.database.append("stay_flow", flow.assign(stays=stays.size - flow["excluded"].cumsum()))
    if aside and not episodes:
        reasons = "; ".join(f"{step}: {n:,}" for step, n in (lost | aside).items() if n)
        raise InputError(
            f"No acute stay is left in {stays.name} ({reasons}). Check stays.not_acute and cost."
        )
    if not unusable:
        return
    text = (
        f"{unusable:,} of {count(stays.size, 'stay')} in {stays.name} "
        f"({unusable / stays.size:.1%}) cannot be used"
    )
    if unusable > settings.max_unusable * stays.size or not episodes:
        lines = [f"  {step}: {n:,}{_examples(context, stays, step)}" for step, n in lost.items() if n]
        advice = "Check the extract, and the columns named in [stays] and [patients]."
        advice += " If the duplicates are separate claims, name their stays.id." if lost[DUPLICATE] else ""
        advice += " To go on without them, raise stays.max_unusable." if episodes else ""
        raise InputError("\n".join([f"{text}:", *lines, advice]))
    reasons = "; ".join(f"{step}: {n:,}" for step, n in lost.items() if n)
    context.note([Note(f"{text} ({reasons}).", warning=unusable > NOTABLE_SHARE * stays.size)])


def _examples(context: Context, stays: Input, step: str) -> str:
    if step not in FAULTS:
        return ""
    query = "SELECT position FROM stay_rows WHERE fault = ? ORDER BY 1 LIMIT 3"
    found = context.database.connection.execute(query, [list(FAULTS).index(step) + 1]).fetchall()
    return f", such as {listing([stays.place(position) for (position,) in found])}"
