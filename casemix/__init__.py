"""How would each provider do on the same patients?"""

import importlib
from typing import TYPE_CHECKING, Any

from casemix.errors import InputError

if TYPE_CHECKING:
    from casemix.api.clustering import cluster_providers
    from casemix.api.decomposition import decompose
    from casemix.api.standardize import standardize
    from casemix.api.subgroups import subgroup_effects
    from casemix.api.variation import heterogeneity, meta_regression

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
    "cluster_providers": "casemix.api.clustering",
    "decompose": "casemix.api.decomposition",
    "heterogeneity": "casemix.api.variation",
    "meta_regression": "casemix.api.variation",
    "standardize": "casemix.api.standardize",
    "subgroup_effects": "casemix.api.subgroups",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'casemix' has no attribute {name!r}")
    return getattr(importlib.import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)
