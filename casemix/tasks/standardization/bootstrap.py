"""Joint draws of the main method's estimates."""

import numpy as np
import pandas as pd

from casemix.methods.standardize.bootstrap import Resample, draw, summarize, too_rare_to_resample
from casemix.tasks.context import Context, Stage
from casemix.tasks.standardization.analyses import fitted, views


def bootstrap(context: Context) -> None:
    study = context.study
    replicates = study.bootstrap.replicates
    todo = [view for view in views(context) if view.options.method == study.estimation.method]
    context.progress.expect(len(todo))
    for view in todo:
        _, fit = fitted(context, view)
        resample = Resample(view.cohort, view.target, view.outcome, view.options)
        scheme = fit.redraw if study.bootstrap.scheme == "outcomes" else resample
        draws = draw(scheme, replicates, study.seed, context.mapper)
        intervals, notes = summarize(draws, fit, view.outcome.binary, view.options.confidence)
        if scheme is resample:
            notes += too_rare_to_resample(view.cohort, view.outcome)
        providers = view.cohort.providers
        long = {
            "replicate": np.repeat(np.arange(replicates, dtype=np.int32), len(providers)),
            "provider": pd.array(providers, "string[pyarrow]").take(
                np.tile(np.arange(len(providers)), replicates)
            ),
            "estimate": draws.ravel(),
        }
        context.database.append("bootstrap", pd.DataFrame({"provider": providers}).join(intervals), view.keys)
        context.database.append("bootstrap_draws", pd.DataFrame(long), view.keys)
        context.note(notes, **view.keys)
        context.progress.advance()


STAGE = Stage(
    "bootstrap",
    "Bootstrap",
    bootstrap,
    ("bootstrap", "seed"),
    lambda study: study.has_providers and study.bootstrap.replicates > 0,
)
