"""Which characteristics of providers go with their results."""

import numpy as np
import pandas as pd

from casemix.methods.variation.associations import Drivers, by_binomial_model, by_normal_model
from casemix.methods.variation.binomial import DRAWS
from casemix.methods.variation.characteristics import Design, design_of
from casemix.methods.variation.patient_level import by_hierarchical_model
from casemix.methods.variation.spread import comparable
from casemix.methods.variation.tradeoff import at_penalty
from casemix.tasks.context import Context, Stage
from casemix.tasks.standardization.analyses import View, fitted
from casemix.tasks.stored_providers import characteristics
from casemix.tasks.variation.common import analysed_views, or_explained, settings

FIT_COLUMNS = ("model", "tau", "tau_lower", "tau_upper", "r_hat", "effective_draws", "divergences")


def regress(context: Context) -> None:
    todo = analysed_views(context)
    context.progress.expect(len(todo))
    for view in todo:
        with or_explained(context, view):
            _regress(context, view)
        context.progress.advance()


def _regress(context: Context, view: View) -> None:
    asked, confidence = settings(context), view.options.confidence
    weights, fit = fitted(context, view)
    kept, _ = comparable(fit.estimate, fit.se)
    table = characteristics(context, view.keys["outcome"]).loc[view.cohort.providers[kept]]
    design = design_of(table, *context.study.variation_characteristics)
    context.note(design.notes, **view.keys)
    _store(context, view, by_normal_model(design, fit.estimate[kept], fit.se[kept], confidence))
    if asked.model == "binomial" and view.outcome.binary:
        ess = 1 / view.cohort.sums(weights.values**2)[kept]
        sampling = (asked.draws or DRAWS, context.study.seed)
        with or_explained(context, view):
            _store(context, view, by_binomial_model(design, fit.estimate[kept], ess, confidence, *sampling))
    with or_explained(context, view):
        found = by_hierarchical_model(design, view.cohort, kept, view.target, view.outcome, confidence)
        _store(context, view, found)
    _by_penalty(context, view, design, kept)


def _store(context: Context, view: View, found: Drivers) -> None:
    fit = pd.DataFrame([{name: getattr(found, name) for name in FIT_COLUMNS}])
    context.database.append("driver_models", fit.astype({"divergences": "Int64"}), view.keys)
    context.database.append("drivers", found.differences, {**view.keys, "model": found.model})
    context.note(found.notes, **view.keys)


def _by_penalty(context: Context, view: View, design: Design, kept: np.ndarray) -> None:
    """The paper's Table 7, by the normal model."""
    for penalty in sorted(set(settings(context).penalties)):
        _, fit = at_penalty(view.cohort, view.target, view.outcome, penalty)
        if (fit.se[kept] > 0).all():
            found = by_normal_model(design, fit.estimate[kept], fit.se[kept], view.options.confidence)
            found.differences.insert(0, "penalty", penalty)
            context.database.append("drivers_by_penalty", found.differences, view.keys)


STAGE = Stage("drivers", "Find associations", regress, applies=lambda s: any(s.variation_characteristics))
