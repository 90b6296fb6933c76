"""`casemix.decompose`: where an outcome's variance comes from."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
from pydantic import Field

from casemix.api.arguments import exclusion_notes, names, require_columns, select
from casemix.methods.core.display import Displayed
from casemix.methods.core.parallel import one_thread
from casemix.methods.core.values import numbers
from casemix.methods.decomposition.analysis import analyse, prepare
from casemix.methods.decomposition.decomposition_options import DecompositionOptions


@dataclass(frozen=True, repr=False, eq=False)
class Decomposition(Displayed):
    """components  eight rows in the paper's order; with no group, case_mix, provider and residual
    draws       (replicates, components) the variances behind the intervals, or None
    exclusions  the `reason` for each patient left out, on the data's index
    notes       fills and cautions, in words
    """

    outcome: str
    group: str | None
    model: str
    components: pd.DataFrame
    draws: pd.DataFrame | None
    exclusions: pd.DataFrame
    notes: tuple[str, ...]

    def _summary(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        by = "" if self.group is None else f" with group {self.group}"
        shown = ["component", "variance", "share", "share_lower", "share_upper"]
        return (
            f"Variance of {self.outcome}{by}, by model {self.model}",
            self.components.filter(shown),
            self.notes,
        )


class _Arguments(DecompositionOptions):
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
) -> Decomposition:
    """Split an outcome's variance among group, provider, their interplay, case mix and a residual.

    This is equation (6) of Yu, Liu, Han and Saarela. `model` is "mixed", "fixed", "forest" or "xgboost".
    Intervals come from so many posterior `draws`, or `bootstrap` replicates. `correction` is "none" for the
    paper's plug-in estimates and "full" to remove their small-sample bias; "auto" is "full", except that a
    mixed model's shrinkage is undone only where a test shows that providers differ.
    Patients with no provider or no outcome are excluded, then providers left with under `min_patients`.
    `event` names the event of a binary outcome that is not 0/1, yes/no or true/false.
    """
    given = {"model": model, "draws": draws, "bootstrap": bootstrap, "correction": correction, "seed": seed}
    options = _Arguments.checked(
        {**given, "group": group, "min_patients": min_patients, "confidence": confidence}
    )
    numeric, categorical = names(numeric), names(categorical)
    roles = {"provider": [provider], "outcome": [outcome]}
    require_columns(data, {**roles, "numeric": numeric, "categorical": categorical})
    require_columns(data, {**roles, "group": names(group)})
    for column in numeric:
        numbers(data[column])
    everyone, kept, exclusions = select(data, provider, outcome, event, min_patients)
    notes = exclusion_notes(exclusions)

    with one_thread():
        values = data[list(dict.fromkeys([*numeric, *categorical, *names(group)]))].iloc[kept]
        patients = prepare(
            values, data[provider].iloc[kept], everyone.take(kept), numeric, categorical, group
        )
        components, drawn, remarks = analyse(patients, options, seed, confidence)
    notes += [*patients.column_notes, *remarks]
    return Decomposition(outcome, group, model, components, drawn, exclusions, tuple(map(str, notes)))
