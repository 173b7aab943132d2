"""The command line. Status 0: the job ran. 1: it failed under --strict. 2: bad input. 130: interrupted."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from lmmresid.cli.parser import build_parser
from lmmresid.core.memory import import_for_good, keep_freed_memory
from lmmresid.errors import LmmresidError, LmmresidWarning


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    if argv is None:  # run as a program, not called from one
        keep_freed_memory()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        args = build_parser().parse_args(argv)
        args.argv = list(sys.argv[1:] if argv is None else argv)
        if args.where and args.data is None:
            raise LmmresidError("--where picks rows of your data, but none were given.")
        if argv is None:
            import_for_good("lmmresid.cli.commands")
        from lmmresid.cli import commands, inputs

        inputs.check_counts(args)
        with warnings.catch_warnings():
            warnings.simplefilter("always", LmmresidWarning)
            warnings.showwarning = _WarningPrinter()
            status: int = getattr(commands, args.command.replace("-", "_"))(args)
        sys.stdout.flush()
    except LmmresidError as error:
        message, status = f"error: {error}", 2
    except MemoryError:
        message, status = "error: out of memory. Try fewer replicates (--n-sim) or workers (--jobs).", 2
    except KeyboardInterrupt:
        message, status = "interrupted", 130
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    else:
        return status
    # Only here has the exception let go of an open progress bar, which then ends its line.
    print(f"lmmresid: {message}", file=sys.stderr)
    return status


class _WarningPrinter:
    """Each message once, without Python's file name and line."""

    def __init__(self) -> None:
        self._seen: set[str] = set()

    def __call__(self, message: Warning | str, *details: Any, **more: Any) -> None:
        if str(message) not in self._seen:
            self._seen.add(str(message))
            print(f"lmmresid: warning: {message}", file=sys.stderr)
