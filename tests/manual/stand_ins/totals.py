"""Stand-ins for regulators' published totals."""

import numpy as np
import pandas as pd


def hospital_mortality(n=60):
    rng = np.random.default_rng(4)
    expected = rng.uniform(500, 3000, n).round(2)
    return pd.DataFrame(
        {
            "DATE": np.repeat(["2011-10-01", "2012-01-01"], n // 2),
            "PROVIDER": [f"R{k % (n // 2):02}" for k in range(n)],
            "PROVIDER NAME": [f"Trust {k % (n // 2)}" for k in range(n)],
            "OBSERVED": rng.poisson(expected * rng.lognormal(0, 0.08, n)),
            "EXPECTED": expected,
        }
    )


FILES = {"shmi.csv": hospital_mortality}
