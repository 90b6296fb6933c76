"""Store the columns that the study uses, as read."""

import hashlib
import json

import pandas as pd

from casemix.readers.delimited import read_csv
from casemix.tasks.context import Context, Stage
from casemix.tasks.patients import VALUE


def read(context: Context) -> None:
    path = context.base / context.study.patients.path
    header, frame = read_csv(path, [use.column for use in context.study.uses("")])
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    context.database.append("input_patients", frame.add_prefix(VALUE).reset_index(names="row"))
    entry = {"role": "patients", "path": context.study.patients.path, "sha256": digest, "rows": len(frame)}
    context.database.append("input_files", pd.DataFrame([{**entry, "header": json.dumps(header)}]))
    if providers := context.study.providers:
        _, frame = read_csv(context.base / providers.path)
        kept = frame[[*providers.numeric, *providers.categorical]]
        kept = kept.astype(dict.fromkeys(providers.numeric, float)).add_prefix(VALUE)
        context.database.append("providers", kept.assign(provider=frame[providers.id]))


STAGE = Stage("read", "Read files", read, reads_files=True)
