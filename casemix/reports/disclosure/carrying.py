"""Carry a provider's public overall figure to a narrow target, by the model that all providers share.

The result is a function of that public figure and of two numbers about all providers together. It therefore
holds nothing of the provider's own patients of that kind, and its interval allows for not knowing them.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from casemix.methods.model.effects import ResultCurve
from casemix.methods.numerics.target_patients import at_risk
from casemix.methods.standardize.analysis import Analysis

# Levels are tabulated this far, and the pooled numbers rounded this finely, in usual spreads of providers.
REACH, STEP = 80, 0.2


@dataclass(frozen=True)
class Scale:
    """A target's result at each level of a provider with no departures by kind of patient."""

    levels: np.ndarray
    results: np.ndarray

    @classmethod
    def of(cls, analysis: Analysis) -> Self:
        risk, target = analysis.risk, analysis.target
        patients = at_risk(analysis.cohort, target, analysis.outcome)
        scores = analysis.model.scores(patients.x) if target.rows is None else risk.score[target.rows]
        levels = np.linspace(-REACH, REACH, 2001) * risk.usual_spread
        results = ResultCurve.of(scores, patients.shares, risk.response)(levels)
        # Turned so that results rise, as interpolation needs.
        return cls(levels, results if results[-1] >= results[0] else results[::-1])

    def level(self, results: np.ndarray | float) -> np.ndarray:
        return np.interp(results, self.results, self.levels)

    def result(self, levels: np.ndarray) -> np.ndarray:
        return np.interp(levels, self.levels, self.results)


@dataclass(frozen=True)
class Carrier:
    """shift  what the target adds to the average provider's level
    reach  what it adds to either side of an interval: providers are not equally good with all patients
    modelled  the shift owes nothing to the outcomes of the target's own patients
    """

    overall: Scale
    narrow: Scale
    shift: float
    reach: float
    modelled: bool

    @classmethod
    def of(
        cls,
        overall: Scale,
        analysis: Analysis,
        stored: tuple[pd.DataFrame, pd.DataFrame],
        averages: tuple[float, float] | None,
        coarse: bool,
    ) -> Self:
        """`stored` and `averages` are the run's own, on the whole cohort and then on the target.

        With no `averages`, the target's own outcomes are not used, and the model alone places it.
        """
        narrow, step = Scale.of(analysis), STEP * analysis.risk.usual_spread
        shift = 0.0 if averages is None else float(narrow.level(averages[1]) - overall.level(averages[0]))
        before, after = _levels(overall, stored[0]), _levels(narrow, stored[1])
        known = np.isfinite(before + after).all(axis=0)
        # How far best estimates move, and how much their intervals grow, in going to the target.
        moves = (after[0] - before[0])[known] * ndtri((1 + analysis.settings.confidence) / 2)
        growth = (((after[2] - after[1]) / 2) ** 2 - ((before[2] - before[1]) / 2) ** 2)[known]
        reach = np.sqrt(moves.var() + max(np.median(growth), 0)) if known.any() else np.nan
        shift = round(shift / step) * step if coarse else shift
        return cls(overall, narrow, shift, float(np.ceil(reach / step) * step), modelled=averages is None)

    def average(self, public: float) -> float:
        return float(self.narrow.result(self.overall.level(public) + self.shift))

    def carried(self, public: pd.DataFrame) -> np.ndarray:
        """(providers, 3) the estimate and its limits, from the public ones on the whole cohort."""
        centre, lower, upper = _levels(self.overall, public) + self.shift
        lower = centre - np.hypot(centre - lower, self.reach)
        upper = centre + np.hypot(upper - centre, self.reach)
        found = self.narrow.result(np.column_stack([centre, lower, upper]))
        return np.where(np.isnan(found).any(axis=1, keepdims=True), np.nan, found)


def _levels(scale: Scale, table: pd.DataFrame) -> np.ndarray:
    return scale.level(table[["estimate", "lower", "upper"]].to_numpy(float).T)
