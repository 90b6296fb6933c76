"""G-SBPS (Li, Kuo and Li, 2023, section 2.2) and the four comparators of its section 3.1."""

from dataclasses import replace

import numpy as np

from casemix.methods.subgroups.propensity import (
    BalanceProblem,
    FittedPart,
    FittedWeights,
    PropensityModel,
    parts,
)
from casemix.methods.subgroups.relaxation import Terms, balance
from casemix.methods.subgroups.sample import ArmPatients, spreads

# SBPS tries every combination of models for up to this many subgroups.
EXHAUSTIVE = 12


def gsbps(sample: ArmPatients) -> FittedWeights:
    models = []
    reasons: dict[tuple[int, int], str] = {}
    for part in parts(sample):
        model, found = _balanced(sample, part, _terms(sample, part))
        models.append(model)
        reasons |= found
    return FittedWeights(models, (*sample.subgroups, sample.overall), reasons)


def cbps(sample: ArmPatients) -> FittedWeights:
    """Just-identified CBPS (Imai and Ratkovic, 2014) on the main effects of covariates and subgroups."""
    part = _everyone(sample)
    model, reasons = _balanced(sample, part, _terms(sample, part, main_effects=True))
    return FittedWeights([model], (sample.overall,), reasons)


def logistic(sample: ArmPatients) -> FittedWeights:
    return FittedWeights([_likeliest(_terms(sample, _everyone(sample), main_effects=True, likelihood=True))])


def logistic_by_subgroup(sample: ArmPatients) -> FittedWeights:
    return FittedWeights([_likeliest(_terms(sample, part, likelihood=True)) for part in parts(sample)])


def sbps(sample: ArmPatients) -> FittedWeights:
    """Each subgroup takes the common logistic model or its own (Dong, Zhang, Zeng and Li, 2020).

    The choice minimises the sum of squared standardised differences, overall and in the subgroups.
    """
    common, separate = logistic(sample), logistic_by_subgroup(sample)
    patients, models = len(sample.x), separate.models
    options = np.array([common.weights(patients), separate.weights(patients)])
    own = _best_choice(sample, [model.rows for model in models], options)
    chosen = [model for model, taken in zip(models, own, strict=True) if taken]
    used = np.ones(patients, bool)
    for model in chosen:
        used[model.rows] = False
    shared = common.models[0]
    return FittedWeights([replace(shared, used=used[shared.rows]), *chosen])


def _everyone(sample: ArmPatients) -> FittedPart:
    return FittedPart(np.arange(len(sample.x)), np.array([sample.overall]))


def _terms(
    sample: ArmPatients, part: FittedPart, main_effects: bool = False, likelihood: bool = False
) -> Terms:
    # Centring on the part keeps a column that barely varies there apart from the intercept.
    x = sample.x[part.rows]
    x = x - x.mean(axis=0)
    indicators = sample.subgroups if main_effects else sample.subgroups[:0]
    if len(indicators):
        x = np.hstack([x, sample.members[np.ix_(part.rows, indicators)]])
    return Terms.of(BalanceProblem.of(sample, part, x, likelihood), sample.estimand, len(indicators))


def _balanced(
    sample: ArmPatients, part: FittedPart, terms: Terms
) -> tuple[PropensityModel, dict[tuple[int, int], str]]:
    solution, reasons = balance(terms)
    width = solution.design.width
    rest = part.groups[0] == sample.overall and len(part.rows) < len(sample.x)
    where = " among the patients in no subgroup" if rest else ""
    named = {
        (int(part.groups[term // width]), term % width - 1): why + where for term, why in reasons.items()
    }
    return PropensityModel(terms.problem.rows, solution), named


def _likeliest(terms: Terms) -> PropensityModel:
    return PropensityModel(terms.problem.rows, terms.fit(terms.basis(np.array([], int))))


def _best_choice(sample: ArmPatients, rows: list[np.ndarray], options: np.ndarray) -> np.ndarray:
    """Which parts take the second of the two (2, patients) sets of weights."""
    z = np.column_stack([np.ones(len(sample.x)), sample.x])
    arms = np.array([sample.treated, ~sample.treated])
    # (parts, option, arm, 1 + columns) totals, from which every combination's means follow.
    totals = np.array([(options[:, None, own] * arms[:, own]) @ z[own] for own in rows])
    scale = spreads(sample.x, sample.treated)

    def squares(sums: np.ndarray, sd: np.ndarray) -> np.ndarray:
        means = sums[..., 1:] / sums[..., :1]
        return (((means[..., 0, :] - means[..., 1, :]) / sd) ** 2).sum(axis=-1)

    within = np.array(
        [
            squares(sums, spreads(sample.x[own], sample.treated[own]))
            for sums, own in zip(totals, rows, strict=True)
        ]
    )
    each = np.arange(len(rows))

    def best(choices: np.ndarray) -> np.ndarray:
        cost = within[each, choices].sum(axis=1) + squares(totals[each, choices].sum(axis=1), scale)
        return choices[np.nan_to_num(cost, nan=np.inf).argmin()]

    if len(rows) <= EXHAUSTIVE:
        return best(np.arange(2 ** len(rows))[:, None] >> each & 1)
    # Change one subgroup at a time for as long as that helps. The first candidate is no change.
    choice, changes = within.argmin(axis=1), np.eye(len(rows) + 1, len(rows), -1, dtype=int)
    while ((better := best(choice ^ changes)) != choice).any():
        choice = better
    return choice
