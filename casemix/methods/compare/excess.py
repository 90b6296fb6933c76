"""Which kinds of patient a provider's gap from the expected lies in. It points a review; it tests nothing."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from casemix.methods.compare.provider_tests import Tests

RISK = "(expected result)"
THIRDS = ("lowest third", "middle third", "highest third")
# Beside the thirds of risk, each provider keeps this many kinds, of at least so many patients.
KEPT, FEWEST = 3, 5


def excess_table(tests: Tests) -> pd.DataFrame:
    """For each provider: its patients by thirds of expected result, then the kinds that stand out most.

    A kind stands out by how far it departs from the provider's own overall gap, in the direction of that gap.
    """
    risk, cohort = tests.risk, tests.risk.cohort
    expected = risk.mean(risk.score + tests.level)
    values = np.column_stack([np.ones(len(expected)), risk.observed_as_read, expected])
    kinds = list(_kinds(tests))
    patients, observed, due = np.stack([cohort.sums(values * rows[:, None]).T for *_, rows in kinds], axis=2)
    events = risk.outcome.family.counts_events
    size, whole = (due, tests.expected) if events else (patients, tests.patients)
    gap = (tests.observed - tests.expected)[:, None]
    beyond = (observed - due - gap * size / whole.clip(min=1e-9)[:, None]) / np.sqrt(size.clip(min=1))
    beyond = np.where((patients >= FEWEST) & ((observed - due) * gap > 0), beyond * np.sign(gap), -np.inf)
    beyond[:, : len(THIRDS)] = np.inf
    order = np.argsort(-beyond.round(9), axis=1, kind="stable")[:, : len(THIRDS) + KEPT]
    provider, place = np.nonzero(
        (np.take_along_axis(beyond, order, 1) > 0) & (np.take_along_axis(patients, order, 1) > 0)
    )
    kind = order[provider, place]
    names = pd.DataFrame([each[:2] for each in kinds], columns=["covariate", "level"]).astype("string")
    table = names.iloc[kind].reset_index(drop=True)
    table.insert(0, "provider", cohort.providers[provider])
    at = provider, kind
    return table.assign(patients=patients[at].astype(int), observed=observed[at], expected=due[at])


def _kinds(tests: Tests) -> Iterator[tuple[str, str, np.ndarray]]:
    cohort, result = tests.risk.cohort, (tests.risk.score * tests.sign).round(9)
    third = np.searchsorted(np.quantile(result, [1 / 3, 2 / 3]), result)
    yield from ((RISK, name, third == k) for k, name in enumerate(THIRDS))
    for column, values in zip(cohort.coded.columns, cohort.x.T, strict=True):
        if column.sources:
            continue
        if column.level is not None:
            yield str(column.covariate), column.level, values > 0
            continue
        low, high = np.quantile(values, [1 / 3, 2 / 3], method="inverted_cdf")
        for words, cut, rows in (("up to", low, values <= low), ("over", high, values > high)):
            yield str(column.covariate), f"{words} {round(cut * column.sd + column.mean, 9):z.6g}", rows
