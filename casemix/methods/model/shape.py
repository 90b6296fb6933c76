"""The curves, steps and interactions that expected outcomes need, as more columns of the cohort.

Learning keeps doubtful terms and shrinks them. Tests use an unpenalised fit, which takes only the clear ones.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from casemix.common.errors import listing
from casemix.methods.core import Cohort
from casemix.methods.core.columns import Coded, Column
from casemix.methods.model.basis import Basis, Fitted, Form, Product, Step
from casemix.methods.model.learning import Learned
from casemix.methods.numerics.design import split_directions

# A term is clear if its slope is this many standard errors from zero.
CLEAR = 3.0
OVERALL_RISK = "overall risk"


@dataclass(frozen=True)
class Shape:
    """Each clear term is `basis(x) @ directions[:, k]`, held within the range of the patients who taught it.

    directions  (basis's terms, clear terms)
    ranges      (2, clear terms)
    """

    basis: Basis
    directions: np.ndarray
    ranges: np.ndarray
    columns: tuple[Column, ...]

    @classmethod
    def of(cls, learned: Learned, coded: Coded) -> Self:
        basis, directions = learned.basis, _clear_directions(learned)
        values = learned.design @ directions
        sds = values.std(axis=0)
        ranges = np.array([values.min(axis=0), values.max(axis=0)]) / sds
        names, made_of = term_names(basis, coded)
        columns = tuple(
            Column(names[k], names[k], None, 0.0, 1.0, tuple(sorted(made_of[k], key=str)), portable=False)
            for k in (np.flatnonzero(direction)[0] for direction in directions.T)
        )
        return cls(basis, directions / sds, ranges, columns)

    def extend(self, x: np.ndarray) -> np.ndarray:
        """Any patients' columns, followed by the clear terms."""
        if not self.columns:
            return x
        return np.hstack([x, np.clip(self.basis(x) @ self.directions, *self.ranges)])

    def of_cohort(self, cohort: Cohort) -> Cohort:
        if not self.columns:
            return cohort
        coded = replace(cohort.coded, x=self.extend(cohort.x), columns=cohort.coded.columns + self.columns)
        never_fixed = np.full((len(cohort), len(self.columns)), np.nan)
        return replace(cohort, coded=coded, fixed=np.hstack([cohort.fixed, never_fixed]))

    @property
    def in_words(self) -> str:
        return listing(list(dict.fromkeys(column.name for column in self.columns)), 8)


def _clear_directions(learned: Learned) -> np.ndarray:
    """By backward elimination from the pooled equations, so that two terms cannot hide behind each other."""
    basis, solution = learned.basis, learned.solution
    gram, size = solution.equations.gram, len(solution.common)
    bent = np.unique(basis.groups[basis.forms != Form.LINEAR])
    # A curve is many columns, and enters as the one shape that was fitted to it.
    directions = solution.common[:, None] * (basis.groups[:, None] == bent)
    directions /= np.linalg.norm(directions, axis=0).clip(min=1e-300)
    picked = np.zeros((size + 1, len(bent) + 1))
    picked[:-1, :-1], picked[-1, -1] = directions, 1

    linear = np.flatnonzero(basis.groups < 0)
    root = split_directions(gram[np.ix_(linear, linear)], int(solution.equations.weights.sum()) + 1)[0]
    explained = root.T @ gram[linear] @ picked
    whole = picked.T @ gram @ picked
    left = whole - explained.T @ explained
    freedom = max(len(learned.design) - len(solution.slopes) - root.shape[1] - len(bent), 1)

    kept = np.flatnonzero(left.diagonal()[:-1] > 1e-6 * whole.diagonal()[:-1] + 1e-12)
    while len(kept):
        information = left[np.ix_(kept, kept)]
        covariance = np.linalg.inv(information + 1e-8 * np.diag(information.diagonal()))
        slopes = covariance @ left[kept, -1]
        # Slopes that differ between providers are noise to a pooled fit.
        noise = (
            max((left[-1, -1] - slopes @ left[kept, -1]) / freedom, 1) if learned.scale.learns_noise else 1
        )
        z = np.abs(slopes) / np.sqrt(noise * covariance.diagonal())
        if z.min() >= CLEAR:
            break
        kept = np.delete(kept, z.argmin())
    return directions[:, kept]


def term_names(basis: Basis, coded: Coded) -> tuple[list[str], list[frozenset[str]]]:
    """For each of the model's columns: its name, and the covariates that it is made of."""
    used = [coded.columns[k] for k in basis.used]
    names = [str(column.name) for column in used]
    made_of = [frozenset(column.sources or [column.covariate]) for column in used]
    for term in (basis.terms[group] for group in basis.groups[len(used) :]):
        if isinstance(term, Fitted):
            sources = frozenset[str]().union(*(made_of[k] for k in np.flatnonzero(term.coefficients)))
            name = str(min(sources)) if len(sources) == 1 else OVERALL_RISK
        elif isinstance(term, Product):
            sources = made_of[term.column] | made_of[term.other]
            name = f"{names[term.column]} × {names[term.other]}"
        else:
            assert hasattr(term, "column")
            sources, name = made_of[term.column], f"a curve in {names[term.column]}"
            if isinstance(term, Step):
                name = f"a step in {names[term.column]}"
        names.append(name)
        made_of.append(sources)
    return names, made_of
