"""Which cells of a design to run, how often, and where."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from casemix.common.errors import InputError, listing, suggest
from casemix.common.progress import Progress
from casemix.methods.core import Mapper
from casemix.methods.core.parallel import in_process, one_thread, repeat


@dataclass(frozen=True)
class Plan:
    """`replicates` is None for the design's own number. `only` keeps some values of some factors."""

    replicates: int | None = None
    seed: int = 0
    only: Mapping[str, Sequence[str]] = field(default_factory=dict)
    mapper: Mapper = in_process
    progress: Progress = field(default_factory=Progress)

    def select(self, **factors: Sequence[Any]) -> dict[str, list[Any]]:
        """The values of each factor that were asked for. Pass all of the design's factors at once."""
        for name, wanted in self.only.items():
            if name not in factors:
                raise InputError(
                    f"--only: no factor {name!r}.{suggest(name, factors)} There are {', '.join(factors)}."
                )
            unknown = [value for value in wanted if value not in map(str, factors[name])]
            if unknown:
                raise InputError(
                    f"--only: {name} has no value {unknown[0]!r}. It has {listing(factors[name], 20)}."
                )
        return {
            name: [value for value in values if name not in self.only or str(value) in self.only[name]]
            for name, values in factors.items()
        }

    def cells(self, **factors: Sequence[Any]) -> list[dict[str, Any]]:
        chosen = self.select(**factors)
        return [dict(zip(chosen, values, strict=True)) for values in itertools.product(*chosen.values())]

    def repeat(self, once: Callable[[Any, np.random.Generator], Any], cell: Any, usual: int) -> list[Any]:
        """`once(cell, rng)` for each replicate. It is a module-level function, as it may run elsewhere."""
        with one_thread():
            found = repeat(partial(once, cell), self.replicates or usual, self.seed, self.mapper)
        self.progress.advance()
        return found
