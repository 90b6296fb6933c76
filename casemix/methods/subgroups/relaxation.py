"""Exact balance on every column that can have it, and near balance on the rest.

No relaxed column could be balanced along with those that were kept, unless by pushing another relaxed
column to a difference that matters.
"""

from dataclasses import dataclass

import numpy as np

from casemix.methods.core.fit import NEGLIGIBLE
from casemix.methods.subgroups.overlap import one_sided
from casemix.methods.subgroups.propensity import (
    DEPENDENT,
    BalanceProblem,
    PropensityFit,
    independent,
    minimize,
)

ALONE = "the arms do not overlap in it"
JOINTLY = "it cannot be balanced together with the other columns"
FOLLOWS = "it is tied to another relaxed column"
HARMFUL = "balancing it would put another relaxed column far out of balance"
STALLED = "the solver could not balance it together with the other columns"

# A relaxed column is left with this imbalance, in standard deviations, for each unit of its coefficient.
SLACK = 0.003


@dataclass(frozen=True)
class Terms:
    """A problem's terms.

    sd          (terms,) within the term's group; 1 for an intercept and 0 for a constant
    totals      the intercepts, which are never relaxed
    columns     the other terms that vary, those to keep most first
    impossible  those columns that could not be balanced even alone
    gram        (terms, terms) unweighted
    """

    problem: BalanceProblem
    sd: np.ndarray
    totals: np.ndarray
    columns: np.ndarray
    impossible: np.ndarray
    gram: np.ndarray

    @classmethod
    def of(cls, problem: BalanceProblem, estimand: str, indicators: int = 0) -> "Terms":
        """The design's last `indicators` columns mark subgroups, and so count as intercepts."""
        design, treated = problem.design, problem.loss.sign > 0
        z, width = np.concatenate(design.cells), design.width
        is_total = np.isin(np.arange(width), [0, *range(width - indicators, width)])
        sds, columns, impossible = [], [], []
        for group, within in enumerate(problem.members.T):
            own = z[within]
            varies = (own != own[0]).any(axis=0) & ~is_total
            centred = own - own.mean(axis=0)
            squares = centred**2
            sd = np.where(varies, np.sqrt(squares.mean(axis=0)), 1.0)
            # Rare levels first and common ones last: a level that must give way for another should be the
            # one that it disturbs least. Ties are broken by content, never by name or position.
            skew = np.einsum("ij,ij->j", squares, centred) / (len(own) * sd**3)
            order = np.lexsort([(np.arange(len(own)) @ centred / sd).round(4), -skew.round(8)])
            order = order[varies[order]]
            sds.append(sd * (varies | is_total))
            columns.append(group * width + order)
            impossible.append(columns[-1][one_sided(own, treated[within], estimand)[order]])
        totals = np.flatnonzero(np.tile(is_total, len(sds)))
        gram = design.gram(np.ones(len(z)))
        return cls(problem, np.hstack(sds), totals, np.hstack(columns), np.hstack(impossible), gram)

    def basis(self, without: np.ndarray) -> np.ndarray:
        """As many terms as can be kept without implying balance on any combination of `without`."""
        others = self.columns[~np.isin(self.columns, without)]
        found = independent(self.gram, np.concatenate([self.totals, without, others]))
        return found[~np.isin(found, without)]

    def fit(self, exact: np.ndarray, relaxed: np.ndarray | None = None) -> PropensityFit:
        terms = exact if relaxed is None else np.concatenate([exact, relaxed])
        unit = self.problem.counted[terms] * self.sd[terms]
        penalty = SLACK * unit * self.sd[terms] * (np.arange(len(terms)) >= len(exact))
        return minimize(self.problem.design.only(terms), self.problem.loss, unit, penalty)

    def imbalance(self, solution: PropensityFit, terms: np.ndarray) -> np.ndarray:
        """In standard deviations, near enough: each arm's weights sum to about the patients counted."""
        totals = self.problem.design.only(terms).totals(solution.loss.sign * solution.weights)
        return np.abs(totals) / (self.problem.counted * self.sd)[terms]


def balance(terms: Terms) -> tuple[PropensityFit, dict[int, str]]:
    """The fit, and why each relaxed term was relaxed."""
    dropped = terms.impossible
    while True:
        kept = terms.basis(dropped)
        solution = terms.fit(kept)
        if solution.converged:
            break
        culprit = _culprit(terms, solution)
        if culprit is None:
            return solution, {}
        dropped = np.append(dropped, culprit)
    return _restore(terms, kept) if len(dropped) else (solution, {})


def _culprit(terms: Terms, failed: PropensityFit) -> int | None:
    """A failed fit's coefficients run off in a direction that separates the arms. Blame its largest part.

    Overall balance gives way first, if that lets the subgroups keep theirs.
    """
    kept, groups = failed.design.terms, terms.problem.members.shape[1]
    suspect = ~np.isin(kept, terms.totals)
    overall = suspect & (kept // failed.design.width == groups - 1)
    if groups > 1 and overall.any():
        without = terms.fit(kept[~overall])
        failed, suspect = (failed, overall) if without.converged else (without, suspect[~overall])
    suspects = failed.design.terms[suspect]
    blame = np.abs(failed.coefficients[suspect]) * terms.sd[suspects]
    return int(suspects[blame.argmax()]) if len(suspects) else None


def _restore(terms: Terms, kept: np.ndarray) -> tuple[PropensityFit, dict[int, str]]:
    """Try each term that `kept` does not imply, and keep it if it can be balanced after all."""
    gram, out = terms.gram, terms.columns[~np.isin(terms.columns, kept)]
    cross = gram[np.ix_(kept, out)]
    # What `kept` leaves of each term. Two terms imply each other when these remainders are parallel.
    left = gram[np.ix_(out, out)] - cross.T @ np.linalg.solve(gram[np.ix_(kept, kept)], cross)
    nothing = DEPENDENT * gram[out, out]
    refused = np.isin(out, terms.impossible)
    reasons = {int(term): ALONE for term in out[refused]}
    best = terms.fit(kept, out[left.diagonal() > nothing])
    for k, term in enumerate(out):
        if refused[k] or left[k, k] <= nothing[k]:
            continue
        after = left - np.outer(left[k], left[k]) / left[k, k]
        if (after.diagonal() <= nothing)[refused].any():
            reasons[int(term)] = FOLLOWS
            continue
        trial = terms.fit(np.append(kept, term), out[after.diagonal() > nothing])
        # One rare level can be set against another, by giving its few patients great weight.
        allowed = np.maximum(terms.imbalance(best, out) + 1e-3, NEGLIGIBLE)
        if trial.converged and (terms.imbalance(trial, out) <= allowed).all():
            kept, left, best = np.append(kept, term), after, trial
        else:
            refused[k] = True
            reasons[int(term)] = {"converged": HARMFUL, "unbounded": JOINTLY, "stalled": STALLED}[trial.end]
    return best, reasons
