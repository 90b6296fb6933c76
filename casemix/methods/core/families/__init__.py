"""The kinds of outcome. Each is one module, and a line in `FAMILIES`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from casemix.methods.core.families.binary import BINARY
from casemix.methods.core.families.continuous import CONTINUOUS
from casemix.methods.core.families.family import Family

FAMILIES: dict[str, Family] = {family.name: family for family in (BINARY, CONTINUOUS)}


def outcome_row(name: str, label: str, family: Family, better: str | None) -> dict[str, Any]:
    """An outcome as the `outcomes` table records it."""
    return {"outcome": name, "label": label, "binary": family == BINARY, "better": better}


def stored_family(row: Mapping[Any, Any]) -> Family:
    return BINARY if row["binary"] else CONTINUOUS


def family_of_estimates(table: pd.DataFrame) -> Family:
    """A table of estimates is of rates if its intervals lie in 0 to 1 and its raw results count events."""
    known = table.reindex(columns=["n", "raw", "lower", "upper"]).apply(pd.to_numeric, errors="coerce")
    n, raw, lower, upper = known.dropna().to_numpy(float).T
    rates = (
        len(n)
        and np.allclose(n * raw, np.round(n * raw), atol=1e-3)
        and not BINARY.outside(np.r_[raw, lower, upper]).any()
    )
    return BINARY if rates else CONTINUOUS
