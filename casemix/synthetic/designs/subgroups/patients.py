"""The synthetic patients of Li, Kuo and Li (2023), section 3.1."""

import numpy as np
import pandas as pd
from scipy.special import expit

COVARIATES = ["x1", "x2", "x3", "x4"]
EFFECTS = np.linspace(-10, 10, 4)

# Coefficients of the four covariates, x1² and x1·x4.
PROPENSITY = {
    ("PS1", "ate"): (-0.2, -0.2, 0.4, -0.4, 0, 0),
    ("PS1", "att"): (-0.2, -0.2, 0.4, -0.4, 0, 0),
    ("PS2", "ate"): (-1.5, -0.5, 0.5, -0.5, 0.5, 0.5),
    ("PS2", "att"): (-1.5, -0.8, 0.2, -0.8, 0.5, 0.5),
}
OUTCOMES = {"OM1": (20, 10, 10, 10, 0, 0), "OM2": (20, 10, 10, 10, -5, 10)}


def patients(
    rng: np.random.Generator,
    propensity: str = "PS1",
    estimand: str = "ate",
    size: int = 500,
    effects: np.ndarray = EFFECTS,
) -> pd.DataFrame:
    """Four subgroups of `size`: columns group (1 to 4), the covariates, treated, OM1 and OM2."""
    group = np.repeat(np.arange(4), size)
    n = len(group)
    x = np.column_stack([rng.normal(3 - group), rng.random(n), rng.normal(size=n), rng.random(n) < 0.4])
    terms = np.column_stack([x, x[:, 0] ** 2, x[:, 0] * x[:, 3]])
    treated = rng.random(n) < expit(np.linspace(-1, 1, 4)[group] + terms @ PROPENSITY[propensity, estimand])
    common = 200 + effects[group] * treated + rng.normal(size=n)
    outcomes = {name: common + terms @ slopes for name, slopes in OUTCOMES.items()}
    return pd.DataFrame(x, columns=COVARIATES).assign(group=group + 1, treated=treated, **outcomes)


def four_subgroups(data: pd.DataFrame) -> dict[str, np.ndarray]:
    return {str(group): data["group"].to_numpy() == group for group in range(1, 5)}
