"""`casemix.standardize`: the whole method on one frame."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from casemix.api.arguments import exclusion_notes, names, require_columns, row_mask, select
from casemix.api.standardize_result import Analysis, Standardization
from casemix.errors import InputError
from casemix.methods.core import targets
from casemix.methods.core.carried_targets import of_earlier
from casemix.methods.core.cohort import Cohort, assemble
from casemix.methods.core.feature_options import Features
from casemix.methods.core.parallel import one_thread
from casemix.methods.core.values import numbers
from casemix.methods.standardize.bootstrap import Resample, draw, summarize, too_rare_to_resample
from casemix.methods.standardize.estimation_options import Estimation
from casemix.methods.standardize.estimators import estimator
from casemix.methods.standardize.provider_tables import balance_table, caveats, estimates_table
from casemix.methods.standardize.tuning import tune_tolerance, tuning_note
from casemix.settings import Settings


class _Arguments(Settings):
    min_patients: int = Field(ge=0)
    bootstrap: int = Field(ge=0)
    scheme: Literal["outcomes", "patients"]
    seed: int = Field(ge=0)
    better: Literal["lower", "higher"] | None
    false_discovery_rate: float = Field(gt=0, le=0.5)
    features: Features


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
    tolerance: float | str = 0.02,
    penalty: float = 0.001,
    bootstrap: int = 0,
    seed: int = 0,
    scheme: str = "outcomes",
    event: Any = None,
    max_weight: float | None = None,
    leave_to_model: Sequence[str] = (),
    null_cases: str = "anywhere",
    propensity: str = "multinomial",
    solver: str = "newton",
    confidence: float = 0.95,
    target_means: Mapping[str, Any] | None = None,
    features: Mapping[str, Any] | None = None,
    better: str | None = None,
    false_discovery_rate: float = 0.05,
) -> Standardization:
    """Estimate how each provider would do on the same patients.

    `target` is None for all analysed patients, a row mask, {covariate: value} for one kind of patient, or
    an earlier result, whose target is kept. Or `target_means` is {number: mean, category: {level: share}}.
    Patients with no provider or no outcome are excluded, then providers left with under `min_patients`.
    `bootstrap` replicates redraw outcomes under fixed weights, or with `scheme="patients"` resample patients
    and solve again. `event` names the event of a binary outcome that is not 0/1, yes/no or true/false.
    `better` is "lower" or "higher", and orders the ranks. `features` is a study file's [features] table, and
    the other arguments are keys of its [estimation] and [inference] tables.
    """
    numeric, categorical = names(numeric), names(categorical)
    roles = {"provider": [provider], "outcome": [outcome], "numeric": numeric, "categorical": categorical}
    require_columns(data, roles)
    given = _Arguments.checked(
        {
            "min_patients": min_patients,
            "bootstrap": bootstrap,
            "scheme": scheme,
            "seed": seed,
            "better": better,
            "false_discovery_rate": false_discovery_rate,
            "features": {} if features is None else features,
        }
    )
    estimation = Estimation.checked(
        {
            "method": method,
            "tolerance": tolerance,
            "penalty": penalty,
            "max_weight": max_weight,
            "leave_to_model": names(leave_to_model),
            "null_cases": null_cases,
            "propensity": propensity,
            "solver": solver,
            "confidence": confidence,
        }
    )
    for column in numeric:
        numbers(data[column])
    everyone, kept, exclusions = select(data, provider, outcome, event, min_patients)

    with one_thread():
        covariates = data[[*numeric, *categorical]].iloc[kept]
        cohort = assemble(
            covariates, data[provider].iloc[kept], numeric, categorical, everyone.y[kept], given.features
        )
        rows = kept[cohort.positions]
        observed = everyone.take(rows)
        aim, options, tuning = _aim(target, target_means, cohort, data, rows), estimation.of(method), None
        if estimation.tunes(method):
            tuning = tune_tolerance(cohort, aim, options)
            options = estimation.of(method, tuning.loc[tuning["chosen"], "tolerance"].item())
        weights = estimator(method).weigh(cohort, aim, options, lambda done: None)
        fit = estimator(method).fit(cohort, aim, weights, observed, options)
        estimates = estimates_table(cohort, aim, weights, observed, fit)
        notes = exclusion_notes(exclusions)
        notes += [] if tuning is None else [tuning_note(options.tolerance)]
        notes += [
            *estimation.notes,
            *cohort.coded.notes,
            *aim.notes,
            *weights.notes,
            *fit.notes,
            *caveats(estimates),
        ]
        draws = None
        if bootstrap:
            sampler = fit.redraw if scheme == "outcomes" else Resample(cohort, aim, observed, options)
            draws = pd.DataFrame(draw(sampler, bootstrap, seed), columns=cohort.providers)
            intervals, withheld = summarize(draws.to_numpy(), fit, observed.binary, confidence)
            estimates = estimates.join(intervals.add_prefix("bootstrap_"))
            notes += withheld + (too_rare_to_resample(cohort, observed) if scheme == "patients" else [])

    analysis = Analysis(
        cohort, aim, weights, observed, fit, options, rows, better, given.false_discovery_rate, given.seed
    )
    keys = pd.DataFrame({"outcome": outcome, "target": aim.name, "method": method}, index=estimates.index)
    return Standardization(
        estimates=keys.join(estimates),
        weights=analysis.on_data(weights.values, data.index),
        balance=balance_table(cohort, aim, weights),
        exclusions=exclusions,
        draws=draws,
        tuning=tuning,
        notes=tuple(str(note) for note in notes),
        _analysis=analysis,
    )


def _aim(target: Any, means: Any, cohort: Cohort, data: pd.DataFrame, rows: np.ndarray) -> targets.Target:
    if means is not None:
        if target is not None or not isinstance(means, Mapping | pd.Series):
            raise InputError(
                "target_means is a mapping from covariates to means, and is given in place of target."
            )
        return targets.of_means("means", cohort, dict(means))
    if target is None:
        return targets.of_system(cohort)
    if isinstance(target, Standardization):
        return of_earlier("earlier", cohort, target.target_means.to_dict())
    if isinstance(target, Mapping):
        return targets.of_values("values", cohort, target)
    return targets.of_rows("rows", cohort, row_mask(target, data, "target")[rows])
