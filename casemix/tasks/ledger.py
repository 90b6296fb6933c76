"""Record what each stage depended on and wrote, and copy its tables when none of that is new.

A stage's key digests the code, the installed packages, the platform, the seed and the period; the content of
every table written so far; and the settings that it or an earlier stage declares. A setting that no
stage declares counts for all, as does the list of columns that the study uses. Stages that read files
always run, so inputs count by content.
"""

import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import astuple, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import duckdb

from casemix.common.errors import InputError
from casemix.store import digests, parts
from casemix.store.building import Site, abandoned
from casemix.store.database import Database
from casemix.store.digests import environment
from casemix.store.formats import release_of
from casemix.store.parts import Record, TableWatch
from casemix.store.runs import RunFolder, list_runs
from casemix.store.sealing import verify
from casemix.system.process import return_freed
from casemix.tasks.context import Context, Stage


@dataclass
class ReusableRun:
    """A sealed run, or with a `site` an interrupted one."""

    run: RunFolder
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
            with self.run.open_unchecked() as database:
                return all(
                    verified.get(table, {}).get("sha256") == part["sha256"]
                    or parts.part(database, table, part["first"], part["rows"], part["columns"]) == part
                    for record in self.records
                    for table, part in record["tables"].items()
                )
        return False

    def copy(self, record: Record, into: Database) -> None:
        with self.run.open_unchecked() as database:
            for table, part in record["tables"].items():
                parts.copy(database, table, part, into)


class ReusableRuns:
    """This job's interrupted runs, then the folder's sealed runs, the newest first."""

    def __init__(self, out: Path, job: str) -> None:
        self._sources = [
            ReusableRun(RunFolder(site.folder), records, site) for site, records in abandoned(out, job)
        ]
        for run in reversed(list_runs(out)):
            with suppress(InputError):
                self._sources.append(ReusableRun(run, run.manifest["stages"]))

    def find(self, stage: str, matches: Callable[[Record], bool]) -> tuple[ReusableRun, Record] | None:
        for source in self._sources:
            # A manifest is not verified until it offers something, and a damaged one may hold anything.
            with suppress(KeyError, TypeError):
                record = source.record(stage)
                if record and matches(record) and source.sound:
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


class Ledger:
    """`origin` is where stages may be reused from or, in a rerun, the run that stands in for the files."""

    def __init__(
        self, context: Context, site: Site, origin: ReusableRuns | ReusableRun, stages: Sequence[Stage]
    ) -> None:
        self._site, self._origin = site, origin
        self._watch = TableWatch(context.database)
        study = context.study
        self._values = study.model_dump(mode="json", by_alias=False)
        self.depends_on: dict[str, set[str]] = {}
        declared: set[str] = set()
        for stage in stages:
            declared = declared | {*stage.settings, *stage.more_settings(study)}
            self.depends_on[stage.name] = declared
        self.always = self._values.keys() - declared | {"seed"}
        columns = [repr(astuple(use)) for use in study.uses("")]
        self._past = digests.of_value([environment(), context.period, columns, self._settings(self.always)])

    def tracked(self, stage: Stage) -> Stage:
        return replace(stage, work=lambda context: self._work(stage, context))

    def _settings(self, names: Iterable[str]) -> dict[str, Any]:
        return {name: self._values.get(name) for name in sorted(names)}

    def _key(self, stage: Stage) -> str:
        return digests.of_value([self._past, stage.name, self._settings(self.depends_on[stage.name])])

    def _work(self, stage: Stage, context: Context) -> None:
        began, processor = time.perf_counter(), time.process_time()
        self._watch.undo()
        found = self._stored(stage)
        if found is None:
            stage.work(context)
        else:
            source, stored = found
            source.copy(stored, context.database)
            context.progress.remark("as stored" if stage.reads_files else "reused")
        tables = self._watch.written()
        context.database.shed_cache()
        return_freed()
        record = Record(
            name=stage.name,
            key=self._key(stage),
            consulted=sorted(self.depends_on[stage.name]),
            reads_files=stage.reads_files,
            reused_from=found[0].id if found else None,
            seconds=round(time.perf_counter() - began, 3),
            processor_seconds=round(time.process_time() - processor, 3),
            tables=tables,
        )
        self._site.keep([*context.records, record])
        context.records.append(record)
        self._past = digests.of_value([self._past, stage.name, tables])

    def _stored(self, stage: Stage) -> tuple[ReusableRun, Record] | None:
        origin = self._origin
        if isinstance(origin, ReusableRun):
            return _inputs(origin, stage) if stage.reads_files else None
        if stage.reads_files:
            return None
        found = None
        if not stage.writes_files:
            found = origin.find(stage.name, lambda record: record["key"] == self._key(stage))
        if found is None:
            # Each key covers those before it, so no later stage can match either.
            origin.close(spent=True)
        return found


def _inputs(original: ReusableRun, stage: Stage) -> tuple[ReusableRun, Record]:
    record = original.record(stage.name)
    if record is None:
        raise InputError(
            f"Run {original.id} did not store the inputs of this version's stage {stage.name!r}. "
            f"Repeat it with casemix {release_of(original.run.manifest)}, which made it."
        )
    return original, record
