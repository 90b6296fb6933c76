"""Find earlier or interrupted runs from which a stage can copy its tables."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import duckdb

from casemix.errors import InputError
from casemix.store import parts
from casemix.store.building import Site, abandoned
from casemix.store.database import Database
from casemix.store.parts import Record
from casemix.store.runs import Run, list_runs
from casemix.store.sealing import verify


@dataclass
class Source:
    """A sealed run, or with a `site` an interrupted one."""

    run: Run
    records: list[Record]
    site: Site | None = None

    @property
    def id(self) -> str:
        return self.site.run_id if self.site else self.run.id

    def record(self, stage: str) -> Record | None:
        return next((record for record in self.records if record["name"] == stage), None)

    @cached_property
    def sound(self) -> bool:
        """Whether the rows that each stage wrote are all still as it left them."""
        with suppress(InputError, duckdb.Error, KeyError, OSError):
            if self.site is None and verify(self.run):
                return False
            verified = {} if self.site else self.run.manifest["tables"]
            with self.run.open() as database:
                return all(
                    verified.get(table, {}).get("sha256") == part["sha256"]
                    or parts.part(database, table, part["first"], part["rows"], part["columns"]) == part
                    for record in self.records
                    for table, part in record["tables"].items()
                )
        return False

    def copy(self, record: Record, into: Database) -> None:
        with self.run.open() as database:
            for table, part in record["tables"].items():
                parts.copy(database, table, part, into)


class Sources:
    """This job's interrupted runs, then the folder's sealed runs, the newest first."""

    def __init__(self, out: Path, job: str) -> None:
        self._sources = [Source(Run(site.folder), records, site) for site, records in abandoned(out, job)]
        for run in reversed(list_runs(out)):
            with suppress(InputError):
                self._sources.append(Source(run, run.manifest["stages"]))

    def find(self, stage: str, matches: Callable[[Record], bool]) -> tuple[Source, Record] | None:
        for source in self._sources:
            # A manifest is not verified until it offers something, and a damaged one may hold anything.
            with suppress(KeyError, TypeError):
                if (record := source.record(stage)) and matches(record) and source.sound:
                    return source, record
        return None

    def close(self, spent: bool = False) -> None:
        """`spent` says that the interrupted runs have given all that they can, and may go."""
        for source in self._sources:
            if source.site and spent:
                source.site.remove()
            elif source.site:
                source.site.lock.close()
        self._sources = []
