"""The report's sections, in order of interest.

Each module has `sections(results)`, which yields none if its tables have no rows.
"""

import importlib

from altair.utils.schemapi import debug_mode

from casemix.reports.blocks import Section
from casemix.reports.results import Results

ORDER = """
findings providers outcomes groups trend funnel deaths survival ratios monitoring biases targets variation
decomposition subgroups risk_model balance comparison cohort methods
""".split()  # noqa: SIM905


def sections_of(module: str, results: Results) -> list[Section]:
    # Altair would check each part of each chart as it is made. The tests check whole charts instead.
    with debug_mode(False):
        return list(importlib.import_module(f"{__name__}.{module}").sections(results))


def all_sections(results: Results) -> list[Section]:
    return [section for module in ORDER for section in sections_of(module, results)]
