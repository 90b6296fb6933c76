"""A stored run's study, with the settings that reproduce what its version did."""

from typing import Any


def as_it_ran(stored: dict[str, Any]) -> dict[str, Any]:
    """A manifest lists every setting, so one that it lacks is newer than the run."""
    if stored.get("totals"):
        return stored
    return stored | {"small_providers": {"naming": "order", **stored.get("small_providers", {})}}
