"""The patients analysed for an outcome, sorted by provider, and why the others were left out."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from casemix.common.errors import InputError
from casemix.methods.core.columns import Coded, code
from casemix.methods.core.features import Features, expand
from casemix.methods.core.groups import Groups, weighted_sums
from casemix.methods.core.values import factorize

NO_PROVIDER = "no provider"
NO_OUTCOME = "outcome missing"
SMALL_PROVIDER = "provider too small"
NO_PERIOD_DATE = "no date to place in a period"
OTHER_PERIOD = "outside the period"
LAST_STEPS = (NO_PROVIDER, NO_OUTCOME, SMALL_PROVIDER)
T = TypeVar("T")


@dataclass(frozen=True)
class Cohort(Groups):
    """Everything the weights may see, which leaves out outcomes.

    providers  (providers,) identifiers
    positions  (patients,) where each row stood in the frame it came from
    fixed      (providers, columns) a column's value where it is constant in the provider, else NaN
    """

    providers: np.ndarray
    positions: np.ndarray
    coded: Coded
    fixed: np.ndarray
    _models: dict[str, tuple[Any, Any]] = field(default_factory=dict, init=False, repr=False)

    def remembered(self, model: str, depends_on: Any, fit: Callable[[], T]) -> T:
        """The latest fit of a costly model, for this cohort's other targets and methods."""
        found = self._models.get(model)
        if found is None or found[0] != depends_on:
            self._models[model] = found = depends_on, fit()
        return found[1]

    @property
    def x(self) -> np.ndarray:
        return self.coded.x

    @cached_property
    def groups(self) -> Groups:
        """The grouping alone, for results that must not keep patients' values alive."""
        return Groups(self.starts)

    @cached_property
    def case_mix(self) -> np.ndarray:
        """(providers, columns) each provider's means."""
        return self.means(self.x)

    @cached_property
    def column_ranges(self) -> tuple[np.ndarray, np.ndarray]:
        """(providers, columns) each provider's least and greatest values."""
        return self.ranges(self.x)

    def weighted_case_mix(self, w: np.ndarray) -> np.ndarray:
        return weighted_sums(self.starts, w, self.x)

    def names_of(self, columns: np.ndarray) -> list[str]:
        return list(itertools.compress(self.coded.names, columns))

    def out_of_reach(self, target: np.ndarray) -> np.ndarray:
        """(providers, columns) how far the target lies outside the provider's range; negative if inside."""
        low, high = self.column_ranges
        return np.maximum(low - target, target - high)

    def lacks(self, target: np.ndarray, share: float) -> np.ndarray:
        """(providers,) the target is outside its range: at all in a number, or by this share in a level."""
        allowed = [1e-9 if c.level is None else (share - 1e-9) / c.sd for c in self.coded.columns]
        return np.any(self.out_of_reach(target) > np.array(allowed), axis=1)

    def null_cases(self, target: np.ndarray) -> np.ndarray:
        """(providers, columns): constant in the provider, at a value other than the target's."""
        return np.abs(self.fixed - target) > 1e-9

    def among(self, rows: np.ndarray) -> "Cohort":
        """The patients in a mask, on the same scale. A provider with none of them is left out."""
        sizes = self.sums(rows.astype(int))
        starts, present = Groups.of_sizes(sizes[sizes > 0]).starts, sizes > 0
        kept = self.resampled(np.flatnonzero(rows))
        return replace(kept, starts=starts, providers=self.providers[present], fixed=self.fixed[present])

    def resampled(self, rows: np.ndarray) -> "Cohort":
        """Other rows in the same places. Scales and null cases stay, so that the method is the same one."""
        return replace(self, positions=self.positions[rows], coded=replace(self.coded, x=self.x[rows]))


def exclusion_reasons(provider: pd.Series, y: np.ndarray, min_patients: int, outcome: str) -> np.ndarray:
    """Why each patient is left out of this outcome's analysis; empty text for those who are in."""
    codes, labels = factorize(provider)
    known = (codes >= 0) & ~np.isnan(y)
    if not known.any():
        raise InputError(
            f"No patient has both a provider and a value for outcome {outcome!r}: "
            f"{_which_is_empty(provider.name, codes >= 0, ~np.isnan(y))}."
        )
    sizes = np.bincount(codes[known], minlength=len(labels))
    if sizes.max() < min_patients:
        raise InputError(
            f"No provider is large enough: min_patients is {min_patients}; the largest of {len(labels):,} "
            f"has {sizes.max():,} with outcome {outcome!r}. Lower min_patients, or check the provider column."
        )
    tests = [codes < 0, np.isnan(y), sizes[codes] < min_patients]
    return np.array(["", *LAST_STEPS], object)[np.select(tests, [1, 2, 3], 0)]


def _which_is_empty(column: Any, has_provider: np.ndarray, has_outcome: np.ndarray) -> str:
    provider = "the provider column" + ("" if column is None else f" {column!r}")
    if has_provider.any() and has_outcome.any():
        return f"{provider} is empty wherever the outcome has a value"
    if has_provider.any():
        return "the outcome's column is empty"
    return f"{provider} is empty" + ("" if has_outcome.any() else ", and so is the outcome's")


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
    groups = Groups.of_sizes(np.bincount(codes))
    if features is not None:
        coded = expand(coded, groups, features)
    low, high = groups.ranges(coded.x)
    return Cohort(groups.starts, np.array(labels, object), order, coded, np.where(low == high, low, np.nan))


def cohort_flow(providers: pd.Series, reasons: np.ndarray, steps: Sequence[str] = LAST_STEPS) -> pd.DataFrame:
    """A row for each of `steps` that left anyone out, with the patients and providers that remain."""
    flow, remaining = [("read", 0, len(providers), providers.nunique())], np.ones(len(providers), bool)
    at = pd.Index(steps).get_indexer(reasons)
    for k in np.unique(at[at >= 0]):
        remaining &= at != k
        flow.append((steps[k], (at == k).sum(), remaining.sum(), providers[remaining].nunique()))
    return pd.DataFrame(flow, columns=["step", "excluded", "patients", "providers"])
