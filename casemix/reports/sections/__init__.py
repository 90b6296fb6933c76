"""The report's sections, in order of interest and grouped by who needs them.

Each module has `sections(results)`, which yields none if its tables have no rows.
"""

import importlib
from dataclasses import replace

from altair.utils.schemapi import debug_mode

from casemix.reports.blocks import ACTION, CAUSES, CHECKS, Section
from casemix.reports.results import Results

ORDER = {
    ACTION: ["findings", "outcomes", "providers", "funnel", "groups", "monitoring", "trend", "ratios"],
    CAUSES: ["deaths", "survival", "targets", "variation", "decomposition", "subgroups"],
    CHECKS: ["biases", "risk_model", "balance", "comparison", "cohort", "methods"],
}


def sections_of(module: str, results: Results) -> list[Section]:
    # Altair would check each part of each chart as it is made. The tests check whole charts instead.
    with debug_mode(False):
        return list(importlib.import_module(f"{__name__}.{module}").sections(results))


def all_sections(results: Results) -> list[Section]:
    return [
        replace(section, part=section.part or part)
        for part, modules in ORDER.items()
        for module in modules
        for section in sections_of(module, results)
    ]
