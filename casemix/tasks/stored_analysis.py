"""A finished run's analysis of one outcome on the whole cohort, rebuilt from its tables."""

from collections.abc import Callable
from pathlib import Path

from casemix.methods.standardize.analysis import Analysis
from casemix.store.database import Database
from casemix.study import Study
from casemix.tasks.context import Context


def whole_cohort(study: Study, database: Database) -> Callable[[str], Analysis]:
    """From an outcome's name to its analysis. Nothing is written, so the database may be read-only."""
    context = Context(study, Path(), database)

    def analysis(outcome: str) -> Analysis:
        # An export of a stored table need not wait for these to load.
        from casemix.tasks.analyses import analyses
        from casemix.tasks.intake.biases import bias_checks

        method, found = study.estimation.method, bias_checks(context, outcome)
        return next(
            analyses(
                context,
                outcome=outcome,
                method=method,
                stored=(),
                inference=study.inference,
                bias_checks=found,
            )
        )

    return analysis
