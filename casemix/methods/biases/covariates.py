"""Covariates that should not be adjusted for: those that hold the outcome, or that describe providers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from casemix.methods.core import Note
from casemix.methods.core.values import factorize, numbers

HOLDS_OUTCOME = "all but determines the outcome"
DESCRIBES_PROVIDERS = "describes providers, not patients"

# Shares of variance. The best risk scores explain a third of a yes/no outcome's, whereas a measurement's own
# baseline value can rightly explain most of it.
OF_TWO_VALUES, OF_A_MEASUREMENT, BY_PROVIDER = 0.6, 0.9, 0.95
BINS = 20
FEWEST_SPARE_PATIENTS = 20
# A level is certain if it has this many patients, and this share of them have the rarer outcome.
CERTAIN_PATIENTS, CERTAIN_SHARE = 10, 0.97
# Certain levels matter when together they hold this share of the rarer outcome.
CERTAIN_TOGETHER = 0.2


@dataclass(frozen=True)
class Suspect:
    """`share` is the figure that `evidence` quotes."""

    name: str
    remark: str
    share: float
    evidence: str

    @property
    def note(self) -> Note:
        advice = {
            HOLDS_OUTCOME: "If it is recorded after care began, adjusting for it hides real differences "
            "between providers. Remove it from the covariates.",
            DESCRIBES_PROVIDERS: "Its effect cannot be told from theirs. Remove it from the covariates; "
            "list it in [providers] to see whether it explains their results.",
        }
        text = f"Covariate {self.name} {self.remark}: {self.evidence.format(self.share)}."
        return Note(f"{text} {advice[self.remark]}", warning=True)


def suspect_covariates(
    data: pd.DataFrame,
    provider: pd.Series | None,
    y: np.ndarray,
    numeric: Sequence[str],
    categorical: Sequence[str],
) -> list[Suspect]:
    """`data`, `provider` and `y` have a row a patient. Any of their values may be missing."""
    codes = np.full(len(y), -1) if provider is None else factorize(provider)[0]
    return CovariateCheck.of(data, numeric, categorical).suspects(codes, y)


@dataclass(frozen=True)
class CovariateCheck:
    """Numbers with NaN where missing, and categories as codes with −1."""

    measures: dict[str, np.ndarray]
    levels: dict[str, np.ndarray]

    @classmethod
    def of(cls, data: pd.DataFrame, numeric: Sequence[str], categorical: Sequence[str]) -> "CovariateCheck":
        measures = {name: numbers(data[name]) for name in numeric}
        return cls(measures, {name: factorize(data[name])[0] for name in categorical})

    def gaps(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """Which of these patients lack each covariate."""
        found = {name: np.isnan(values[rows]) for name, values in self.measures.items()}
        return found | {name: codes[rows] < 0 for name, codes in self.levels.items()}

    def suspects(self, provider: np.ndarray, y: np.ndarray) -> list[Suspect]:
        """`provider` holds codes, and −1 for none."""
        holding = _holding_the_outcome(self.measures, self.levels, y)
        return [*holding, *_describing_providers(self.measures, self.levels, provider)]


def _holding_the_outcome(
    measures: dict[str, np.ndarray], levels: dict[str, np.ndarray], y: np.ndarray
) -> Iterator[Suspect]:
    known = ~np.isnan(y)
    y = y[known]
    if not len(y) or y.min() == y.max():
        return
    highest = y == y.max()
    rarer = (highest if highest.mean() <= 0.5 else ~highest) if (highest | (y == y.min())).all() else None
    # Being missing is a level too: a date of discharge is often blank for just those who died.
    groups = {name: codes[known] + 1 for name, codes in levels.items()}
    groups |= {name: _bins(values[known], highest.mean()) for name, values in measures.items()}
    certain = {}
    for name, codes in groups.items():
        share = _explained(y, codes)
        if rarer is None and name in measures:
            share = max(share, _explained_by_a_line(y, measures[name][known]))
        if share >= (OF_A_MEASUREMENT if rarer is None else OF_TWO_VALUES):
            yield Suspect(name, HOLDS_OUTCOME, share, "alone it explains {:.0%} of the outcome's variance")
        elif rarer is not None:
            sizes = np.bincount(codes)
            sure = (sizes >= CERTAIN_PATIENTS) & (np.bincount(codes, rarer) >= CERTAIN_SHARE * sizes)
            certain[name] = sure[codes] & rarer
    # Causes of death, say, may be spread over several columns.
    if rarer is not None and np.any(list(certain.values()), axis=0).sum() >= CERTAIN_TOGETHER * rarer.sum():
        evidence = "some of its values are found only with the rarer outcome, and they mark {:.0%} of those"
        for name, marked in certain.items():
            if marked.any():
                yield Suspect(name, HOLDS_OUTCOME, float(marked.sum() / rarer.sum()), evidence)


def _bins(values: np.ndarray, rate: float) -> np.ndarray:
    """By quantile, with 0 for missing. Cuts at the outcome's own rate find a threshold in a thin tail."""
    known = ~np.isnan(values)
    if not known.any():
        return np.zeros(len(values), int)
    ordered, shares = np.sort(values[known]), np.array([*np.arange(1, BINS) / BINS, rate, 1 - rate])
    cuts = np.unique(ordered[np.ceil(shares * len(ordered) - 1e-9).astype(int).clip(1) - 1])
    places = np.searchsorted(cuts, values)
    # A value that many patients share has a bin to itself.
    return np.where(known, 1 + 2 * places + (cuts.take(places, mode="clip") == values), 0)


def _describing_providers(
    measures: dict[str, np.ndarray], levels: dict[str, np.ndarray], provider: np.ndarray
) -> Iterator[Suspect]:
    shares = {}
    for name, values in measures.items():
        known = (provider >= 0) & ~np.isnan(values)
        shares[name] = _explained(values[known], provider[known])
    for name, codes in levels.items():
        known = (provider >= 0) & (codes >= 0)
        shares[name] = _levels_explained(codes[known], provider[known])
    evidence = "{:.0%} of its variation lies between providers"
    yield from (
        Suspect(name, DESCRIBES_PROVIDERS, share, evidence)
        for name, share in shares.items()
        if share >= BY_PROVIDER
    )


def _explained(values: np.ndarray, groups: np.ndarray) -> float:
    """The share of variance between groups."""
    if not len(values) or values.min() == values.max():
        return 0.0
    centred, sizes = values - values.mean(), np.bincount(groups)
    between = np.bincount(groups, centred) ** 2 @ (1 / np.maximum(sizes, 1))
    return _adjusted(1 - between / (centred @ centred), sizes)


def _levels_explained(codes: np.ndarray, groups: np.ndarray) -> float:
    """Likewise, summed over the indicators of all levels (Goodman and Kruskal's tau)."""
    if not len(codes) or codes.min() == codes.max():
        return 0.0
    sizes, width = np.bincount(groups), codes.max() + 1
    cells, counts = np.unique(groups * width + codes, return_counts=True)
    within = len(codes) - (counts**2 / sizes[cells // width]).sum()
    return _adjusted(within / (len(codes) - (np.bincount(codes) ** 2).sum() / len(codes)), sizes)


def _adjusted(unexplained: float, sizes: np.ndarray) -> float:
    """Allowing for the number of groups, since many small ones would explain anything."""
    spare = sizes.sum() - np.count_nonzero(sizes)
    return float(1 - unexplained * (sizes.sum() - 1) / spare) if spare >= FEWEST_SPARE_PATIENTS else 0.0


def _explained_by_a_line(y: np.ndarray, values: np.ndarray) -> float:
    """Bins blur the long tail of a cost, which holds most of its variance."""
    known = ~np.isnan(values)
    if known.sum() < FEWEST_SPARE_PATIENTS or not np.ptp(values[known]):
        return 0.0
    x, centred = np.where(known, values - values[known].mean(), 0), y - y.mean()
    return float((x @ centred) ** 2 / (x @ x * (centred @ centred)))
