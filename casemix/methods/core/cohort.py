"""Who is analysed for an outcome, arranged so that each provider's patients are adjacent."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from casemix.errors import InputError
from casemix.methods.core.columns import Coded, code
from casemix.methods.core.feature_options import Features
from casemix.methods.core.features import expand
from casemix.methods.core.values import factorize

NO_PROVIDER = "no provider"
NO_OUTCOME = "outcome missing"
SMALL_PROVIDER = "provider too small"


@dataclass(frozen=True)
class Cohort:
    """Everything the weights may see, which leaves out outcomes.

    providers  (providers,) identifiers
    starts     (providers + 1,) provider j owns rows starts[j]:starts[j + 1]
    positions  (patients,) where each row stood in the frame it came from
    fixed      (providers, columns) a column's value where it is constant in the provider, else NaN
    """

    providers: np.ndarray
    starts: np.ndarray
    positions: np.ndarray
    coded: Coded
    fixed: np.ndarray

    @property
    def x(self) -> np.ndarray:
        return self.coded.x

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.diff(self.starts)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Each provider's value, on each of its patients."""
        return np.repeat(values, self.sizes, axis=0)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Totals by provider of a (patients, ...) array."""
        return np.add.reduceat(values, self.starts[:-1], axis=0)

    def null_cases(self, target: np.ndarray) -> np.ndarray:
        """(providers, columns): constant in the provider, at a value other than the target's."""
        return np.abs(self.fixed - target) > 1e-9

    def resampled(self, rows: np.ndarray) -> "Cohort":
        """Other rows in the same places. Scales and null cases stay, so that the method is the same one."""
        return replace(self, positions=self.positions[rows], coded=replace(self.coded, x=self.x[rows]))


def exclusion_reasons(provider: pd.Series, y: np.ndarray, min_patients: int, outcome: str) -> np.ndarray:
    """Why each patient is left out of this outcome's analysis; empty text for those who are in."""
    codes, labels = factorize(provider)
    known = (codes >= 0) & ~np.isnan(y)
    if not known.any():
        raise InputError(f"No patient has both a provider and a value for outcome {outcome!r}.")
    sizes = np.bincount(codes[known], minlength=len(labels))
    if sizes.max() < min_patients:
        raise InputError(
            f"No provider is large enough: min_patients is {min_patients}; the largest of {len(labels):,} "
            f"has {sizes.max():,} with outcome {outcome!r}. Lower min_patients, or check the provider column."
        )
    tests = [codes < 0, np.isnan(y), sizes[codes] < min_patients]
    return np.array(["", NO_PROVIDER, NO_OUTCOME, SMALL_PROVIDER], object)[np.select(tests, [1, 2, 3], 0)]


def assemble(
    data: pd.DataFrame,
    provider: pd.Series,
    numeric: Sequence[str],
    categorical: Sequence[str],
    tiebreak: np.ndarray | None = None,
    features: Features | None = None,
) -> Cohort:
    """Sort by provider and then by content, so that the order of the input changes not even a rounding."""
    codes, labels = factorize(provider)
    covariates = data[[*numeric, *categorical]]
    keys = [np.zeros(len(data)) if tiebreak is None else tiebreak]
    if covariates.shape[1]:
        keys.append(pd.util.hash_pandas_object(covariates, index=False).to_numpy())
    order = np.lexsort([*keys, codes])
    coded = code(covariates.iloc[order], numeric, categorical)
    starts = np.concatenate([[0], np.cumsum(np.bincount(codes))])
    if features is not None:
        coded = expand(coded, starts, features)
    return from_coded(np.array(labels, object), starts, order, coded)


def from_coded(providers: np.ndarray, starts: np.ndarray, positions: np.ndarray, coded: Coded) -> Cohort:
    low = np.minimum.reduceat(coded.x, starts[:-1], axis=0)
    high = np.maximum.reduceat(coded.x, starts[:-1], axis=0)
    return Cohort(providers, starts, positions, coded, np.where(low == high, low, np.nan))
