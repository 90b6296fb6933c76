"""A risk model's coefficients in the covariates' own units, each level against the commonest one."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from casemix.methods.core.columns import Coded
from casemix.methods.model.risk import RiskModel

INTERCEPT = "(intercept)"
# On a logarithmic scale, a level this far from its reference has no events, or only events.
UNBOUNDED = 10
CONFOUNDED = "It cannot be told apart from other covariates, or from the providers."
SEPARATED = "Its patients, or those of its reference, all had the same outcome."


def coefficient_table(risk: RiskModel, unit: float, logarithmic: bool, confidence: float) -> pd.DataFrame:
    """The score times `unit` is on the scale to report. If that is `logarithmic`, ratios are given too."""
    coded = risk.cohort.coded
    references = _references(coded)
    sds, rows, contrasts = np.array([column.sd for column in coded.columns]), [], []
    origin = -np.array([column.mean for column in coded.columns]) / sds
    for k, column in enumerate(coded.columns):
        reference, contrast = references.get(column.covariate), np.eye(1, len(sds), k)[0] / sds
        if reference == k:
            origin += contrast
            continue
        if reference is not None:
            contrast[reference] = -1 / sds[reference]
        level = None if reference is None else coded.columns[reference].level
        rows.append((column.name, str(column.covariate), column.level, level))
        contrasts.append(contrast)
    # The level is best known at the patients' centre, where it is independent of the slopes.
    weights = risk.information(risk.score)
    shares = weights / weights.sum()
    matrix = np.array([origin - shares @ risk.cohort.x, *contrasts])
    values, variances = matrix @ risk.slopes, ((matrix @ risk.root) ** 2).sum(axis=1)
    values[0] += shares @ risk.score
    variances[0] += (np.var(getattr(risk, "within", 0)) or getattr(risk, "scale", 1)) / weights.sum()
    table = pd.DataFrame(
        [(INTERCEPT, None, None, None), *rows], columns=["term", "covariate", "level", "reference"]
    )
    scaled = matrix / np.linalg.norm(matrix, axis=1, keepdims=True).clip(min=1e-300)
    confounded = np.linalg.norm(scaled @ risk.unknown, axis=1) > 1e-6
    separated = logarithmic & table["level"].notna().to_numpy() & (np.abs(values) > UNBOUNDED)
    reason = np.select([confounded, separated], [CONFOUNDED, SEPARATED], "")
    known = np.where(reason == "", unit, np.nan)
    return with_limits(table, values * known, np.sqrt(variances) * known, logarithmic, confidence).assign(
        reason=reason
    )


def with_limits(
    terms: pd.DataFrame, values: np.ndarray, se: np.ndarray, logarithmic: bool, confidence: float
) -> pd.DataFrame:
    margin = ndtri((1 + confidence) / 2) * se
    table = terms.astype("string").assign(
        estimate=values, se=se, lower=values - margin, upper=values + margin
    )
    ratios = np.exp(table[["estimate", "lower", "upper"]].clip(upper=700))
    ratios.loc[(table["term"] == INTERCEPT).to_numpy(bool) | (not logarithmic)] = np.nan
    return table.join(ratios.set_axis(["ratio", "ratio_lower", "ratio_upper"], axis="columns"))


def _references(coded: Coded) -> dict[str, int]:
    """The place of the commonest level, for each covariate whose levels cover every patient."""
    places: dict[str, list[int]] = {}
    for k, column in enumerate(coded.columns):
        places.setdefault(column.covariate, []).append(k)
    return {
        name: max(own, key=lambda k: coded.columns[k].mean)
        for name, own in places.items()
        if all(coded.columns[k].level is not None for k in own)
        and abs(sum(coded.columns[k].mean for k in own) - 1) < 1e-9
    }
