"""Which characteristics of providers go with their results."""

import numpy as np
import pandas as pd

from casemix.methods.core import Note
from casemix.methods.numerics.repeated_rows import deviations
from casemix.methods.standardize.analysis import Analysis
from casemix.methods.variation.associations import Drivers, by_binomial_model, by_normal_model
from casemix.methods.variation.binomial import DRAWS, RATES
from casemix.methods.variation.characteristics import Design, design_of
from casemix.methods.variation.patient_level import by_hierarchical_model
from casemix.methods.variation.spread import comparable
from casemix.methods.variation.tradeoff import at_penalty
from casemix.tasks.context import Context, Stage
from casemix.tasks.stored_providers import characteristics
from casemix.tasks.variation.common import or_explained, settings, variation_analyses

FIT_COLUMNS = ("model", "tau", "tau_lower", "tau_upper", "r_hat", "effective_draws", "divergences")
NO_PATIENT_LEVEL = Note(
    "The patient-level hierarchical model is left out, because it has no place for censoring, counts or "
    "several rows a patient."
)


def regress(context: Context) -> None:
    for analysis in variation_analyses(context):
        with or_explained(context, analysis):
            _regress(context, analysis)


def _regress(context: Context, analysis: Analysis) -> None:
    asked, confidence = settings(context), analysis.options.confidence
    weights, fit = analysis.weights, analysis.fit
    kept, _ = comparable(fit.estimate, fit.se)
    table = characteristics(context, analysis.outcome.name).loc[analysis.cohort.providers[kept]]
    design = design_of(table, *context.study.variation_characteristics)
    context.note(design.notes, **analysis.keys)
    _store(context, analysis, by_normal_model(design, fit.estimate[kept], fit.se[kept], confidence))
    if asked.model == "binomial" and analysis.outcome.family.bounds == RATES:
        # Censoring and repeated rows leave less information than the weights alone suggest.
        squares = analysis.cohort.sums((weights.values * deviations(analysis.outcome)) ** 2)
        ess = 1 / (squares * fit.extra.get("design_effect", 1))[kept]
        sampling = (asked.draws or DRAWS, context.study.seed)
        with or_explained(context, analysis):
            _store(
                context, analysis, by_binomial_model(design, fit.estimate[kept], ess, confidence, *sampling)
            )
    if analysis.outcome.plain:
        with or_explained(context, analysis):
            found = by_hierarchical_model(
                design, analysis.cohort, kept, analysis.target, analysis.outcome, confidence
            )
            _store(context, analysis, found)
    else:
        context.note([NO_PATIENT_LEVEL], **analysis.keys)
    _by_penalty(context, analysis, design, kept)


def _store(context: Context, analysis: Analysis, found: Drivers) -> None:
    fit = pd.DataFrame([{name: getattr(found, name) for name in FIT_COLUMNS}])
    context.database.append("driver_models", fit.astype({"divergences": "Int64"}), analysis.keys)
    context.database.append("drivers", found.differences, {**analysis.keys, "model": found.model})
    context.note(found.notes, **analysis.keys)


def _by_penalty(context: Context, analysis: Analysis, design: Design, kept: np.ndarray) -> None:
    """The paper's Table 7, by the normal model."""
    for penalty in sorted(set(settings(context).penalties)):
        fit = at_penalty(analysis, penalty).fit
        if (fit.se[kept] > 0).all():
            found = by_normal_model(design, fit.estimate[kept], fit.se[kept], analysis.options.confidence)
            found.differences.insert(0, "penalty", penalty)
            context.database.append("drivers_by_penalty", found.differences, analysis.keys)


STAGE = Stage("drivers", "Find associations", regress, applies=lambda s: any(s.variation_characteristics))
