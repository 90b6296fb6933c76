"""Settings that do nothing in a study with no providers."""

from collections.abc import Iterator

from pydantic import BaseModel

from casemix.errors import listing
from casemix.methods.core import Note
from casemix.study import Study
from casemix.study.standardization import StandardizationTables

ABOUT_PROVIDERS = (*StandardizationTables.model_fields, "small_providers", "trend")
# Only a rerun sets this one.
UNASKED = "small_providers.naming"
INSTEAD = {
    "estimation.method": "subgroups.method",
    "estimation.compare": "subgroups.compare",
    "estimation.confidence": "subgroups.confidence",
    "bootstrap.replicates": "subgroups.bootstrap",
    "targets": "subgroups.estimand",
}


def idle_settings(study: Study) -> Iterator[Note]:
    if study.has_providers:
        return
    if idle := [key for name in ABOUT_PROVIDERS for key in _changed(study, name) if key != UNASKED]:
        text = (
            f"{listing(idle, 20)} {'has' if len(idle) == 1 else 'have'} no effect: "
            "this study has only subgroups, and compares no providers."
        )
        instead = [INSTEAD[key] for key in idle if key in INSTEAD]
        yield Note(text + (f" For subgroups, set {listing(instead)}." if instead else ""), warning=True)


def _changed(study: Study, name: str) -> list[str]:
    """The keys that differ from their defaults. A stored study lists every key, set or not."""
    given, usual = getattr(study, name), Study.model_fields[name].get_default(call_default_factory=True)
    if isinstance(given, BaseModel) and isinstance(usual, BaseModel):
        return [f"{name}.{key}" for key, value in given if value != getattr(usual, key)]
    return [name] if given != usual else []
