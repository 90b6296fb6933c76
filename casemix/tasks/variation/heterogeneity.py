"""The test of real variation, its size, and shrunken estimates."""

from dataclasses import asdict

import numpy as np
import pandas as pd

from casemix.errors import InputError
from casemix.methods.compare.best_estimates import as_shrunken
from casemix.methods.standardize.analysis import Analysis
from casemix.methods.variation.binomial import RATES, require_sampler
from casemix.methods.variation.inverse_weights import require_booster
from casemix.methods.variation.permutation import for_shuffling, permute
from casemix.methods.variation.spread import cautions, comparable, measure_spread, raw_tau
from casemix.tasks.context import Context, Stage
from casemix.tasks.stored_patients import analysed
from casemix.tasks.variation.common import or_explained, settings, variation_analyses

BY_CHI_SQUARE = ("p_value", "tau", "tau_lower", "tau_upper")


def measure(context: Context) -> None:
    _require_tools(context)
    for analysis in variation_analyses(context):
        with or_explained(context, analysis):
            _measure(context, analysis)


def _require_tools(context: Context) -> None:
    """What later stages will need, asked for before the shuffles take their time."""
    asked = settings(context)
    if asked.model == "binomial":
        if not any(analysed(context, name).read.family.bounds == RATES for name in context.study.outcomes):
            raise InputError('variation.model is "binomial", but no outcome is binary. Remove it.')
        require_sampler()
    if "boosted" in (asked.weights or ()):
        require_booster()


def _measure(context: Context, analysis: Analysis) -> None:
    tested, said = for_shuffling(analysis) if settings(context).permutations else (analysis, [])
    fit = tested.fit
    kept, notes = comparable(fit.estimate, fit.se)
    estimate, se, confidence = fit.estimate[kept], fit.se[kept], analysis.options.confidence
    reference = None
    if shuffles := settings(context).permutations:
        reference, more = permute(
            tested, np.where(kept, fit.se, np.nan), shuffles, context.study.seed, context.mapper
        )
        notes += more
    spread, plain = (measure_spread(estimate, se, confidence, against) for against in (reference, None))
    summary = {
        "providers": int(kept.sum()),
        **asdict(spread),
        "permutations": 0 if reference is None else len(reference.q),
        **{f"chi_square_{name}": getattr(plain, name) for name in BY_CHI_SQUARE},
        "raw_tau": raw_tau(analysis.cohort, analysis.outcome, kept),
    }
    keys = {"outcome": analysis.outcome.name, "target": analysis.target.name}
    shrunken = as_shrunken(context.database.read("smoothed", **keys))[kept]
    summary["reliability"] = shrunken["reliability"].median()
    context.database.append("heterogeneity", pd.DataFrame([summary]), analysis.keys)
    context.database.append("shrunken", shrunken, analysis.keys)
    if reference is not None:
        context.database.append("permutations", pd.DataFrame({"q": reference.q}), analysis.keys)
    context.note(said + notes + cautions(spread), **analysis.keys)


STAGE = Stage(
    "heterogeneity", "Test variation", measure, ("variation",), lambda study: study.variation is not None
)
