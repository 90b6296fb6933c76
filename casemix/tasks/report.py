"""Write the run's report."""

from casemix.reports.render import render_report
from casemix.reports.results import Results
from casemix.store.runs import REPORT, facts
from casemix.store.sealing import pending_digest
from casemix.tasks.context import Context, Stage


def report(context: Context) -> None:
    assert context.folder is not None
    identity = facts(context.run_id, context.period, context.lineage, pending_digest(context.run_id))
    results = Results.of(context.database, context.study, identity)
    (context.folder / REPORT).write_bytes(render_report(results).encode())


STAGE = Stage("report", "Write the report", report, ("title", "report", "labels"), writes_files=True)
