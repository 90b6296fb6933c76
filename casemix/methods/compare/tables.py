"""The tables of ranks, equality and contrasts, with a row even where there is no answer."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control

from casemix.methods.compare.equality import equality_test
from casemix.methods.compare.evidence import Evidence
from casemix.methods.compare.flags import against_average
from casemix.methods.compare.pairwise import contrast, rank_sets
from casemix.methods.compare.rank_chances import chances
from casemix.methods.compare.risk_model import Risk

RANKS = ("rank", "rank_lower", "rank_upper", "simultaneous_lower", "simultaneous_upper")
MEASURES = ("chance_top", "chance_bottom", "difference", "p_value", "q_value")
FLAGS = {None: ("lower", "higher"), "lower": ("better", "worse"), "higher": ("worse", "better")}


def ranks_table(
    providers: np.ndarray,
    evidence: Evidence | None,
    *,
    shrunken: bool,
    better: str | None,
    confidence: float,
    false_discovery_rate: float,
    seed: int,
) -> pd.DataFrame:
    """Rank 1 is the best, or with no `better` the lowest. Equal estimates share the better rank."""
    found = np.full((len(RANKS + MEASURES), len(providers)), np.nan)
    if evidence is not None:
        total, difference = len(evidence.estimate), evidence.estimate - evidence.average
        sets, chance = rank_sets(evidence, confidence), chances(evidence, shrunken, seed)
        # Rounded so that estimates equal but for the order of a sum are tied.
        value = np.round(difference / (np.abs(evidence.estimate).max() + 1e-300), 12)
        if better == "higher":
            value, sets, chance = -value, (total + 1 - sets[0][::-1], total + 1 - sets[1][::-1]), chance[::-1]
        p = against_average(evidence) if total > 1 else np.full(1, np.nan)
        q = false_discovery_control(p) if total > 1 else p
        rank = 1 + np.searchsorted(np.sort(value), value)
        found[:, evidence.kept] = [rank, *sets[0], *sets[1], *chance, difference, p, q]
    table = pd.DataFrame({"provider": providers, **dict(zip(RANKS + MEASURES, found, strict=True))})
    flagged = table["q_value"] <= false_discovery_rate
    table["flag"] = np.where(flagged, np.where(table["difference"] < 0, *FLAGS[better]), "")
    return table.astype(dict.fromkeys(RANKS, "Int64"))


def equality_table(evidence: Evidence | None, risk: Risk) -> pd.DataFrame:
    row = [np.nan, np.nan, np.nan, 0, np.nan]
    if evidence is not None:
        row = [*equality_test(evidence, risk), len(evidence.estimate), evidence.average]
    return pd.DataFrame([row], columns=["statistic", "df", "p_value", "providers", "average"])


def contrasts_table(
    providers: np.ndarray, evidence: Evidence | None, pairs: Sequence[tuple[str, str]], confidence: float
) -> pd.DataFrame:
    """`provider` less `other`. The numbers are missing where either is not among those compared."""
    table = pd.DataFrame(list(pairs), columns=["provider", "other"], dtype=object)
    found = np.full((5, len(table)), np.nan)
    if evidence is not None:
        first, second = (pd.Index(providers[evidence.kept]).get_indexer(table[side]) for side in table)
        known = (first >= 0) & (second >= 0)
        found[:, known] = contrast(evidence, first[known], second[known], confidence)
    return table.assign(**dict(zip(("difference", "se", "lower", "upper", "p_value"), found, strict=True)))
