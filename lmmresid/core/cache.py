"""`functools.cached_property` without its lock.

Before Python 3.12 that lock is shared by all instances, so threads that work on different batches would
wait for each other.
"""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class cached(Generic[T]):
    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        value = instance.__dict__[self._compute.__name__] = self._compute(instance)
        return value


class Deferred(Generic[T]):
    """A value that is worked out at its first use. Copies of a record that holds it share the work."""

    def __init__(self, work: Callable[[], T]) -> None:
        self._work = work

    @cached
    def value(self) -> T:
        return self._work()
