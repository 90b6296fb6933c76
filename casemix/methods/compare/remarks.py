"""Why a provider's estimate and its test may seem to disagree, in words."""

import numpy as np
import pandas as pd

from casemix.methods.compare.smoothing.best_estimates import BestEstimates

# Below this share of effective patients, a result is put down to its weights.
UNEVEN = 0.8
BY_WEIGHTS = "leans on the few of its patients who are most like the target"
BY_MODEL = "is carried to the target patients by a model"
OPPOSITE = (
    "The method's result lies on the other side of the average, because it {}. "
    "The test counts each of its patients once, and is the surer guide to how they did."
)
AMONG_MANY = "It is not flagged, because among this many providers chance alone gives some gaps of this size."
WITHIN_CHANCE = (
    "The method's interval misses the average, but that result {}. Its own patients' outcomes are within "
    "chance of those expected."
)
BORROWED = (
    "Its best estimate is clear of the average because that also draws on similar providers, and on its "
    "other patients. The test does not, and finds its outcomes within chance of those expected."
)


def remarks(
    estimates: pd.DataFrame, flags: pd.DataFrame, deviates: np.ndarray, best: BestEstimates
) -> np.ndarray:
    """(providers,) empty where there is nothing to explain. A withheld verdict has its own reason."""

    def clear(table: pd.DataFrame) -> pd.Series:
        return (table["lower"] > best.average) | (table["upper"] < best.average)

    cause = np.where(estimates["ess"] < UNEVEN * estimates["n"], BY_WEIGHTS, BY_MODEL)
    signalled, flagged = flags["signal"] != "", flags["flag"] != ""
    opposite = ((estimates["estimate"] - best.average) * deviates < 0) & (signalled | flagged)
    cases = {
        "": flags["withheld"] != "",
        AMONG_MANY: signalled & ~flagged,
        WITHIN_CHANCE: clear(estimates) & ~flagged,
        BORROWED: clear(best.table) & ~flagged,
    }
    both = zip(
        np.where(opposite, OPPOSITE, ""), np.select(list(cases.values()), list(cases), ""), cause, strict=True
    )
    return np.array([f"{first} {second}".strip().format(why) for first, second, why in both], object)
