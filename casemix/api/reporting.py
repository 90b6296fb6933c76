"""A notebook result as the tables of a run, so that it gets the report's own charts and pages."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd
from pydantic import Field

from casemix.common.errors import InputError, suggest
from casemix.common.limits import MOST_REPLICATES
from casemix.methods.biases.patients import PatientsRead
from casemix.methods.compare.comparison_options import Inference
from casemix.methods.core import Output
from casemix.methods.core.families import outcome_row
from casemix.methods.core.features import Features
from casemix.methods.core.parallel import one_thread
from casemix.methods.core.targets import SYSTEM
from casemix.methods.standardize import outputs
from casemix.methods.standardize.analysis import Analysis
from casemix.methods.standardize.estimation_options import Bootstrap, Estimation
from casemix.methods.standardize.risk_outputs import RiskSummary, risk_output, summarize_risk
from casemix.methods.standardize.survival import survival_outputs
from casemix.system.files import writing

if TYPE_CHECKING:
    from casemix.reports.results import Brief, Results

# Each kind of plot, and the module of `reports.sections` that draws a chart of that name.
PLOTS = {
    "providers": "providers",
    "funnel": "funnel",
    "ranks": "targets",
    "balance": "balance",
    "survival": "survival",
    "calibration": "risk_model",
}
LABELS = {"rows": "The selected patients", "values": "One kind of patient", "means": "The stated population"}


class StandardizeArguments(Estimation):
    """The settings of `standardize`."""

    min_patients: int = Field(ge=0)
    bootstrap: int = Field(ge=0, le=MOST_REPLICATES)
    scheme: Literal["outcomes", "patients"]
    seed: int = Field(ge=0)
    better: Literal["lower", "higher"] | None
    false_discovery_rate: float = Field(gt=0, le=0.5)
    use_volume: bool = True
    shape: Literal["learned", "as_given"] = "learned"
    verdict: Literal["flags", "limits", "spread"] = "flags"
    against: Literal["average", "group"] = "average"
    standard: float | None = Field(default=None, allow_inf_nan=False)
    features: Features

    @property
    def inference(self) -> Inference:
        return Inference.checked(self.model_dump(include=set(Inference.model_fields)))

    @property
    def estimation(self) -> Estimation:
        return Estimation.checked(self.model_dump(include=set(Estimation.model_fields)))


@dataclass(frozen=True)
class Reporting:
    """The checks for bias are made on first use, and so is the import of the slow chart library."""

    analysis: Analysis
    given: StandardizeArguments
    cohort_step: Output
    patients: PatientsRead
    estimation_steps: Sequence[Output]

    @cached_property
    def steps(self) -> list[Output]:
        """The outputs up to the estimates."""
        patients = self.patients
        with one_thread():
            checks = [patients.check_completeness(), patients.check_exclusions(), patients.check_covariates()]
        return [self.cohort_step, *checks, *self.estimation_steps]

    def plot(self, kind: str, chosen: str | None) -> Any:
        from casemix.reports import charts, sections
        from casemix.reports.blocks import Chart

        if kind not in PLOTS:
            raise InputError(
                f"There is no plot {kind!r}.{suggest(kind, PLOTS)} Choose from {', '.join(PLOTS)}."
            )
        # The funnel is on each provider's own patients, so the report shows it with the whole cohort.
        target = SYSTEM if kind == "funnel" else self.analysis.target.name
        for section in sections.sections_of(PLOTS[kind], self._results):
            for block in section.blocks:
                if section.target in (target, None) and isinstance(block, Chart) and block.name == kind:
                    return charts.standalone(block, chosen)
        raise InputError(f"This result has nothing to draw in a {kind} plot. Its notes may say why.")

    def write(self, path: Path) -> Path:
        from casemix.reports.render import render_report

        page = render_report(self._results)
        with writing(path, private=True) as draft:
            draft.write_text(page, encoding="utf-8", newline="")
        return path

    @cached_property
    def risk(self) -> RiskSummary:
        with one_thread():
            return summarize_risk(self.analysis)

    @cached_property
    def over_time(self) -> Output:
        analysis, given = self.analysis, self.given
        with one_thread():
            return outputs.over_time(
                analysis.outcome, analysis.history, given.confidence, given.false_discovery_rate
            )

    @cached_property
    def _results(self) -> "Results":
        from casemix.reports.results import Results

        analysis, outcome = self.analysis, self.analysis.outcome
        row = outcome_row(outcome.name, str(outcome.name), outcome.family, outcome.better)
        found, analyses = [Output({}, {"outcomes": pd.DataFrame([row])})], [analysis]
        with one_thread():
            if analysis.target.name != SYSTEM:
                # As in a run, a target is shown beside the whole cohort.
                analyses.insert(0, analysis.on_everyone)
                found += [step(analyses[0]) for step in outputs.ESTIMATION if step is not outputs.columns]
            found += [
                *self.steps,
                *outputs.comparisons(analyses),
                *survival_outputs(analyses),
                risk_output(analysis, self.risk),
            ]
            found += [self.over_time] if analysis.window else []
        return Results.of_outputs(self._brief(), found, analysis.target.name)

    def _brief(self) -> "Brief":
        from casemix.reports.results import Brief
        from casemix.study.cohort import SmallProviders

        given, outcome, target = self.given, self.analysis.outcome, self.analysis.target.name
        supplied = {}
        if outcome.supplied is not None:
            supplied[outcome.name] = outcome.supplied.column, outcome.supplied.recalibration is not None
        return Brief(
            title=f"Providers compared on {outcome.name}",
            seed=given.seed,
            estimation=given.estimation,
            inference=given.inference,
            bootstrap=Bootstrap(replicates=given.bootstrap, scheme=given.scheme),
            small_providers=SmallProviders(min_patients=given.min_patients),
            covariates=tuple(map(str, [*self.patients.numeric, *self.patients.categorical])),
            supplied=supplied,
            standards={} if given.standard is None else {outcome.name: given.standard},
            repeats_patients=outcome.patient is not None,
            target_labels={} if target == SYSTEM else {target: LABELS.get(target, "An earlier target")},
        )
