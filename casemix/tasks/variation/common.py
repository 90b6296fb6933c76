"""What the stages of the variation analysis share."""

from collections.abc import Iterator
from contextlib import contextmanager

from casemix.errors import InputError
from casemix.methods.core.notes import Note
from casemix.study.variation import Variation
from casemix.tasks.context import Context
from casemix.tasks.standardization.analyses import View, views


def settings(context: Context) -> Variation:
    assert context.study.variation is not None
    return context.study.variation


def analysed_views(context: Context) -> list[View]:
    return [view for view in views(context) if view.options.method == context.study.variation_method]


@contextmanager
def or_explained(context: Context, view: View) -> Iterator[None]:
    """Where the data cannot answer for one outcome or target, say why, and let the run go on."""
    try:
        yield
    except InputError as error:
        context.note([Note(str(error), warning=True)], **view.keys)
