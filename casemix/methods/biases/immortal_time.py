"""How far the timing of visits alone would set equal providers apart.

A patient who joins a provider on day 150 cannot have died before then, and one who leaves it on day 150
takes away 150 days of survival, whereas those who died sooner stay on its books. Both are measured from the
spells for which each provider would have had the patient, had the patient died on that day.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr

LEVEL = 0.01
# In standard errors of a provider's survival.
LARGE = 0.4
# Where deaths have no dates, so that only days can be compared.
MANY_DAYS = 14
# A death among the first few patients to be seen would otherwise be taken for a great hazard.
FEWEST_AT_RISK = 10


@dataclass(frozen=True)
class Spells:
    """Days count from the index date, and providers are codes.

    joined  the day from which the provider led without a break
    left    the day on which it lost the patient; NaN if it never did
    ends    the day on which the outcome would be measured
    """

    provider: np.ndarray
    joined: np.ndarray
    left: np.ndarray
    ends: np.ndarray


@dataclass(frozen=True)
class Hazard:
    """Nelson and Aalen's estimate. `total[k]` is the sum up to and including `days[k − 1]`."""

    days: np.ndarray
    total: np.ndarray

    @classmethod
    def of(cls, entered: np.ndarray, last: np.ndarray, died: np.ndarray) -> "Hazard":
        """Each patient is at risk from the day `entered` to the day `last`, both included."""
        days, deaths = np.unique(last[died], return_counts=True)
        entered = np.sort(np.minimum(entered, last))
        at_risk = np.searchsorted(entered, days, "right") - np.searchsorted(np.sort(last), days, "left")
        return cls(days, np.cumsum([0, *deaths / np.maximum(at_risk, FEWEST_AT_RISK)]))

    def between(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Over those days, both included."""
        before, after = np.searchsorted(self.days, first, "left"), np.searchsorted(self.days, last, "right")
        return np.maximum(self.total[after] - self.total[before], 0)


def timing(spells: Spells, hazard: Hazard | None, providers: int) -> pd.DataFrame:
    """A row for each provider's code.

    joined_day      the mean day from which its patients were its own
    head_start      that, less the days of survival that it lost to others, against the average
    equal_care      the survival that it would show if its hazard were everyone's
    advantage       that, less the average
    matters         the advantage is beyond chance, and large beside the provider's standard error
    """
    stays = np.isnan(spells.left)
    own, lost = spells.provider[stays], spells.provider[~stays]
    # A refund can leave a provider with a patient whom no spell gives it.
    sizes, joined = np.bincount(own, minlength=providers).clip(1), spells.joined[stays]
    days, beyond_chance = _gaps(sizes, own, joined, lost, (spells.left - spells.joined)[~stays])
    table = {"patients": sizes, "joined_day": np.bincount(own, joined, providers) / sizes, "head_start": days}
    if hazard is None:
        unknown = dict.fromkeys(("equal_care", "advantage"), np.nan)
        return pd.DataFrame({**table, **unknown, "matters": beyond_chance & (np.abs(days) >= MANY_DAYS)})
    survival = np.exp(-hazard.between(joined, spells.ends[stays]))
    # Each patient who lived to leave stands for this many who would have left too, but died first.
    stranded = np.expm1(hazard.between(spells.joined, np.minimum(spells.left - 1, spells.ends))[~stays])
    removed = stranded * (np.bincount(own, survival, providers) / sizes)[lost]
    advantage, beyond_chance = _gaps(sizes, own, survival, lost, removed)
    average = float(np.clip((survival.sum() - removed.sum()) / len(own), 0, 1))
    large = np.abs(advantage) > LARGE * np.sqrt(average * (1 - average) / sizes)
    found = {"equal_care": (average + advantage).clip(0, 1), "advantage": advantage}
    return pd.DataFrame({**table, **found, "matters": beyond_chance & large})


def pushed_sides(table: pd.DataFrame, unseen: pd.DataFrame) -> pd.Series:
    """The side to which timing moves each provider's result, where deaths have no dates; 0 if unknown.

    `unseen` holds the steps of `excluded_outcomes` for patients who never reached a visit. They show whether,
    and which way, surviving bears on the outcome.
    """
    gap = (unseen["among_kept"] - unseen["among_excluded"])[unseen["differs"]].sum()
    return np.sign(gap * table.set_index("provider")["head_start"])


def _gaps(
    sizes: np.ndarray, own: np.ndarray, gains: np.ndarray, lost: np.ndarray, losses: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each provider's gains less losses a patient, against the average, and whether that is beyond chance."""
    means = np.bincount(own, gains, len(sizes)) / sizes
    net = means - np.bincount(lost, losses, len(sizes)) / sizes
    gaps = net - net @ sizes / len(own)
    variance = (((gains - means[own]) ** 2).sum() + losses @ losses) / max(len(own) - len(sizes), 1)
    # The floor is for data in which all of a provider's patients come on the same day.
    se = np.sqrt(variance * (1 / sizes - 1 / sizes.sum())) + 1e-9
    return gaps, 2 * ndtr(-np.abs(gaps) / se) * len(sizes) <= LEVEL
