"""Record what each stage depended on and wrote, and copy its tables when nothing that it depends on is new.

A stage's key digests the code, the installed packages, the platform, the seed and the period; the content of
every table written so far; and the settings that it or an earlier stage declares or was seen to read. A
setting that no stage declares counts for all. Stages that read files always run, so inputs count by content.
"""

import time
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from casemix.errors import InputError
from casemix.memory import return_freed
from casemix.store import digests
from casemix.store.building import Site
from casemix.store.environment import environment
from casemix.store.parts import Record, Watch
from casemix.tasks.context import Context, Stage
from casemix.tasks.reuse import Source, Sources
from casemix.tasks.settings_used import COLUMNS, observed, setting_values


class Ledger:
    """`origin` is where stages may be reused from or, in a rerun, the run that stands in for the files."""

    def __init__(
        self, context: Context, site: Site, origin: Sources | Source, stages: Sequence[Stage]
    ) -> None:
        self._site, self._origin = site, origin
        self._watch = Watch(context.database)
        self._values = setting_values(context.study)
        self._consulted: set[str] = set()
        context.study = observed(context.study, self._consulted)
        declared = {COLUMNS, *(key for stage in stages for key in stage.settings)} - {"seed"}
        self._past = digests.of_value(
            [environment(), context.period, self._settings(self._values.keys() - declared)]
        )

    def tracked(self, stage: Stage) -> Stage:
        return replace(stage, work=lambda context: self._work(stage, context))

    def _settings(self, names: Iterable[str]) -> dict[str, Any]:
        return {name: self._values.get(name) for name in sorted(names)}

    def _key(self, stage: Stage, consulted: Iterable[str]) -> str:
        return digests.of_value([self._past, stage.name, self._settings({*stage.settings, *consulted})])

    def _work(self, stage: Stage, context: Context) -> None:
        began, processor = time.perf_counter(), time.process_time()
        self._watch.undo()
        found = self._stored(stage)
        if found is None:
            stage.work(context)
        else:
            source, stored = found
            source.copy(stored, context.database)
            self._consulted.update(stored["consulted"])
            context.progress.remark("as stored" if stage.reads_files else "reused")
        self._consulted.update(stage.settings)
        tables = self._watch.written()
        context.database.shed_cache()
        return_freed()
        record = Record(
            name=stage.name,
            key=self._key(stage, self._consulted),
            consulted=sorted(self._consulted),
            reads_files=stage.reads_files,
            reused_from=found[0].id if found else None,
            seconds=round(time.perf_counter() - began, 3),
            processor_seconds=round(time.process_time() - processor, 3),
            tables=tables,
        )
        self._site.keep([*context.records, record])
        context.records.append(record)
        self._past = digests.of_value([self._past, stage.name, tables])

    def _stored(self, stage: Stage) -> tuple[Source, Record] | None:
        origin = self._origin
        if isinstance(origin, Source):
            return _inputs(origin, stage) if stage.reads_files else None
        if stage.reads_files:
            return None
        found = None
        if not stage.writes_files:
            found = origin.find(
                stage.name, lambda record: record["key"] == self._key(stage, record["consulted"])
            )
        if found is None:
            # Each key covers those before it, so no later stage can match either.
            origin.close(spent=True)
        return found


def _inputs(original: Source, stage: Stage) -> tuple[Source, Record]:
    if (record := original.record(stage.name)) is None:
        raise InputError(
            f"Run {original.id} did not store the inputs of this version's stage {stage.name!r}. "
            f"Repeat it with casemix {original.run.manifest['casemix']}, which made it."
        )
    return original, record
