"""Write the manifest: what went in, what came out, and one digest of it all."""

import json
from datetime import UTC, datetime

from casemix.store import sealing
from casemix.store.environment import author, environment
from casemix.store.formats import FORMAT
from casemix.tasks.context import Context, Stage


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


STAGE = Stage("seal", "Seal the run", seal, ("schedule",), writes_files=True)
