"""Treatment effects in subgroups, with guaranteed balance (Li, Kuo and Li, 2023)."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from casemix.methods.subgroups.notebook import subgroup_effects

__all__ = ["subgroup_effects"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that reading a study file needs only `options`.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from casemix.methods.subgroups import notebook

    return getattr(notebook, name)
