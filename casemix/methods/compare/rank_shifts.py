"""How rankings change from one target to another: Table 4 and Figure A2 of the targeted paper."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from casemix.common.errors import count
from casemix.methods.core.output import Displayed
from casemix.methods.core.parallel import generator
from casemix.methods.model.providers import Mixture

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
    """From two tables of best estimates. `by_noise` is the share that `moved_by_noise` gave."""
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


def moved_by_noise(first: Mixture, second: Mixture, both: np.ndarray, seed: int) -> float:
    """The share of the providers in `both` that would move far if their true order were the same on both.

    The levels on the two targets share their evidence, and differ by a shrunken departure. If v is its
    posterior variance and B its reliability, noise alone would give its estimate a variance of B·v.
    """
    total = int(both.sum())
    if total < 2:
        return 0.0
    levels = first.centre[both]
    # The variances are nearly those of the level, and of the level plus the departure.
    doubt = np.abs(second.total_variance - first.total_variance)[both]
    seen = np.var(second.centre[both] - levels)
    noise = np.sqrt(doubt * seen / (seen + doubt.mean() + 1e-300))
    order = np.lexsort([noise, levels])
    errors = generator(seed, 0, STREAM).standard_normal((1 + SIMULATED_PROVIDERS // total, total))
    places = (levels[order] + noise[order] * errors).argsort(axis=1, kind="stable").argsort(axis=1)
    return float((np.abs(places - np.arange(total)) >= FAR * total).mean())
