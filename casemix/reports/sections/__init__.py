"""The report's sections, in order of interest.

Each module has `sections(results)`, which yields none if its tables are absent.
"""

from casemix.reports.blocks import Section
from casemix.reports.results import Results
from casemix.reports.sections import (
    comparison,
    decomposition,
    funnel,
    linkage,
    subgroups,
    targets,
    trend,
    variation,
)

ORDER = (funnel, targets, trend, variation, decomposition, subgroups, comparison, linkage)


def all_sections(results: Results) -> list[Section]:
    return [section for module in ORDER for section in module.sections(results)]
