"""The sheets of an xlsx, xls or ods workbook, as rows of cells."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date, datetime
from typing import Any

from python_calamine import CalamineWorkbook, PasswordError, SheetTypeEnum, SheetVisibleEnum

from lmmresid.core.words import plural
from lmmresid.errors import LmmresidError, listing, unknown_name
from lmmresid.io import file_limits
from lmmresid.io.cells.durations import parse_durations
from lmmresid.io.cells.numerals import EXACT_BELOW
from lmmresid.io.conventions import option
from lmmresid.io.formats.decoding import visible
from lmmresid.io.formats.error_cells import error_cells, with_ods_errors_as_text, workbook_kind
from lmmresid.io.notes import Notes
from lmmresid.io.sheet import SAMPLE_ROWS, Grid, filled

_FEWEST_ROWS = 3  # of two cells or more, that tell a table from a cover: a header and two rows of data


def read_sheet(content: bytes, sheet: str | int | None, notes: Notes) -> Grid:
    """Return the cells of the given sheet, or else of the first visible one that holds a table."""
    with _opened(content) as (kind, readable, book):
        names = [_sheet_named(book, sheet)] if sheet is not None else _visible_sheets(book)
        name, grid = _first_table(readable, book, names, notes)
    total = len(book.sheet_names)
    notes.add(f"{kind} sheet {name!r}" + (f" (one of {total})" if total > 1 else ""))
    return grid


def read_sheets(content: bytes, notes: Notes) -> dict[str, Grid]:
    """Return the cells of each visible sheet that has any, by its name."""
    grids = {}
    with _opened(content) as (kind, readable, book):
        notes.add(f"{kind} with {plural(len(book.sheet_names), 'sheet')}")
        n_cells = 0
        for name in _visible_sheets(book):
            grids[name] = _cells(readable, book, name, notes)
            n_cells += sum(map(len, grids[name].rows))
            file_limits.require_cells(n_cells, 1)
    return {name: grid for name, grid in grids.items() if grid.rows}


@contextmanager
def _opened(content: bytes) -> Iterator[tuple[str, bytes, CalamineWorkbook]]:
    """Yield a workbook's kind, its bytes as they are read, and itself. Any failure inside names its cause."""
    try:
        kind = workbook_kind(content)
        content = with_ods_errors_as_text(content) if kind == "ods" else content
        yield kind, content, CalamineWorkbook.from_filelike(io.BytesIO(content))
    except (LmmresidError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # the reader's panics are not Exceptions
        raise LmmresidError(f"{_cause(content, error)} Save the table again as xlsx or CSV.") from None


def _cause(content: bytes, error: BaseException) -> str:
    """Return a sentence on why the workbook could not be read."""
    # Old Office files, and new ones with a password, name their parts in UTF-16.
    if isinstance(error, PasswordError) or "EncryptedPackage".encode("utf-16-le") in content:
        return "The workbook is protected by a password."
    if not content.startswith(b"PK") and "book".encode("utf-16-le") not in content.lower():
        # Its main part is called Workbook or Book.
        return "The file is an Office document, but no workbook."
    return f"The workbook cannot be read ({error}). It may be damaged."


def _sheet_named(book: CalamineWorkbook, sheet: str | int) -> str:
    """Return the sheet that the user means: by its name, in any case, or by its position from 1."""
    names = book.sheet_names
    if isinstance(sheet, str):
        for spelling in (str, lambda name: name.strip().casefold()):
            for name in names:
                if spelling(name) == spelling(sheet):
                    return name
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(names):
        return names[int(sheet) - 1]
    raise LmmresidError(f"{unknown_name('sheet', sheet, names)} Sheets can also be counted from 1.")


def _visible_sheets(book: CalamineWorkbook) -> list[str]:
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    return [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]


def _first_table(content: bytes, book: CalamineWorkbook, names: list[str], notes: Notes) -> tuple[str, Grid]:
    """Return the name and cells of the first sheet with a table, or else of the first with anything.

    Other sheets with cells get a warning.
    """
    used: dict[str, Grid] = {}
    chosen = None
    for position, name in enumerate(names):
        grid = _cells(content, book, name, notes)
        if grid.rows:
            used[name] = grid
        if sum(filled(row) > 1 for row in grid.rows[:SAMPLE_ROWS]) >= _FEWEST_ROWS:
            chosen = name
            names = [*used, *names[position + 1 :]]
            break
    else:
        names = list(used) or names[:1]
    if not names:
        raise LmmresidError(f"The workbook has no visible sheet. Name one with {option('sheet', 'NAME')}.")
    chosen = chosen or names[0]
    others = [name for name in names if name != chosen and (name in used or _has_cells(content, book, name))]
    if others:
        notes.caution(
            f"Only the sheet {chosen!r} was read; the workbook also has {listing(map(repr, others))}. "
            f"Choose a sheet with {option('sheet', others[0])}."
        )
    return chosen, used.get(chosen, Grid([], []))


def _has_cells(content: bytes, book: CalamineWorkbook, name: str) -> bool:
    try:
        error_cells(content, name)
    except LmmresidError:
        return True  # too large to open
    return book.get_sheet_by_name(name).start is not None


def _cells(content: bytes, book: CalamineWorkbook, name: str, notes: Notes) -> Grid:
    """Return a sheet's cells, with its error cells, and with a merged cell repeated in each of its rows."""
    errors = error_cells(content, name)  # first, because it refuses a sheet that is too large
    sheet = book.get_sheet_by_name(name)
    last_row, last_column = sheet.end or (0, 0)
    file_limits.require_cells(last_row + 1, last_column + 1)
    # Row by row, and without the empty ones: a stray cell makes millions.
    margin = [""] * (sheet.start or (0, 0))[1]
    rows = [
        margin + [_cell(value) for value in row] if filled(row) else []
        for row in (sheet.iter_rows() if sheet.start else ())
    ]
    for (row, column), error in errors.items():
        rows.extend([] for _ in range(row + 1 - len(rows)))
        rows[row].extend([""] * (column + 1 - len(rows[row])))
        rows[row][column] = error
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or []:
        if top < len(rows) and left < len(rows[top]):
            for cells in rows[top + 1 : bottom + 1]:
                if filled(cells) and left < len(cells):
                    cells[left] = rows[top][left]
                    notes.add("merged cells repeated in each of their rows")
    numbers = [number for number, cells in enumerate(rows, 1) if filled(cells)]
    return Grid([rows[number - 1] for number in numbers], numbers)


def _cell(value: Any) -> Any:
    """Return a value as a `Grid` holds it.

    Whole numbers become text, so that the label 12 is one level, whether typed as a number or not.
    """
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) <= EXACT_BELOW else value
    if isinstance(value, str):
        if value.startswith(("PT", "-PT")):  # what calamine leaves of an ods time past 24 hours
            return parse_durations([value])[0] or value
        return visible(value).strip()
    if isinstance(value, int):
        return str(value).upper()  # TRUE and FALSE too
    if isinstance(value, date) and not isinstance(value, datetime):
        return datetime(value.year, value.month, value.day)
    return value
