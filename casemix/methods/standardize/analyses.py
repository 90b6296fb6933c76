"""Every analysis of a study or of a notebook call, by its key."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from casemix.common.errors import InputError
from casemix.methods.biases.doubts import BiasChecks
from casemix.methods.biases.patients import PatientsRead
from casemix.methods.compare.standards import require_standard
from casemix.methods.core import Note, Outcome, Target
from casemix.methods.core.cohort import exclusion_reasons
from casemix.methods.core.levels import Period
from casemix.methods.core.outcome import require_variation
from casemix.methods.core.targets import SYSTEM, of_system
from casemix.methods.model.preparation import Prepared, Specification, prepare
from casemix.methods.standardize.analysis import Analysis, AnalysisKey
from casemix.methods.standardize.estimation_options import Options


@dataclass
class _OfOutcome:
    """`periods` holds each single period's analysis, by its label, with the checks of its flags."""

    whole: Analysis
    targets: dict[str, Target]
    periods: dict[str, tuple[Analysis, BiasChecks]] = field(default_factory=dict)


class Analyses:
    """It holds each outcome's patients, model and targets.

    An analysis is made when asked for, so that its steps are freed once it has been used, apart from those
    that it is told to `keep`.
    """

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._outcomes: dict[str, _OfOutcome] = {}
        self._kept: dict[AnalysisKey, dict[str, Any]] = {}

    def add(
        self,
        prepared: Prepared,
        targets: Sequence[Target],
        window: Sequence[Period] = (),
        least: int = 0,
        standard: float | None = None,
    ) -> None:
        """One outcome's patients, and the targets to judge them on besides the whole cohort."""
        require_standard(standard, prepared.outcome)
        whole = replace(self._on_everyone(prepared), window=tuple(window), least=least, standard=standard)
        named = {target.name: target for target in (whole.target, *targets)}
        self._outcomes[prepared.outcome.name] = _OfOutcome(whole, named)

    def add_period(
        self,
        period: Period,
        values: pd.DataFrame,
        provider: pd.Series,
        outcome: Outcome,
        specification: Specification,
    ) -> list[Note]:
        """One period's patients, with or without an outcome. It has a model and an average of its own."""
        held = self._outcomes[outcome.name]
        try:
            reasons = exclusion_reasons(provider, outcome.y, 0, outcome.name)
            kept = np.flatnonzero(reasons == "")
            require_variation(outcome.y[kept], outcome.name)
            prepared = prepare(values.iloc[kept], provider.iloc[kept], outcome.take(kept), specification)
        except InputError as error:
            return [Note(f"Period {period.label} is left out of the history. {error}", warning=True)]
        as_the_whole = {"least": held.whole.least, "standard": held.whole.standard}
        single = replace(self._on_everyone(prepared), period=period.label, window=(period,), **as_the_whole)
        covariates = specification.numeric, specification.categorical
        patients = PatientsRead(values, provider, reasons, outcome, *covariates, 0)
        held.periods[period.label] = single, BiasChecks(patients, specification.features)
        notes = list(prepared.notes)
        if len(kept) < len(reasons):
            notes.append(Note("Rows with no provider or no outcome are left out.", len(reasons) - len(kept)))
        return [replace(note, text=f"In period {period.label}: {note.text}") for note in notes]

    def _on_everyone(self, prepared: Prepared) -> Analysis:
        cohort = prepared.cohort
        return Analysis(cohort, prepared.outcome, of_system(cohort), seed=self._seed, within=prepared.within)

    def keys(self, outcome: str, methods: Sequence[str]) -> list[AnalysisKey]:
        """Those of one outcome's window, the whole cohort first. There are none until it has been added."""
        targets = self._outcomes[outcome].targets if outcome in self._outcomes else {}
        return [AnalysisKey(outcome, target, method) for target in targets for method in methods]

    def at(self, key: AnalysisKey, options: Options, history: bool = False, **settings: Any) -> Analysis:
        """`settings` may give the `inference` and the `bias_checks`. Only `history` brings other periods."""
        held, options = self._outcomes[key.outcome], options.by(key.method)
        if key.period is not None:
            single, checks = held.periods[key.period]
            checks = replace(checks, shaping=settings["inference"].shape)
            return single.varied(settings=options, inference=settings["inference"], bias_checks=checks)
        labels = held.periods if history else {}
        singles = [
            self.at(key._replace(target=SYSTEM, period=label), options, **settings) for label in labels
        ]
        return held.whole.varied(
            target=held.targets[key.target], settings=options, singles=tuple(singles), **settings
        )

    def keep(self, key: AnalysisKey, **steps: Any) -> None:
        self._kept[key] = steps

    def kept(self, key: AnalysisKey) -> dict[str, Any]:
        return self._kept.get(key, {})
