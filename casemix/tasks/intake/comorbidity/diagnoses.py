"""SQL for the conditions that a stay's or a claim's diagnoses show, each read in its own system."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from casemix.errors import InputError, listing
from casemix.study.stays import Comorbidity
from casemix.tasks.intake.comorbidity.code_lists import SYSTEMS, code_lists
from casemix.tasks.intake.look_ups import LookUps, day_numbers

SHAPES = {
    "icd9": r"[0-9]{3}\.?[0-9]{0,2}|V[0-9]{2}\.?[0-9]{0,2}|E[089][0-9]{2}\.?[0-9]?",
    "icd10": r"[A-Z][0-9][0-9AB]\.?[0-9A-Z]{0,4}[-+*†! ]*",
}
# CMS writes 0 for ICD-10.
VERSIONS = {"9": 0, "09": 0, "10": 1, "0": 1}
# A tally adds up three counts at once, each in 16 bits: diagnoses, and those that each system cannot have.
TALLY_BITS = 16
NO_DIAGNOSES = "0::BIGINT AS principal, 0::BIGINT AS secondary, 0::BIGINT AS tally, false AS icd10"


def diagnosis_columns(settings: Comorbidity, look_ups: LookUps, names: Sequence[str], day: str) -> str:
    """The columns principal and secondary, which are sets of conditions, and tally and icd10."""
    lists, columns = code_lists(settings.index), look_ups.given.columns
    codes = pd.concat([columns[name].text for name in names]).dropna().drop_duplicates()
    capitals = codes.str.upper().str.replace(" ", "")
    # 41.2 is 041.2 without its zero, and not 412.
    plain = capitals.mask(capitals.str.match(r"[0-9]{1,2}\."), "").str.replace(".", "")
    systems = [settings.codes] if settings.codes else SYSTEMS
    meaning = pd.DataFrame({system: lists.bits(plain, system) for system in systems}, codes.array)
    meaning["tally"] = 1 + sum(
        (~capitals.str.fullmatch(SHAPES[system])).to_numpy(np.int64) << TALLY_BITS * k
        for k, system in enumerate(SYSTEMS, 1)
    )
    found: dict[str, list[str]] = {part: [] for part in meaning}
    for name in names:
        own = meaning.reindex(columns[name].text.array, fill_value=0)
        for part, each in found.items():
            each.append(look_ups.value(name, own[part], "0"))
    icd10 = _is_icd10(settings, look_ups, day)

    def conditions(which: slice) -> str:
        bits = [" | ".join(found[system][which]) or "0::BIGINT" for system in systems]
        return bits[0] if settings.codes else f"if({icd10}, {bits[1]}, {bits[0]})"

    return (
        f"{conditions(slice(1))} AS principal, {conditions(slice(1, None))} AS secondary, "
        f"{' + '.join(found['tally'])} AS tally, {icd10} AS icd10"
    )


def _is_icd10(settings: Comorbidity, look_ups: LookUps, day: str) -> str:
    if settings.codes_column is None:
        changed = settings.icd10_from
        return f"{day} >= {day_numbers([changed])[0]:.0f}" if changed else str(settings.codes == "icd10")
    given, name = look_ups.given, settings.codes_column
    text = given.columns[name].text
    versions = text.str.lower().str.replace("icd|cm|am|gm|ca|who|[-_ ]", "", regex=True).map(VERSIONS)
    if len(strange := text[text.notna() & versions.isna()]):
        raise InputError(
            f"{given.name}: column {name!r} should say 9 or 10, but holds {listing(list(strange.unique()))}. "
            "Say what these mean, "
            f'as in recode = {{ "{name}" = {{ "{strange.iloc[0]}" = 10 }} }} in [{given.role}].'
        )
    return look_ups.value(name, versions.to_numpy(float, na_value=np.nan)) + " = 1"
