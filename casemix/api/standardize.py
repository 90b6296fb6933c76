"""`casemix.standardize`: from a data frame to each provider's result on the same patients."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from casemix.api.arguments import (
    column_name,
    defined_outcome,
    excluded,
    names,
    on_data,
    require_columns,
    require_covariates,
    row_mask,
    select,
)
from casemix.api.reporting import Reporting, StandardizeArguments
from casemix.api.standardize_result import Standardization
from casemix.common.errors import InputError
from casemix.methods.biases.doubts import BiasChecks
from casemix.methods.biases.patients import PatientsRead
from casemix.methods.compare.comparison_options import require_groups
from casemix.methods.core import Cohort, Outcome, Output, targets
from casemix.methods.core.cohort import LAST_STEPS, NO_PERIOD_DATE, OTHER_PERIOD, cohort_flow
from casemix.methods.core.groups import person_numbers
from casemix.methods.core.levels import periods_in
from casemix.methods.core.outcome_reading import Definition, counted
from casemix.methods.core.parallel import one_thread
from casemix.methods.core.targets import of_earlier
from casemix.methods.core.values import factorize
from casemix.methods.model.preparation import Specification, prepare
from casemix.methods.standardize import outputs
from casemix.methods.standardize.analyses import Analyses
from casemix.methods.standardize.analysis import AnalysisKey
from casemix.methods.standardize.estimation_options import Bootstrap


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
    type: str | None = None,
    missing: Any = (),
    time: str | None = None,
    horizon: float | None = None,
    competing: Any = None,
    exposure: str | None = None,
    patient: str | None = None,
    expected: str | None = None,
    recalibrate: bool = False,
    use_volume: bool = True,
    shape: str = "learned",
    blank_as_level: bool | Sequence[str] = False,
    cap: float | None = None,
    verdict: str = "flags",
    within: str | Sequence[str] | None = None,
    against: str = "average",
    period: str | None = None,
    standard: float | None = None,
) -> Standardization:
    """Estimate how each provider would do on the same patients.

    data                  a data frame with a row for each patient
    provider, outcome     the columns that name the provider and hold the outcome
    numeric, categorical  the columns to adjust for
    better                "lower" or "higher", which orders the ranks and words the flags
    method                how results are adjusted, such as "adaptive", "layered" or "indirect"
    target                whom providers are judged on: None for all analysed patients, a row mask,
                          `{covariate: value}` for one kind of patient, or an earlier result, whose target is
                          kept
    target_means          in place of `target`, `{number: mean, category: {level: share}}`
    min_patients          the size under which a provider is left out, counted after leaving out the patients
                          with no provider or no outcome
    features              curves and interactions to add, written as a study file's `[features]` table
    within                the columns of the groups above a provider, nearest first
    period                a column of periods, such as years; results are for the latest, and best estimates
                          draw on the earlier ones
    standard              a fixed result to judge providers against, in place of the average

    These say how to read the outcome. A column of 0/1, yes/no or true/false, or a measurement, needs none of
    them.

    event          the value, list of values, or condition such as `{"min": 30}` that is the event
    missing        the outcome's codes for unknown
    type           "binary", "continuous" or "count", where the values alone do not settle it; with `time`,
                   "risk", "survival" or "restricted_mean"
    time, horizon  a column of follow-up times, and the time by which to measure the risk of the event
    competing      the values of the outcome that rule the event out
    exposure       a column of time at risk; the estimate is then events for each unit of it
    patient        a column of ids that several rows may share
    expected       a column of risks from a published model
    recalibrate    whether to refit those risks to these patients
    cap            the value at which a measurement or a count is cut or, between 0 and 1, the quantile

    These tune the weights and the comparisons, as the keys of the same names do in a study file.

    tolerance             the gap from the target that weights may leave, in standard deviations, or "auto"
    penalty, max_weight   for "penalized": how much even weights are favoured, and the largest share that one
                          patient may carry
    leave_to_model        the covariates to adjust for by regression, and not by weights
    null_cases            "own" leaves a column to the model only at the providers that lack it
    propensity            for the ipw methods, "multinomial" or "separate"
    solver                "newton", or "clarabel" or "mosek" to solve through CVXPY
    confidence            the level of every interval
    false_discovery_rate  the share of flags that may be false
    verdict               the rule behind each verdict: "flags" allows for the number of providers,
                          "limits" uses alerts and alarms, and "spread" widens those by the usual spread
    against               with `within`, "group" judges each provider against its nearest group
    use_volume            whether a provider's size may inform its best estimate
    shape                 "learned" finds the curves and interactions that expected outcomes need; "as_given"
                          uses only the covariates and features listed
    blank_as_level        the covariates whose blanks mean something and are not imputed, or True for all
    bootstrap             the number of replicates for a second interval
    scheme                "outcomes" redraws outcomes under fixed weights; "patients" resamples patients and
                          solves again
    seed                  fixes every random draw
    """
    numeric, categorical = require_covariates(data, numeric, categorical, provider=provider, outcome=outcome)
    given = StandardizeArguments.of(
        method=method,
        tolerance=tolerance,
        penalty=penalty,
        max_weight=max_weight,
        leave_to_model=names(leave_to_model),
        null_cases=null_cases,
        propensity=propensity,
        solver=solver,
        confidence=confidence,
        min_patients=min_patients,
        bootstrap=bootstrap,
        scheme=scheme,
        seed=seed,
        better=better,
        false_discovery_rate=false_discovery_rate,
        use_volume=use_volume,
        shape=shape,
        verdict=verdict,
        against=against,
        standard=standard,
        features=features or {},
    )
    roles = {"time": time, "exposure": exposure, "patient": patient, "expected": expected, "period": period}
    others = {role: column for role, column in roles.items() if column is not None}
    require_columns(data, {role: [column] for role, column in others.items()} | {"outcome": [outcome]})
    within = names(within)
    as_level = blank_as_level if isinstance(blank_as_level, bool) else names(blank_as_level)
    require_columns(data, {"provider": [provider], "outcome": [outcome], "within": within})
    require_groups(given.inference, within, (*numeric, *categorical))
    if time is not None and time in (*numeric, *categorical):
        raise InputError(
            f"{time!r} is the outcome's time, so it cannot also be a covariate. Remove it there."
        )
    definition = Definition.of(
        type=type,
        event=event,
        competing=competing,
        missing=missing,
        horizon=horizon,
        cap=cap,
        time=column_name(time),
        exposure=column_name(exposure),
    )
    everyone, remarks = defined_outcome(data, outcome, definition, time, exposure)
    if patient is not None:
        everyone = replace(everyone, patient=person_numbers(data[patient]))
        remarks += counted(
            factorize(data[patient])[0] < 0, f"A row with no {patient} is a patient of its own."
        )
    periods, places = ([], np.full(len(data), -1)) if period is None else periods_in(data[period])
    untimely = np.select([places == len(periods) - 1, places < 0], ["", NO_PERIOD_DATE], OTHER_PERIOD)
    kept, reasons = select(data, provider, everyone, min_patients, untimely.astype(object))
    exclusions, notes = excluded(reasons, data.index)

    with one_thread():
        specification = Specification(
            numeric, categorical, given.features, expected, recalibrate, cap, within, as_level, given.seed
        )
        used = data[specification.columns].iloc[kept]
        analysed = replace(everyone.take(kept), better=better)
        prepared = prepare(used, data[provider].iloc[kept], analysed, specification)
        cohort = prepared.cohort
        rows = kept[cohort.positions]
        aim = _aim(target, target_means, cohort, data, rows)
        notes += prepared.notes
        patients_read = _patients_read(data, provider, everyone, reasons, specification, given)
        bias_checks = BiasChecks(patients_read, given.features, shaping=given.shape)
        analyses = Analyses(given.seed)
        analyses.add(prepared, [aim], periods[-1:], min_patients, given.standard)
        for place, earlier in enumerate(periods[:-1]):
            then = np.flatnonzero(places == place)
            patients = data[specification.columns].iloc[then], data[provider].iloc[then]
            notes += analyses.add_period(
                earlier, *patients, replace(everyone.take(then), better=better), specification
            )
        key = AnalysisKey(outcome, aim.name, given.method)
        analysis = analyses.at(key, given, history=True, inference=given.inference, bias_checks=bias_checks)
        steps = [step(analysis) for step in outputs.ESTIMATION]
        estimates, draws = analysis.estimates, None
        notes += remarks + outputs.unused_settings(given)
        if bootstrap:
            drawn = analysis.bootstrap(Bootstrap(replicates=given.bootstrap, scheme=given.scheme))
            draws = pd.DataFrame(drawn.values, columns=cohort.providers)
            estimates = estimates.join(drawn.intervals.add_prefix("bootstrap_"))
            steps.append(Output(analysis.keys, {}, drawn.notes))

    codes = pd.Series(factorize(data[provider])[0]).replace(-1, np.nan)
    flow = {"cohort_flow": cohort_flow(codes, reasons, (NO_PERIOD_DATE, OTHER_PERIOD, *LAST_STEPS))}
    cohort_step = Output({"outcome": outcome}, flow, notes)
    return Standardization(
        estimates=pd.DataFrame(analysis.keys, index=estimates.index).join(estimates),
        weights=on_data(analysis.weights.values, rows, data.index),
        balance=analysis.balance,
        exclusions=exclusions,
        draws=draws,
        tuning=analysis.tuning,
        _analysis=analysis,
        _rows=rows,
        _reporting=Reporting(analysis, given, cohort_step, patients_read, steps),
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


def _patients_read(
    data: pd.DataFrame,
    provider: str,
    everyone: Outcome,
    reasons: np.ndarray,
    specification: Specification,
    given: StandardizeArguments,
) -> PatientsRead:
    """`everyone` and `reasons` have a row for each of the data's."""
    numeric, categorical = specification.numeric, specification.categorical
    values, providers = data[specification.columns].copy(), data[provider].copy()
    outcome = replace(everyone, better=given.better)
    return PatientsRead(values, providers, reasons, outcome, numeric, categorical, given.min_patients)
