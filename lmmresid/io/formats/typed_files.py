"""Formats whose columns have declared types: Parquet, SAS, SPSS and Stata."""

import io
import re
from importlib import import_module
from typing import Any

import pandas as pd

from lmmresid.errors import LmmresidError, listing
from lmmresid.io import file_limits
from lmmresid.io.cells.censoring import note_left_out
from lmmresid.io.conventions import option
from lmmresid.io.formats.decoding import GUESSED_ENCODING
from lmmresid.io.formats.stored_times import as_displayed
from lmmresid.io.notes import Notes
from lmmresid.io.sheet import ROW_NAMES

ValueCodes = dict[str, dict[str, float]]

_READSTAT = {
    "SPSS": "read_sav",
    "Stata": "read_dta",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
    "SPSS portable": "read_por",
}


def read_typed(
    content: bytes, kind: str, encoding: str | None, missing: list[str] | None, notes: Notes
) -> tuple[pd.DataFrame, ValueCodes]:
    """Return the table of such a file, and the codes behind the value labels of its columns."""
    library = _library("pyarrow.parquet" if kind == "Parquet" else "pyreadstat", kind)
    notes.add(kind)
    labels: dict[str, Any] = {}
    displays: dict[str, str | None] = {}
    try:
        if kind == "Parquet":
            frame = _read_parquet(library, content)
        else:
            frame, details = _read_in_some_encoding(
                getattr(library, _READSTAT[kind]), content, encoding, notes
            )
            labels, displays = details.variable_value_labels, details.original_variable_types
    except (LmmresidError, MemoryError):
        raise
    except Exception as error:
        raise LmmresidError(
            f"The {kind} file is damaged, or of a version that cannot be read: {error}"
        ) from None
    frame.columns = [str(name).strip() for name in frame.columns]
    note_left_out(((str(name), cells) for name, cells in frame.items() if _is_text(cells)), missing, notes)
    for position in range(frame.shape[1]):
        frame.isetitem(position, _without_gaps(frame.iloc[:, position], missing or []))
    codes = _apply_value_labels(frame, labels, missing or [])
    for name, display in displays.items():
        if display and name in frame.columns and frame[name].dtype.kind in "iuf":
            frame[name] = as_displayed(frame[name], kind.split()[0], display)
    if codes:
        notes.add(f"value labels for {listing(codes, 4)}")
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    frame.attrs = {}
    return frame, codes


def _library(name: str, kind: str) -> Any:
    """Return an optional library, or say how to install it."""
    try:
        return import_module(name)
    except ImportError:
        package = name.partition(".")[0]
        raise LmmresidError(
            f"Reading {kind} files needs the package {package}. Install it with: pip install {package} "
            '(or, for all formats, pip install "lmmresid[formats]").'
        ) from None


def _read_parquet(parquet: Any, content: bytes) -> pd.DataFrame:
    """Return the table, in which an index that is more than a counter becomes columns."""
    file = parquet.ParquetFile(io.BytesIO(content))
    file_limits.require_cells(file.metadata.num_rows, file.metadata.num_columns)
    # As floats, long identifiers in a column with gaps would merge.
    frame: pd.DataFrame = file.read().to_pandas(integer_object_nulls=True)
    index = frame.index
    is_counter = index.names == [None] and index.dtype.kind == "i"
    if index.names == [None]:
        frame = frame.rename_axis(ROW_NAMES)
    return frame.reset_index(drop=is_counter or set(index.names) <= set(frame.columns), allow_duplicates=True)


def _read_in_some_encoding(read: Any, content: bytes, encoding: str | None, notes: Notes) -> tuple[Any, Any]:
    """Return what `_read_statistical` does, in the given encoding or else the first that works.

    SAS transport files, and old ones of SPSS and Stata, do not say how their text is encoded.
    """
    for chosen in [encoding] if encoding else [None, GUESSED_ENCODING]:
        try:
            result = _read_statistical(read, content, chosen)
        except Exception as error:
            if not isinstance(error, UnicodeError) and not re.search("encoding|character set", str(error)):
                raise
        else:
            if chosen != encoding:
                notes.add(f"{chosen} assumed")
            return result
    raise LmmresidError(
        f"The file's text cannot be read as {encoding or 'UTF-8 or ' + GUESSED_ENCODING}. "
        f"Give its encoding, as in {option('encoding', 'cp1250')}."
    )


def _read_statistical(read: Any, content: bytes, encoding: str | None) -> tuple[Any, Any]:
    """Return the table and the metadata that one of pyreadstat's functions reads."""
    options = {"encoding": encoding} if encoding and read.__name__ != "read_por" else {}
    _, layout = read(io.BytesIO(content), metadataonly=True, **options)
    file_limits.require_cells(layout.number_rows or 0, layout.number_columns)
    # The library's own conversion wraps elapsed times at 24 hours.
    frame, details = read(io.BytesIO(content), disable_datetime_conversion=True, **options)
    # In Stata's files, whole numbers with gaps come as objects.
    return frame.infer_objects(), details


def _is_text(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column) == "string"


def _without_gaps(column: pd.Series, missing: list[str]) -> Any:
    """Return the column with its text trimmed, and with empty text and the `missing` values as NaN."""
    if _is_text(column):
        column = column.str.strip()
        return column.mask(column.isin(["", *missing]))
    if missing and column.dtype.kind in "iuf":
        return column.mask(column.isin(pd.to_numeric(pd.Series(missing), errors="coerce")))
    return column


def _apply_value_labels(frame: pd.DataFrame, labels: dict[str, Any], missing: list[str]) -> ValueCodes:
    """Replace codes by their labels in the frame, and return the codes.

    A column becomes a factor if each value has a label of its own. A scale with labelled ends does not.
    """
    codes = {}
    for name, label_of in labels.items():
        if gaps := [value for value, label in label_of.items() if label.strip() in missing and label.strip()]:
            frame[name] = frame[name].mask(frame[name].isin(gaps))
        values = sorted(frame[name].dropna().unique().tolist())
        levels = [label_of.get(value) for value in values]
        if values and None not in levels and len(set(levels)) == len(levels):
            frame[name] = pd.Categorical(frame[name].map(label_of), categories=levels)
            codes[name] = dict(zip(levels, values, strict=True))
    return codes
