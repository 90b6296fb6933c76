"""How rankings change from one target to another: Table 4 and Figure A2 of the targeted paper."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from casemix.errors import count
from casemix.methods.compare.evidence import Evidence
from casemix.methods.core.display import Displayed
from casemix.methods.core.parallel import generator

SHOWN = ["rank", "rank_lower", "rank_upper"]
FAR = 0.1
SIMULATED_PROVIDERS = 20_000
STREAM = (5,)


@dataclass(frozen=True, repr=False, eq=False)
class RankShifts(Displayed):
    """Among the providers ranked on both targets.

    providers  a row each: its ranks with their ranges, its fifths, and `shift`, the places that it falls
    quintiles  the number of `providers` for each `quintile` and `other_quintile`
    summary    one row: how many `moved` a tenth of the list or more, and how many noise alone would move
    """

    providers: pd.DataFrame
    quintiles: pd.DataFrame
    summary: pd.DataFrame

    def _summary(self) -> tuple[str, pd.DataFrame, list[str]]:
        row = self.summary.iloc[0]
        total = count(int(row["providers"]), "provider")
        heading = f"{row['moved']:.0f} of {total} move a tenth of the list or more"
        notes = [f"Noise alone would move about {row['moved_by_noise']:.0f}."]
        table = self.quintiles.pivot(index="quintile", columns="other_quintile", values="providers")
        return heading, table.rename_axis(columns=None).reset_index(), notes


def rank_shifts(ranks: pd.DataFrame, other: pd.DataFrame, by_noise: float) -> RankShifts:
    """From two tables of ranks. `by_noise` is the share that `moved_by_noise` gave."""
    first, second = (each.dropna(subset="rank").set_index("provider")[SHOWN] for each in (ranks, other))
    both = first.join(second.add_prefix("other_"), how="inner")
    places = both[["rank", "other_rank"]].astype(float).rank(method="min").to_numpy(int).T
    fifths = (5 * (places - 0.5) // max(1, len(both))).astype(int) + 1
    both = both.assign(shift=places[1] - places[0], quintile=fifths[0], other_quintile=fifths[1])
    cells = np.arange(25)
    quintiles = {
        "quintile": cells // 5 + 1,
        "other_quintile": cells % 5 + 1,
        "providers": np.bincount(5 * fifths[0] + fifths[1] - 6, minlength=25),
    }
    steps = np.abs(fifths[1] - fifths[0])
    summary = {
        "providers": len(both),
        "moved": int((np.abs(both["shift"]) >= FAR * len(both)).sum()),
        "moved_by_noise": by_noise * len(both),
        "same_quintile": int((steps == 0).sum()),
        "two_or_more_quintiles": int((steps >= 2).sum()),
        "end_to_end": int((steps == 4).sum()),
    }
    return RankShifts(both.reset_index(), pd.DataFrame(quintiles), pd.DataFrame([summary]))


def moved_by_noise(first: Evidence, second: Evidence, seed: int) -> float:
    """The share of providers expected to move far if their true order were the same on both targets.

    Both are on one cohort. A provider's two errors are correlated as its two sets of weights are, or more.
    """
    both = first.kept & second.kept
    if (total := int(both.sum())) < 2:
        return 0.0
    parts = []
    for each in (first, second):
        among = both[each.kept]
        variance = each.covariance.about_mean(each.shares)[among] + 1e-100
        w = each.patients.w / each.patients.spread(np.sqrt(each.patients.sums(each.patients.w**2)))
        parts.append(
            (_spread(each.estimate[among], variance), np.sqrt(variance), w[each.patients.spread(among)])
        )
    (spread, se, w), (other_spread, other_se, other_w) = parts
    alike = np.bincount(second.patients.select(among).labels, w * other_w).clip(-1, 1)
    if first.borrowed:
        one, two = (each.estimate[both[each.kept]] for each in (first, second))
        alike = np.maximum(alike, _alike_in_a_model(one, se, two, other_se))
    order = np.lexsort([alike, other_se, se])
    se, other_se, alike = se[order], other_se[order], alike[order]
    truth, shared, own = generator(seed, 0, STREAM).standard_normal(
        (3, 1 + SIMULATED_PROVIDERS // total, total)
    )
    one = spread * truth + se * shared
    two = other_spread * truth + other_se * (alike * shared + np.sqrt(1 - alike**2) * own)
    shift = one.argsort(axis=1).argsort(axis=1) - two.argsort(axis=1).argsort(axis=1)
    return float((np.abs(shift) >= FAR * total).mean())


def _alike_in_a_model(one: np.ndarray, se: np.ndarray, two: np.ndarray, other_se: np.ndarray) -> np.ndarray:
    """Both results carry the error of the provider's level, and the noisier one adds an error of its own.

    The line through the two sets of results says how an error in one is scaled in the other.
    """
    (first, shared), (_, second) = np.cov(one, two) + 1e-100
    ways = np.array([shared / first * se / other_se, shared / second * other_se / se])
    return ways[np.median(ways, axis=1).argmax()].clip(0, 1)


def _spread(estimate: np.ndarray, variance: np.ndarray) -> float:
    """The standard deviation of true results, by DerSimonian and Laird's method of moments."""
    precision = 1 / variance
    q = precision @ (estimate - np.average(estimate, weights=precision)) ** 2
    scale = precision.sum() - precision @ precision / precision.sum()
    return float(np.sqrt(max(0.0, q - (len(estimate) - 1)) / scale)) if scale > 0 else 0.0
