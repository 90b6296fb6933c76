"""Answer for one patient from a finished run's stored model. Nothing is fitted, and nothing is written."""

import textwrap
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from casemix.common.errors import InputError, count, listing, suggest
from casemix.methods.compare.asking import Answer, AskedModel
from casemix.methods.core import Note
from casemix.methods.core.parallel import one_thread
from casemix.methods.core.targets import SYSTEM
from casemix.methods.core.values import token
from casemix.methods.model.storage import stored_imputation, stored_model
from casemix.reports.blocks import Field, cells
from casemix.reports.naming import provider_names
from casemix.reports.results import Measure, Results
from casemix.store.runs import RunFolder
from casemix.store.tables import TABLES
from casemix.study import Study
from casemix.tasks.context import Context
from casemix.tasks.stored_patients import PERIODS_BACK, prepared


@dataclass(frozen=True)
class RunAnswer:
    """One outcome's answer. `names` gives providers' names by their ids."""

    measure: Measure
    answer: Answer
    names: Mapping[str, str]
    confidence: float

    def text(self, extrapolated: bool) -> str:
        """For a console, in order of rank. Results that are `extrapolated` are listed only on request."""
        measure, table = self.measure, self.answer.table.sort_values(["rank", "estimate"], kind="stable")
        answered = table.dropna(subset="estimate")
        similar, others = answered[~answered["extrapolated"]], answered[answered["extrapolated"]]
        lines = [measure.label + (f" ({measure.better} is better)" if measure.better else "")]
        if len(answered):
            lines.append(f"At an average provider: {measure.show(self.answer.average)}")
        for note in self.answer.notes:
            lines += textwrap.wrap(("Warning: " if note.warning else "") + note.text, 100)
        if len(similar):
            lines += ["", f"With similar patients: {count(len(similar), 'provider')}", *self._rows(similar)]
        if len(others):
            heading = f"Without similar patients, so extrapolated: {count(len(others), 'provider')}"
            lines += ["", heading, *self._rows(others)] if extrapolated else ["", f"{heading}. Add --all."]
        if len(answered) < len(table):
            unanswered = [self.names.get(each, each) for each in table["provider"][table["estimate"].isna()]]
            lines += ["", f"The data give no result for {listing(unanswered)}."]
        return "\n".join(lines)

    def _rows(self, table: pd.DataFrame) -> Iterator[str]:
        interval = f"{100 * self.confidence:g}% interval"
        fields = [
            Field("provider", "Provider"),
            Field("estimate", f"Best estimate ({interval})", self.measure.kind, ("lower", "upper")),
            Field("rank", "Likely rank (range)", "count", ("rank_lower", "rank_upper")),
            Field("similar", "Effective similar patients", "number"),
        ]
        named = table.assign(provider=[self.names.get(each, each) for each in table["provider"]])
        columns = [[field.label, *cells(named, field)] for field in fields]
        widths = [max(map(len, column)) for column in columns]
        for row in zip(*columns, strict=True):
            yield "  ".join(map(str.ljust, row, widths)).rstrip()


def ask_run(run: RunFolder, values: Mapping[str, Any], outcome: str | None) -> list[RunAnswer]:
    """For one outcome, or for each. A number may be given as text, and a level by its label."""
    with run.open() as database, one_thread():
        if database.format < TABLES["model_arrays"].since:
            raise InputError(
                f"Run {run.id} is from an earlier casemix, which did not store its model. Run the study "
                "again with `casemix run`, and ask the new run."
            )
        study = Study.checked(run.manifest["study"])
        results, context = Results.of(database, study, {}), Context(study, Path(), database)
        measures = _chosen(results, outcome)
        models = [_model(context, measure.name) for measure in measures]
        used = {name for model in models for name in model.covariates}
        for name in values:
            if name not in used:
                choices = f"There are: {listing(sorted(used), 30)}." if used else "The study has none."
                raise InputError(f"{name!r} is not a covariate.{suggest(name, used)} {choices}")
        names, confidence = provider_names(results), study.estimation.confidence
        return [
            RunAnswer(measure, _answer(model, study, values), names, confidence)
            for measure, model in zip(measures, models, strict=True)
        ]


def _chosen(results: Results, outcome: str | None) -> list[Measure]:
    stored = set(results.table("model_arrays")["outcome"])
    measures = [measure for measure in results.measures if measure.name in stored]
    if not measures:
        raise InputError("This run has no best estimates of providers, so it cannot answer for a patient.")
    if outcome is None:
        return measures
    names = [measure.name for measure in measures]
    if outcome not in names:
        raise InputError(
            f"This run cannot answer for outcome {outcome!r}.{suggest(outcome, names)} "
            f"It can for {listing(names, 30)}."
        )
    return [measures[names.index(outcome)]]


def _model(context: Context, outcome: str) -> AskedModel:
    database, study, patients = context.database, context.study, prepared(context, outcome)
    stored, columns = database.read("columns", outcome=outcome), patients.cohort.coded.columns
    alike = list(stored["column"]) == [column.name for column in columns]
    if not (alike and np.allclose(stored["mean"], [column.mean for column in columns])):
        raise InputError(
            "This casemix codes the run's covariates differently from the one that made it, so the stored "
            "model does not fit them. Run the study again, and ask the new run."
        )
    numbers = database.column("model_numbers", "number", outcome=outcome).to_numpy(float, na_value=np.nan)
    arrays = database.read("model_arrays", outcome=outcome)
    basis, fitted = stored_model(arrays, numbers)
    imputation = stored_imputation(arrays, numbers, patients.cohort)
    overall = database.read("smoothed", outcome=outcome, target=SYSTEM)
    doubted = (overall["estimate"].notna() & overall["rank"].isna()).to_numpy(bool)
    settings = study.estimation.confidence, study.seed, (PERIODS_BACK,)
    return AskedModel(patients.cohort, patients.outcome, imputation, basis, fitted, doubted, *settings)


def _answer(model: AskedModel, study: Study, values: Mapping[str, Any]) -> Answer:
    covariates, own = model.cohort.coded.covariates(), {}
    for name in (name for name in values if name in covariates):
        value, levels = values[name], [column.level for column in covariates[name]]
        if levels[0] is None and isinstance(value, str):
            with suppress(ValueError):
                value = float(value)
        elif name in study.labels and token(value) not in map(token, levels):
            labelled = {token(text): level for level, text in study.labels[name].levels.items()}
            value = labelled.get(token(value), value)
        own[name] = value
    answer, unused = model.ask(own), [name for name in values if name not in own]
    if not unused:
        return answer
    note = Note(f"This outcome is not adjusted for {listing(unused)}, which is ignored.", warning=True)
    return replace(answer, notes=(note, *answer.notes))


def as_one_table(answers: list[RunAnswer]) -> tuple[pd.DataFrame, list[Note]]:
    """Each outcome's rows in turn, and its notes, which name it if there are several."""
    tables, notes = [], []
    for each in answers:
        table, lead = each.answer.table.copy(), f"{each.measure.name}: " if len(answers) > 1 else ""
        table.insert(0, "outcome", each.measure.name)
        tables.append(table)
        notes += [replace(note, text=lead + note.text) for note in each.answer.notes]
    return pd.concat(tables, ignore_index=True), notes
