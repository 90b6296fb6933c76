"""Write a finished run's reports and tables for an audience."""

import io
import sys
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import pandas as pd
import pyarrow as pa

from casemix.common.errors import InputError
from casemix.reports import exports, naming
from casemix.reports.disclosure import release
from casemix.reports.results import Results
from casemix.store.database import Database, quoted
from casemix.store.runs import find_run, no_such_table
from casemix.study import Study
from casemix.system.files import writing
from casemix.tasks.stored_analysis import stored_analyses

# A workbook of all results leaves out longer tables, which are for programs.
LONG_TABLE = 50_000


@dataclass(frozen=True)
class Audience:
    public: bool = False
    threshold: int | None = None
    pseudonyms: bool = False

    def __post_init__(self) -> None:
        if not self.public and (self.threshold is not None or self.pseudonyms):
            raise InputError("--threshold and --pseudonyms apply only with --public. Add it, or remove them.")

    @property
    def name(self) -> str:
        return "pseudonymous" if self.pseudonyms else "public" if self.public else "internal"


@dataclass(frozen=True)
class Publication:
    """`folder` is where files go unless told otherwise; `codes` are the pseudonyms in use."""

    results: Results
    database: Database
    out: Path
    folder: Path
    codes: dict[str, str] = field(default_factory=dict)

    def report(self, to: Path | None) -> Path:
        # The chart library takes a second to import, which an export need not wait for.
        from casemix.reports.render import render_report

        return self._write_text(to or self.folder / "report.html", render_report(self.results))

    def patients_page(self, to: Path | None) -> Path:
        from casemix.reports.patients_page import PatientsPage

        return self._write_text(to or self.folder / "patients.html", PatientsPage(self.results).render())

    def sheets(
        self, providers: Sequence[str] | None, to: Path | None, case_notes: bool = False
    ) -> list[Path]:
        """With `case_notes`, each sheet is followed by that provider's private list of patients."""
        from casemix.reports.case_notes import review_lists
        from casemix.reports.feedback import Sheets, file_names

        if case_notes and self.results.public:
            raise InputError("--case-notes lists patients, so it cannot go with --public. Remove one.")
        sheets = Sheets(self.results)
        asked = [found for name in providers or [] for found in sheets.find(self._meant(name))]
        # A provider that was too small to analyse gets a sheet on request.
        names = file_names(list(dict.fromkeys([*sheets.providers, *asked])))
        folder = to or self.folder / "providers"
        lists, written = review_lists(self.results) if case_notes else {}, []
        for name in asked or sheets.providers:
            written.append(self._write_text(folder / names[name], sheets.render(name)))
            if name in lists:
                # In a folder of their own, so that sending all the sheets sends no patients.
                written.append(
                    self.private_csv(lists[name], (folder / "case-notes" / names[name]).with_suffix(".csv"))
                )
        return written

    def _meant(self, given: str) -> str:
        """A provider's id or code, from its id or its name. A pooled one's code is that of its pool."""
        provider = naming.identified(self.database.read("provider_names"), given, self._providers)
        if self.codes and provider not in self.codes:
            provider = next(iter(self.database.read("clusters", member=provider)["provider"]), provider)
        return self.codes.get(provider, provider)

    @cached_property
    def _providers(self) -> set[str]:
        tables = {"cohort": "provider", "exclusions": "provider", "clusters": "member"}
        listed = (self.database.column(name, tables[name]) for name in tables if self.database.has(name))
        return {provider for each in listed for provider in each.dropna().unique()}

    def group_sheets(self, groups: Sequence[str] | None, to: Path | None) -> list[Path]:
        """Of these groups, or of all. Each lists its providers, so they have a folder of their own."""
        from casemix.reports.feedback import Sheets, file_names

        sheets, folder = Sheets(self.results), to or self.folder / "groups"
        if not (groups or sheets.groups):
            raise InputError("This run has no groups. Name their columns in within, in [providers].")
        pages = {name: sheets.render_group(name) for name in groups or sheets.groups}
        names = file_names(list(sheets.groups), "group")
        return [self._write_text(folder / names[name], page) for name, page in pages.items()]

    def private_csv(self, frame: pd.DataFrame, to: Path) -> Path:
        rows = pa.Table.from_pandas(frame, preserve_index=False).to_reader()
        with self.writing(to, private=True) as path, path.open("w", encoding="utf-8-sig", newline="") as file:
            exports.write_csv(rows, file)
        return to

    def csv(self, table: str, to: Path | None, verbatim: bool) -> int:
        rows = self._read(table)
        if to is None:
            if isinstance(sys.stdout, io.TextIOWrapper):
                sys.stdout.reconfigure(newline="")
            return exports.write_csv(rows, sys.stdout, verbatim)
        # Without a byte-order mark, Excel garbles accents.
        encoding = "utf-8" if verbatim else "utf-8-sig"
        with self.writing(to) as path, path.open("w", encoding=encoding, newline="") as file:
            return exports.write_csv(rows, file, verbatim)

    def parquet(self, table: str, to: Path | None) -> Path:
        rows, to = self._read(table), to or self.folder / f"{table}.parquet"
        with self.writing(to) as path:
            exports.write_parquet(rows, path)
        return to

    def workbook(self, tables: Sequence[str], to: Path | None) -> tuple[Path, list[str]]:
        """The file, and the tables that were left out."""
        skipped = [] if tables else [name for name in self.results.names if not self._for_reading(name)]
        chosen = list(dict.fromkeys(tables)) or [name for name in self.results.names if name not in skipped]
        if not tables:
            chosen.sort(key=lambda name: name != "estimates")
        for name in chosen:
            self._require(name)
        to = to or self.folder / f"{chosen[0] if len(chosen) == 1 else 'results'}.xlsx"
        with self.writing(to) as path:
            exports.write_workbook(chosen, self._read, path)
        return to, skipped

    def _for_reading(self, table: str) -> bool:
        if self.results.public:
            return True
        rows = self.database.connection.sql(f"FROM {quoted(table)}")
        about_patients = {"row", "patient"} & set(rows.columns)
        return not about_patients and len(rows) <= LONG_TABLE and not table.startswith("model_")

    def _require(self, table: str) -> None:
        names = self.results.names
        if table not in names:
            if self.database.has(table):
                raise InputError(
                    f"Table {table!r} is not for release. The public tables are: {', '.join(names)}."
                )
            raise no_such_table(table, names)

    def _read(self, table: str) -> pa.RecordBatchReader:
        self._require(table)
        if self.results.public:
            plain = pa.Table.from_pandas(self.results.load(table), preserve_index=False)
            return plain.replace_schema_metadata().to_reader()
        return pa.RecordBatchReader.from_stream(self.database.connection.sql(f"FROM {quoted(table)}"))

    def _write_text(self, to: Path, text: str) -> Path:
        with self.writing(to) as path:
            path.write_text(text, encoding="utf-8", newline="")
        return to

    def writing(self, to: Path, private: bool = False) -> AbstractContextManager[Path]:
        """Unless the file is public, only its owner can read it."""
        if to.resolve().is_relative_to((self.out / "runs").resolve()):
            raise InputError(f"{to} is inside the runs, which are never changed. Choose another place.")
        return writing(to, private or not self.results.public)


@contextmanager
def publication(out: Path, run_id: str | None, audience: Audience) -> Iterator[Publication]:
    run = find_run(out, run_id)
    with run.open() as database:
        study = Study.checked(run.manifest["study"])
        results, codes = Results.of(database, study, run.facts), {}
        if audience.public and study.totals:
            raise InputError(
                "A study of totals has no public version: its ratios and limits would give back any count "
                "that was withheld. Its report holds no more than the file of totals does, so suppress small "
                'counts there, as "<11", and share the ordinary report.'
            )
        if audience.public:
            threshold = audience.threshold or study.disclosure.threshold
            results = release(results, threshold, stored_analyses(study, database))
        if audience.pseudonyms and results.targets:
            listed = pd.concat([results.table(name)["provider"] for name in ("estimates", "not_analysed")])
            codes = naming.codes(listed.unique(), naming.secret_key(out))
            results = naming.pseudonymous(results, codes)
        source = Publication(results, database, out, out / "published" / run.id / audience.name, codes)
        if codes:
            key = pd.DataFrame({"provider": list(codes), "code": list(codes.values())})
            source.private_csv(key, out / "published" / run.id / "internal" / "pseudonyms.csv")
        yield source
