"""The tables of tests, ranks, equality and contrasts, with a row even where there is no answer."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from casemix.methods.compare.best_estimates import BestEstimates
from casemix.methods.compare.contrasts import Evidence, contrast, rank_sets
from casemix.methods.compare.provider_tests import SIGNALS, Tests, outside
from casemix.methods.compare.withheld import Reason, Withheld, without_a_test


def equality_test(tests: Tests) -> tuple[float, float, float, int]:
    """A chi-squared statistic, Satterthwaite's degrees of freedom, the p-value and the providers tested.

    The statistic is Σ wz², where w is 1 less the provider's share of all variance. It is scaled to the
    chi-squared law that has its mean and variance under `tests.covariance` (Satterthwaite 1946).
    """
    kept, covariance = np.isfinite(tests.deviates) & tests.counted, tests.covariance
    if kept.sum() < 2 or without_a_test(tests).providers[kept].any():
        return np.nan, np.nan, np.nan, int(kept.sum())
    # A large provider is much of the average, so its deviate largely repeats the others'.
    weights = 1 - covariance.own[kept] / covariance.own[kept].sum()
    scale = np.sqrt(weights / covariance.variances[kept])
    own = covariance.own[kept] * scale**2
    left, right = covariance.left[kept] * scale[:, None], covariance.right[kept] * scale[:, None]
    small = right.T @ left
    squares = own @ own + 2 * own @ (left * right).sum(axis=1) + (small * small.T).sum()
    freedom = weights.sum() ** 2 / squares
    statistic = weights @ tests.deviates[kept] ** 2 * freedom / weights.sum()
    return float(statistic), float(freedom), float(chdtrc(freedom, statistic)), int(kept.sum())


RANKS = ("rank", "rank_lower", "rank_upper", "simultaneous_lower", "simultaneous_upper")
NO_CLEAR_GAP, NOT_JUDGED, PERHAPS = "no_clear_gap", "not_judged", "perhaps_"
FLAGS = {None: ("lower", "higher"), "lower": ("better", "worse"), "higher": ("worse", "better")}


def tests_table(tests: Tests, withheld: Withheld, false_discovery_rate: float) -> pd.DataFrame:
    """Each provider's test. One whose verdict is withheld has no flag and no signal, and is not extreme."""
    side = np.where(tests.deviates < 0, *FLAGS[tests.risk.outcome.better])
    side = np.where(np.isnan(tests.deviates), "", side)
    given = ~withheld.providers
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
        "withheld": withheld.sentences.astype(str),
        "withheld_code": withheld.codes.astype(str),
    }
    return pd.DataFrame(table)


def verdicts(tests: Tests, table: pd.DataFrame, rule: str) -> np.ndarray:
    """(providers,) the one verdict, under the study's rule. `table` is from `tests_table`.

    Under "flags" a flag is firm and any other signal is not. Under "limits" an alarm is firm and an alert is
    not, and under "spread" the same holds of limits that are widened by the usual spread.
    """
    beyond = outside(tests.beyond_usual if rule == "spread" else tests.deviates)
    firm = table["flag"] != "" if rule == "flags" else beyond == SIGNALS["alarm"]
    cases = {
        NO_CLEAR_GAP: table["withheld_code"] == Reason.PULLED_AVERAGE,
        NOT_JUDGED: table["withheld_code"] != "",
    }
    side = table["direction"].to_numpy(object)
    return np.select([*cases.values(), firm, beyond > 0], [*cases, side, PERHAPS + side], NO_CLEAR_GAP)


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
