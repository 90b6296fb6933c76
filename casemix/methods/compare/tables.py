"""The tables of ranks, equality and contrasts, with a row even where there is no answer."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from casemix.methods.compare.best_estimates import BestEstimates
from casemix.methods.compare.equality import equality_test
from casemix.methods.compare.evidence import Evidence
from casemix.methods.compare.pairwise import contrast, rank_sets
from casemix.methods.compare.provider_tests import SIGNALS, Tests, outside

RANKS = ("rank", "rank_lower", "rank_upper", "simultaneous_lower", "simultaneous_upper")
FLAGS = {None: ("lower", "higher"), "lower": ("better", "worse"), "higher": ("worse", "better")}


def tests_table(tests: Tests, withheld: np.ndarray, false_discovery_rate: float) -> pd.DataFrame:
    """Each provider's test. `withheld` is the reason for giving it no flag and no signal, or empty text."""
    side = np.where(tests.deviates < 0, *FLAGS[tests.risk.outcome.better])
    side, given = np.where(np.isnan(tests.deviates), "", side), withheld == ""
    signal = pd.Series(outside(tests.deviates)).map({level: name for name, level in SIGNALS.items()})
    table = {
        "provider": tests.risk.cohort.providers,
        "p_value": tests.p_values,
        "q_value": tests.q_values,
        "flag": np.where(given & (tests.q_values <= false_discovery_rate), side, ""),
        "signal": np.where(given, signal.fillna(""), "").astype(str),
        "direction": side,
        "extreme": given & (outside(tests.beyond_usual) == SIGNALS["alarm"]),
        "tested": tests.patients,
        "tested_raw": tests.raw,
        "observed": tests.observed,
        "expected": tests.expected,
        "withheld": withheld.astype(str),
    }
    return pd.DataFrame(table)


def ranks_table(
    tests: pd.DataFrame, evidence: Evidence | None, best: BestEstimates, better: str | None, confidence: float
) -> pd.DataFrame:
    """The method's ranks with their confidence sets, then the chances and `tests`.

    Rank 1 is the best, or with no `better` the lowest. Equal estimates share the better rank.
    """
    found = np.full((len(RANKS) + 1, len(tests)), np.nan)
    if evidence is not None:
        total, sets = len(evidence.estimate), rank_sets(evidence, confidence)
        # Rounded so that estimates equal but for the order of a sum are tied.
        value = np.round(
            (evidence.estimate - evidence.average) / (np.abs(evidence.estimate).max() + 1e-300), 12
        )
        if better == "higher":
            value, sets = -value, (total + 1 - sets[0][::-1], total + 1 - sets[1][::-1])
        rank = 1 + np.searchsorted(np.sort(value), value)
        found[:, evidence.kept] = [rank, *sets[0], *sets[1], evidence.estimate - best.average]
    table = tests[["provider"]].assign(**dict(zip(RANKS, found, strict=False)))
    table = table.assign(chance_top=best.chances[0], chance_bottom=best.chances[1], difference=found[-1])
    return table.join(tests.drop(columns="provider")).astype(dict.fromkeys(RANKS, "Int64"))


def equality_table(tests: Tests, best: BestEstimates) -> pd.DataFrame:
    columns = ["statistic", "df", "p_value", "providers", "average", "spread", "spread_lower", "spread_upper"]
    return pd.DataFrame([[*equality_test(tests), best.average, *best.spread]], columns=columns)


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
