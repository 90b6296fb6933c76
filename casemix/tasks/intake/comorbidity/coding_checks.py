"""Warnings about how diagnoses were recorded: lost zeros, the wrong system, and uneven depth."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from casemix.errors import InputError, count, listing
from casemix.methods.core import Note
from casemix.tasks.context import Context
from casemix.tasks.intake.comorbidity.diagnoses import TALLY_BITS
from casemix.tasks.intake.inputs import Input

MOST_INVALID = 0.2
# What septicaemia, C. difficile and viral hepatitis become without their zeros. None is a full code itself.
STRIPPED = ["389", "845", "7022", "7023", "7032", "7033", "7044", "7054"]
# About one ICD-9 code in twelve starts with a zero, so this many with none is no accident.
MANY_CODES = 500
DEEPER, FEWEST_ROWS, STANDARD_ERRORS = 1.4, 10, 4


def check_coding(
    context: Context, given: Input, names: Sequence[str], rows: str, providers: pd.Index
) -> None:
    """`rows` is SQL for a table with icd10, tally, and provider, which counts from 1 in `providers`."""
    size, settings = (1 << TALLY_BITS) - 1, context.study.comorbidity
    assert settings is not None
    found = context.database.connection.sql(
        f"SELECT provider, icd10, count(*) AS rows, sum(tally & {size}) AS diagnoses, "
        f"sum((tally & {size}) * (tally & {size})) AS squares, "
        f"sum(tally >> if(icd10, {2 * TALLY_BITS}, {TALLY_BITS}) & {size}) AS invalid "
        f"FROM {rows} GROUP BY ALL ORDER BY ALL"
    ).df()
    if unsaid := int(found.loc[found["icd10"].isna(), "diagnoses"].sum()):
        name = settings.codes_column
        raise InputError(
            f"{given.name}: column {name!r} is blank beside {unsaid:,} diagnoses, "
            "so their system is not known. "
            f'Fill it in, or set recode = {{ "{name}" = {{ "" = 9 }} }} in [{given.role}], or 10.'
        )
    systems = found.groupby("icd10")[["diagnoses", "invalid"]].sum()
    for icd10, diagnoses, invalid in systems.itertuples():
        if invalid > MOST_INVALID * diagnoses:
            text = (
                f"Only {1 - invalid / diagnoses:.0%} of the diagnoses in {given.name} that were read as "
                f"ICD-{10 if icd10 else 9} are valid codes of that system, so conditions are being missed. "
                "Check codes, codes_column or icd10_from in [comorbidity]."
            )
            context.note([Note(text, warning=True)])
    if not systems["diagnoses"].sum():
        context.note([Note(f"{given.name} holds no diagnoses. Check {given.role}.diagnoses.", warning=True)])
    if False in systems.index:
        context.note(_lost_zeros(given, names))
    depth = found[found["provider"] > 0].groupby("provider")[["rows", "diagnoses", "squares"]].sum()
    if len(depth) > 1:
        _compare_depth(context, given.role, depth.set_axis(providers.take(depth.index - 1)))


def _lost_zeros(given: Input, names: Sequence[str]) -> Iterator[Note]:
    codes = pd.concat([given.columns[name].text for name in names]).dropna().drop_duplicates().sort_values()
    digits = codes[codes.str.fullmatch(r"[0-9]+\.?[0-9]*")]
    signs = list(digits[digits.str.fullmatch(r"[1-9][0-9]?(\.[0-9]*)?")])
    none_left = not digits.str.startswith("0").any()
    signs += list(digits[digits.isin(STRIPPED) & none_left])
    if signs or (none_left and len(digits) >= MANY_CODES):
        sign = f"it holds {listing(signs, 3)}" if signs else "no code starts with 0"
        yield Note(
            f"ICD-9 codes in {given.name} seem to have lost their leading zeros: {sign}. Conditions such as "
            "HIV (042) are then missed, or taken for others. Export the file again with the codes as text.",
            warning=True,
        )


def _compare_depth(context: Context, role: str, depth: pd.DataFrame) -> None:
    others = depth.sum() - depth
    own, usual = depth["diagnoses"] / depth["rows"], others["diagnoses"] / others["rows"]
    spread = np.sqrt((others["squares"] / others["rows"] - usual**2).clip(lower=0))
    error = spread * np.sqrt(1 / depth["rows"] + 1 / others["rows"])
    deep = (own >= DEEPER * usual) & (own - usual > STANDARD_ERRORS * error) & (depth["rows"] >= FEWEST_ROWS)
    table = pd.DataFrame({"rows": depth["rows"], "diagnoses": own, "elsewhere": usual, "unusual": deep})
    context.database.append("coding_depth", table.rename_axis("provider").reset_index(), {"role": role})
    if deep.any():
        named = [f"{name} ({own[name]:.1f})" for name in own[deep].sort_values(ascending=False).index]
        text = (
            f"More diagnoses are recorded for each {role.removesuffix('s')} "
            f"at {count(len(named), 'provider')} "
            f"than the {usual[deep].mean():.1f} elsewhere: {listing(named)}. "
            "Deeper coding makes patients look "
            "sicker, and so lowers a provider's adjusted rate. Compare a run without the comorbidities."
        )
        context.note([Note(text, warning=True)])
