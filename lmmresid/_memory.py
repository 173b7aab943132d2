"""Keep glibc from handing back memory that the next chunk of replicates needs again."""

import ctypes
import platform
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_LARGEST_BLOCK = 32 << 20  # as far as glibc raises its own threshold; it then keeps twice as much
_KEPT_DURING_A_RUN = 1 << 30


@contextmanager
def reusing_freed_memory() -> Iterator[None]:
    """Mapping it anew for each chunk takes a sixth of the time on large data. Elsewhere this does nothing."""
    mallopt = _mallopt()
    mallopt(_M_MMAP_THRESHOLD, _LARGEST_BLOCK)
    mallopt(_M_TRIM_THRESHOLD, _KEPT_DURING_A_RUN)
    try:
        yield
    finally:
        mallopt(_M_TRIM_THRESHOLD, 2 * _LARGEST_BLOCK)


@cache
def _mallopt() -> Callable[[int, int], object]:
    if platform.system() == "Linux" and platform.libc_ver()[0] == "glibc":
        return ctypes.CDLL(None).mallopt
    return lambda option, value: None
