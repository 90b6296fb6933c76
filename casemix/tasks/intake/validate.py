"""Check the patients against the study, and store them typed."""

import json

import pandas as pd

from casemix.errors import InputError
from casemix.methods.frames import numbers
from casemix.methods.notes import Note
from casemix.methods.outcomes import code_outcome
from casemix.tasks.context import Context, Stage
from casemix.tasks.intake.expectations import evaluate, explain
from casemix.tasks.intake.suite import checks
from casemix.tasks.patients import OUTCOME, VALUE, user_columns


def validate(context: Context) -> None:
    study, database = context.study, context.database
    data = user_columns(database.read("input_patients").set_index("row"))
    header = json.loads(database.read("input_files", role="patients")["header"].iloc[0])
    results = evaluate(list(checks(study, data, header)), data)
    database.append("validation", results, {"role": "patients"})
    if problems := explain(study.patients.path, results[results["status"] == "failed"]):
        raise InputError("\n".join(problems))
    warnings = results[results["status"] == "warning"].itertuples()
    context.note(
        Note(f'{w.column} fails the check "{w.rule}".', w.unexpected, warning=True) for w in warnings
    )
    _store_typed(context, data)


def _store_typed(context: Context, data: pd.DataFrame) -> None:
    study = context.study
    numeric = {use.column for use in study.uses("") if use.kind == "number"} - set(
        study.covariates.categorical
    )
    ids = data[study.patients.id] if study.patients.id else data.index.astype("string")
    providers = data[study.patients.provider] if study.patients.provider else None
    typed = {"patient": ids, "provider": pd.Series(providers, index=data.index, dtype="string")}
    typed |= {VALUE + name: numbers(data[name]) if name in numeric else data[name] for name in data}
    described = []
    for name, outcome in study.outcomes.items():
        coded = code_outcome(data[outcome.column], outcome.event, outcome.missing)
        typed[OUTCOME + name] = coded.y
        binary = coded.binary and outcome.type != "continuous"
        described.append(
            {"outcome": name, "label": outcome.label or name, "binary": binary, "better": outcome.better}
        )
    context.database.append("patients", pd.DataFrame(typed, index=data.index).reset_index(names="row"))
    context.database.append("outcomes", pd.DataFrame(described))


STAGE = Stage("validate", "Validate", validate, ("patients", "covariates", "outcomes", "validation"))
