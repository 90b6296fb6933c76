"""In every test, a stage may read only declared settings, and store only described columns."""

from contextlib import contextmanager
from unittest import mock

from casemix.store.tables import TABLES
from casemix.study import Study
from casemix.tasks.ledger import Ledger


def spy_on(study, read):
    """The same study, which adds to `read` each top-level key that is looked at."""

    class Spy(Study):
        def __getattribute__(self, name):
            if name in Study.model_fields:
                read.add(name)
            return super().__getattribute__(name)

        def uses(self, key):
            # The list of columns counts for every stage.
            return study.uses(key)

    return Spy.model_construct(study.model_fields_set, **dict(study))


def undescribed(table, columns):
    described = TABLES[table]
    return [] if described.open_ended else [name for name in columns if name not in described.columns]


@contextmanager
def declarations_checked():
    work = Ledger._work

    def checked(ledger, stage, context):
        study, read = context.study, set()
        # The others always run, so they may read what they like.
        reusable = not (stage.reads_files or stage.writes_files)
        context.study = spy_on(study, read) if reusable else study
        try:
            work(ledger, stage, context)
        finally:
            context.study = study
        early = read - ledger.depends_on[stage.name] - ledger.always
        assert not early, f"Stage {stage.name} reads {sorted(early)}, which no stage so far declares."
        # The stand-in stages of some tests have no title, and tables of their own.
        for table, part in context.records[-1]["tables"].items() if stage.title else ():
            assert not undescribed(table, part["columns"]), f"Describe {table} in store/tables.py."

    with mock.patch.object(Ledger, "_work", checked):
        yield
