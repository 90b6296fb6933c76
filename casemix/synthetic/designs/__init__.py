"""The designs behind `casemix simulate`. Each module has `simulate(plan)`, which yields (title, table)."""

import importlib
from types import ModuleType

from casemix.common.errors import InputError, suggest

DESIGNS = {
    "coverage": "how often the default intervals cover the truth",
    "targeted": "the targeted paper's Tables 1, 2, A3 and A4",
    "adaptive": "adaptive against layered, on designs that are not quadratic",
    "effects": "best estimates, flags and rank ranges under planted effects",
    "specialists": "a provider that is good for some patients and bad for others",
    "misfits": "false flags and power where a plain risk model is wrong",
    "relations": "providers within groups, and over several periods",
    "composites": "the composite of outcomes that share patients, or do not",
    "ranking": "false flags, and the coverage of rank sets",
    "kinds": "censored times, counts, and patients with several rows",
    "regulators": "the empirical null's flags, by provider size",
    "monitoring": "false signals and detection by the CUSUM",
    "biases": "false flags from immortal time, missing outcomes and enrolment",
    "kenya": "the Kenya paper's Table 1, and the size of the permutation test",
    "decomposition": "the decomposition paper's designs",
    "subgroups": "the subgroup paper's Tables 1, 2, S1 and S2",
}


def design(name: str) -> ModuleType:
    if name not in DESIGNS:
        raise InputError(
            f"There is no design {name!r}.{suggest(name, DESIGNS)} Choose from {', '.join(DESIGNS)}."
        )
    return importlib.import_module(f"{__name__}.{name}")
