"""`casemix.subgroup_effects`: a treatment's effect in each subgroup of a data frame."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pydantic import Field

from casemix.api.arguments import excluded, on_data, read_outcome, require_covariates, row_mask
from casemix.common.errors import InputError
from casemix.methods.core import Outcome
from casemix.methods.core.cohort import NO_OUTCOME
from casemix.methods.core.outcome import require_variation
from casemix.methods.core.output import Displayed
from casemix.methods.core.parallel import one_thread
from casemix.methods.core.values import label
from casemix.methods.subgroups.analysis import NO_COUNTERPART, NO_TREATMENT, analyse
from casemix.methods.subgroups.sample import assemble, code_treatment, require_both_arms
from casemix.methods.subgroups.subgroup_options import SubgroupOptions
from casemix.methods.subgroups.uncertainty import EqualityTest
from casemix.methods.subgroups.weighting import require_suitable, weigh


@dataclass(frozen=True, repr=False, eq=False)
class SubgroupEffects(Displayed):
    """A treatment's effect in each subgroup.

    effects           A row for each subgroup, with the treated patients' result less the controls'.
    overall           One row with the same columns, for all patients.
    equality          The test that the subgroups' effects are equal.
    estimand, method  The arguments that were given.
    weights           Each patient's weight, on the data's index. It is NaN for excluded patients, and where
                      there are no weights.
    balance           A row for each subgroup and column, and then the same for all patients.
    bandwidths        A row for each bandwidth that kgsbps tried, or None.
    exclusions        The `reason` for each patient left out, on the data's index.
    notes             Every fill, relaxation and caution, in words.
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
    _outcome: Outcome
    _confidence: float

    def plot(self) -> Any:
        """The report's forest plot of the effects, as an Altair chart."""
        from casemix.reports.charts import standalone
        from casemix.reports.results import Measure
        from casemix.reports.sections.subgroups import forest

        table = pd.concat(
            [self.effects.assign(label=self.effects["subgroup"]), self.overall.assign(label="All patients")]
        )
        name = str(self._outcome.name)
        return standalone(
            forest(table.reset_index(), Measure(name, name, self._outcome.family, None), self._confidence)
        )

    def _summary(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        heading = f"{self.estimand.upper()} by {self.method}"
        if not np.isnan(self.equality.p_value):
            heading += f"; test of equal effects: p = {self.equality.p_value:.2g}"
        shown = ["subgroup", "n_treated", "n_controls", "raw", "estimate", "lower", "upper", "status"]
        return heading, pd.concat([self.effects, self.overall])[shown], self.notes


class SubgroupArguments(SubgroupOptions):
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
    type: str | None = None,
) -> SubgroupEffects:
    """Estimate a treatment's effect in each subgroup, with covariates balanced within each.

    data                  a data frame with a row for each patient
    treatment, outcome    the columns that hold the treatment and the outcome
    subgroups             `{name: row mask}`; the masks may overlap, and need not cover everyone
    numeric, categorical  the columns to balance
    treated               the value, or list of values, that means treated, unless the column is 0/1, yes/no
                          or true/false; all other patients are controls
    estimand              "ate" for the effect on all of a subgroup's patients, or "att" on its treated ones
    method                "gsbps", "kgsbps", "logistic", "logistic_by_subgroup", "cbps" or "sbps"
    event, type           how to read the outcome, as in `standardize`
    bootstrap             the number of replicates for a second standard error and interval
    confidence            the level of the intervals
    seed                  fixes every random draw

    To compare one provider with the rest, give the provider column as `treatment` and that provider as
    `treated`.
    """
    numeric, categorical = require_covariates(
        data, numeric, categorical, treatment=treatment, outcome=outcome
    )
    options = SubgroupArguments.of(
        estimand=estimand, method=method, bootstrap=bootstrap, confidence=confidence, seed=seed
    )
    masks = _masks(subgroups, data)
    everyone, remarks = read_outcome(data[outcome], event, type)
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

    reasons[rows[~weighting.kept]] = NO_COUNTERPART
    exclusions, left_out = excluded(reasons, data.index)
    return SubgroupEffects(
        estimand=options.estimand,
        method=method,
        effects=found.effects.iloc[:-1],
        overall=found.effects.iloc[-1:].reset_index(drop=True),
        equality=found.equality,
        weights=on_data(weighting.weights, rows[weighting.kept], data.index),
        balance=found.balance,
        bandwidths=weighting.fitted.bandwidths,
        exclusions=exclusions,
        notes=tuple(str(note) for note in [*notes, *left_out, *remarks, *coded.notes, *found.notes]),
        _outcome=everyone.take(kept[:0]),
        _confidence=options.confidence,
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
