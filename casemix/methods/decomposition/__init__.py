"""The causal variance decomposition of Yu, Liu, Han and Saarela."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from casemix.methods.decomposition.analysis import Decomposition, decompose

__all__ = ["Decomposition", "decompose"]


# Loaded on first use, so that reading a study file imports only `options`.
def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.analysis"), name)
