"""How many sound providers each rule flags, by their size, when they differ for unexplained reasons."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from casemix.api.ratios import standardized_ratios
from casemix.synthetic.designs.plan import Plan

MEDIAN_EXPECTED, OUTLYING_RATIO = 30, 2.5
THIRDS = ("small", "middle", "large")


def simulate(plan: Plan) -> Iterator[tuple[str, pd.DataFrame]]:
    cells = plan.cells(
        rule=["empirical_null", "shmi", "poisson"],
        providers=[150, 600],
        spread=[0, 0.1, 0.2],
        outliers=[0, 0.05],
    )
    plan.progress.expect(len(cells))
    rows = [{**cell, **pd.DataFrame(plan.repeat(_once, cell, 50)).mean()} for cell in cells]
    yield "The share of sound providers flagged in each third of size, and of outliers", pd.DataFrame(rows)


def totals(rng: np.random.Generator, providers: int, spread: float, outliers: float = 0) -> pd.DataFrame:
    """In order of size. `spread` is the standard deviation of sound providers' log ratios."""
    expected = np.sort(rng.lognormal(np.log(MEDIAN_EXPECTED), 1, providers))
    outlying = rng.random(providers) < outliers
    ratio = rng.lognormal(-(spread**2) / 2, spread, providers) * np.where(outlying, OUTLYING_RATIO, 1)
    table = {
        "provider": np.arange(providers),
        "observed": rng.poisson(expected * ratio),
        "expected": expected,
    }
    return pd.DataFrame(table).assign(outlying=outlying, third=np.arange(providers) * 3 // providers)


def _once(cell: dict[str, Any], rng: np.random.Generator) -> dict[str, float]:
    made = totals(rng, cell["providers"], cell["spread"], cell["outliers"])
    flagged = standardized_ratios(made, rule=cell["rule"], total=[]).ratios["band"] != "as expected"
    sound = flagged[~made["outlying"]].groupby(made["third"]).mean()
    return dict(zip(THIRDS, sound, strict=True)) | {"outliers_found": flagged[made["outlying"]].mean()}
