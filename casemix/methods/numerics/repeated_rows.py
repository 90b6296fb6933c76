"""How alike one person's rows are, and how much less a provider's rows therefore tell than their number.

The correlation is pooled over providers, because a provider's own sandwich variance is too noisy.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from casemix.methods.core import Cohort, Outcome
from casemix.methods.core.groups import Blocks
from casemix.methods.numerics.design import split_directions


@dataclass(frozen=True)
class Likeness:
    """The correlation of one person's residuals `within` a provider, and `across` two providers.

    `hidden` is the factor by which the residual variance is understated if rows are taken as independent.
    """

    blocks: Blocks
    within: float
    across: float
    hidden: float

    @classmethod
    def of(cls, cohort: Cohort, outcome: Outcome) -> Self:
        assert outcome.patient is not None
        blocks, residual = Blocks.of(cohort, outcome.patient), _residuals(cohort, outcome)
        sums, squares = blocks.sums(residual), float(residual @ residual)
        rows, n = np.bincount(blocks.of_row).astype(float), cohort.sizes[blocks.provider]
        # Residuals about a provider's own mean understate both sums by a known amount.
        shared = (blocks.by_provider(rows**2)[blocks.provider] / n - 2 * rows) / n
        pairs = rows * (rows - 1)
        design = [
            [rows @ (1 - 1 / n), rows @ (1 + shared)],
            [-pairs @ (1 / n), pairs @ (1 + shared)],
        ]
        own, common = np.linalg.lstsq(np.array(design), [squares, sums @ sums - squares], rcond=1e-12)[0]
        variance = own + common if pairs.any() else squares / max(design[0][0], 1)
        if variance <= 0:
            return cls(blocks, 0.0, 0.0, 1.0)
        apart = (np.bincount(blocks.person, rows) ** 2).sum() - rows @ rows
        across = ((np.bincount(blocks.person, sums) ** 2).sum() - sums @ sums) / max(apart, 1) / variance
        within = float(np.clip(common / variance if pairs.any() else across, 0, 1))
        hidden = design[0][0] / max((1 - within) * design[0][0] + within * design[0][1], 1)
        return cls(blocks, within, float(np.clip(across, 0, within)), max(hidden, 1.0))

    def loadings(self, weights: np.ndarray) -> np.ndarray:
        """(blocks,) each one's total of (patients,) weights, scaled as if independent rows had variance 1."""
        blocks = self.blocks
        squares = blocks.by_provider(blocks.sums(weights**2))
        return blocks.sums(weights) / np.sqrt(np.maximum(squares, 1e-300))[blocks.provider]

    def design_effects(self, weights: np.ndarray) -> np.ndarray:
        """(providers,) the variance of a weighted sum of rows, over what it would be for separate people."""
        together = self.blocks.by_provider(self.loadings(weights) ** 2)
        return np.maximum(1 + self.within * (together - 1), 1)


def design_effects(cohort: Cohort, outcome: Outcome, rows: np.ndarray) -> np.ndarray:
    """(providers,) by which to divide the information in each one's `rows`, a mask. 1 if no row repeats."""
    if outcome.patient is None:
        return np.ones(len(cohort))
    likeness = Likeness.of(cohort, outcome)
    effects = likeness.design_effects(rows * outcome.sizes * deviations(outcome))
    return effects if outcome.family.known_variance else effects * likeness.hidden


def deviations(outcome: Outcome) -> np.ndarray:
    """(patients,) relative standard deviations."""
    return np.ones(len(outcome.y)) if outcome.inflation is None else np.sqrt(outcome.inflation)


def _residuals(cohort: Cohort, outcome: Outcome) -> np.ndarray:
    """From a regression within providers, scaled to have one variance."""
    scale = deviations(outcome)
    precision = (scale.mean() / scale) ** 2
    both = np.column_stack([outcome.y, cohort.x])
    both -= cohort.spread(cohort.sums(precision[:, None] * both) / cohort.sums(precision)[:, None])
    both *= np.sqrt(precision)[:, None]
    y, x = both[:, 0], both[:, 1:]
    root = split_directions(x.T @ x, len(x))[0]
    return y - x @ (root @ (root.T @ (y @ x)))
