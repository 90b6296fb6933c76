"""How often the default 95% intervals cover each provider's true standardised result."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from casemix.methods.standardization import standardize
from casemix.synthetic.designs.plan import Plan
from casemix.synthetic.providers import population

EVENT_RATES = {"continuous": None, "25%": 0.25, "7%": 0.07}
SMALL = 50


def simulate(plan: Plan) -> Iterator[tuple[str, pd.DataFrame]]:
    cells, rows = plan.cells(outcome=list(EVENT_RATES)), []
    plan.progress.expect(len(cells))
    for cell in cells:
        found = pd.concat(plan.repeat(_once, cell, 200))
        small = found["n"] < SMALL
        shares = {"coverage": found["covered"].mean(), f"under_{SMALL}": found["covered"][small].mean()}
        rows.append({**cell, "intervals": len(found), **shares, "no_interval": found["covered"].isna().sum()})
    yield "Coverage of 95% intervals: layered, 100 providers, 10 covariates", pd.DataFrame(rows)


def _once(cell: dict[str, Any], rng: np.random.Generator) -> pd.DataFrame:
    made = population(rng, event_rate=EVENT_RATES[cell["outcome"]])
    table = standardize(
        made.data, provider="provider", outcome="y", numeric=made.numeric, categorical=made.categorical
    ).estimates
    truth = made.truth[table["provider"]].to_numpy()
    covered = (table["lower"] <= truth) & (truth <= table["upper"])
    return pd.DataFrame({"n": table["n"], "covered": covered.astype(float).where(table["lower"].notna())})
