"""Regulators' rules, which band providers from their observed and expected events alone.

Each is a module with `learn(observed, expected)`, which gives a `Standard` to judge providers by.
"""

import importlib
from typing import Annotated

import numpy as np
from pydantic import AfterValidator

from casemix.common.errors import suggest
from casemix.methods.compare.rules.standard import Standard

RULES = {
    "poisson": "Exact Poisson limits, as in New York State's cardiac reports",
    "mid_p": "Mid-P Poisson limits, which are narrower than the exact ones",
    "shmi": "Control limits widened for overdispersion, as in the NHS's mortality indicator (SHMI)",
    "srtr": "A Bayesian hazard ratio and five tiers, as in the Scientific Registry of Transplant Recipients",
    "srtr_review": "The same ratio and tiers as srtr, with the registry's criterion for review",
    "empirical_null": "A test against the scatter of ordinary providers of the same size",
}


def _known(name: str) -> str:
    if name not in RULES:
        raise ValueError(f"there is no rule {name!r}.{suggest(name, RULES)} Choose from {', '.join(RULES)}.")
    return name


RuleName = Annotated[str, AfterValidator(_known)]


def set_standard(rule: str, observed: np.ndarray, expected: np.ndarray) -> Standard:
    """The rule, with whatever it learns from all the providers together."""
    return importlib.import_module(f"{__name__}.{rule}").learn(observed, expected)
