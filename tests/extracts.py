"""Small extracts for the tests of intake, and a quick way to check a study on them."""

import numpy as np
import pandas as pd
import pytest

from casemix.common.errors import InputError
from tests.support import checked

BASE = """
[patients]
path = "{path}"
{patients}
[covariates]
numeric = ["age"]
[outcomes.result]
{outcome}
[small_providers]
action = "keep"
{more}
"""


def registry(rows=12, **columns):
    """A column's values are repeated down the rows."""
    usual = {
        "id": [f"p{k}" for k in range(rows)],
        "site": ["A", "B"],
        "age": [61, 70, 84],
        "died": [0, 1, 1, 0],
    }
    return pd.DataFrame({n: np.resize(np.array(v, object), rows) for n, v in (usual | columns).items()})


def intake(folder, data=None, patients="", more="", path="patients.csv", outcome='column = "died"', **files):
    """The reader of the tables. Unless there are claims, `site` is the provider."""
    patients += "" if "claims" in files else '\nprovider = "site"'
    files |= {} if data is None else {"patients": data}
    return checked(folder, BASE.format(path=path, patients=patients, outcome=outcome, more=more), **files)


def refusal(call, *arguments, **options):
    with pytest.raises(InputError) as stop:
        call(*arguments, **options)
    return str(stop.value)


def warnings(tables):
    return " ".join(tables("notes", warning=True)["text"])


def notes(tables):
    return " ".join(tables("notes")["text"])
