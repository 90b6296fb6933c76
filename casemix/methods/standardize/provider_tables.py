"""Tables of balance and estimates, with what a reader needs to judge each provider's number."""

import numpy as np
import pandas as pd

from casemix.common.errors import count
from casemix.methods.core import Cohort, Fit, Note, Outcome, Target, Weights
from casemix.methods.core.fit import NEGLIGIBLE, RELAXED

# A provider is extrapolated once this share of the target is of a kind that it never treated.
UNSEEN_SHARE = 0.05


def balance_table(cohort: Cohort, target: Target, weights: Weights) -> pd.DataFrame:
    """A row a provider and column. `before` and `after` are standardised differences from the target."""
    before, after = cohort.case_mix, cohort.weighted_case_mix(weights.values)
    providers, columns = before.shape
    coded = cohort.coded
    return pd.DataFrame(
        {
            "provider": pd.array(np.repeat(cohort.providers, columns), "string"),
            "column": pd.array(coded.names * providers, "string"),
            "target_mean": np.tile(coded.in_units(target.means), providers),
            "mean_before": coded.in_units(before).ravel(),
            "mean_after": coded.in_units(after).ravel(),
            "before": (before - target.means).ravel(),
            "after": (after - target.means).ravel(),
            "weighted": weights.balanced.ravel(),
            "null_case": cohort.null_cases(target.means).ravel(),
        }
    )


def estimates_table(
    cohort: Cohort, target: Target, weights: Weights, outcome: Outcome, fit: Fit
) -> pd.DataFrame:
    """A row for each provider, including those with no estimate."""
    mixes = cohort.case_mix, cohort.weighted_case_mix(weights.values)
    before, after = (np.abs(mix - target.means).max(axis=1, initial=0.0) for mix in mixes)
    null = cohort.null_cases(target.means)
    estimated = np.isfinite(fit.estimate)
    balanced = after <= NEGLIGIBLE + 1e-6
    relaxed = fit.status == RELAXED
    negative = cohort.sums(np.maximum(-weights.values, 0))
    # A negative weight reaches beyond the provider's patients, which only a linear model can justify.
    reaches = negative > 1e-9
    weighted_mean = cohort.sums(outcome.shares(cohort, weights.values) * outcome.y)
    basis = np.select(
        [
            ~estimated,
            ~reaches & (not fit.modelled),
            null.any(axis=1) | relaxed | fit.borrowed,
            balanced & ~reaches,
        ],
        ["", "own", "model", "own"],
        "mixed",
    )
    return pd.DataFrame(
        {
            "provider": cohort.providers,
            "n": cohort.sizes,
            "raw": outcome.raw(cohort),
            "estimate": fit.estimate,
            "se": fit.se,
            "lower": fit.lower,
            "upper": fit.upper,
            "ess": 1 / cohort.sums(weights.values**2),
            "status": fit.status.astype(str),
            "reason": fit.reason.astype(str),
            "basis": basis,
            "extrapolated": estimated & (relaxed | cohort.lacks(target.means, UNSEEN_SHARE)),
            "negative_weight": negative,
            "model_adjustment": (fit.estimate - weighted_mean) * fit.modelled,
            "out_of_range": outcome.family.outside(fit.estimate),
            "unbalanced": estimated & ~balanced & (not fit.modelled),
            "imbalance_before": before,
            "imbalance_after": np.where(np.isnan(cohort.sums(weights.values)), np.nan, after),
            "null_case_columns": null.sum(axis=1),
            "null_cases": ["; ".join(cohort.names_of(row)) for row in null],
            "smallest_tolerance": weights.smallest_tolerance,
            "fallback": weights.fallback,
            **_totals(cohort, outcome),
            **fit.extra,
        }
    )


def _totals(cohort: Cohort, outcome: Outcome) -> dict[str, np.ndarray]:
    """What lies behind a raw result that is not a plain mean."""
    if outcome.exposure is not None:
        return {"events": cohort.sums(outcome.as_read.events), "exposure": cohort.sums(outcome.exposure)}
    if outcome.family.timed and outcome.follow_up is not None:
        return {"events": cohort.sums(outcome.events), "censored": cohort.sums(1.0 * outcome.follow_up.lost)}
    return {}


def caveats(estimates: pd.DataFrame) -> list[Note]:
    """A count of every kind of provider whose number is missing or needs care."""
    kinds = {
        "No estimate for {}; the provider table gives each reason.": estimates["estimate"].isna(),
        "For {} the method had to be relaxed; the provider table says how.": estimates["status"] == RELAXED,
        "For {} the method gives an impossible result, such as a rate below zero. It is kept and marked.": (
            estimates["out_of_range"]
        ),
        f"For {{}} a column is still over {NEGLIGIBLE} standard deviations from the target. "
        "The interval does not allow for the bias that this may leave.": estimates["unbalanced"],
        "For {} some weights are negative, so the estimate reaches beyond the patients treated there.": (
            estimates["estimate"].notna() & (estimates["negative_weight"] > 1e-9)
        ),
        "For {} the compiled solution failed its check, and Clarabel was used.": estimates["fallback"],
    }
    return [
        Note(text.format(count(int(rows.sum()), "provider"))) for text, rows in kinds.items() if rows.any()
    ]
