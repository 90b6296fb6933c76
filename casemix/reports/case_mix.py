"""Each provider's patients against the target, compactly enough to embed for every provider."""

import numpy as np
import pandas as pd

from casemix.reports.blocks import CaseMix
from casemix.reports.standings import Standings

# Past this many columns, those with the largest gaps are shown; the `balance` table has them all.
MOST_COLUMNS = 40


def case_mix(standings: Standings) -> CaseMix | None:
    results, outcome = standings.results, standings.measure.name
    if not results.has("balance", "columns"):
        return None
    balance = results.main("balance", outcome, standings.target)
    if balance.empty:
        return None
    shape = len(standings.table), -1
    before, after = (
        balance[name].to_numpy(float, na_value=np.nan).reshape(shape) for name in ("before", "after")
    )
    first = balance.iloc[: before.shape[1]][["column", "target_mean"]]
    columns = first.merge(results.table("columns", outcome=outcome), "left", "column")
    columns = columns.assign(
        label=columns["column"],
        share=columns["level"].notna(),
        target=(columns["target_mean"] - columns["mean"]) / columns["sd"],
    )
    # A covariate's levels stay together, so that their shares add up.
    gaps = pd.Series(np.abs(before).mean(axis=0)).groupby(columns["covariate"]).transform("max")
    kept = np.sort(np.argsort(-gaps.to_numpy(), kind="stable")[:MOST_COLUMNS])
    own = before + columns["target"].to_numpy()
    return CaseMix(
        columns.loc[kept, ["label", "covariate", "share", "mean", "sd", "target"]].reset_index(drop=True),
        np.round(100 * own[:, kept], 1),
        np.round(100 * after[:, kept]),
        len(columns) - len(kept),
    )
