"""How complete each provider's data are, and the bounds on its result (Manski's) that follow."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from casemix.errors import count, listing
from casemix.methods.biases.wording import percent, shown
from casemix.methods.core import Family, Note

MORE, FEWER = "more missing", "fewer missing"
FALSE_DISCOVERY_RATE = 0.01
# An outcome with no bounds is filled from this far into each tail, so that one wild value decides nothing.
TAIL = 0.01
NAMED = 3


def extremes(y: np.ndarray) -> tuple[int, int]:
    """The places of two patients whose outcomes stand for the lowest and the highest case."""
    known = np.flatnonzero(~np.isnan(y))
    order = known[np.argsort(y[known], kind="stable")]
    inward = int(TAIL * len(order))
    # With a rare event, the percentile is the usual value, and the event itself is the extreme.
    usual = y[order[len(order) // 2]]
    low, high = order[inward], order[-1 - inward]
    return int(low if y[low] < usual else order[0]), int(high if y[high] > usual else order[-1])


def completeness(codes: np.ndarray, y: np.ndarray, gaps: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """A row for each provider's code, from every patient who should have an outcome, with one or not."""
    absent = np.isnan(y)
    patients, missing = np.bincount(codes), np.bincount(codes, absent).astype(int)
    totals, (low, high) = np.bincount(codes, np.nan_to_num(y)), y[list(extremes(y))]
    # The outcomes that would have to be hidden to move a result by its standard error.
    mean = np.nanmean(y)
    enough = np.nanstd(y) * np.sqrt(patients) / max(high - mean, mean - low)
    table = {
        "patients": patients,
        "missing": missing,
        "missing_share": missing / patients,
        **_against_the_others(patients, missing, enough),
        "raw": totals / np.where(patients > missing, patients - missing, np.nan),
        "lowest": (totals + low * missing) / patients,
        "highest": (totals + high * missing) / patients,
        "low_fill": low,
        "high_fill": high,
    }
    return pd.DataFrame(table | _covariate_gaps(codes, gaps))


def _against_the_others(
    patients: np.ndarray, missing: np.ndarray, enough: np.ndarray
) -> dict[str, np.ndarray]:
    """Fisher's exact test against the usual providers. A second round finds those whom the first hid."""
    more = np.zeros(len(patients), bool)
    if not missing.any():
        return {"elsewhere": 0.0 * more, "p_value": 1.0 + more, "unusual": np.full(len(more), "")}
    # Slow to load, and needed only here.
    from scipy.stats import false_discovery_control, hypergeom

    for _ in range(2):
        others, lacking = (each[~more].sum() - each * ~more for each in (patients, missing))
        share = lacking / np.maximum(others, 1)
        excess, margins = missing - share * patients, (others + patients, lacking + missing, patients)
        p = hypergeom.sf(missing - 1, *margins).clip(0, 1)
        more = more | ((false_discovery_control(p) <= FALSE_DISCOVERY_RATE) & (excess >= enough))
    at_most = (1 - p + hypergeom.pmf(missing, *margins)).clip(0, 1)
    fewer = false_discovery_control(at_most) <= FALSE_DISCOVERY_RATE
    unusual = np.select([more, fewer & (-excess >= enough)], [MORE, FEWER], "")
    return {"elsewhere": np.where(others > 0, share, np.nan), "p_value": p, "unusual": unusual}


def _covariate_gaps(codes: np.ndarray, lacking: Mapping[str, np.ndarray]) -> dict[str, object]:
    patients, any_gap = np.bincount(codes), np.zeros(len(codes), bool)
    most, worst = np.zeros(len(patients)), np.full(len(patients), "", object)
    for name, gap in lacking.items():
        gaps = np.bincount(codes, gap)
        worst[gaps > most] = str(name)
        most, any_gap = np.maximum(most, gaps), any_gap | gap
    return {
        "incomplete_share": np.bincount(codes, any_gap) / patients,
        "least_complete": pd.array(worst, "string"),
        "least_complete_share": most / patients,
    }


def completeness_notes(table: pd.DataFrame, outcome: str, family: Family) -> Iterator[Note]:
    more = table[table["unusual"] == MORE].sort_values("missing_share", ascending=False, kind="stable")
    if len(more):
        each = [
            f"{row['provider']} ({percent(row['missing_share'])} missing, so its raw result could be "
            f"{shown(row['lowest'], family)} to {shown(row['highest'], family)})"
            for row in more.to_dict("records")
        ]
        usual = table[table["unusual"] != MORE]
        text = (
            f"Outcome {outcome} is missing unusually often at {count(len(more), 'provider')}: "
            f"{listing(each, NAMED)}. Elsewhere {percent(usual['missing'].sum() / usual['patients'].sum())} "
            "are missing. Such a provider is left out of the average, and is flagged only if it would be "
            "whatever the missing outcomes are. Ask it for them."
        )
        yield Note(text, int(more["missing"].sum()), warning=True)
