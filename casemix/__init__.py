"""How would each provider do on the same patients?"""

import importlib
from typing import TYPE_CHECKING, Any

from casemix.errors import InputError

if TYPE_CHECKING:
    from casemix.methods.clustering import cluster_providers
    from casemix.methods.decomposition.analysis import decompose
    from casemix.methods.standardization import standardize
    from casemix.methods.subgroups.notebook import subgroup_effects
    from casemix.methods.variation import heterogeneity, meta_regression

__version__ = "0.1.0"
__all__ = [
    "InputError",
    "cluster_providers",
    "decompose",
    "heterogeneity",
    "meta_regression",
    "standardize",
    "subgroup_effects",
]

# Loaded on first use, so that the command line starts at once.
_MODULES = {
    "cluster_providers": "casemix.methods.clustering",
    "decompose": "casemix.methods.decomposition.analysis",
    "heterogeneity": "casemix.methods.variation",
    "meta_regression": "casemix.methods.variation",
    "standardize": "casemix.methods.standardization",
    "subgroup_effects": "casemix.methods.subgroups.notebook",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'casemix' has no attribute {name!r}")
    return getattr(importlib.import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)
