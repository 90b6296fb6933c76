"""The test of real variation, its size, and shrunken estimates."""

from dataclasses import asdict

import numpy as np
import pandas as pd

from casemix.errors import InputError
from casemix.methods.variation.binomial import require_sampler
from casemix.methods.variation.inverse_weights import require_booster
from casemix.methods.variation.normal import shrink
from casemix.methods.variation.permutation import permute
from casemix.methods.variation.refitting import Refit
from casemix.methods.variation.spread import cautions, comparable, measure_spread, raw_tau
from casemix.tasks.context import Context, Stage
from casemix.tasks.standardization.analyses import View, fitted
from casemix.tasks.variation.common import analysed_views, or_explained, settings

BY_CHI_SQUARE = ("p_value", "tau", "tau_lower", "tau_upper")


def measure(context: Context) -> None:
    todo = analysed_views(context)
    _require_means(context, todo)
    context.progress.expect(len(todo))
    for view in todo:
        with or_explained(context, view):
            _measure(context, view)
        context.progress.advance()


def _require_means(context: Context, todo: list[View]) -> None:
    """What later stages will need, asked for before the shuffles take their time."""
    asked = settings(context)
    if asked.model == "binomial":
        if not any(view.outcome.binary for view in todo):
            raise InputError('variation.model is "binomial", but no outcome is binary. Remove it.')
        require_sampler()
    if "boosted" in (asked.weights or ()):
        require_booster()


def _measure(context: Context, view: View) -> None:
    _, fit = fitted(context, view)
    kept, notes = comparable(fit.estimate, fit.se)
    estimate, se, confidence = fit.estimate[kept], fit.se[kept], view.options.confidence
    reference = None
    if shuffles := settings(context).permutations:
        refit = Refit(view.cohort, view.target, view.outcome, view.options)
        reference, more = permute(
            refit, np.where(kept, fit.se, np.nan), shuffles, context.study.seed, context.mapper
        )
        notes += more
    spread, plain = (measure_spread(estimate, se, confidence, against) for against in (reference, None))
    summary = {
        "providers": int(kept.sum()),
        **asdict(spread),
        "permutations": 0 if reference is None else len(reference.q),
        **{f"chi_square_{name}": getattr(plain, name) for name in BY_CHI_SQUARE},
        "raw_tau": raw_tau(view.cohort, view.outcome.y, kept),
    }
    shrunken = shrink(estimate, se, spread, confidence)
    if view.outcome.binary:
        ends = ["shrunken_lower", "shrunken_upper"]
        shrunken[ends] = shrunken[ends].clip(0, 1)
    shrunken.insert(0, "provider", view.cohort.providers[kept])
    context.database.append("heterogeneity", pd.DataFrame([summary]), view.keys)
    context.database.append("shrunken", shrunken, view.keys)
    if reference is not None:
        context.database.append("permutations", pd.DataFrame({"q": reference.q}), view.keys)
    context.note(notes + cautions(spread), **view.keys)


STAGE = Stage(
    "heterogeneity", "Test variation", measure, ("variation",), lambda study: study.variation is not None
)
