"""The last two stages: write the report, and seal the run with its manifest."""

import json
from datetime import UTC, datetime

from casemix.reports.render import render_report
from casemix.reports.results import Results
from casemix.store import sealing
from casemix.store.digests import author, environment
from casemix.store.formats import FORMAT
from casemix.store.runs import REPORT, facts
from casemix.store.sealing import pending_digest
from casemix.tasks.context import Context, Stage


def report(context: Context) -> None:
    assert context.folder is not None
    identity = facts(context.run_id, context.period, context.lineage, pending_digest(context.run_id))
    results = Results.of(context.database, context.study, identity)
    (context.folder / REPORT).write_bytes(render_report(results).encode())


WRITE_REPORT = Stage("report", "Write the report", report, ("title", "report", "labels"), writes_files=True)


def seal(context: Context) -> None:
    assert context.folder is not None
    inputs = context.database.read("input_files").drop(columns="header", errors="ignore")
    description = {
        "format": FORMAT,
        "run_id": context.run_id,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        **author(),
        "period": context.period,
        "rerun_of": context.lineage,
        "seed": context.study.seed,
        "solver": context.study.estimation.solver,
        "study_file": context.study_file,
        "study": context.study.model_dump(mode="json"),
        "inputs": json.loads(inputs.to_json(orient="records")),
        **environment(),
        "stages": context.records,
    }
    sealing.seal(context.folder, context.database, description, context.records)


SEAL = Stage("seal", "Seal the run", seal, ("schedule",), writes_files=True)
