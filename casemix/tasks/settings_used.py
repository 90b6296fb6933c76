"""Record which study settings each stage reads, so that a stage is reused only when none has changed."""

from collections.abc import Iterator
from dataclasses import astuple
from typing import Any

from pydantic import ConfigDict, PrivateAttr

from casemix.study import Study
from casemix.study.section import Use

# Listing the columns walks the whole study, yet tells a stage nothing of it but that list.
COLUMNS = "(columns)"
KEYS = frozenset(Study.model_fields)


class _Observed(Study):
    model_config = ConfigDict(defer_build=True)

    _plain: Study = PrivateAttr()
    _consulted: set[str] = PrivateAttr()

    def __getattribute__(self, name: str) -> Any:
        # Dumping, copying, iterating and pickling all go through __dict__.
        if name in KEYS or name == "__dict__":
            private = getattr(self, "__pydantic_private__", None) or {}
            private.get("_consulted", set()).update([name] if name in KEYS else KEYS)
        return super().__getattribute__(name)

    def uses(self, key: str) -> Iterator[Use]:
        self._consulted.add(COLUMNS)
        return self._plain.uses(key)


def observed(study: Study, consulted: set[str]) -> Study:
    """The same study, which adds to `consulted` the name of each top-level key that is read."""
    twin = _Observed.model_construct(study.model_fields_set, **dict(study))
    twin._plain, twin._consulted = study, consulted
    return twin


def setting_values(study: Study) -> dict[str, Any]:
    """The value behind each name that `consulted` can hold."""
    dumped = study.model_dump(mode="json", by_alias=False)
    return dumped | {COLUMNS: [repr(astuple(use)) for use in study.uses("")]}
