"""A regulator's rule, applied to the observed and expected events of an analysis's providers."""

import pandas as pd

from casemix.common.errors import InputError
from casemix.methods.compare.funnel import REVERSED, REVERSED_CODE
from casemix.methods.compare.rules.banding import band_providers
from casemix.methods.core import Note, Output
from casemix.methods.standardize.analysis import Analysis

OPPOSITE = {"lower": "higher", "higher": "lower"}


def band_analysis(analysis: Analysis, rule: str, min_expected: float = 0) -> Output:
    """Expected events are those of `indirect` if that is the method, else of a supplied risk or the tests."""
    cohort, outcome, family = analysis.cohort, analysis.outcome, analysis.outcome.family
    if not family.counts_events:
        raise InputError(f"A regulator's rule counts events, and {outcome.name!r} is a measurement.")
    if analysis.settings.estimator.one_stage and "expected" in analysis.on_everyone.estimates:
        table = analysis.on_everyone.estimates
        observed, expected = table["observed"].to_numpy(), table["expected"].to_numpy()
    else:
        observed = cohort.sums(analysis.risk.observed)
        expected = cohort.sums(analysis.risk.expected if outcome.expected is None else outcome.expected)
    # Poisson limits are far too wide for a common event, such as survival, so its absence is counted.
    common = analysis.plain_tests.plain.common
    if common:
        observed, expected = cohort.sizes - observed, cohort.sizes - expected
    totals = pd.DataFrame({"provider": cohort.providers, "observed": observed, "expected": expected})
    found = band_providers(
        rule, totals["provider"], totals["observed"], totals["expected"], total=(), min_expected=min_expected
    )
    opposite = common or analysis.plain_tests.sign < 0
    better = OPPOSITE.get(outcome.better or "") if opposite else outcome.better
    tables = {**found.tables, "ratio_summary": found.tables["ratio_summary"].assign(better=better)}
    notes = [Note(f"By the {rule} rule: {REVERSED}", code=REVERSED_CODE)] if common else []
    return Output({"outcome": outcome.name}, tables, [*notes, *found.notes])
