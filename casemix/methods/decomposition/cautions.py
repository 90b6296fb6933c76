"""Errors that stop a decomposition, and warnings for its reader."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from casemix.common.errors import InputError, count, listing
from casemix.methods.core import Note
from casemix.methods.decomposition.decomposition_options import DecompositionOptions
from casemix.methods.decomposition.estimate import Estimate
from casemix.methods.decomposition.sample import DecomposedPatients
from casemix.methods.decomposition.trees import TreeFit
from casemix.methods.numerics.design import orthonormal

# The mixed model has a covariance for each pair of groups.
MAX_GROUPS = 12
SPARE_PATIENTS = 10
# With fewer patients a cell, on average, a fixed logistic model overstates its slopes.
SMALL_CELLS = 10
# Warn when this share of the predictions rests on no patient.
UNSUPPORTED = 0.1

WORDS = {
    "indirect": "the group's indirect effect",
    "direct": "the group's direct effect",
    "provider": "the provider effect",
    "modification": "effect modification",
    "selection": "differential selection",
    "case_mix": "case mix",
}


def check_groups(levels: list[str], group: str) -> None:
    if len(levels) < 2:
        raise InputError(
            f"Group {group!r} is {levels[0]!r} for every analysed patient. "
            "Name a column that varies, or no group."
        )
    if len(levels) > MAX_GROUPS:
        raise InputError(
            f"Group {group!r} has {len(levels):,} levels ({listing(levels)}), and the limit is {MAX_GROUPS}. "
            "Merge some levels, or cut a measurement into bands."
        )


def check_design(sample: DecomposedPatients, group: str | None) -> None:
    present = sample.sizes > 0
    if len(present) < 2:
        raise InputError(
            "The decomposition compares providers, and only one is analysed. Check the provider column."
        )
    if group is not None and present.sum(axis=1).max() < 2:
        raise InputError(
            f"No provider treats more than one level of group {group!r}, so its effect cannot be told from "
            "the providers'. Choose a group that describes patients, not providers."
        )
    if len(sample.y) < present.sum() + sample.rank + SPARE_PATIENTS:
        raise InputError(
            f"{count(len(sample.y), 'patient')} are too few to decompose over "
            f"{count(len(present), 'provider')} and {count(sample.rank - 1, 'case-mix column')}. "
            "Leave out the smallest providers, or some covariates."
        )


def about_design(sample: DecomposedPatients, options: DecompositionOptions) -> Iterator[Note]:
    sizes, group = sample.sizes, options.group
    empty = int((sizes == 0).sum())
    if empty:
        unsupported = np.outer(sizes.sum(axis=1), sizes.sum(axis=0))[sizes == 0].sum() / sizes.sum() ** 2
        text = (
            f"Of {sizes.size:,} pairs of a provider and a level of {group}, {empty:,} had no patients. "
            "How such patients would fare there is predicted from other groups and providers."
        )
        if unsupported > UNSUPPORTED:
            text += " The groups share too few providers to tell their effect from the providers' well."
        yield Note(text, warning=bool(unsupported > UNSUPPORTED))
    if group is not None and _foretold(sample):
        yield Note(
            f"The covariates all but decide the level of {group} for some patients, and differences between "
            "groups then count as case mix. Remove any covariate that restates the group.",
            warning=True,
        )
    if (
        options.model == "fixed"
        and sample.family.known_variance
        and len(sample.y) < SMALL_CELLS * (sizes > 0).sum()
    ):
        yield Note(
            "Providers have too few patients of each group for a fixed logistic model, and the correction "
            'removes only part of its bias. Use model "mixed".',
            warning=True,
        )


def about_fit(sample: DecomposedPatients, found: Estimate) -> Iterator[Note]:
    outcome = found.outcome
    if not (found.assignment.converged and (isinstance(outcome, TreeFit) or outcome.converged)):
        yield Note(
            "One of the decomposition's models did not converge, so its figures may be wrong. "
            "Merge rare levels, or leave out the smallest providers.",
            warning=True,
        )
    if isinstance(outcome, TreeFit):
        chosen = ", ".join(f"{name} = {value:g}" for name, value in outcome.learner.settings.items())
        yield Note(f"Five-fold cross-validation chose {chosen}.")
        yield Note(
            "Trees flatten differences between providers and add noise of their own. Neither is corrected, "
            'nor allowed for in the intervals: read the result as a check on model "mixed".',
            warning=True,
        )
        if len(found.terms) < len(sample.y):
            yield Note(
                "Predictions were averaged over patients taken evenly from low risk to high.",
                len(found.terms),
            )


def about_components(table: pd.DataFrame, options: DecompositionOptions) -> Iterator[Note]:
    def named(rows: pd.Series) -> str:
        return listing([WORDS[name] for name in table["component"][rows]])

    plain = ~table["is_corrected"]
    noisy = table["mostly_noise"] & ~plain
    if noisy.any():
        yield Note(
            f"The plug-in estimate was mostly noise, which the correction took out, for: {named(noisy)}."
        )
    noisy = table["mostly_noise"] & plain
    if noisy.any():
        text = f"The plug-in estimate is mostly noise, and may be nothing else, for: {named(noisy)}."
        # By default these are the mixed model's, which has already shrunk them towards zero.
        yield Note(text, warning=options.model != "mixed" or options.correction == "none")
    shrunk = (
        plain
        & table["p_value"].notna()
        & (table["corrected"] > 1.25 * table["plug_in"] + 1e-6 * table["plug_in"].sum())
    )
    if shrunk.any() and options.correction == "none":
        yield Note(
            f"The mixed model shrinks providers together, and so understates: {named(shrunk)}.", warning=True
        )
    elif shrunk.any():
        yield Note(
            f"The evidence is too weak to undo the mixed model's shrinkage of: {named(shrunk)}. "
            'If that is real, it is understated; correction "full" undoes the shrinkage regardless.'
        )


def _foretold(sample: DecomposedPatients) -> bool:
    """Some contrast of the groups is, to within 5% of its variance, linear in the case mix."""
    groups = orthonormal(sample.indicators).columns[:, 1:]
    correlations = groups.T @ orthonormal(sample.x).columns / len(groups)
    return bool(np.linalg.norm(correlations, 2) ** 2 > 0.95)
