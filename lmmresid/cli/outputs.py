"""The files that a command writes: checked before the work starts, and written after it."""

import sys
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from lmmresid.cli import inputs
from lmmresid.core import files
from lmmresid.errors import LmmresidError
from lmmresid.report.csv_output import csv_bytes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIGURE_EXTENSIONS = (".png", ".svg", ".pdf")
_TABLE_EXTENSIONS = (".csv", ".tsv", ".txt")
# By these columns a table that lmmresid wrote is told from the user's own.
_OWN_COLUMNS = (b"marginal_studentized", b"passed_adjusted", b"bisection", b"schema_version")
_LONGEST_HEADER = 1 << 20


def check_paths(args: Namespace, *flags: str, pages: Iterable[str] = ()) -> None:
    """Refuse an output of these flags that cannot be written, is misnamed, or would replace an input.

    `pages` are the files of --participants, once their names are known.
    """
    named = {flag: getattr(args, flag.removeprefix("--")) for flag in flags}
    outputs = [(flag, name) for flag, name in named.items() if name is not None]
    for flag, name in list(outputs):
        if flag == "--participants" or (flag == "--tables" and not is_workbook(name)):
            outputs.remove((flag, name))
            require_folder(flag, name)
            if files.expanded(name).is_dir():  # a new folder holds nothing to replace
                inside = table_files(name).values() if flag == "--tables" else pages
                outputs += [(flag, path) for path in inside]
    sources = inputs.paths(args)
    files.check_outputs(outputs, sources)
    for flag, name in outputs:
        if flag in ("--report", "--participants"):
            files.require_html_name(flag, name)
        elif flag == "--plot":
            files.require_extension(flag, name, _FIGURE_EXTENSIONS, chooses=True)
        elif flag == "--tables" and is_workbook(name):
            if any(map(files.is_pipe, sources)):
                _require_own_workbook(flag, name)
        elif flag != "--checkpoint":
            files.require_extension(flag, name, _TABLE_EXTENSIONS, chooses=True)
            if any(map(files.is_pipe, sources)):
                _require_own_table(flag, name)


def is_workbook(name: str) -> bool:
    """Whether --tables names a workbook, and not a folder."""
    return name.lower().endswith(".xlsx") and not files.expanded(name).is_dir()


def require_folder(flag: str, name: str) -> None:
    """Refuse a folder that a file stands in the way of. One that does not exist yet is made later."""
    path = files.expanded(name).resolve()
    nearest = next(folder for folder in (path, *path.parents) if folder.exists())
    if not nearest.is_dir():
        raise LmmresidError(f"{flag} {name}: cannot make the folder: {nearest} is a file, not a folder.")


def table_files(folder: str) -> dict[str, str]:
    """Return a path for each table of a study. Empty ones are written too, so that no old one is left."""
    from lmmresid.interlaboratory.record import TABLES

    return {name: str(Path(folder, f"{name}.csv")) for name in TABLES}


def make_folder(flag: str, name: str) -> None:
    try:
        files.expanded(name).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise LmmresidError(f"{flag} {name}: cannot make the folder: {error.strerror}.") from None


def write_table(path: str, table: pd.DataFrame) -> None:
    write(path, csv_bytes(table, "," if path.lower().endswith(".csv") else "\t"))


def write_figure(path: str, figure: "Figure") -> None:
    """Write a figure in the format that the extension of the path names."""
    from lmmresid.plots.canvas import figure_bytes

    write(path, figure_bytes(figure, Path(path).suffix[1:].lower()))


def write(path: str, content: bytes | str) -> None:
    files.atomic_write(path, content)
    print(f"Wrote {path}", file=sys.stderr)


def _require_own_table(flag: str, name: str) -> None:
    """Refuse to replace a table of the user's, which could be the file behind the pipe."""
    path = files.expanded(name)
    if not path.is_file():
        return
    with path.open("rb") as file:
        header = file.readline(_LONGEST_HEADER)
    if header and not any(column in header for column in _OWN_COLUMNS):
        raise _could_be_input(flag, name)


def _require_own_workbook(flag: str, name: str) -> None:
    """Refuse the same for a workbook."""
    from lmmresid.report.interlab.workbook import is_own_workbook

    path = files.expanded(name)
    if path.is_file() and path.stat().st_size and not is_own_workbook(path):
        raise _could_be_input(flag, name)


def _could_be_input(flag: str, name: str) -> LmmresidError:
    return LmmresidError(
        f"{flag} {name} could overwrite the input: that comes through a pipe, and lmmresid did not "
        "write this file. Choose another name, or delete the file first."
    )
