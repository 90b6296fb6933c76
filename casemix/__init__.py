"""How would each provider do on the same patients?"""

import importlib
from typing import TYPE_CHECKING, Any

from casemix.common.errors import InputError
from casemix.system.process import collector_paused

if TYPE_CHECKING:
    from casemix.api.clustering import cluster_providers
    from casemix.api.composite import composite
    from casemix.api.decomposition import decompose
    from casemix.api.monitoring import monitor
    from casemix.api.ratios import standardized_ratios
    from casemix.api.runs import open_run, run
    from casemix.api.standardize import standardize
    from casemix.api.subgroups import subgroup_effects
    from casemix.api.variation import heterogeneity, meta_regression

__version__ = "0.3.0"

# Each function's module in `casemix.api`, loaded on first use so that the command line starts at once.
_MODULES = {
    "cluster_providers": "clustering",
    "composite": "composite",
    "decompose": "decomposition",
    "heterogeneity": "variation",
    "meta_regression": "variation",
    "monitor": "monitoring",
    "open_run": "runs",
    "run": "runs",
    "standardize": "standardize",
    "standardized_ratios": "ratios",
    "subgroup_effects": "subgroups",
}
__all__ = ["InputError", *_MODULES]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'casemix' has no attribute {name!r}")
    with collector_paused():
        return getattr(importlib.import_module(f"casemix.api.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
