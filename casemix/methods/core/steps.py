"""Attributes that are computed on first use."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class step(Generic[T]):
    """As `cached_property`, which before Python 3.12 would let only one thread work at once."""

    def __init__(self, work: Callable[[Any], T]) -> None:
        self.work, self.__doc__ = work, work.__doc__

    def __get__(self, owner: Any, _: Any = None) -> T:
        return vars(owner).setdefault(self.work.__name__, self.work(owner))
