"""How would each provider do on the same patients?"""

import importlib
from typing import TYPE_CHECKING, Any

from casemix.errors import InputError

if TYPE_CHECKING:
    from casemix.methods.standardization import standardize

__version__ = "0.1.0"
__all__ = ["InputError", "standardize"]

# Loaded on first use, so that the command line starts at once.
_MODULES = {
    "standardize": "casemix.methods.standardization",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'casemix' has no attribute {name!r}")
    return getattr(importlib.import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)
