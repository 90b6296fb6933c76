"""Why a provider's figures may seem to disagree, and where the weights and the model really do."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from casemix.methods.compare.provider_tests import false_discovery_rates

# Below this share of effective patients, a result is put down to its weights.
UNEVEN = 0.8
BY_WEIGHTS = "leans on the few of its patients who are most like the target"
BY_MODEL = "is carried to the target patients by a model"
# Runs store the codes, so none may change. These are the remarks that mention the method's own result.
ABOUT_THE_METHOD = {"method_opposite", "method_clear", "conflict"}
OTHER_PATIENTS = (
    "Its best estimate lies on the other side of the average. The verdict is about the patients whom it "
    "treats, and the best estimate about the target's."
)
CONFLICT = (
    "The method's result and the best estimate differ by more than chance explains. They rest on different "
    "assumptions, and the data do not say which is nearer the truth."
)
OPPOSITE = (
    "The method's result lies on the other side of the average, because it {}. "
    "The test counts each of its patients once."
)
AMONG_MANY = "It is not flagged, because among this many providers chance alone gives some gaps of this size."
WITHIN_CHANCE = (
    "The method's interval misses the average, but that result {}. Its own patients' outcomes are within "
    "chance of those expected."
)
BORROWED = (
    "Its best estimate is clear of the average because that also draws on similar providers, and on how its "
    "results vary by kind of patient. The test does not, and finds its outcomes within chance of those "
    "expected."
)
HELD_VALUE = "It has an extreme value, which counts for less in its test and its best estimate."
BY_ITS_GROUP = (
    "Most of its gap is shared by the other providers in its group, so look first at what they have in "
    "common."
)
SENTENCES = {
    "group_explains": BY_ITS_GROUP,
    "other_patients": OTHER_PATIENTS,
    "method_opposite": OPPOSITE,
    "among_many": AMONG_MANY,
    "method_clear": WITHIN_CHANCE,
    "borrowed": BORROWED,
    "conflict": CONFLICT,
    "extreme_value": HELD_VALUE,
}


def conflicts(estimates: pd.DataFrame, best: pd.DataFrame, confidence: float, rate: float) -> np.ndarray:
    """(providers,) the method's result is further from the best estimate than its own error explains.

    Both rest on the same outcomes, and the best estimate has the smaller error, so the variance of their
    difference is at most the method's (Hausman 1978). That is read from its interval, which allows for skew.
    """
    gap = best["estimate"] - estimates["estimate"]
    reach = (estimates["upper"] - estimates["estimate"]).where(
        gap > 0, estimates["estimate"] - estimates["lower"]
    )
    se = np.maximum(reach / ndtri((1 + confidence) / 2), estimates["se"])
    z = (gap / se.where(se > 0)).to_numpy(float)
    return false_discovery_rates(2 * ndtr(-np.abs(z))) <= rate


def remarks(
    estimates: pd.DataFrame,
    flags: pd.DataFrame,
    deviates: np.ndarray,
    best: pd.DataFrame,
    average: float,
    others: Mapping[str, np.ndarray],
) -> pd.DataFrame:
    """Each provider's `remark` and `remark_code`, which are empty where there is nothing to explain.

    A withheld verdict has its own reason. `average` is what the tests are against, or NaN if that differs
    between providers. `others` marks the providers that get each further code.
    """

    def clear(table: pd.DataFrame) -> pd.Series:
        return (table["lower"] > average) | (table["upper"] < average)

    def against_the_test(table: pd.DataFrame) -> pd.Series:
        return ((table["estimate"] - average) * deviates < 0) & (signalled | flagged)

    signalled, flagged = flags["signal"] != "", flags["flag"] != ""
    elsewhere = against_the_test(best) & (clear(best) | flagged)
    disagreements = {"other_patients": elsewhere, "method_opposite": against_the_test(estimates)}
    unflagged = {
        "": flags["withheld_code"] != "",
        "among_many": signalled & ~flagged,
        "method_clear": clear(estimates) & ~flagged,
        "borrowed": clear(best) & ~flagged,
    }
    # The first case that holds, from each of these.
    kinds = [disagreements, unflagged, *({code: providers} for code, providers in others.items())]
    chosen = [np.select(list(cases.values()), list(cases), "") for cases in kinds]
    codes = [" ".join(filter(None, own)) for own in zip(*chosen, strict=True)]
    causes = np.where(estimates["ess"] < UNEVEN * estimates["n"], BY_WEIGHTS, BY_MODEL)
    sentences = [
        " ".join(SENTENCES[code].format(cause) for code in own.split())
        for own, cause in zip(codes, causes, strict=True)
    ]
    return pd.DataFrame({"remark": sentences, "remark_code": codes})
