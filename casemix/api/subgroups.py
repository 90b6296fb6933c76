"""`casemix.subgroup_effects`: the whole method on one frame."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pydantic import Field

from casemix.api.arguments import exclusion_notes, names, require_columns, row_mask
from casemix.errors import InputError
from casemix.methods.core.cohort import NO_OUTCOME
from casemix.methods.core.display import Displayed
from casemix.methods.core.outcome import code_outcome, require_variation
from casemix.methods.core.parallel import one_thread
from casemix.methods.core.values import label, numbers
from casemix.methods.subgroups.analysis import NO_COUNTERPART, NO_TREATMENT, analyse
from casemix.methods.subgroups.sample import assemble
from casemix.methods.subgroups.simultaneous import EqualityTest
from casemix.methods.subgroups.subgroup_options import Options
from casemix.methods.subgroups.treatment import code_treatment, require_both_arms
from casemix.methods.subgroups.weighting import require_suitable, weigh


@dataclass(frozen=True, repr=False, eq=False)
class SubgroupEffects(Displayed):
    """effects     a row a subgroup: treated minus controls
    overall     one row with the same columns, for all patients
    equality    the test that the subgroups' effects are equal
    weights     on the data's index; NaN for excluded patients and where there are no weights
    balance     a row a subgroup and column, then the same for all patients
    bandwidths  a row for each bandwidth that kgsbps tried, or None
    exclusions  the `reason` for each patient left out, on the data's index
    notes       fills, relaxations and cautions, in words
    """

    estimand: str
    method: str
    effects: pd.DataFrame
    overall: pd.DataFrame
    equality: EqualityTest
    weights: pd.Series
    balance: pd.DataFrame
    bandwidths: pd.DataFrame | None
    exclusions: pd.DataFrame
    notes: tuple[str, ...]

    def _summary(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        heading = f"{self.estimand.upper()} by {self.method}"
        if not np.isnan(self.equality.p_value):
            heading += f"; test of equal effects: p = {self.equality.p_value:.2g}"
        shown = ["subgroup", "n_treated", "n_controls", "raw", "estimate", "lower", "upper", "status"]
        return heading, pd.concat([self.effects, self.overall])[shown], self.notes


class _Arguments(Options):
    seed: int = Field(ge=0)


def subgroup_effects(
    data: pd.DataFrame,
    *,
    treatment: str,
    outcome: str,
    subgroups: Mapping[Any, Any],
    numeric: Sequence[str] = (),
    categorical: Sequence[str] = (),
    estimand: str = "ate",
    method: str = "gsbps",
    treated: Any = None,
    event: Any = None,
    bootstrap: int = 0,
    confidence: float = 0.95,
    seed: int = 0,
) -> SubgroupEffects:
    """Estimate a treatment's effect in each subgroup, with covariates balanced within each.

    `subgroups` maps names to row masks, which may overlap and need not cover everyone.
    `treated` is the value, or list of values, that means treated; all others are controls. It is not needed
    for 0/1, yes/no or true/false. To compare one provider with the rest, name the provider column and that
    provider. `event` names the event of a binary outcome likewise.
    `estimand` is "ate" for all of a subgroup's patients, or "att" for its treated ones.
    `method` is gsbps, kgsbps, logistic, logistic_by_subgroup, cbps or sbps.
    `bootstrap` replicates add a second standard error and interval beside the sandwich ones.
    """
    numeric, categorical = names(numeric), names(categorical)
    roles = {"treatment": [treatment], "outcome": [outcome], "numeric": numeric, "categorical": categorical}
    require_columns(data, roles)
    options = _Arguments.checked(
        {
            "estimand": estimand,
            "method": method,
            "bootstrap": bootstrap,
            "confidence": confidence,
            "seed": seed,
        }
    )
    masks = _masks(subgroups, data)
    for column in numeric:
        numbers(data[column])
    everyone = code_outcome(data[outcome], event)
    values = [] if treated is None else list(treated) if pd.api.types.is_list_like(treated) else [treated]
    arm, notes = code_treatment(data[treatment], values)
    reasons = np.array(["", NO_OUTCOME, NO_TREATMENT], object)[
        np.select([np.isnan(everyone.y), np.isnan(arm)], [1, 2], 0)
    ]
    kept = np.flatnonzero(reasons == "")
    require_both_arms(arm[kept] == 1)
    require_variation(everyone.y[kept], outcome)

    with one_thread():
        covariates = data[[*numeric, *categorical]].iloc[kept]
        masks = {name: mask[kept] for name, mask in masks.items()}
        sample, coded, order = assemble(
            covariates, numeric, categorical, arm[kept] == 1, masks, options.estimand, everyone.y[kept]
        )
        require_suitable(sample, method)
        weighting, rows = weigh(sample, method), kept[order]
        found = analyse(sample, coded, weighting, everyone.take(rows), options, seed)

    weights = np.full(len(data), np.nan)
    weights[rows[weighting.kept]] = weighting.weights
    reasons[rows[~weighting.kept]] = NO_COUNTERPART
    exclusions = pd.DataFrame({"reason": reasons}, index=data.index)[reasons != ""]
    notes += exclusion_notes(exclusions)
    return SubgroupEffects(
        estimand=options.estimand,
        method=method,
        effects=found.effects.iloc[:-1],
        overall=found.effects.iloc[-1:].reset_index(drop=True),
        equality=found.equality,
        weights=pd.Series(weights, index=data.index, name="weight"),
        balance=found.balance,
        bandwidths=weighting.fitted.bandwidths,
        exclusions=exclusions,
        notes=tuple(str(note) for note in [*notes, *coded.notes, *found.notes]),
    )


def _masks(subgroups: Mapping[Any, Any], data: pd.DataFrame) -> dict[str, np.ndarray]:
    if not isinstance(subgroups, Mapping) or not subgroups:
        raise InputError(
            'subgroups must map one or more names to row masks, as in {"old": data["age"] > 80}.'
        )
    masks = {label(name): row_mask(mask, data, f"Subgroup {name!r}") for name, mask in subgroups.items()}
    if len(masks) < len(subgroups):
        raise InputError("Two subgroups have names that are the same as text. Rename one.")
    return masks
