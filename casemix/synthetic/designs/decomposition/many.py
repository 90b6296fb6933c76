"""The paper's patients, at many small providers."""

from dataclasses import replace

import numpy as np
import pandas as pd

from casemix.synthetic.designs.decomposition.paper import Truth, truth


def identical(outcome: str, rng: np.random.Generator, providers: int = 200, size: int = 50) -> pd.DataFrame:
    """All are treated as at the paper's first provider."""
    return (
        truth(outcome, 1).patients(providers * size, rng).assign(provider=np.arange(providers).repeat(size))
    )


def varied(outcome: str, rng: np.random.Generator, providers: int, effect_sd: float) -> Truth:
    """Providers differ in size, case mix and groups; in their results by `effect_sd`, and again by group."""
    one = truth(outcome, 1)
    preferences = rng.normal(size=(5, providers)) * np.array([0.3, 0.2, 0.2, 0.4, 0.4])[:, None]
    effects = effect_sd * (rng.normal(size=providers) + rng.normal(size=(3, providers)))
    return Truth(
        replace(one.assignment, provider=replace(one.assignment.provider, coefficients=preferences)),
        replace(one.outcome, levels=one.outcome.levels + effects),
    )
