"""Settings of glibc and of Python's collector that save time in a process of our own."""

import atexit
import ctypes
import gc
import importlib
import platform

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # glibc's codes for mallopt
_LARGEST_BLOCK = 32 << 20  # as far as glibc raises its own threshold
_KEPT = 1 << 30  # bytes, which is more than a chunk of replicates needs


def import_for_good(module: str) -> None:
    """Import a module, and keep Python's collector off all that exists by then, and off everything at exit.

    Imports make many objects that stay. Going through them again and again takes a tenth of a short run.
    """
    gc.disable()
    try:
        importlib.import_module(module)
    finally:
        gc.freeze()
        gc.enable()
    atexit.register(gc.freeze)


def keep_freed_memory() -> None:
    """Make glibc keep freed memory, since mapping it anew takes a sixth of the time on large data.

    glibc cannot undo this, so it is only for processes of our own: the command line and its workers.
    """
    if platform.system() == "Linux" and platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, _LARGEST_BLOCK)
        mallopt(_M_TRIM_THRESHOLD, _KEPT)
