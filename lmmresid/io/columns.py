"""One column of any frame, in the role that a model gives it: number, predictor or label.

Text is examined once per distinct value, which keeps long columns fast.
"""

import re
import unicodedata
import warnings
from collections import defaultdict
from collections.abc import Hashable
from datetime import date, time, timedelta
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from lmmresid.errors import DataWarning, LmmresidError, listing, unknown_name
from lmmresid.io.conventions import Conventions, UnreadableError
from lmmresid.io.dates import is_date, parse_dates
from lmmresid.io.missing import AMONG_NUMBERS
from lmmresid.io.numerals import is_number, parse_numbers

_DAY = pd.Timedelta(days=1)
_TRUTH = {"true": 1.0, "false": 0.0}
_CENSORED = re.compile(r"[<>≤≥]=? ?[-−]?[\d.,]+")
_WITH_UNIT = re.compile(
    r"[-−(]?[$€£¥] ?[-−]?[\d.,]+\)?|[-−]?[\d.,]+(?:\s?[%$€£¥°]|\s[^\W\d])\S*|\d+:\d\d(?::\d\d)?"
)


def as_numbers(data: pd.DataFrame, name: Hashable) -> pd.Series:
    """The column as float64. Dates become days since the earliest, and durations days."""
    column = _column(data, name)
    values = _typed_numbers(column)
    if values is None:
        values = _parsed_numbers(data, name, *_distinct(column))
    return pd.Series(values, index=data.index, name=name)


def as_predictor(data: pd.DataFrame, name: Hashable) -> pd.Series:
    """The column as float64 if it holds numbers or dates, and otherwise as a factor."""
    column = _column(data, name)
    if isinstance(column.dtype, pd.CategoricalDtype) or types.is_bool_dtype(column):
        return as_labels(data, name)
    values = _typed_numbers(column)
    if values is not None:
        return pd.Series(values, index=data.index, name=name)
    codes, levels = _distinct(column)
    kinds = np.array([_kind(level) for level in levels], dtype=str)
    present = set(kinds.tolist()) - {"missing"}
    if present == {"numeral"} and name not in Conventions.of(data).spelled_numbers:
        _parsed_numbers(data, name, codes, levels, offer_factor=True)  # ambiguous values are refused
        _warn_of_factor(name, levels, f"Write as.numeric({_in_formula(name)}) for a number, or")
    elif _is_mostly_numeric(kinds, codes):
        values = _parsed_numbers(data, name, codes, levels, offer_factor=True)
        return pd.Series(values, index=data.index, name=name)
    elif present and present <= {"numeral", "with unit"}:
        _warn_of_factor(name, levels, "Remove the units for a number, or write")
    return _factor(data, name, codes, levels)


def as_labels(data: pd.DataFrame, name: Hashable) -> pd.Series:
    """The column as a factor, with levels of the values' own type."""
    column = _column(data, name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        factor = column.cat.remove_unused_categories()
        levels = _whole_as_int(factor.cat.categories)
        _warn_of_lookalikes(name, levels)
        return _categorical(data, name, factor.cat.codes.to_numpy(), levels)
    if column.dtype.kind in "biufmM":
        codes, levels = pd.factorize(column, sort=True)
        return _categorical(data, name, codes, _whole_as_int(levels))
    return _factor(data, name, *_distinct(column))


def _column(data: pd.DataFrame, name: Hashable) -> pd.Series:
    positions = [at for at, other in enumerate(data.columns) if other == name]
    if not positions:
        raise unknown_name("column", name, data.columns)
    if len(positions) > 1:
        raise LmmresidError(
            f"The name {name!r} is duplicated: columns {listing(at + 1 for at in positions)} have it. "
            "Give each column a name of its own."
        )
    column = data.iloc[:, positions[0]]
    if column.dtype.kind == "c":
        raise LmmresidError(f"Column {name!r} holds complex numbers. A model takes only real ones.")
    return column


def _typed_numbers(column: pd.Series) -> NDArray[np.float64] | None:
    """The values of a column whose type says that it is numeric."""
    if column.dtype == object and types.infer_dtype(column) in ("floating", "integer", "mixed-integer-float"):
        return column.to_numpy(dtype=float, na_value=np.nan)
    if column.dtype.kind == "M":
        column = column - column.min() if column.notna().any() else pd.Series(np.nan, index=column.index)
    if column.dtype.kind == "m":
        return np.asarray(pd.TimedeltaIndex(column) / _DAY, dtype=float)
    return column.to_numpy(dtype=float, na_value=np.nan, copy=True) if column.dtype.kind in "biuf" else None


def _distinct(column: pd.Series) -> tuple[NDArray[np.intp], list[Any]]:
    """Codes (-1 where missing) and the values they stand for, in order of appearance."""
    try:
        codes, levels = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise LmmresidError(
            f"Column {column.name!r} holds lists or other compound values. Give one value per row."
        ) from None
    return codes, levels.tolist()


def _kind(value: object) -> str:
    if isinstance(value, str):
        text = value.strip()
        if text in AMONG_NUMBERS:
            return "missing"
        if is_number(text):
            return "numeral"
        if text[0].isalpha() and " " not in text and "-" not in text:
            return "text"
        if is_date(text):
            return "date"
        return (
            "censored" if _CENSORED.fullmatch(text) else "with unit" if _WITH_UNIT.fullmatch(text) else "text"
        )
    if isinstance(value, date | np.datetime64 | pd.Period):
        return "date"
    if isinstance(value, timedelta | np.timedelta64 | time):
        return "duration"
    return "number" if isinstance(value, Real | Decimal) and not isinstance(value, bool) else "text"


def _is_mostly_numeric(kinds: NDArray[np.str_], codes: NDArray[np.intp]) -> bool:
    numeric = np.isin(kinds, ["number", "numeral", "date", "duration"])
    if not numeric.any():
        return False
    numeric |= kinds == "censored"
    text = ~numeric & (kinds != "missing")
    counts = np.bincount(codes[codes >= 0], minlength=len(kinds))
    return bool(counts[numeric].sum() >= counts[text].sum() or numeric.sum() > text.sum())


def _parsed_numbers(
    data: pd.DataFrame,
    name: Hashable,
    codes: NDArray[np.intp],
    levels: list[Any],
    *,
    offer_factor: bool = False,
) -> NDArray[np.float64]:
    conventions = Conventions.of(data)
    value_codes = conventions.value_codes.get(str(name), {})
    cleaned = [value_codes.get(level, level.strip()) if isinstance(level, str) else level for level in levels]
    kept = [at for at, value in enumerate(cleaned) if not (isinstance(value, str) and value in AMONG_NUMBERS)]
    numbers = np.full(len(levels) + 1, np.nan)  # the last one serves the code -1
    try:
        numbers[kept] = _convert([cleaned[at] for at in kept], conventions)
    except UnreadableError as error:
        level = kept[error.position]
        row = data.index[[int(np.argmax(codes == level))]].tolist()[0]
        offer = f" If the column is a factor, write factor({_in_formula(name)})." if offer_factor else ""
        raise LmmresidError(
            f"Column {name!r}, row {row}: {str(levels[level])!r} {error.problem}{offer}"
        ) from None
    return numbers[codes]


def _convert(values: list[Any], conventions: Conventions) -> NDArray[np.float64]:
    """Distinct values of any type, which must all be numbers, all dates or all durations."""
    if all(isinstance(value, str) and value.lower() in _TRUTH for value in values):
        return np.array([_TRUTH[value.lower()] for value in values])
    probe = [_kind(value) for value in values[:100]]
    numeric = probe.count("number") + probe.count("numeral")
    wanted = max(["date", "duration"], key=probe.count)
    wanted = wanted if probe.count(wanted) > numeric else "number"
    written = [at for at, value in enumerate(values) if isinstance(value, str) and wanted != "duration"]
    for at, value in enumerate(values):
        is_written = isinstance(value, str) and wanted != "duration"
        if not is_written and _kind(int(value) if isinstance(value, bool | np.bool_) else value) != wanted:
            raise UnreadableError(at, f"is not a {wanted}. Correct it, or make it missing.")
    converted = np.fromiter(values, dtype=object, count=len(values))
    texts = converted[written].tolist()
    try:
        converted[written] = (
            parse_dates(texts, conventions.dates)[0]
            if wanted == "date"
            else parse_numbers(texts, conventions)
        )
    except UnreadableError as error:
        raise UnreadableError(written[error.position], error.problem) from None
    if wanted == "number":
        return converted.astype(float)
    if wanted == "duration":
        spans = pd.to_timedelta([str(value) if isinstance(value, time) else value for value in converted])
    else:
        moments = [value.start_time if isinstance(value, pd.Period) else value for value in converted]
        stamps = pd.to_datetime(moments, utc=True)
        spans = stamps - stamps.min()
    return np.asarray(spans / _DAY, dtype=float)


def _factor(data: pd.DataFrame, name: Hashable, codes: NDArray[np.intp], levels: list[Any]) -> pd.Series:
    levels = [int(level) if isinstance(level, float) and level.is_integer() else level for level in levels]
    # An empty text is a missing value, not a group.
    kept = [at for at, level in enumerate(levels) if not isinstance(level, str) or level.strip()]
    try:
        kept.sort(key=levels.__getitem__)
    except TypeError:
        kept.sort(key=lambda at: (0, levels[at]) if isinstance(levels[at], Real) else (1, str(levels[at])))
    ranks = np.full(len(levels) + 1, -1)
    ranks[kept] = np.arange(len(kept))
    ordered = [levels[at] for at in kept]
    dtype = object if len(set(map(type, ordered))) > 1 else None
    categories = pd.Index(ordered, dtype=dtype, tupleize_cols=False)
    _warn_of_lookalikes(name, categories)
    return _categorical(data, name, ranks[codes], categories)


def _categorical(data: pd.DataFrame, name: Hashable, codes: Any, levels: pd.Index) -> pd.Series:
    return pd.Series(pd.Categorical.from_codes(codes, levels), index=data.index, name=name)


def _whole_as_int(levels: pd.Index) -> pd.Index:
    if levels.dtype.kind not in "biuf":
        return levels
    values = np.array(levels.tolist())
    if values.dtype.kind == "f" and np.all((values == np.round(values)) & (np.abs(values) <= 2**53)):
        values = values.astype(np.int64)
    plain: pd.Index = pd.Index(values)
    return plain


def _warn_of_lookalikes(name: Hashable, levels: pd.Index) -> None:
    if levels.dtype.kind != "O":
        return
    values = levels.tolist()
    keys = [unicodedata.normalize("NFC", str(value)).strip().casefold() for value in values]
    if len(set(keys)) == len(keys):
        return
    alike = defaultdict(list)
    for key, value in zip(keys, values, strict=True):
        alike[key].append(repr(value))
    clashes = [" and ".join(group) for group in alike.values() if len(group) > 1]
    warnings.warn(
        f"Column {name!r} has levels that differ only by case, spaces or type: {listing(clashes, 4)}. "
        "They are taken as different levels. If they are one, spell them alike.",
        DataWarning,
        stacklevel=3,
    )


def _warn_of_factor(name: Hashable, levels: list[Any], advice: str) -> None:
    warnings.warn(
        f"Column {name!r} is text that looks like numbers ({listing(map(repr, levels), 3)}), and is taken "
        f"as a factor. {advice} factor({_in_formula(name)}) to confirm.",
        DataWarning,
        stacklevel=3,
    )


def _in_formula(name: Hashable) -> str:
    return str(name) if str(name).isidentifier() else f"`{name}`"
