"""The kinds of outcome. Each is one module, and a line in `FAMILIES`, or in `TIMED` if it has a horizon."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from casemix.methods.core.families.binary import BINARY, Binary
from casemix.methods.core.families.continuous import CONTINUOUS
from casemix.methods.core.families.count import COUNT
from casemix.methods.core.families.family import Family
from casemix.methods.core.families.time_to_event import RestrictedMean, Risk, Survival, TimeToEvent

FAMILIES: dict[str, Family] = {family.name: family for family in (BINARY, CONTINUOUS, COUNT)}
TIMED: dict[str, type[TimeToEvent]] = {kind.name: kind for kind in (Risk, Survival, RestrictedMean)}


def outcome_row(name: str, label: str, family: Family, better: str | None) -> dict[str, Any]:
    """An outcome as the `outcomes` table records it."""
    row = {"outcome": name, "label": label, "binary": isinstance(family, Binary), "better": better}
    horizon = family.horizon if isinstance(family, TimeToEvent) else np.nan
    return row | {"type": family.name, "horizon": float(horizon)}


def stored_family(row: Mapping[Any, Any]) -> Family:
    name = row["type"]
    return TIMED[name](float(row["horizon"])) if name in TIMED else FAMILIES[name]


def better_of(row: Mapping[Any, Any]) -> str | None:
    return None if pd.isna(row["better"]) else row["better"]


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
