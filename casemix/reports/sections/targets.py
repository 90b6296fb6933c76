"""How results change with the target."""

from collections.abc import Iterator

from casemix.reports.blocks import Section
from casemix.reports.results import Results


def sections(results: Results) -> Iterator[Section]:
    yield from ()
