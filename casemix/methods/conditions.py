"""Which rows meet a set of conditions. A missing value meets none."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from casemix.methods.frames import numbers
from casemix.methods.outcomes import token, tokens


def matches(data: pd.DataFrame, where: Mapping[str, Any]) -> np.ndarray:
    """`where` maps a column to something with `values`, `min` and `max`, such as a study's condition."""
    met = np.ones(len(data), bool)
    for column, condition in where.items():
        if condition.values:
            met &= tokens(data[column]).isin({token(value) for value in condition.values}).to_numpy()
        if condition.min is not None:
            met &= numbers(data[column]) >= condition.min
        if condition.max is not None:
            met &= numbers(data[column]) <= condition.max
    return met
