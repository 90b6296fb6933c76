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
        from casemix.tasks.analyses import judged

        return next(judged(context, outcome, stored=())[0])

    return analysis
