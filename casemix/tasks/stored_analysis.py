"""A finished run's analyses of one outcome, rebuilt from its tables."""

from collections.abc import Callable
from pathlib import Path

from casemix.methods.standardize.analysis import Analysis
from casemix.store.database import Database
from casemix.study import Study
from casemix.tasks.context import Context


def stored_analyses(study: Study, database: Database) -> Callable[[str], list[Analysis]]:
    """From an outcome's name to its analysis of each target. Nothing is written to the database."""
    context = Context(study, Path(), database)

    def analyses(outcome: str) -> list[Analysis]:
        # An export of a stored table need not wait for these to load.
        from casemix.tasks.analyses import judged

        return list(judged(context, outcome, stored=())[0])

    return analyses
