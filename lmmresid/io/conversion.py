"""One column of any frame, in the role that a model gives it: number, predictor or label.

Text is examined once per distinct value, which keeps long columns fast.
"""

from collections import defaultdict
from collections.abc import Hashable
from datetime import datetime, time, timedelta
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from lmmresid.core.backticks import quoted
from lmmresid.errors import DataWarning, LmmresidError, listing, unknown_name, warn
from lmmresid.io.cells.censoring import censoring_advice, is_censored
from lmmresid.io.cells.dates import are_seasons, parse_dates, period_start
from lmmresid.io.cells.durations import may_be_ratios, parse_durations, since_midnight
from lmmresid.io.cells.kinds import (
    CENSORED,
    DATE,
    DURATION,
    MISSING,
    NUMBER,
    NUMERAL,
    PERIOD,
    TEXT,
    TIME_OR_LABEL,
    WITH_UNIT,
    kind_of,
)
from lmmresid.io.cells.missing import AMONG_NUMBERS, marks_no_result
from lmmresid.io.cells.numerals import EXACT_BELOW, parse_numbers
from lmmresid.io.cells.spelling import spelling_cautions
from lmmresid.io.cells.units import has_unit, is_unit, share_a_unit, without_sign
from lmmresid.io.conventions import Conventions, ForeignTextError, UnreadableError, option

_DAY = timedelta(days=1)
_TRUTH = {"true": 1.0, "false": 0.0}
_PROBE = 100  # distinct values that vote on whether a column holds numbers, dates or durations


def as_numbers(data: pd.DataFrame, name: Hashable) -> pd.Series:
    """Return the column as float64.

    Time counts in days: dates and periods since the earliest, and clock times since 0:00.
    """
    column = _only_column(data, name)
    values = _typed_numbers(column)
    if values is None:
        values = _read_numbers(data, name, *_codes_and_levels(column))
    return pd.Series(values, index=data.index, name=name)


def as_predictor(data: pd.DataFrame, name: Hashable) -> pd.Series:
    """Return the column as float64 if it holds numbers or dates, and otherwise as a factor."""
    column = _only_column(data, name)
    if isinstance(column.dtype, pd.CategoricalDtype) or types.is_bool_dtype(column):
        return as_labels(data, name)
    values = _typed_numbers(column)
    if values is not None:
        return pd.Series(values, index=data.index, name=name)
    codes, levels = _codes_and_levels(column)
    kinds = np.array([kind_of(level) for level in levels], dtype=str)
    present = set(kinds.tolist()) - {MISSING}
    if present == {NUMERAL} and name not in Conventions.of(data).spelled_numbers:
        _read_numbers(data, name, codes, levels, offer_factor=True)  # ambiguous values are refused
        _warn_of_factor(name, levels, f"Write as.numeric({quoted(str(name))}) for a number, or")
    elif _may_be_labels(levels, kinds):
        _warn_of_factor(name, levels, f"Write as.numeric({quoted(str(name))}) for days, or", "times")
    elif _is_mostly_numeric(kinds, codes):
        values = _read_numbers(data, name, codes, levels, offer_factor=True)
        return pd.Series(values, index=data.index, name=name)
    elif present and present <= {NUMERAL, WITH_UNIT, TIME_OR_LABEL}:
        _warn_of_factor(name, levels, "Remove the units for a number, or write")
    return _factor(data, name, codes, levels)


def as_labels(data: pd.DataFrame, name: Hashable) -> pd.Series:
    """Return the column as a factor, with levels of the values' own type."""
    column = _only_column(data, name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        factor = column.cat.remove_unused_categories()
        levels = _whole_as_int(factor.cat.categories)
        return _categorical(data, name, factor.cat.codes.to_numpy(), levels)
    if column.dtype.kind in "biufmM":
        codes, levels = pd.factorize(column, sort=True)
        return _categorical(data, name, codes, _whole_as_int(levels))
    return _factor(data, name, *_codes_and_levels(column))


def _only_column(data: pd.DataFrame, name: Hashable) -> pd.Series:
    """Return the column of that name, which must be there once and must not hold complex numbers."""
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
    """Return the values of a column whose type says that it is numbers or times, and otherwise None."""
    if column.dtype == object and types.infer_dtype(column) in ("floating", "integer", "mixed-integer-float"):
        return column.to_numpy(dtype=float, na_value=np.nan)
    if column.dtype.kind == "M":
        column = column - column.min() if column.notna().any() else pd.Series(np.nan, index=column.index)
    if column.dtype.kind == "m":
        return np.asarray(pd.TimedeltaIndex(column).to_numpy() / np.timedelta64(1, "D"), dtype=float)
    return column.to_numpy(dtype=float, na_value=np.nan, copy=True) if column.dtype.kind in "biuf" else None


def _codes_and_levels(column: pd.Series) -> tuple[NDArray[np.intp], list[Any]]:
    """Return codes (-1 where missing) and the values they stand for, in order of appearance."""
    try:
        codes, levels = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise LmmresidError(
            f"Column {column.name!r} holds lists or other compound values. Give one value per row."
        ) from None
    return codes, levels.tolist()


def _may_be_labels(levels: list[Any], kinds: NDArray[np.str_]) -> bool:
    """Whether text that could count as time is as likely to name levels: months, or ratios such as 1:10."""
    written = defaultdict(list)
    for level, kind in zip(levels, kinds.tolist(), strict=True):
        if not isinstance(level, str) and kind != TEXT:
            return False
        if kind != MISSING:
            written[kind].append(str(level).strip())
    if times := written.get(DURATION):  # beside a word such as "baseline" too
        return may_be_ratios(times) or not all(map(marks_no_result, written[TEXT]))
    return set(written) == {TIME_OR_LABEL} or (set(written) == {PERIOD} and not are_seasons(written[PERIOD]))


def _is_mostly_numeric(kinds: NDArray[np.str_], codes: NDArray[np.intp]) -> bool:
    """Whether numbers and times fill as many rows as other text does, or have more distinct values."""
    numeric = np.isin(kinds, [NUMBER, NUMERAL, DATE, DURATION])
    if not numeric.any():
        return False
    numeric |= kinds == CENSORED
    text = ~numeric & (kinds != MISSING)
    counts = np.bincount(codes[codes >= 0], minlength=len(kinds))
    return bool(counts[numeric].sum() >= counts[text].sum() or numeric.sum() > text.sum())


def _read_numbers(
    data: pd.DataFrame,
    name: Hashable,
    codes: NDArray[np.intp],
    levels: list[Any],
    *,
    offer_factor: bool = False,
) -> NDArray[np.float64]:
    """Return each row's number, or refuse the first level that is none, with its row.

    With `offer_factor`, the refusal says that the column could be a factor.
    """
    conventions = Conventions.of(data)
    value_codes = conventions.value_codes.get(str(name), {})
    # A value label of SPSS or Stata stands for its code.
    cleaned = [value_codes.get(level, level.strip()) if isinstance(level, str) else level for level in levels]
    kept = [at for at, value in enumerate(cleaned) if not (isinstance(value, str) and value in AMONG_NUMBERS)]
    values: list[Any] = [cleaned[at] for at in kept]
    numbers = np.full(len(levels) + 1, np.nan)  # the last one serves the code -1
    try:
        numbers[kept] = _as_floats(values, conventions)
    except UnreadableError as error:
        level = kept[error.position]
        row = data.index[[int(np.argmax(codes == level))]].tolist()[0]
        advice = ""
        has_numbers = not set(map(kind_of, values)) <= {TEXT, CENSORED}
        if isinstance(error, ForeignTextError) and is_censored(levels[level]) and has_numbers:
            counts = np.bincount(codes[codes >= 0], minlength=len(levels)).tolist()
            advice = " " + censoring_advice(str(name), {levels[at]: counts[at] for at in kept}, conventions)
        elif isinstance(error, ForeignTextError):
            advice = _advice_on_text(values, error.position)
        offer = f" If the column is a factor, write factor({quoted(str(name))})." if offer_factor else ""
        raise LmmresidError(
            f"Column {name!r}, row {row}: {str(levels[level])!r} {error.problem}{advice}{offer}"
        ) from None
    if values and all(isinstance(value, str) for value in values) and may_be_ratios(values):
        warn(
            f"Column {name!r} ({listing(map(repr, values), 3)}) is read as hours and minutes, and counted in "
            "days. If these are ratios, write them as numbers.",
            DataWarning,
        )
    return numbers[codes]


def _advice_on_text(values: list[Any], position: int) -> str:
    """Return a sentence on how to correct the text at `position`, which is no number.

    Making a text missing costs its rows, so that is offered only for one that stands for no result.
    """
    text, kinds = values[position], set(map(kind_of, values))
    if share_a_unit(list(map(str, values))):
        return " Write the numbers without their unit."
    if has_unit(text):
        return (
            " Not all values are marked so. If the mark is a unit, give all in one unit and leave it out. If "
            "it is a flag, such as U for not detected, the number may be a limit and no result: write a "
            "limit as in <0.05."
        )
    if kinds <= {TEXT, CENSORED}:
        are_censored = all(map(is_censored, values))
        return " Nor is any other value of the column." + (" All are censored." if are_censored else "")
    if marks_no_result(text):
        flag = option("missing", text)
        return f" Correct it, or, if it stands for a missing value, read the file with {flag}."
    return " If this is a row of units, delete it." if is_unit(text) else " Correct it, or empty the cell."


def _as_floats(values: list[Any], conventions: Conventions) -> NDArray[np.float64]:
    """Return distinct values as floats, with times in days.

    They may be of any type, but must all be numbers, all dates, all periods or all durations.
    """
    if all(isinstance(value, str) and value.lower() in _TRUTH for value in values):
        return np.array([_TRUTH[value.lower()] for value in values])
    alike = {NUMERAL: NUMBER, TIME_OR_LABEL: DURATION}
    probe = [alike.get(kind, kind) for kind in map(kind_of, values[:_PROBE])]
    wanted = max([NUMBER, DATE, DURATION, PERIOD], key=probe.count)
    written = [at for at, value in enumerate(values) if isinstance(value, str)]
    for at, value in enumerate(values):
        if isinstance(value, str):
            continue
        kind = NUMBER if isinstance(value, bool | np.bool_) else kind_of(value)
        if kind != wanted:
            raise UnreadableError(at, f"is not a {wanted}. Correct it, or make it missing.")
    converted = np.fromiter(values, dtype=object, count=len(values))
    try:
        converted[written] = _parse_texts(
            converted[written].tolist(), wanted, conventions, beside_typed=len(written) < len(values)
        )
    except UnreadableError as error:
        raise type(error)(written[error.position], error.problem) from None
    if wanted == NUMBER:
        return converted.astype(float)
    if wanted == DURATION:
        spans = [since_midnight(one) if isinstance(one, time) else _as_timedelta(one) for one in converted]
    else:
        moments = list(map(_as_datetime, converted))
        earliest = min(moments)
        spans = [moment - earliest for moment in moments]
    return np.array([span / _DAY for span in spans], dtype=float)


def _parse_texts(texts: list[str], wanted: str, conventions: Conventions, *, beside_typed: bool) -> Any:
    """Return the texts as values of the `wanted` kind. `beside_typed` says that not all cells are text."""
    if wanted == NUMBER:  # a spreadsheet's own 10% is 0.1, so it must not mix with the text 10%
        return parse_numbers(texts if beside_typed else without_sign(texts)[0], conventions)
    if wanted == DATE:
        return parse_dates(texts, conventions.dates)[0]
    if wanted == PERIOD and are_seasons(texts):
        raise ForeignTextError(0, "is not a number.")
    parsed: list[Any] = parse_durations(texts) if wanted == DURATION else list(map(period_start, texts))
    if None in parsed:
        raise ForeignTextError(parsed.index(None), f"is not a {wanted}.")
    return parsed


def _as_timedelta(value: Any) -> Any:
    return pd.Timedelta(value) if isinstance(value, np.timedelta64) else value


def _as_datetime(value: Any) -> datetime:
    """Return a date or a period's start in UTC, as Python's own type: pandas' years may end in 2262."""
    if isinstance(value, pd.Period):
        value = value.start_time
    elif isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    if not isinstance(value, datetime):
        return datetime(value.year, value.month, value.day)
    moment = datetime.combine(value.date(), value.time())
    return moment - (value.utcoffset() or timedelta())


def _factor(data: pd.DataFrame, name: Hashable, codes: NDArray[np.intp], levels: list[Any]) -> pd.Series:
    """Return a factor with sorted levels. Where types are mixed, numbers come before text."""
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
    return _categorical(data, name, ranks[codes], categories)


def _categorical(data: pd.DataFrame, name: Hashable, codes: Any, levels: pd.Index) -> pd.Series:
    """Return the codes and levels as a column, after the checks that every factor gets."""
    _require_filled_down(data, name, codes, len(levels))
    for caution in spelling_cautions(data, name, levels):
        warn(caution, DataWarning)
    return pd.Series(pd.Categorical.from_codes(codes, levels), index=data.index, name=name)


def _require_filled_down(data: pd.DataFrame, name: Hashable, codes: NDArray[np.intp], n_levels: int) -> None:
    """Refuse labels that each stand once, above empty cells: all other rows of the groups would be lost."""
    rows = np.flatnonzero(codes >= 0)
    heads_groups = len(rows) == n_levels > 1 and rows[0] == 0 and np.diff(rows, append=len(codes)).min() > 1
    if heads_groups and name not in Conventions.of(data).spelled_numbers:  # those may label single rows
        raise LmmresidError(
            f"Column {name!r} is written only on the first row of each group, and is missing in the other "
            f"{len(codes) - len(rows):,} rows. Fill its empty cells from above, as pandas' ffill() does."
        )


def _whole_as_int(levels: pd.Index) -> pd.Index:
    """Return numeric levels in a plain type, and as integers if all are whole."""
    if levels.dtype.kind not in "biuf":
        return levels
    values = np.array(levels.tolist())
    if values.dtype.kind == "f" and np.all((values == np.round(values)) & (np.abs(values) <= EXACT_BELOW)):
        values = values.astype(np.int64)
    plain: pd.Index = pd.Index(values)
    return plain


def _warn_of_factor(name: Hashable, levels: list[Any], advice: str, what: str = "numbers") -> None:
    """Warn that text which looks like numbers or times is taken as a factor."""
    warn(
        f"Column {name!r} is text that looks like {what} ({listing(map(repr, levels), 3)}), and is taken "
        f"as a factor. {advice} factor({quoted(str(name))}) to confirm.",
        DataWarning,
    )
