"""Measure the balance that the weights achieved, and give each subgroup its status."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from casemix.common.errors import listing
from casemix.methods.core.columns import Coded
from casemix.methods.core.fit import FAILED, NEGLIGIBLE, RELAXED, SOLVED
from casemix.methods.subgroups.overlap import one_sided
from casemix.methods.subgroups.relaxation import ALONE, FOLLOWS
from casemix.methods.subgroups.sample import EXACT, ArmPatients, arm_means, spreads
from casemix.methods.subgroups.weighting import Weighting

IMBALANCED = "imbalanced"
PARTIAL = "partial"
EMPTY_ARM = "empty arm"
NO_OVERLAP = "no overlap"


@dataclass(frozen=True)
class Balance:
    """before, after  (2, groups, columns) scaled means of the treated and of the controls; NaN if undefined
    spread         (groups, columns) unweighted, so that before and after share a scale
    reasons        (groups, columns) why the column was relaxed, or empty
    """

    before: np.ndarray
    after: np.ndarray
    spread: np.ndarray
    reasons: np.ndarray

    @classmethod
    def of(cls, sample: ArmPatients, weighting: Weighting) -> "Balance":
        shape = len(sample.names), sample.x.shape[1]
        before, after = np.full((2, 2, *shape), np.nan)
        spread, reasons = np.full(shape, np.nan), np.full(shape, "", object)
        weighted, fitted = weighting.sample, weighting.fitted
        for group in np.flatnonzero(sample.has_both_arms):
            within = sample.members[:, group]
            x, treated = sample.x[within], sample.treated[within]
            before[:, group], spread[group] = arm_means(x, treated, np.ones(len(x))), spreads(x, treated)
            if not weighting.estimable[group]:
                continue
            kept = weighting.kept[within]
            x, treated = x[kept], treated[kept]
            after[:, group] = arm_means(x, treated, weighting.weights[weighted.members[:, group]])
            off = np.abs(after[0, group] - after[1, group]) >= EXACT * spread[group]
            if group in fitted.exact:
                reasons[group, off] = [
                    fitted.reasons.get((int(group), int(k)), FOLLOWS) for k in np.flatnonzero(off)
                ]
            if off.any() and (group in fitted.exact or weighting.method == "kgsbps"):
                reasons[group, off & one_sided(x, treated, sample.estimand)] = ALONE
        return cls(before, after, spread, reasons)

    def differences(self, means: np.ndarray) -> np.ndarray:
        return (means[0] - means[1]) / self.spread

    @property
    def imbalance(self) -> np.ndarray:
        """(groups,) the largest standardised difference after weighting."""
        return np.abs(self.differences(self.after)).max(axis=1, initial=0.0)

    def table(self, sample: ArmPatients, coded: Coded) -> pd.DataFrame:
        """A row for each column in each group that has both arms."""
        groups = sample.has_both_arms
        means = coded.in_units(np.concatenate([self.before, self.after]))
        # A level that no one has should read 0, not what rounding leaves of it.
        means[np.abs(means) < [1e-12 * column.sd for column in coded.columns]] = 0
        names = ("treated_before", "controls_before", "treated_after", "controls_after")
        wide = {
            **dict(zip(names, means, strict=True)),
            "before": self.differences(self.before),
            "after": self.differences(self.after),
            "relaxed": self.reasons != "",
            "reason": self.reasons,
        }
        keys = {
            "subgroup": np.repeat(np.array(sample.names, object)[groups], len(coded.names)),
            "column": np.tile(np.array(coded.names, object), groups.sum()),
        }
        return pd.DataFrame(keys | {name: values[groups].ravel() for name, values in wide.items()})


def verdict(
    sample: ArmPatients, coded: Coded, weighting: Weighting, balance: Balance, group: int
) -> tuple[str, str]:
    """A group's status, and the reason for any but `solved`."""
    within = sample.members[:, group]
    treated = sample.treated[within]
    if treated.all() or not treated.any():
        lacking = "patients" if not len(treated) else "controls" if treated.any() else "treated patients"
        return EMPTY_ARM, f"It has no {lacking}."
    if weighting.separated[group]:
        why = _no_overlap(coded, balance, group)
        failure = weighting.fitted.failure
        if failure and weighting.sample.has_both_arms[group]:
            return FAILED, f"{why} There are no weights: {failure}."
        return NO_OVERLAP, why
    if not weighting.sample.has_both_arms[group]:
        if weighting.separated.any():
            return NO_OVERLAP, "An arm has no patients outside the subgroups whose arms do not overlap."
        return NO_OVERLAP, "Its treated patients and its controls are in different combinations of subgroups."
    if not weighting.estimable[group]:
        return FAILED, f"There are no weights: {weighting.fitted.failure or 'the model did not converge'}."
    found = []
    if not weighting.kept[within].all():
        lack = "nobody like them" if weighting.separated.any() else "no one"
        found.append((PARTIAL, f"It leaves out patients whose subgroups have {lack} in the other arm."))
    gaps = np.abs(balance.differences(balance.after)[group])
    worst = np.argsort(-gaps.round(9), kind="stable")
    relaxed = [coded.names[k] for k in worst if balance.reasons[group, k]]
    if relaxed:
        found.append((RELAXED, f"Balance had to be relaxed on {listing(relaxed)}."))
    if gaps.max(initial=0.0) > NEGLIGIBLE:
        left = f"{coded.names[worst[0]]} still differs by {gaps.max():.2f} standard deviations."
        found.append((IMBALANCED, f"After weighting, {left}"))
    return (found[0][0], " ".join(reason for _, reason in found)) if found else (SOLVED, "")


def _no_overlap(coded: Coded, balance: Balance, group: int) -> str:
    gaps = np.abs(balance.differences(balance.before)[group])
    return (
        f"The arms do not overlap enough to be compared: they differ most in {coded.names[gaps.argmax()]}, "
        f"by {gaps.max():.1f} standard deviations."
    )
