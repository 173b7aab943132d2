"""The type of each column of cells. What is not plainly numbers or dates stays as it was written.

Nothing is refused here, because the model may not use the column. The accessors refuse it when it does.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, time, timedelta
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lmmresid.errors import listing
from lmmresid.io.cells.censoring import is_censored, note_left_out
from lmmresid.io.cells.dates import is_date, parse_dates
from lmmresid.io.cells.durations import is_duration, may_be_ratios, since_midnight
from lmmresid.io.cells.missing import AMONG_NUMBERS, ANYWHERE
from lmmresid.io.cells.numerals import EXACT_BELOW, FIRST_VALUES, is_number, parse_numbers, shown_decimal
from lmmresid.io.cells.spelling import spelling_record
from lmmresid.io.cells.units import without_sign
from lmmresid.io.conventions import AmbiguousError, Conventions, UnreadableError, option
from lmmresid.io.notes import Notes

_MARK_NAMES = {".": "point", ",": "comma"}
_PROBE = 200  # distinct texts that speak for their column; it trades time against a late exception
# Spellings travel with the frame, so they are kept only for the columns with the fewest values.
_MOST_LABELS = 5000
_MOST_LABEL_COLUMNS = 50
_CALENDAR_STARTS = (1900, 1904)  # the years from which workbooks count days


@dataclass
class _Column:
    """A column's cells, as codes of its distinct ones."""

    name: str
    codes: NDArray[np.intp]
    levels: NDArray[np.object_]  # the distinct cells
    present: NDArray[np.bool_]  # which of them are values, if the column is numeric
    written: NDArray[np.bool_]  # which of those are text
    texts: list[str]  # those texts

    def spread(self, values: Any, where: NDArray[np.bool_]) -> pd.Series:
        """Return one value for each row, from one for each level that `where` keeps."""
        positions = np.where(where, np.cumsum(where) - 1, -1)
        return pd.Series(values).reindex(positions[self.codes]).reset_index(drop=True)


def typed_columns(
    names: list[str],
    cells: Sequence[NDArray[np.object_]],
    given: Conventions,
    notes: Notes,
    *,
    missing: list[str] | None = None,
    sep: str | None = None,
) -> tuple[list[pd.Series], Conventions]:
    """Return each column as numbers, durations, dates or text, and the conventions of the file.

    `missing` is the user's spellings of a missing value, and `sep` the separator of a text file.
    """
    columns = [_column_of(name, column, missing) for name, column in zip(names, cells, strict=True)]
    unsigned = [_without_sign(column, given) for column in columns]
    conventions = _file_conventions([bare for bare, _ in unsigned], given, sep)
    typed, measured = [], []
    for column, (bare, sign) in zip(columns, unsigned, strict=True):
        values = _as_numbers(bare, conventions, missing, notes)
        if values is not None:
            measured.append(column)
        if values is not None and sign:
            has_debits = any(text.startswith("(") for text in column.texts)
            notes.add(f"{column.name} in {sign}" + (", with brackets as minus" if has_debits else ""))
        if values is None:
            values = _as_durations(column, notes)
        if values is None:
            values = _as_dates(column, conventions, notes)
        typed.append(_as_text(column, missing, notes) if values is None else values)
    note_left_out(((one.name, one.levels[one.codes]) for one in measured), missing, notes)
    if found := [name for name in conventions.spelled_numbers if name not in given.spelled_numbers]:
        notes.add(f"spelling of numbers kept in {listing(found, 4)}")
    return typed, replace(conventions, spellings=_spellings(columns, typed))


def _spellings(columns: list[_Column], typed: list[pd.Series]) -> dict[str, str]:
    """Return how the numbers and dates were typed, where that is not how they print."""
    found: dict[str, str] = {}
    for column, values in sorted(zip(columns, typed, strict=True), key=lambda pair: len(pair[0].levels)):
        if len(column.levels) > _MOST_LABELS or len(found) == _MOST_LABEL_COLUMNS:
            break
        if values.dtype.kind in "ifM":
            distinct = values.iloc[np.unique(column.codes, return_index=True)[1]].tolist()
            if values.dtype.kind != "i" or list(map(str, distinct)) != column.levels.tolist():
                found[column.name] = spelling_record(distinct, column.levels)
    return found


def _column_of(name: str, cells: NDArray[np.object_], missing: list[str] | None) -> _Column:
    codes, levels = pd.factorize(cells)
    gaps = AMONG_NUMBERS.union(missing or [])
    present = np.array([level not in gaps for level in levels], dtype=bool)
    written = present & np.array([isinstance(level, str) for level in levels], dtype=bool)
    return _Column(name, codes, levels, present=present, written=written, texts=levels[written].tolist())


def _without_sign(column: _Column, given: Conventions) -> tuple[_Column, str | None]:
    """Return the column without its percent or currency sign, and that sign.

    Only if it is all text: a spreadsheet's own 10% is 0.1.
    """
    is_all_text = column.written.sum() == column.present.sum()
    if is_all_text and column.name not in given.spelled_numbers:
        with suppress(UnreadableError):
            if without_sign(column.texts[:FIRST_VALUES])[1]:
                texts, sign = without_sign(column.texts)
                levels = column.levels.copy()
                levels[column.written] = texts
                return replace(column, levels=levels, texts=list(texts)), sign
    return column, None


def _file_conventions(columns: list[_Column], given: Conventions, sep: str | None) -> Conventions:
    """Return the conventions, in which the columns that show their decimal mark speak for the others."""
    probes = [column.texts[:_PROBE] for column in columns]
    marks = {shown_decimal(texts) for texts in probes if 2 * sum(map(is_number, texts)) > len(texts)} - {None}
    # The mark must suit the separator too: a label such as 1.2 or "1,2" is weak evidence.
    if marks == {","} and sep != ",":
        return replace(
            given, point_implies=",", comma_implies=",", spelled_numbers=list(given.spelled_numbers)
        )
    is_doubtful = "," in marks or (sep == ";" and not marks)
    return replace(
        given,
        point_implies=None if is_doubtful and sep != "," else ".",
        comma_implies="." if marks == {"."} and sep == "," else None,
        spelled_numbers=list(given.spelled_numbers),
    )


def _as_numbers(
    column: _Column, conventions: Conventions, missing: list[str] | None, notes: Notes
) -> pd.Series | None:
    """Return the column as numbers, or as text if those would lose a label; None if it holds others.

    A column that stays text for its spelling is added to `conventions.spelled_numbers`.
    """
    texts = column.texts
    native = column.present & ~column.written  # a spreadsheet's own values
    if not all(map(is_number, texts[:FIRST_VALUES])) or not all(
        isinstance(cell, float) for cell in column.levels[native]
    ):
        return None
    if missing is not None and not column.present.any() and set(column.levels) - {"", *missing}:
        return None
    values = np.full(len(column.levels), np.nan)
    values[native] = column.levels[native]
    try:
        values[column.written] = parse_numbers(texts, conventions)
    except UnreadableError as error:
        if isinstance(error, AmbiguousError):
            notes.add(f"ambiguous numbers in {column.name}")
        return None
    joined = "\n".join(texts)
    _note_marks(texts, joined, conventions, notes)
    codes_for_missing = [float(text.replace(",", ".")) for text in missing or [] if _is_plain(text)]
    kept = column.present & ~np.isin(values, codes_for_missing)
    values = values[kept]

    only_digits = not native.any() and not re.search(r"[^\d\n]", joined)
    if only_digits and re.search(r"(?m)^0\d", joined):
        return _as_written(column, kept)  # 007 is a name
    is_long = only_digits and bool((values >= EXACT_BELOW).any())
    if column.name in conventions.spelled_numbers and not only_digits and not native.any():
        return _as_written(column, kept)
    if is_long or _spellings_differ(column.levels[kept], values, joined):
        conventions.spelled_numbers.append(column.name)
        return _as_written(column, kept)
    is_whole = kept.all() and np.all((values == np.round(values)) & (np.abs(values) < EXACT_BELOW))
    return column.spread(values.astype(np.int64) if is_whole else values, kept)


def _is_plain(text: str) -> bool:
    """Whether the text is a number without an exponent or a mark between thousands."""
    return bool(re.fullmatch(r"-?\d+([.,]\d+)?", text))


def _spellings_differ(levels: NDArray[np.object_], values: NDArray[np.float64], joined: str) -> bool:
    """Whether numbers would merge labels, as 1.1 and 1.10. A sign shows a measurement."""
    distinct = len(np.unique(values))
    if distinct == len(values) or np.signbit(values).any() or "+" in joined:
        return False
    return len(set(map(str, levels))) > distinct


def _note_marks(texts: list[str], joined: str, conventions: Conventions, notes: Notes) -> None:
    """Note the decimal and thousands marks that a column uses."""
    if "." in joined or "," in joined:
        implied = conventions.comma_implies if "," in joined else conventions.point_implies
        decimal = conventions.decimal or shown_decimal(texts) or implied or "."
        if decimal in joined:
            notes.add(f"decimal {_MARK_NAMES[decimal]}")
        if (other := "," if decimal == "." else ".") in joined:
            notes.add(f"{_MARK_NAMES[other]} between thousands")


def _as_durations(column: _Column, notes: Notes) -> pd.Series | None:
    """Return a spreadsheet's times as durations if some pass 24 hours, and otherwise None.

    Other times stay as they are, to serve as labels too.
    """
    cells = column.levels[column.present].tolist()
    if column.texts:
        probe = column.texts[:_PROBE]
        if all(":" in text and is_duration(text) for text in probe) and not may_be_ratios(probe):
            notes.add(f"times in {column.name}")
        return None
    kinds = set(map(type, cells))
    if not kinds <= {time, timedelta, datetime} or kinds <= {time} or kinds <= {datetime}:
        return None
    if any(isinstance(cell, datetime) and cell.year not in _CALENDAR_STARTS for cell in cells):
        return None
    return column.spread(pd.to_timedelta(list(map(_length, cells))), column.present)


def _length(cell: time | timedelta | datetime) -> timedelta:
    """Return a spreadsheet's time as a duration.

    Under a clock's format, 36 hours come as noon on the first day of the workbook's calendar.
    """
    if not isinstance(cell, datetime):
        return since_midnight(cell) if isinstance(cell, time) else cell
    if cell.year == 1904:
        return cell - datetime(1904, 1, 1)
    return cell - datetime(1899, 12, 31 if cell.month < 3 else 30)  # Excel has a 29 February 1900


def _as_dates(column: _Column, conventions: Conventions, notes: Notes) -> pd.Series | None:
    """Return the column as dates, or None if it holds anything else or is ambiguous."""
    native = column.levels[column.present & ~column.written]
    if not all(map(is_date, column.texts[:FIRST_VALUES])) or not all(
        isinstance(cell, datetime) for cell in native
    ):
        return None
    if not column.present.any():
        return None
    try:
        dates, order = parse_dates(column.texts, conventions.dates)
    except UnreadableError as error:
        if isinstance(error, AmbiguousError):
            notes.add(f"ambiguous dates in {column.name}")
        return None
    notes.add(f"dates in {column.name}" + (f" ({order})" if order else ""))
    if order and _look_swapped(native.tolist(), dates):
        notes.caution(
            f"In column {column.name!r} the dates up to the 12th of a month are date cells, and later "
            "ones text. A spreadsheet does that when it swaps day and month. Check the dates, or read the "
            "file that it imported."
        )
    values = column.levels.copy()
    values[column.written] = dates
    return column.spread(values[column.present].astype("datetime64[us]"), column.present)


def _look_swapped(cells: list[datetime], written: list[datetime]) -> bool:
    """Whether just the dates whose day could be a month are date cells, and the others text."""
    could_be = all(cell.day <= 12 for cell in cells) and any(cell.day != cell.month for cell in cells)
    return could_be and all(date.day > 12 for date in written)


def _as_text(column: _Column, missing: list[str] | None, notes: Notes) -> pd.Series:
    """Return the column as labels, in which fewer spellings are missing than among numbers."""
    gaps = {"", *(ANYWHERE if missing is None else missing)}
    kept = np.array([level not in gaps for level in column.levels], dtype=bool)
    probe = column.texts[:_PROBE]
    codes = [text for text in probe if re.fullmatch("[A-Z]{2}", text)]
    are_codes = bool(codes) and not (all(map(is_censored, codes)) and any(map(is_number, probe)))
    if missing is None and are_codes and "NA" in column.levels[~kept].tolist():
        notes.caution(
            f"Column {column.name!r} holds two-letter codes, and its 'NA' is taken as missing. "
            f"If it is a label, read the file with {option('missing', '')}."
        )
    return _as_written(column, kept)


def _as_written(column: _Column, kept: NDArray[np.bool_]) -> pd.Series:
    """Return the cells as they are, and missing where their level is not `kept`."""
    return column.spread(column.levels[kept].tolist(), kept)
