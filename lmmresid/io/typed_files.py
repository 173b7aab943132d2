"""Formats whose columns have declared types: Parquet, SAS, SPSS and Stata."""

import io
from importlib import import_module
from typing import Any

import pandas as pd

from lmmresid.errors import LmmresidError, listing
from lmmresid.io import limits
from lmmresid.io.notes import Notes

ValueCodes = dict[str, dict[str, float]]

_READSTAT = {"SPSS": "read_sav", "Stata": "read_dta", "SAS": "read_sas7bdat", "SAS transport": "read_xport"}


def read_typed(
    content: bytes, kind: str, encoding: str | None, missing: list[str] | None, notes: Notes
) -> tuple[pd.DataFrame, ValueCodes]:
    library = _library("pyarrow.parquet" if kind == "Parquet" else "pyreadstat", kind)
    notes.add(kind)
    labels: dict[str, Any] = {}
    try:
        if kind == "Parquet":
            frame = _read_parquet(library, content)
        else:
            frame, labels = _read_statistical(getattr(library, _READSTAT[kind]), content, encoding)
    except (LmmresidError, MemoryError):
        raise
    except Exception as error:
        raise LmmresidError(
            f"The {kind} file is damaged, or of a version that cannot be read: {error}"
        ) from None
    frame.columns = [str(name).strip() for name in frame.columns]
    for position in range(frame.shape[1]):
        frame.isetitem(position, _without_gaps(frame.iloc[:, position], missing or []))
    codes = _apply_value_labels(frame, labels)
    if codes:
        notes.add(f"value labels for {listing(codes, 4)}")
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    frame.attrs = {}
    return frame, codes


def _library(name: str, kind: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        package = name.partition(".")[0]
        raise LmmresidError(
            f"Reading {kind} files needs the package {package}. Install it with: pip install {package} "
            '(or, for all formats, pip install "lmmresid[formats]").'
        ) from None


def _read_parquet(parquet: Any, content: bytes) -> pd.DataFrame:
    file = parquet.ParquetFile(io.BytesIO(content))
    limits.require_cells(file.metadata.num_rows, file.metadata.num_columns)
    # As floats, long identifiers in a column with gaps would merge.
    frame: pd.DataFrame = file.read().to_pandas(integer_object_nulls=True)
    index = frame.index
    is_counter = index.names == [None] and index.dtype.kind == "i"
    if index.names == [None]:
        frame = frame.rename_axis("rownames")
    return frame.reset_index(drop=is_counter or set(index.names) <= set(frame.columns), allow_duplicates=True)


def _read_statistical(read: Any, content: bytes, encoding: str | None) -> tuple[pd.DataFrame, dict[str, Any]]:
    _, layout = read(io.BytesIO(content), metadataonly=True, encoding=encoding)
    limits.require_cells(layout.number_rows or 0, layout.number_columns)
    frame, details = read(io.BytesIO(content), encoding=encoding, dates_as_pandas_datetime=True)
    return frame, details.variable_value_labels


def _without_gaps(column: pd.Series, missing: list[str]) -> Any:
    if pd.api.types.infer_dtype(column) == "string":
        column = column.str.strip()
        return column.mask(column.isin(["", *missing]))
    if missing and column.dtype.kind in "iuf":
        return column.mask(column.isin(pd.to_numeric(pd.Series(missing), errors="coerce")))
    return column


def _apply_value_labels(frame: pd.DataFrame, labels: dict[str, Any]) -> ValueCodes:
    """A column becomes a factor if each value has a label of its own. A scale with labelled ends does not."""
    codes = {}
    for name, label_of in labels.items():
        values = sorted(frame[name].dropna().unique().tolist())
        levels = [label_of.get(value) for value in values]
        if values and None not in levels and len(set(levels)) == len(levels):
            frame[name] = pd.Categorical(frame[name].map(label_of), categories=levels)
            codes[name] = dict(zip(levels, values, strict=True))
    return codes
