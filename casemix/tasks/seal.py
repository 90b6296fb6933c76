"""Write the manifest, which marks the run as complete."""

import json
from datetime import UTC, datetime

from casemix import __version__
from casemix.store.database import FORMAT
from casemix.store.runs import MANIFEST
from casemix.tasks.context import Context, Stage


def seal(context: Context) -> None:
    assert context.folder is not None
    manifest = {
        "format": FORMAT,
        "run_id": context.run_id,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "casemix": __version__,
        "period": context.period,
        "study": context.study.model_dump(mode="json"),
        "inputs": context.database.read("input_files").drop(columns="header").to_dict("records"),
    }
    (context.folder / MANIFEST).write_text(json.dumps(manifest, indent=2) + "\n", encoding="utf-8")


STAGE = Stage("seal", "Seal the run", seal)
