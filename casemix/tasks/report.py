"""Write the run's report."""

from casemix.reports.render import render_report
from casemix.reports.results import Results
from casemix.store.runs import REPORT
from casemix.tasks.context import Context, Stage


def report(context: Context) -> None:
    assert context.folder is not None
    results = Results.of(context.database, context.study, {"Run": context.run_id})
    (context.folder / REPORT).write_text(render_report(results), encoding="utf-8")


STAGE = Stage("report", "Write the report", report, ("title",))
