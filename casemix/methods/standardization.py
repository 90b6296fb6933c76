"""`casemix.standardize`: the whole method on one frame."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field
from threadpoolctl import threadpool_limits

from casemix.methods import targets
from casemix.methods.cohort import assemble, exclusion_reasons
from casemix.methods.diagnostics import balance_table, caveats, estimates_table
from casemix.methods.display import Displayed
from casemix.methods.estimators import estimator
from casemix.methods.frames import names, numbers, require_columns, row_mask
from casemix.methods.notes import Note
from casemix.methods.options import Options
from casemix.methods.outcomes import code_outcome, require_variation
from casemix.methods.uncertainty.bootstrap import Resample, draw, summarize
from casemix.settings import Settings


@dataclass(frozen=True, repr=False, eq=False)
class Standardization(Displayed):
    """estimates   a row a provider
    weights     on the data's index; NaN for excluded patients and providers without weights
    balance     a row a provider and column
    exclusions  the `reason` for each patient left out, on the data's index
    draws       (replicates, providers) bootstrap estimates, or None
    notes       fills, fallbacks and cautions, in words
    """

    estimates: pd.DataFrame
    weights: pd.Series
    balance: pd.DataFrame
    exclusions: pd.DataFrame
    draws: pd.DataFrame | None
    notes: tuple[str, ...]

    def _summary(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        table, first = self.estimates, self.estimates.iloc[0]
        heading = (
            f"{first['outcome']} on target {first['target']}, by {first['method']}: "
            f"{len(table):,} providers, {table['n'].sum():,} patients"
        )
        shown = ["provider", "n", "raw", "estimate", "lower", "upper", "ess", "status", "basis"]
        return heading, table[shown], self.notes


class _Arguments(Settings):
    min_patients: int = Field(ge=0)
    bootstrap: int = Field(ge=0)
    scheme: Literal["outcomes", "patients"]
    seed: int = Field(ge=0)


def standardize(
    data: pd.DataFrame,
    *,
    provider: str,
    outcome: str,
    numeric: Sequence[str] = (),
    categorical: Sequence[str] = (),
    method: str = "layered",
    target: Any = None,
    min_patients: int = 30,
    tolerance: float = 0.02,
    penalty: float = 0.001,
    bootstrap: int = 0,
    seed: int = 0,
    scheme: str = "outcomes",
    event: Any = None,
    max_weight: float | None = None,
    leave_to_model: Sequence[str] = (),
    null_cases: str = "anywhere",
    solver: str = "newton",
    confidence: float = 0.95,
) -> Standardization:
    """Estimate how each provider would do on the same patients.

    `target` is None for all analysed patients, a row mask, or {covariate: value} for one kind of patient.
    Patients with no provider or no outcome are excluded, then providers left with under `min_patients`.
    `bootstrap` replicates redraw outcomes under fixed weights, or with `scheme="patients"` resample patients
    and solve again. `event` names the event of a binary outcome that is not 0/1, yes/no or true/false.
    The other arguments are the keys of a study file's [estimation] table.
    """
    numeric, categorical = names(numeric), names(categorical)
    roles = {"provider": [provider], "outcome": [outcome], "numeric": numeric, "categorical": categorical}
    require_columns(data, roles)
    _Arguments.checked({"min_patients": min_patients, "bootstrap": bootstrap, "scheme": scheme, "seed": seed})
    options = Options.checked(
        {
            "method": method,
            "tolerance": tolerance,
            "penalty": penalty,
            "max_weight": max_weight,
            "leave_to_model": names(leave_to_model),
            "null_cases": null_cases,
            "solver": solver,
            "confidence": confidence,
        }
    )
    for column in numeric:
        numbers(data[column])
    everyone = code_outcome(data[outcome], event)
    reasons = exclusion_reasons(data[provider], everyone.y, min_patients, outcome)
    kept = np.flatnonzero(reasons == "")
    require_variation(everyone.y[kept], outcome)

    # Threaded BLAS rounds differently for each thread count.
    with threadpool_limits(1, "blas"):
        covariates = data[[*numeric, *categorical]].iloc[kept]
        cohort = assemble(covariates, data[provider].iloc[kept], numeric, categorical, everyone.y[kept])
        rows = kept[cohort.positions]
        observed = everyone.take(rows)
        if target is None:
            aim = targets.of_system(cohort)
        elif isinstance(target, Mapping):
            aim = targets.of_values("values", cohort, target)
        else:
            aim = targets.of_rows("rows", cohort, row_mask(target, data, "target")[rows])
        weights = estimator(method).weigh(cohort, aim, options, lambda done: None)
        fit = estimator(method).fit(cohort, aim, weights, observed, options)
        estimates = estimates_table(cohort, aim, weights, observed, fit)
        exclusions = pd.DataFrame({"reason": reasons}, index=data.index)[reasons != ""]
        notes = [Note(f"Excluded: {reason}.", n) for reason, n in exclusions["reason"].value_counts().items()]
        notes += [*cohort.coded.notes, *aim.notes, *weights.notes, *fit.notes, *caveats(estimates)]
        draws = None
        if bootstrap:
            sampler = fit.redraw if scheme == "outcomes" else Resample(cohort, aim, observed, options)
            draws = pd.DataFrame(draw(sampler, bootstrap, seed), columns=cohort.providers)
            intervals, withheld = summarize(draws.to_numpy(), fit, observed.binary, confidence)
            estimates = estimates.join(intervals.add_prefix("bootstrap_"))
            notes += withheld

    on_data = np.full(len(data), np.nan)
    on_data[rows] = weights.values
    keys = pd.DataFrame({"outcome": outcome, "target": aim.name, "method": method}, index=estimates.index)
    return Standardization(
        estimates=keys.join(estimates),
        weights=pd.Series(on_data, index=data.index, name="weight"),
        balance=balance_table(cohort, aim, weights),
        exclusions=exclusions,
        draws=draws,
        notes=tuple(str(note) for note in notes),
    )
