"""What the stages of the variation analysis share."""

from collections.abc import Iterator
from contextlib import contextmanager

from casemix.errors import InputError
from casemix.methods.core import Note
from casemix.methods.standardize.analysis import Analysis
from casemix.study.variation import Variation
from casemix.tasks.context import Context
from casemix.tasks.standardization.analyses import each_analysis


def settings(context: Context) -> Variation:
    assert context.study.variation is not None
    return context.study.variation


def variation_analyses(context: Context) -> Iterator[Analysis]:
    return each_analysis(context, context.study.variation_method)


@contextmanager
def or_explained(context: Context, analysis: Analysis) -> Iterator[None]:
    """Where the data cannot answer for one outcome or target, say why, and let the run go on."""
    try:
        yield
    except InputError as error:
        context.note([Note(str(error), warning=True)], **analysis.keys)
