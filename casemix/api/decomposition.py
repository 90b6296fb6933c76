"""`casemix.decompose`: where an outcome's variance comes from."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
from pydantic import Field

from casemix.api.arguments import excluded, names, read_outcome, require_columns, require_covariates, select
from casemix.methods.core.output import Displayed
from casemix.methods.core.parallel import one_thread
from casemix.methods.decomposition.analysis import analyse, prepare
from casemix.methods.decomposition.decomposition_options import DecompositionOptions


@dataclass(frozen=True, repr=False, eq=False)
class Decomposition(Displayed):
    """Where an outcome's variance comes from.

    components             Each component's variance and share, in the paper's order. With no group there are
                           three: case_mix, provider and residual.
    outcome, group, model  The arguments that were given.
    draws                  The variances behind the intervals, with a row for each draw, or None.
    exclusions             The `reason` for each patient left out, on the data's index.
    notes                  Every fill and caution, in words.
    """

    outcome: str
    group: str | None
    model: str
    components: pd.DataFrame
    draws: pd.DataFrame | None
    exclusions: pd.DataFrame
    notes: tuple[str, ...]
    _confidence: float

    def plot(self) -> Any:
        """The report's Altair chart of each component's share."""
        from casemix.reports.charts import standalone
        from casemix.reports.sections.decomposition import PARTS, shares_chart

        return standalone(
            shares_chart(self.components.set_index("component").filter(PARTS, axis=0), self._confidence)
        )

    def _summary(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        by = "" if self.group is None else f" with group {self.group}"
        shown = ["component", "variance", "share", "share_lower", "share_upper"]
        return (
            f"Variance of {self.outcome}{by}, by model {self.model}",
            self.components.filter(shown),
            self.notes,
        )


class DecompositionArguments(DecompositionOptions):
    min_patients: int = Field(ge=0)
    confidence: float = Field(ge=0.5, lt=1)
    seed: int = Field(ge=0)


def decompose(
    data: pd.DataFrame,
    *,
    provider: str,
    outcome: str,
    group: str | None = None,
    numeric: Sequence[str] = (),
    categorical: Sequence[str] = (),
    model: str = "mixed",
    draws: int = 0,
    seed: int = 0,
    bootstrap: int = 0,
    correction: str = "auto",
    min_patients: int = 0,
    event: Any = None,
    confidence: float = 0.95,
    type: str | None = None,
) -> Decomposition:
    """Split an outcome's variance among group, provider, their interplay, case mix and a residual.

    This is equation (6) of Yu, Liu, Han and Saarela.

    data                  a data frame with a row for each patient
    provider, outcome     the columns that name the provider and hold the outcome
    group                 a column that sorts patients into a few groups, such as sex
    numeric, categorical  the columns that make up case mix
    model                 "mixed", "fixed", "forest" or "xgboost"
    correction            "none" gives the paper's plug-in estimates, and "full" removes their small-sample
                          bias; "auto" is "full", except that a mixed model's shrinkage is undone only where a
                          test shows that providers differ
    draws, bootstrap      the number of posterior draws, or else of bootstrap replicates, for intervals
    confidence            the level of those intervals
    min_patients          the size under which a provider is left out, counted after leaving out the patients
                          with no provider or no outcome
    event, type           how to read the outcome, as in `standardize`
    seed                  fixes every random draw
    """
    options = DecompositionArguments.of(
        group=group,
        model=model,
        correction=correction,
        draws=draws,
        bootstrap=bootstrap,
        min_patients=min_patients,
        confidence=confidence,
        seed=seed,
    )
    numeric, categorical = require_covariates(data, numeric, categorical, provider=provider, outcome=outcome)
    require_columns(data, {"provider": [provider], "outcome": [outcome], "group": names(group)})
    everyone, remarks = read_outcome(data[outcome], event, type)
    kept, reasons = select(data, provider, everyone, min_patients)
    exclusions, notes = excluded(reasons, data.index)
    notes += remarks

    with one_thread():
        values = data[list(dict.fromkeys([*numeric, *categorical, *names(group)]))].iloc[kept]
        patients = prepare(
            values, data[provider].iloc[kept], everyone.take(kept), numeric, categorical, group
        )
        components, drawn, remarks = analyse(patients, options, seed, confidence)
    notes += [*patients.column_notes, *remarks]
    return Decomposition(
        outcome, group, model, components, drawn, exclusions, tuple(map(str, notes)), confidence
    )
