"""Balancing weights beside inverse probability weights, with the whole cohort as the target."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from casemix.methods.core import Note
from casemix.methods.core.targets import SYSTEM
from casemix.methods.standardize.analysis import Analysis
from casemix.methods.variation import inverse_weights
from casemix.methods.variation.permutation import content_order
from casemix.methods.variation.tradeoff import Yardstick, at_penalty
from casemix.tasks.context import Context, Stage
from casemix.tasks.variation.common import settings, variation_analyses

TRUNCATIONS = (0.95, 0.7)
# Patients times providers. Beyond this the multinomial model takes minutes, and waits to be asked for.
MULTINOMIAL_BY_DEFAULT = 2e8

Candidate = tuple[dict[str, Any], np.ndarray]


def compare(context: Context) -> None:
    for analysis in variation_analyses(context):
        if analysis.target.name != SYSTEM:
            continue
        if analysis.cohort.x.shape[1] and len(analysis.cohort) > 1:
            yardstick = Yardstick.of(analysis.cohort, analysis.outcome.y)
            rows = [
                {"weights": "", "penalty": np.nan, "truncation": np.nan} | name | yardstick.judge(weights)
                for name, weights in (*_balancing(context, analysis), *_rivals(context, analysis))
            ]
            context.database.append("weight_comparison", pd.DataFrame(rows), analysis.keys)
            context.note(yardstick.notes, **analysis.keys)
        else:
            context.note(
                [Note("Weights are not compared: there is no case mix to balance.")], **analysis.keys
            )


def _balancing(context: Context, analysis: Analysis) -> Iterator[Candidate]:
    yield {"weights": "none"}, analysis.cohort.equal_weights
    if np.isfinite(own := analysis.weights.values).any():
        yield {"weights": "study"}, own
    for penalty in sorted(set(settings(context).penalties)):
        yield {"weights": "balancing", "penalty": penalty}, at_penalty(analysis, penalty).weights.values


def _rivals(context: Context, analysis: Analysis) -> Iterator[Candidate]:
    cohort, asked = analysis.cohort, settings(context).weights
    if asked is None and len(cohort.x) * len(cohort) > MULTINOMIAL_BY_DEFAULT:
        text = "Multinomial weights are slow at this size. To compare them, list them in variation.weights."
        context.note([Note(text)], **analysis.keys)
    elif asked is None or "multinomial" in asked:
        whole, converged = inverse_weights.inverse_propensities(cohort)
        if not converged:
            context.note([Note("The multinomial model did not converge.", warning=True)], **analysis.keys)
        yield {"weights": "multinomial"}, inverse_weights.normalised(cohort, whole)
        for share in TRUNCATIONS:
            capped = inverse_weights.normalised(cohort, inverse_weights.truncated(whole, share))
            yield {"weights": "multinomial", "truncation": share}, capped
    if "boosted" in (asked or ()):
        ordered, _ = content_order(cohort, np.zeros(len(cohort.x)))
        yield {"weights": "boosted"}, inverse_weights.boosted(cohort, ordered, context.mapper)


STAGE = Stage("weight_comparison", "Compare weights", compare, applies=lambda s: s.variation is not None)
