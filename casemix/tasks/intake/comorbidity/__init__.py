"""Charlson and Elixhauser conditions and scores, from the diagnoses on stays and claims."""

import numpy as np
import pandas as pd

from casemix.errors import InputError, count
from casemix.methods.core import Note
from casemix.store.database import registered, sql_file
from casemix.tasks.context import Context
from casemix.tasks.intake.comorbidity.code_lists import code_lists
from casemix.tasks.intake.comorbidity.coding_checks import check_coding
from casemix.tasks.intake.comorbidity.diagnoses import diagnosis_columns
from casemix.tasks.intake.inputs import locate, stored_input
from casemix.tasks.intake.look_ups import LookUps

# A stay's diagnoses are dated by its discharge, and need no second claim.
FROM_STAYS = """
SELECT patient, discharged AS day, principal | secondary AS conditions, true AS sure
FROM stay_rows WHERE fault = 0 AND principal | secondary != 0
"""
# One row a day bounds the look-back's join, however many claims a patient has.
FROM_CLAIMS = """
SELECT patient, day, bit_or(conditions) AS conditions, sure
FROM claim_diagnoses WHERE conditions != 0 GROUP BY patient, day, sure
"""


def comorbidities(
    context: Context, registry: pd.Series, patient: np.ndarray, day: np.ndarray, own: np.ndarray | int = 0
) -> dict[str, np.ndarray]:
    """Each score and single condition, for rows of a `patient`'s first place in `registry` and a `day`.

    They come from the look-back window, which ends the day before, and from the row's `own` conditions.
    """
    study, connection = context.study, context.database.connection
    assert study.comorbidity is not None
    sources = [FROM_STAYS] if study.stays and study.stays.diagnoses else []
    if study.claims and study.claims.diagnoses:
        _read_claims(context, registry)
        sources.append(FROM_CLAIMS)
    dated = ~np.isnan(day)
    anchors = pd.DataFrame({"position": np.arange(len(day)), "patient": patient, "day": day})[dated]
    settings = {"lookback": study.comorbidity.lookback_days, "confirm": study.comorbidity.confirm_days}
    with registered(connection, anchors=anchors.astype(np.int32)):
        connection.execute(f"CREATE OR REPLACE TEMP VIEW diagnosed AS {' UNION ALL '.join(sources)}")
        found = connection.execute(sql_file("comorbidity"), settings).fetchnumpy()
    connection.execute("DROP VIEW diagnosed; DROP TABLE IF EXISTS temp.claim_diagnoses")
    conditions = np.zeros(len(day), np.int64) | own
    conditions[found["position"]] |= found["conditions"]
    lists = code_lists(study.comorbidity.index)
    columns = lists.columns(conditions)
    present = [np.count_nonzero(columns[name]) for name in lists.conditions["covariate"]]
    described = lists.conditions[["index", "covariate", "condition", "weight"]]
    context.database.append("comorbidity_counts", described.assign(rows=present, total=dated.sum()))
    return columns if dated.all() else {name: np.where(dated, each, np.nan) for name, each in columns.items()}


def _read_claims(context: Context, registry: pd.Series) -> None:
    """Make the temporary table `claim_diagnoses`."""
    study, connection, given = context.study, context.database.connection, stored_input(context, "claims")
    settings, comorbidity = study.claims, study.comorbidity
    assert settings is not None and comorbidity is not None
    look_ups, ids = LookUps(given), given.columns[settings.patient]
    owners = locate(ids.text, registry)
    if (owners < 0).all():
        raise InputError(f"No id in {given.name} is a patient's. Check claims.patient and patients.id.")
    # In a wide file, a claim is dated by its first line and belongs to that line's provider.
    day = look_ups.day(given.spelt_out([settings.date])[0])
    names, provider = pd.Index([]), "0"
    if settings.provider and study.attributes:
        column = given.spelt_out([settings.provider])[0]
        codes, names = pd.factorize(given.columns[column].text, sort=True)
        provider = look_ups.value(column, codes + 1, "0")
    sure = look_ups.meets_all(comorbidity.inpatient) if comorbidity.inpatient else "false"
    diagnoses = diagnosis_columns(comorbidity, look_ups, given.spelt_out(settings.diagnoses), day)
    select = (
        f"{look_ups.value(settings.patient, owners, '-1')} AS patient, {day} AS day, {provider} AS provider, "
        f"{sure if comorbidity.confirm_days else 'true'} AS sure, {diagnoses}"
    )
    with look_ups.joined(connection) as origin:
        connection.execute(
            "CREATE OR REPLACE TEMP TABLE claim_diagnoses AS SELECT patient, "
            "day, provider, sure, icd10, tally, "
            f"principal | secondary AS conditions FROM (SELECT {select} FROM {origin})"
        )
    query = "SELECT count(*) FROM claim_diagnoses WHERE patient < 0 OR day IS NULL"
    if lost := connection.execute(query).fetchall()[0][0]:
        text = f"The diagnoses on {count(lost, 'claim')} with no date or an unknown patient were not used."
        context.note([Note(text, warning=2 * lost > given.size)])
    usable = "(FROM claim_diagnoses WHERE day IS NOT NULL)"
    check_coding(context, given, given.spelt_out(settings.diagnoses), usable, names)
