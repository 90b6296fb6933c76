"""Balancing weights beside inverse probability weights, with the whole cohort as the target."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from casemix.methods.core.notes import Note
from casemix.methods.core.targets import SYSTEM
from casemix.methods.variation import inverse_weights
from casemix.methods.variation.permutation import content_order
from casemix.methods.variation.tradeoff import Yardstick, at_penalty
from casemix.tasks.context import Context, Stage
from casemix.tasks.standardization.analyses import View, fitted
from casemix.tasks.variation.common import analysed_views, settings

TRUNCATIONS = (0.95, 0.7)
# Patients times providers. Beyond this the multinomial model takes minutes, and waits to be asked for.
MULTINOMIAL_BY_DEFAULT = 2e8

Candidate = tuple[dict[str, Any], np.ndarray]


def compare(context: Context) -> None:
    todo = [view for view in analysed_views(context) if view.keys["target"] == SYSTEM]
    context.progress.expect(len(todo))
    for view in todo:
        if view.cohort.x.shape[1] and len(view.cohort.providers) > 1:
            yardstick = Yardstick.of(view.cohort, view.outcome.y)
            rows = [
                {"weights": "", "penalty": np.nan, "truncation": np.nan} | name | yardstick.judge(weights)
                for name, weights in (*_balancing(context, view), *_rivals(context, view))
            ]
            context.database.append("weight_comparison", pd.DataFrame(rows), view.keys)
            context.note(yardstick.notes, **view.keys)
        else:
            context.note([Note("Weights are not compared: there is no case mix to balance.")], **view.keys)
        context.progress.advance()


def _balancing(context: Context, view: View) -> Iterator[Candidate]:
    yield {"weights": "none"}, view.cohort.spread(1 / view.cohort.sizes)
    if np.isfinite(own := fitted(context, view)[0].values).any():
        yield {"weights": "study"}, own
    for penalty in sorted(set(settings(context).penalties)):
        weights, _ = at_penalty(view.cohort, view.target, view.outcome, penalty)
        yield {"weights": "balancing", "penalty": penalty}, weights.values


def _rivals(context: Context, view: View) -> Iterator[Candidate]:
    cohort, asked = view.cohort, settings(context).weights
    if asked is None and len(cohort.x) * len(cohort.providers) > MULTINOMIAL_BY_DEFAULT:
        text = "Multinomial weights are slow at this size. To compare them, list them in variation.weights."
        context.note([Note(text)], **view.keys)
    elif asked is None or "multinomial" in asked:
        whole, converged = inverse_weights.inverse_propensities(cohort)
        if not converged:
            context.note([Note("The multinomial model did not converge.", warning=True)], **view.keys)
        yield {"weights": "multinomial"}, inverse_weights.normalised(cohort, whole)
        for share in TRUNCATIONS:
            capped = inverse_weights.normalised(cohort, inverse_weights.truncated(whole, share))
            yield {"weights": "multinomial", "truncation": share}, capped
    if "boosted" in (asked or ()):
        ordered, _ = content_order(cohort, np.zeros(len(cohort.x)))
        yield {"weights": "boosted"}, inverse_weights.boosted(cohort, ordered, context.mapper)


STAGE = Stage("weight_comparison", "Compare weights", compare, applies=lambda s: s.variation is not None)
