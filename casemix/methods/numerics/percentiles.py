"""Standard errors and percentile intervals from bootstrap draws."""

import numpy as np

# With fewer usable replicates than this, those that remain are a selected sample.
MIN_USABLE = 0.8


def percentiles(draws: np.ndarray, wanted: np.ndarray, confidence: float) -> dict[str, np.ndarray]:
    """For each `wanted` column: its usable `replicates`, and if enough, `se`, `lower` and `upper`."""
    usable = np.isfinite(draws).sum(axis=0) * wanted
    enough = usable >= max(MIN_USABLE * len(draws), 2)
    found = np.full((3, len(usable)), np.nan)
    if enough.any():
        tails = [(1 - confidence) / 2, (1 + confidence) / 2]
        found[0, enough] = np.nanstd(draws[:, enough], axis=0, ddof=1)
        # `nanquantile` takes the columns one at a time, which is slow.
        whole = enough & (usable == len(draws))
        for columns, quantile in ((whole, np.quantile), (enough & ~whole, np.nanquantile)):
            if columns.any():
                found[1:, columns] = quantile(draws[:, columns], tails, axis=0)
    return {"replicates": usable, "se": found[0], "lower": found[1], "upper": found[2]}
