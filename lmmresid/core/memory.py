"""Settings of glibc and of Python's collector that save time in a process of our own."""

import atexit
import ctypes
import gc
import platform

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # glibc's codes for mallopt
_LARGEST_BLOCK = 32 << 20  # as far as glibc raises its own threshold
_KEPT = 1 << 30  # bytes, which is more than a chunk of replicates needs
_OBJECTS_BETWEEN_COLLECTIONS = 50_000  # Python's own 700 suit a program that imports little


def collect_seldom() -> None:
    """Make Python look for unreachable objects seldom, and not at exit.

    Imports and figures make many objects that stay, and going through them takes a sixth of a short run.
    """
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def keep_freed_memory() -> None:
    """Make glibc keep freed memory, since mapping it anew takes a sixth of the time on large data.

    glibc cannot undo this, so it is only for processes of our own: the command line and its workers.
    """
    if platform.system() == "Linux" and platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, _LARGEST_BLOCK)
        mallopt(_M_TRIM_THRESHOLD, _KEPT)
