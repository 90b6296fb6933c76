"""Charlson and Elixhauser conditions and scores from diagnoses, with warnings about how they were coded."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

from casemix.common.errors import InputError, count, import_extra, listing
from casemix.methods.core import Note
from casemix.methods.core.matching import codes_in
from casemix.store.database import registered, sql_file
from casemix.study.stays import Comorbidity
from casemix.tasks.context import Context
from casemix.tasks.intake.columns import Input
from casemix.tasks.intake.inputs import LookUps, day_numbers, locate, stored_input

SYSTEMS = ("icd9", "icd10")
# pycomorb's module for each index, and the weights that it uses by default.
INDICES = {
    "charlson": ("CharlsonComorbidityIndex", "charlson_weights"),
    "elixhauser": ("ElixhauserComorbidityIndex", "van_walraven_weights"),
}


@dataclass(frozen=True)
class CodeLists:
    """conditions  a row a bit: index, covariate, condition, weight
    prefixes    for each system, the bits that a code gains by starting with each prefix
    replaces    pairs of bits: a severe form, and the mild one that it replaces
    """

    conditions: pd.DataFrame
    prefixes: dict[str, dict[str, int]]
    replaces: list[tuple[int, int]]

    def bits(self, codes: Iterable[str], system: str) -> np.ndarray:
        """The conditions that each code shows. Codes are in capitals, with no dot."""
        known = self.prefixes[system]

        def of(code: str) -> int:
            found = 0
            for size in range(1, len(code) + 1):
                found |= known.get(code[:size], 0)
            return found

        return np.array([of(code) for code in codes], np.int64)

    def columns(self, bits: np.ndarray) -> dict[str, np.ndarray]:
        """Each index's score, with no points for age, and a 0/1 column for each condition."""
        places, sets = pd.factorize(bits)
        for severe, mild in self.replaces:
            sets = sets & ~((sets >> severe & 1) << mild)
        columns: dict[str, np.ndarray] = {}
        for index, conditions in self.conditions.groupby("index", sort=False):
            has = {row.covariate: (sets >> row.Index & 1).astype(np.int8) for row in conditions.itertuples()}
            weights = conditions["weight"].to_numpy(np.int16)
            columns[str(index)] = weights @ np.array([*has.values()])
            columns |= has
        return {name: each[places] for name, each in columns.items()}


@cache
def code_lists(indices: tuple[str, ...]) -> CodeLists:
    rows: list[tuple[str, str, str, int]] = []
    prefixes: dict[str, dict[str, int]] = {system: {} for system in SYSTEMS}
    replaces = []
    for index in dict.fromkeys(indices):
        name, weights = INDICES[index]
        module = import_extra(f"pycomorb.{name}", "comorbidity", "[comorbidity]")
        table, rules = module.weighted_definitions(
            index.upper(), module.DEFINITION_FILES["quan"], "quan", module.CANONICAL_RULES
        )
        bit_of = {}
        for row in (row for row in table.iter_rows(named=True) if row["category"] != "Age"):
            bit = bit_of[row["category"]] = len(rows)
            condition = row["category"].partition(",")[0]
            rows.append(
                (index, f"{index}_{re.sub('[^a-z]+', '_', condition.lower())}", condition, row[weights])
            )
            for system, known in prefixes.items():
                for prefix in map(str.strip, row[f"{system}_codes"].split("|")):
                    known[prefix] = known.get(prefix, 0) | 1 << bit
        replaces += [(bit_of[severe], bit_of[mild]) for severe, mild in rules]
    return CodeLists(
        pd.DataFrame(rows, columns=["index", "covariate", "condition", "weight"]), prefixes, replaces
    )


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
    cells = pd.concat([columns[name].text for name in names]).dropna().drop_duplicates()
    listed = [codes_in(cell) for cell in cells]
    sizes = np.array([len(each) for each in listed], int)
    starts = np.cumsum(sizes) - sizes
    codes = pd.Series([code for each in listed for code in each], dtype=cells.dtype)
    capitals = codes.str.upper().str.replace(" ", "")
    # 41.2 is 041.2 without its zero, and not 412.
    plain = capitals.mask(capitals.str.match(r"[0-9]{1,2}\."), "").str.replace(".", "")
    systems = [settings.codes] if settings.codes else SYSTEMS
    tallies = np.ones(len(codes), np.int64)
    for k, system in enumerate(SYSTEMS, 1):
        tallies += (~capitals.str.fullmatch(SHAPES[system])).to_numpy(np.int64) << TALLY_BITS * k

    def of_cells(name: str, values: np.ndarray) -> str:
        own = pd.Series(values, cells.array).reindex(columns[name].text.array, fill_value=0)
        return look_ups.value(name, own, "0")

    principal, secondary = [], []
    for system in systems:
        bits = lists.bits(plain, system)
        principal.append(of_cells(names[0], bits[starts]))
        others = [of_cells(name, np.bitwise_or.reduceat(bits, starts)) for name in names[1:]]
        # Only the first code of the first column is the principal one.
        bits[starts] = 0
        secondary.append(" | ".join([of_cells(names[0], np.bitwise_or.reduceat(bits, starts)), *others]))
    tally = " + ".join(of_cells(name, np.add.reduceat(tallies, starts)) for name in names)
    icd10 = _is_icd10(settings, look_ups, day)

    def conditions(bits: list[str]) -> str:
        return bits[0] if settings.codes else f"if({icd10}, {bits[1]}, {bits[0]})"

    return (
        f"{conditions(principal)} AS principal, {conditions(secondary)} AS secondary, "
        f"{tally} AS tally, {icd10} AS icd10"
    )


def _is_icd10(settings: Comorbidity, look_ups: LookUps, day: str) -> str:
    if settings.codes_column is None:
        changed = settings.icd10_from
        return f"{day} >= {day_numbers([changed])[0]:.0f}" if changed else str(settings.codes == "icd10")
    given, name = look_ups.given, settings.codes_column
    text = given.columns[name].text
    versions = text.str.lower().str.replace("icd|cm|am|gm|ca|who|[-_ ]", "", regex=True).map(VERSIONS)
    strange = text[text.notna() & versions.isna()]
    if len(strange):
        raise InputError(
            f"{given.name}: column {name!r} should say 9 or 10, but holds {listing(list(strange.unique()))}. "
            "Say what these mean, "
            f'as in recode = {{ "{name}" = {{ "{strange.iloc[0]}" = 10 }} }} in [{given.role}].'
        )
    return look_ups.value(name, versions.to_numpy(float, na_value=np.nan)) + " = 1"


MOST_INVALID = 0.2
# What septicaemia, C. difficile and viral hepatitis become without their zeros. None is a full code itself.
STRIPPED = ["389", "845", "7022", "7023", "7032", "7033", "7044", "7054"]
# About one ICD-9 code in twelve starts with a zero, so this many with none is no accident.
MANY_CODES = 500
# Cancers and diabetes that the United States added.
ONLY_IN_CM = r"(?i)\b(?:C4A|C7A|C7B|E0[89])"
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
    unsaid = int(found.loc[found["icd10"].isna(), "diagnoses"].sum())
    if unsaid:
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
    if True in systems.index:
        context.note(_unlisted(given, names))
    depth = found[found["provider"] > 0].groupby("provider")[["rows", "diagnoses", "squares"]].sum()
    if len(depth) > 1:
        _compare_depth(context, given.role, depth.set_axis(providers.take(depth.index - 1)))


def _unlisted(given: Input, names: Sequence[str]) -> Iterator[Note]:
    cells = given.counts(*names)
    found = int(cells[cells.index.str.contains(ONLY_IN_CM)].sum())
    if found:
        yield Note(
            f"In {given.name}, a code that only ICD-10-CM has, such as C7A or E08, is in "
            f"{count(found, 'cell')}. Quan's lists are for the WHO's ICD-10, so these score nothing."
        )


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


# A stay's diagnoses are dated by its discharge, and need no second claim.
# Fault −1 is a unit that is not acute.
FROM_STAYS = """
SELECT patient, discharged AS day, admitted AS began, principal | secondary AS conditions, true AS sure
FROM stay_rows WHERE fault IN (0, -1) AND principal | secondary != 0
"""
# One row a day bounds the look-back's join, however many claims a patient has.
FROM_CLAIMS = """
SELECT patient, day, day AS began, bit_or(conditions) AS conditions, sure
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
    lost = connection.execute(query).fetchall()[0][0]
    if lost:
        text = f"The diagnoses on {count(lost, 'claim')} with no date or an unknown patient were not used."
        context.note([Note(text, warning=2 * lost > given.size)])
    usable = "(FROM claim_diagnoses WHERE day IS NOT NULL)"
    check_coding(context, given, given.spelt_out(settings.diagnoses), usable, names)
