"""Record the columns, each target's means on them, and the null cases."""

from dataclasses import asdict

import numpy as np
import pandas as pd

from casemix.methods.core.carried_targets import in_units
from casemix.methods.core.notes import Note
from casemix.methods.core.targets import null_case_table
from casemix.tasks.context import Context, Stage
from casemix.tasks.standardization.analyses import cohort_of, refusals, targets_of

COLUMN_TYPES = {"name": "string", "covariate": "string", "level": "string", "mean": float, "sd": float}


def describe(context: Context) -> None:
    study, database = context.study, context.database
    refused = {outcome: refusals(context, outcome) for outcome in study.outcomes}
    for name in study.targets:
        if all(name in errors for errors in refused.values()):
            raise next(iter(refused.values()))[name]
    for outcome in study.outcomes:
        cohort = cohort_of(context, outcome)
        columns = pd.DataFrame(map(asdict, cohort.coded.columns), columns=list(COLUMN_TYPES))
        database.append(
            "columns", columns.astype(COLUMN_TYPES).rename(columns={"name": "column"}), {"outcome": outcome}
        )
        context.note(cohort.coded.notes, outcome)
        for name, error in refused[outcome].items():
            text = f"Outcome {outcome} has no results for target {name}. {error}"
            context.note([Note(text, warning=True)], outcome, name)
        for target in targets_of(context, outcome):
            keys, means = {"outcome": outcome, "target": target.name}, in_units(cohort, target)
            table = {
                "column": pd.array(list(means), "string"),
                "mean": np.array(list(means.values()), float),
                "patients": pd.array(
                    [None if target.rows is None else target.rows.sum()] * len(means), "Int64"
                ),
            }
            database.append("targets", pd.DataFrame(table), keys)
            database.append("null_cases", null_case_table(cohort, target), keys)
            context.note(target.notes, outcome, target.name)


STAGE = Stage(
    "targets", "Set the targets", describe, ("features", "targets"), lambda study: study.has_providers
)
