"""A file to a DataFrame: the stages of reading, in order."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from typing import Literal

import numpy as np
import pandas as pd

from lmmresid.core.arguments import one_or_several
from lmmresid.core.words import plural
from lmmresid.errors import LmmresidError, unknown_name
from lmmresid.io.cells.column_types import typed_columns
from lmmresid.io.cells.dates import ORDERS
from lmmresid.io.cells.units import has_unit
from lmmresid.io.conventions import Conventions, option
from lmmresid.io.formats import decoding, delimited
from lmmresid.io.formats.source import format_of, load
from lmmresid.io.formats.typed_files import read_typed
from lmmresid.io.layout.arranging import NamedColumns, arrange
from lmmresid.io.notes import Notes
from lmmresid.io.sheet import Grid
from lmmresid.io.wide import Stacking


def read_table(
    source: str | PathLike[str],
    *,
    sheet: str | int | None = None,
    sep: str | None = None,
    decimal: Literal[".", ","] | None = None,
    thousands: Literal[",", ".", "'", " ", "space"] | None = None,
    encoding: str | None = None,
    header_row: int | None = None,
    dates: Literal["dmy", "mdy", "ymd"] | None = None,
    missing: str | Sequence[str] | None = None,
    text: str | Sequence[str] | None = None,
    wide: str | Sequence[str] | None = None,
    wide_names: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Return the table of a file. The public `read_table` explains the options."""
    as_text = _as_texts(text) or []
    conventions = replace(
        given_conventions(decimal, thousands, dates), spelled_numbers=as_text, named_as_text=as_text
    )
    gaps = _as_texts(missing)
    if wide is None and wide_names is not None:
        raise LmmresidError(f"Name the columns to stack too, as in {option('wide', 'first:last')}.")
    notes = Notes()
    content = load(source, notes)
    kind = format_of(content)
    _require_sheets(kind, sheet)

    if kind in ("text", "workbook"):
        grid = read_grid(content, notes, sheet=sheet, sep=sep, encoding=encoding)
        columns = arrange(grid, header_row, notes)
        stacking = None if wide is None else Stacking.plan(columns.names, wide, wide_names)
        frame, conventions = _typed_frame(columns, stacking, conventions, notes, missing=gaps, sep=grid.sep)
    else:
        frame, value_codes = read_typed(content, kind, encoding, gaps, notes)
        conventions = replace(conventions, value_codes=value_codes)
        stacking = None if wide is None else Stacking.plan(list(frame.columns), wide, wide_names)
        if stacking is not None:
            values = stacking.stack([column.astype(object) for _, column in frame.items()])
            kept = frame.iloc[:, stacking.kept]
            frame = stacking.long_table(kept, _typed_headers(stacking)[0], pd.Series(values).infer_objects())

    for name in as_text:
        if name not in frame.columns:
            raise unknown_name("column", name, frame.columns)
    if stacking is not None:
        notes.add(f"{len(stacking.stacked)} columns stacked into {stacking.variable} and {stacking.value}")
    notes.add(f"{plural(len(frame), 'row')}, {plural(frame.shape[1], 'column')}")
    # Field trials have a column "row", and pandas refuses to group by a name that is also the index's.
    frame.index.name = "file row" if "row" in frame.columns else "row"
    frame.attrs["detected"] = notes.line()
    replace(conventions, reading_notes=notes.for_report()).attach(frame)
    notes.warn()
    return frame


def read_grid(
    content: bytes,
    notes: Notes,
    *,
    sheet: str | int | None = None,
    sep: str | None = None,
    encoding: str | None = None,
) -> Grid:
    """Return the cells of a text file, or of one sheet of a workbook."""
    if format_of(content) == "workbook":
        from lmmresid.io.formats.workbook import read_sheet

        return read_sheet(content, sheet, notes)
    return delimited.split(decoding.decode(content, encoding, notes), sep, notes)


def read_grids(
    content: bytes, notes: Notes, *, sheet: str | int | None, sep: str | None, encoding: str | None
) -> dict[str, Grid]:
    """Return the cells of each visible sheet by its name, or of the given sheet or a text file alone."""
    _require_sheets(format_of(content), sheet)
    if format_of(content) == "workbook" and sheet is None:
        from lmmresid.io.formats.workbook import read_sheets

        if grids := read_sheets(content, notes):
            return grids
    return {"": read_grid(content, notes, sheet=sheet, sep=sep, encoding=encoding)}


def _require_sheets(kind: str, sheet: str | int | None) -> None:
    if sheet is not None and kind != "workbook":
        raise LmmresidError(f"A {kind} file has no sheets. Leave out {option('sheet', sheet)}.")


def _typed_frame(
    columns: NamedColumns,
    stacking: Stacking | None,
    given: Conventions,
    notes: Notes,
    *,
    missing: list[str] | None,
    sep: str | None,
) -> tuple[pd.DataFrame, Conventions]:
    """Return the cells as a frame of typed columns, stacked if asked, and the conventions found."""
    names, cells = columns.names, columns.cells
    if stacking is not None:  # before typing, so that all stacked values are read alike
        names = [*(names[at] for at in stacking.kept), stacking.value]
        cells = [*(cells[at] for at in stacking.kept), stacking.stack(cells)]
    typed, conventions = typed_columns(names, cells, given, notes, missing=missing, sep=sep)
    kept = typed if stacking is None else typed[:-1]
    frame = pd.DataFrame(dict(enumerate(kept)), index=pd.RangeIndex(len(columns.rows)))
    frame.columns = names[: len(kept)]
    frame.index = pd.Index(columns.rows)
    if stacking is not None:
        headers, spellings = _typed_headers(stacking, given)
        frame = stacking.long_table(frame, headers, typed[-1])
        conventions = replace(conventions, spellings=conventions.spellings | spellings)
    return frame, conventions


def _typed_headers(stacking: Stacking, given: Conventions | None = None) -> tuple[pd.Series, dict[str, str]]:
    """Return the headers, as numbers or dates if they can serve as time, and their spellings."""
    if any(map(has_unit, stacking.headers)):
        return pd.Series(stacking.headers), {}
    headers = [np.array(stacking.headers, dtype=object)]
    typed, conventions = typed_columns([stacking.variable], headers, given or Conventions(), Notes())
    return typed[0], conventions.spellings


def given_conventions(decimal: str | None, thousands: str | None, dates: str | None) -> Conventions:
    """Return the user's options as conventions. A thousands mark implies the decimal mark."""
    for name, value, choices in [
        ("decimal", decimal, [".", ","]),
        ("thousands", thousands, [",", ".", "'", " ", "space"]),
        ("dates", dates, ORDERS),
    ]:
        if value is not None and value not in choices:
            raise LmmresidError(
                f"Cannot use {option(name, value)}. Choose from: {', '.join(map(repr, choices))}."
            )
    if decimal is not None and decimal == thousands:
        raise LmmresidError(f"{option('decimal', decimal)} and {option('thousands', thousands)} must differ.")
    decimal = decimal or {",": ".", ".": ","}.get(thousands or "")
    return Conventions(decimal=decimal, thousands=" " if thousands == "space" else thousands, dates=dates)


def _as_texts(given: str | Sequence[str] | None) -> list[str] | None:
    return None if given is None else [str(item).strip() for item in one_or_several(given)]
