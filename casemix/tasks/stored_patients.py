"""Read back one outcome's analysed patients from the run's tables."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from casemix.methods.core import Outcome
from casemix.methods.core.families import stored_family
from casemix.readers.request import VALUE
from casemix.tasks.context import Context

OUTCOME = "outcome."


@dataclass(frozen=True)
class Analysed:
    """One outcome's patients: `keys` has row, patient and provider; `values` every column the study uses.

    A patient of a clustered provider has the cluster's label as provider.
    """

    keys: pd.DataFrame
    values: pd.DataFrame
    outcome: Outcome


def user_columns(table: pd.DataFrame) -> pd.DataFrame:
    """A stored table's columns from the user's file, under their own names."""
    return table.rename(columns=lambda name: name.removeprefix(VALUE)).loc[
        :, table.columns.str.startswith(VALUE)
    ]


def analysed(context: Context, outcome: str) -> Analysed:
    if (key := ("analysed", outcome)) not in context.memo:
        database = context.database
        keys = database.read("cohort", outcome=outcome)[["row", "patient", "provider"]]
        patients = database.read("patients").set_index("row").loc[keys["row"]].reset_index(drop=True)
        row = database.read("outcomes", outcome=outcome).iloc[0]
        y = patients[OUTCOME + outcome].to_numpy(float, na_value=np.nan)
        observed = Outcome(y, stored_family(row), outcome, None if pd.isna(row["better"]) else row["better"])
        context.memo[key] = Analysed(keys, user_columns(patients), observed)
    return context.memo[key]
