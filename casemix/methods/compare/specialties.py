"""Providers whose results differ by kind of patient.

For each provider and kind, the test is the likelihood ratio for a jump between that kind and its other
patients, beyond the jump that all providers share. A provider's p-value is its least over kinds, each divided
by that kind's share of the prior (weighted Bonferroni). Benjamini and Hochberg's rule over providers then
holds the false discovery rate over both. So a provider is listed for its one clearest division of patients.
"""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from casemix.methods.compare.provider_tests import Tests, false_discovery_rates
from casemix.methods.compare.tables import FLAGS
from casemix.methods.core.columns import Coded
from casemix.methods.model.kinds import Contrasts
from casemix.methods.model.outcome_model import OutcomeModel

# Patients on either side of a division.
FEWEST = 10
# The weaker side of a division is listed too if it is this far from expected by itself.
CLEAR = 1.96
TYPES = {
    "provider": "string",
    "kind": "string",
    "patients": "int64",
    "observed": "float64",
    "expected": "float64",
    "q_value": "float64",
    "direction": "string",
    "covariate": "string",
    "level": "string",
}


def specialties_table(model: OutcomeModel, tests: Tests, judged: np.ndarray, rate: float) -> pd.DataFrame:
    """A row for each side of a finding that differs from expected. `tests` are on all patients."""
    cohort, kinds = model.filled, model.whole.effects.kinds
    q_values, chosen, sides = _findings(model, judged)
    found = np.flatnonzero(q_values <= rate)
    rows = []
    if len(found):
        columns, cuts = (cohort.spread(each[chosen]) for each in (kinds.columns, kinds.cuts))
        inside = cohort.x[np.arange(len(columns)), columns] > cuts
        expected = tests.risk.foretold(tests.risk.score + tests.level)
        values = np.column_stack([np.ones(len(inside)), tests.risk.observed_as_read, expected])
        totals = [cohort.sums(values * side[:, None]) for side in (inside, ~inside)]
        # Each side's own deviate from expected, in the direction that the finding gives it.
        support = np.array([sides * _deviates(tests, inside), -sides * _deviates(tests, ~inside)])
        for j in found[np.argsort(q_values[found], kind="stable")]:
            named = _named(cohort.coded, kinds.columns[chosen[j]], kinds.cuts[chosen[j]])
            for side in np.argsort(-support[:, j]):
                if support[side, j] > CLEAR or side == support[:, j].argmax():
                    higher = sides[j] * tests.sign * (1 - 2 * side) > 0
                    direction = FLAGS[model.outcome.better][int(higher)]
                    kind, covariate, level = named[side]
                    rows.append(
                        (
                            cohort.providers[j],
                            kind,
                            *totals[side][j],
                            q_values[j],
                            direction,
                            covariate,
                            level,
                        )
                    )
    return pd.DataFrame(rows, columns=list(TYPES)).astype(TYPES)


def _findings(model: OutcomeModel, judged: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each provider: its q-value, its clearest kind, and the sign of its jump there."""
    whole, sizes = model.whole, model.cohort.sizes[:, None]
    learned, contrasts, prior = whole.learned, whole.contrasts, whole.effects.kinds.prior
    if not len(prior):
        return np.full(len(sizes), np.nan), np.zeros(len(sizes), int), np.zeros(len(sizes))
    if len(learned.solution.columns):
        contrasts = Contrasts.of(whole.bands, learned.scale, whole.effects.scores(learned.design))
    enough = np.minimum(contrasts.patients, sizes - contrasts.patients) >= FEWEST
    deviates = contrasts.deviates * enough
    # On the scale of z², which unlike a p-value never underflows.
    chosen = (deviates**2 / 2 + np.log(prior) - 1e9 * ~enough).argmax(axis=1)
    z = deviates[np.arange(len(chosen)), chosen]
    p_values = np.where(
        judged & enough.any(axis=1), np.minimum(2 * ndtr(-np.abs(z)) / prior[chosen], 1), np.nan
    )
    return false_discovery_rates(p_values), chosen, np.sign(z)


def _deviates(tests: Tests, rows: np.ndarray) -> np.ndarray:
    return np.nan_to_num(tests.risk.likelihood(rows).shifted(tests.plain.offset).deviates())


def _named(coded: Coded, place: int, cut: float) -> list[tuple[str, str, str]]:
    """The kind, its covariate and its level in words; then the same for the other patients."""
    column = coded.columns[place]
    covariate = str(column.covariate)
    if column.level is None:
        values = coded.x[:, place]
        value = round(values[values <= cut].max() * column.sd + column.mean, 9)
        return [
            (f"{covariate} {level}", covariate, level)
            for level in (f"over {value:z.6g}", f"up to {value:z.6g}")
        ]
    others = [each for each in coded.columns if each.covariate == column.covariate and each != column]
    rest = (f"{covariate} other than {column.level}", covariate, f"other than {column.level}")
    if len(others) == 1 and others[0].level is not None:
        rest = (others[0].name, covariate, others[0].level)
    return [(column.name, covariate, column.level), rest]
