"""The report's sections, in order of interest.

Each module has `sections(results)`, which yields none if its tables are absent.
"""

from altair.utils.schemapi import debug_mode

from casemix.reports.blocks import Section
from casemix.reports.results import Results
from casemix.reports.sections import (
    balance,
    cohort_flow,
    comparison,
    decomposition,
    findings,
    funnel,
    linkage,
    methods,
    providers,
    subgroups,
    targets,
    trend,
    variation,
)

ORDER = (
    findings,
    providers,
    funnel,
    targets,
    trend,
    variation,
    decomposition,
    subgroups,
    balance,
    comparison,
    cohort_flow,
    linkage,
    methods,
)


def all_sections(results: Results) -> list[Section]:
    # Altair would check each part of each chart as it is made. The tests check whole charts instead.
    with debug_mode(False):
        return [section for module in ORDER for section in module.sections(results)]
