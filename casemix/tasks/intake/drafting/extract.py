"""A study drafted from a claims extract: stays or claim lines, with the files of patients beside them."""

import glob
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from casemix.common.errors import InputError, suggest
from casemix.readers.databases import connected
from casemix.readers.files import FORMATS, expand
from casemix.readers.request import find_columns
from casemix.readers.sources import parts_of, read_header
from casemix.study.sources import Source
from casemix.tasks.intake.drafting.layouts import FileSample, Layout, one_pattern, table_name, toml

ENDINGS = {*FORMATS, ".csv", ".tsv", ".txt", ".psv", ".gz", ".bz2", ".xz", ".zip"}
MOST_NEIGHBOURS = 200
RELATIVE = "# A relative path starts at this file's folder."
LAST_TABLES = """
[small_providers]
min_patients = 30
action = "{action}"  # "exclude", "cluster" or "keep"

[estimation]
method = "adaptive"
"""


@dataclass(frozen=True)
class Files:
    """Those of one kind. `given` says that the user named them, and they were not just found nearby."""

    source: Source
    layout: Layout
    given: bool

    def table(self, name: str, **columns: str | list[str] | None) -> Iterator[str]:
        yield f"\n[{name}]"
        settings = self.source.model_dump(exclude_defaults=True) | columns
        yield from (f"{key} = {toml(value)}" for key, value in settings.items() if value)


def _layout(source: Source) -> Layout:
    return Layout(read_header(source, "patients", parts_of(source, "patients", Path())[0]))


def survey(source: Source, whole_database: bool = False) -> dict[str, Files]:
    """The kind of table that the source is and, for the kinds that it lacks, those beside it."""
    path, found = Path(source.path), {}
    # A folder holds an extract's several tables, unless its partitions make it one table.
    several = whole_database or (bool(source.path) and path.is_dir() and not any(path.glob("*=*/")))
    if not several:
        layout = _layout(source)
        found[layout.kind or "patients"] = Files(source, layout, True)
    if source.in_database:
        return _other_tables(source, several) | found
    if not path.is_dir():
        path = next(iter(expand(Path(), source.path).values())).parent
    elif not several:
        path = path.parent
    groups: dict[tuple[str, ...], list[str]] = {}
    beside = [each for each in path.iterdir() if each.suffix.lower() in ENDINGS or any(each.glob("*=*/"))]
    for other in sorted(beside)[:MOST_NEIGHBOURS]:
        with suppress(InputError):
            groups.setdefault(tuple(_layout(Source(path=str(other))).header), []).append(other.name)
    for header, names in groups.items():
        kind = Layout(header).kind
        if kind and kind not in found:
            pattern = Path(glob.escape(str(path)), one_pattern(names)) if names[1:] else path / names[0]
            # The pattern must not take in files of another kind.
            if {each.name for each in expand(Path(), str(pattern)).values()} != set(names):
                pattern = path / names[0]
            found[kind] = Files(Source(path=pattern.as_posix()), Layout(header), several)
    return found


def _other_tables(source: Source, given: bool) -> dict[str, Files]:
    with connected(source, "patients", Path(), "The database") as session:
        names = session.tables()
    found: dict[str, Files] = {}
    for name in names[:MOST_NEIGHBOURS]:
        with suppress(InputError):
            other = source.model_copy(update={"table": name, "query": None})
            layout = _layout(other)
            if layout.kind:
                found.setdefault(layout.kind, Files(other, layout, given))
    return found


def draft_extract(files: Mapping[str, Files], provider: str | None, outcome: str | None) -> str:
    claims_given = (
        "claims" in files and files["claims"].given and not ("stays" in files and files["stays"].given)
    )
    role = "claims" if claims_given or "stays" not in files else "stays"
    lines, patients = files[role], files.get("patients", files[role])
    if provider and not find_columns(lines.layout.header, [provider]):
        hint = suggest(provider, lines.layout.header)
        raise InputError(f"{lines.source.name_in(role)} has no column {provider!r}.{hint}")
    found = lines.layout.column("provider") if role == "stays" else lines.layout.group("provider")
    chosen = provider or found
    if not isinstance(chosen, str):
        raise InputError(
            f"Which column of {lines.source.name_in(role)} names the provider? Give it with --provider."
        )
    draft = _stays if role == "stays" else _claims
    start = ["# Drafted from the names of the columns. Check each of them.", RELATIVE]
    return "\n".join([*start, "seed = 1", *draft(lines, patients, chosen, outcome)])


def _patients(patients: Files) -> Iterator[str]:
    column = patients.layout.column
    dates = {key: column(key) for key in ("birth_date", "death_date")}
    return patients.table("patients", id=column("patient"), **dates)


def _covariates(patients: Files, lines: Files, date: str | None) -> Iterator[str]:
    numeric = ["age"] if patients.layout.column("birth_date") else []
    diagnoses = lines.layout.group("diagnoses")
    if diagnoses:
        first = diagnoses[0] if isinstance(diagnoses, list) else diagnoses
        first = lines.layout.header[find_columns(lines.layout.header, [first])[first][0]]
        yield from ("\n[comorbidity]", 'index = "charlson"  # or "elixhauser"', _system(lines, first, date))
        yield "lookback_days = 365"
        yield from (
            () if lines.layout.kind == "stays" else ["confirm_days = 30  # a condition needs two claims"]
        )
        numeric.append("charlson")
    sex = patients.layout.column("sex") or (
        lines.layout.column("sex") if lines.layout.kind == "stays" else None
    )
    yield f"\n[covariates]\nnumeric = {toml(numeric)}\ncategorical = {toml([sex] if sex else [])}"


def _system(lines: Files, column: str, date: str | None) -> str:
    """V and E codes are in both systems, so only the others tell."""
    sample = FileSample(lines.source, [column, *filter(None, [date])])
    cells = sample.read_as({column: "code"} | ({date: "date"} if date else {}))
    codes = sample.by_row(column, cells[column].text).fillna("")
    nine, ten = codes.str.match("[0-9]{3}"), codes.str.match("(?i)[A-DF-UW-Z][0-9]")
    if min(nine.sum(), ten.sum()) <= 0.01 * len(codes) or date is None:
        return f'codes = "{"icd9" if nine.sum() > ten.sum() else "icd10"}"'
    days = sample.by_row(date, cells[date].text.mask(cells[date].unread))[ten].dropna()
    return f"icd10_from = {days.min() if len(days) else '2015-10-01'}  # check: both systems are in the file"


def _last_day(lines: Files, column: str) -> str:
    cells = FileSample(lines.source, [column]).read_as({column: "date"})[column]
    days = cells.text[~cells.unread].dropna()
    if days.empty:
        return f"# Give follow_up_end, the date up to which the files are complete. {cells.remedy}"
    return f"follow_up_end = {days.max()}  # check: the last {column}; the files must be complete up to it"


def _stays(stays: Files, patients: Files, provider: str, outcome: str | None) -> Iterator[str]:
    column, group = stays.layout.column, stays.layout.group
    dates = {key: column(key) for key in ("admitted", "discharged", "order")}
    yield from _patients(patients)
    yield _last_day(stays, dates["discharged"] or "")
    codes = {key: group(key) for key in ("diagnoses", "procedures")}
    yield from stays.table(
        "stays", patient=column("patient"), provider=provider, **dates, **codes, cost=column("cost")
    )
    if codes["diagnoses"]:
        yield (
            '# where = { principal = { prefix = ["428", "I50"] } }  # only these episodes, here heart failure'
        )
        yield (
            '# planned = { principal = { prefix = ["V58.1", "Z51.1"] } }  # not readmissions, '
            "here chemotherapy"
        )
    yield from _covariates(patients, stays, dates["discharged"])
    yield '\n[outcomes.readmission]\nreadmitted_days = 30\nbetter = "lower"'
    if patients.layout.column("death_date"):
        wanted = outcome is not None and any(word in outcome.lower() for word in ("mort", "dea", "die"))
        yield ""
        yield from (
            f"{'' if wanted else '# '}{line}"
            for line in ("[outcomes.death]", "died_days = 30", 'better = "lower"')
        )
    described = patients.layout.column("birth_date") or patients.layout.column("sex") or codes["diagnoses"]
    yield LAST_TABLES.format(action="cluster" if described else "exclude")


def _claims(claims: Files, patients: Files, provider: str, outcome: str | None) -> Iterator[str]:
    if patients is claims:
        raise InputError(
            f"{claims.source.name_in('claims')} holds claims, but no file beside it looks like the patients'."
        )
    column, group = claims.layout.column, claims.layout.group
    yield from _patients(patients)
    index = patients.layout.column("index_date")
    yield f"index_date = {toml(index or 'INDEX_DATE')}  # check: the day that attribution counts from"
    yield "merge_rows = true  # a patient may have a row for each year"
    yield from () if outcome else [_last_day(claims, column("date") or "")]
    # One amount for a whole claim cannot be shared among its lines.
    cost = group("cost") if "*" in provider else column("cost")
    cost = cost if isinstance(cost, str) and ("*" in cost) == ("*" in provider) else None
    named = {"patient": column("patient"), "provider": provider, "date": column("date"), "cost": cost}
    yield from claims.table("claims", **named, diagnoses=group("diagnoses"))
    services = group("services")
    if isinstance(services, str):
        yield f'# where = {{ {toml(services)} = {{ ranges = [["99201", "99215"]] }} }}  # only office visits'
    yield '\n[attribution]\nrule = "plurality"\nwindow_days = [0, 180]'
    yield from ["landmark_days = 180"] if patients.layout.column("death_date") else ()
    yield from _covariates(patients, claims, column("date"))
    if outcome:
        yield (
            f'\n[outcomes.{table_name(outcome)}]\ncolumn = {toml(outcome)}\n# better = "lower"  # or "higher"'
        )
    else:
        yield '\n[outcomes.survival]\nalive_days = 365\nbetter = "higher"'
    yield LAST_TABLES.format(action="exclude")
