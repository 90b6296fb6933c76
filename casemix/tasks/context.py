"""A stage of a run, and the context that it works in: the study, the database and the progress bar."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from casemix.common.progress import Progress
from casemix.methods.core import Mapper, Note, Output
from casemix.methods.core.parallel import in_process
from casemix.store.database import Database
from casemix.store.parts import Record
from casemix.study import Study

T = TypeVar("T")


@dataclass
class Context:
    """`base` is the folder that the study's paths are relative to; `folder` is the run being built.

    `memo` holds only what can be rebuilt from tables, as an earlier stage may not have run in this process.
    `records` says what each finished stage wrote, and `lineage` which run this one repeats.
    `study_file` is the full path by which other periods' runs of the study are known.
    """

    study: Study
    base: Path
    database: Database
    folder: Path | None = None
    out: Path | None = None
    run_id: str = ""
    period: str | None = None
    progress: Progress = field(default_factory=Progress)
    mapper: Mapper = in_process
    stage: str = ""
    memo: dict[Any, Any] = field(default_factory=dict)
    records: list[Record] = field(default_factory=list)
    lineage: dict[str, str] | None = None
    study_file: str = ""

    @property
    def outcomes(self) -> list[str]:
        """The study's outcomes, less those that the stage `cohort` found could not be analysed."""
        unanalysed = set(self.database.read("unanalysed")["outcome"])
        return [name for name in self.study.outcomes if name not in unanalysed]

    def each(self, items: Iterable[T], total: int | None = None) -> Iterator[T]:
        """The items, with the progress bar moving on after each."""
        if total is None:
            items = list(items)
            total = len(items)
        self.progress.expect(total)
        for item in items:
            yield item
            self.progress.advance()

    def store(self, *outputs: Output) -> None:
        for output in outputs:
            for name, table in output.tables.items():
                self.database.append(name, table, output.keys)
            self.note(output.notes, *map(output.keys.get, ("outcome", "target", "method")))

    def note(
        self,
        notes: Iterable[Note],
        outcome: str | None = None,
        target: str | None = None,
        method: str | None = None,
    ) -> None:
        for note in notes:
            row = [self.stage, outcome, target, method, note.text, note.patients, note.warning, note.code]
            self.database.connection.execute("INSERT INTO notes VALUES (?, ?, ?, ?, ?, ?, ?, ?)", row)


@dataclass(frozen=True)
class Stage:
    """A stage makes tables or adds rows to them. It never changes or removes rows of an earlier stage.

    Only a stage that `reads_files` may look outside the database, and it stores all that later stages need.
    `settings` names the top-level study keys that this stage is the first to depend on, and
    `more_settings` those that it depends on only in some studies. The tests fail if it reads a later key.
    A stage that `writes_files` leaves its work outside the database, so it is never reused.
    """

    name: str
    title: str
    work: Callable[[Context], None]
    settings: tuple[str, ...] = ()
    applies: Callable[[Study], bool] = lambda study: True
    reads_files: bool = False
    writes_files: bool = False
    more_settings: Callable[[Study], tuple[str, ...]] = lambda study: ()

    def run(self, context: Context) -> None:
        context.stage = self.name
        context.progress.start(self.title)
        self.work(context)
        context.progress.finish()
