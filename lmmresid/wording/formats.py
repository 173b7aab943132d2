"""How numbers and labels are printed, in every table and sentence."""

import datetime
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

DASH = "–"  # stands for a figure that a study could not give
_USUAL_LEVELS = (0.01, 0.05, 0.1)  # a p-value printed as one of these would not show on which side it lies
_LEAST_REPORTED_P = 0.0001  # a smaller one would be printed with an exponent
_LONGEST_LABEL = 80  # characters; a longer label would stretch its table past the screen
_MOST_DECIMALS = 6  # with more, or with as many zeros before the point, an exponent reads better
_MOST_STUDY_DECIMALS = 8  # the same for a study's figures, which are quoted and so are written out for longer
_DIGITS_WITHOUT_SPREAD = 6  # for a mean of equal results, where no standard deviation says how many count
_MOST_RECORDED_DIGITS = 12  # no instrument gives more, so a longer fraction was computed
_DIGITS_TO_FIND = 6  # of such a fraction: enough to know it again in the table


def p_value(value: float) -> str:
    """Return two significant digits, and more where two would round to a usual level. NaN is empty."""
    if math.isnan(value):
        return ""
    for digits in range(2, 8):
        if float(text := f"{value:.{digits}g}") not in _USUAL_LEVELS or float(text) == value:
            return text
    return f"{value:.8g}"


def p_to_report(value: float) -> str:
    """Return a p-value as a paper's table gives it, without an exponent."""
    text = p_value(value)
    return f"<{_LEAST_REPORTED_P}" if text and float(text) < _LEAST_REPORTED_P else text


def p_column(values: Iterable[float]) -> list[str]:
    """Return p-values that are read together, as `p_to_report` does but all with the same decimals."""
    texts = [(value, p_to_report(value)) for value in values]
    needed = max([2, *(len(text.partition(".")[2]) for _, text in texts)])
    decimals = min(needed, round(-math.log10(_LEAST_REPORTED_P)))

    def aligned(value: float, text: str) -> str:
        even = f"{value:.{decimals}f}"
        hides_its_side = float(even) in _USUAL_LEVELS and float(even) != value
        return text if not text or text.startswith("<") or hides_its_side else even

    return [aligned(*pair) for pair in texts]


def with_p_values(frame: pd.DataFrame, *names: str) -> pd.DataFrame:
    """Return the table with those of the named columns that it has as printed p-values."""
    return frame.assign(**{name: [p_value(one) for one in frame[name]] for name in names if name in frame})


def number(value: float, digits: int = 5) -> str:
    """Return so many significant digits, or all that stand before the point. NaN is empty."""
    if math.isnan(value):
        return ""
    # A float holds 15 digits.
    return f"{value:.0f}" if 10**digits - 0.5 <= abs(value) < 1e15 else f"{value:.{digits}g}"


def fixed(value: float, decimals: int) -> str:
    """Return a number with so many decimals, or with an exponent if it is very large or small."""
    return f"{value:z.{max(decimals, 0)}f}" if abs(decimals) <= _MOST_DECIMALS else f"{value:.3g}"


def to_digits_of(spread: float, digits: int, *values: float) -> list[str]:
    """Return the values with the decimals that show so many digits of a `spread`, such as an error."""
    decimals = digits - 1 - math.floor(math.log10(spread)) if 0 < spread < math.inf else 3
    return [fixed(value, decimals) for value in values]


def percent(share: float) -> str:
    """Return a share such as 0.05 as "5%"."""
    return f"{100 * share:g}%"


def gain(value: float) -> str:
    """Return a fall in BIC as a whole number."""
    return f"{value:.0f}"


def study_figure(value: float, *, beside: float = math.nan, digits: int = 3) -> str:
    """Return so many significant digits, with their trailing zeros. NaN is a dash.

    A mean gets the decimals of the standard deviation `beside` it.
    """
    if math.isnan(value):
        return DASH
    size = beside if beside > 0 else abs(value)
    if beside <= 0:
        digits = _DIGITS_WITHOUT_SPREAD
    if not size:
        return "0"
    rounded_size = float(f"{size:.{digits}g}")  # 0.9996 is printed as 1.00, with a decimal fewer
    decimals = digits - 1 - math.floor(math.log10(rounded_size))
    if abs(decimals) > _MOST_STUDY_DECIMALS:
        return f"{value:.{digits + 1}g}"
    return f"{value:.{max(decimals, 0)}f}"


def study_statistic(value: float) -> str:
    """Return a test statistic or a critical value of a study to three decimals. NaN is a dash."""
    return DASH if math.isnan(value) else f"{value:.3f}"


def cell(value: Any) -> str:
    """Return a computed value: a float rounded, a boolean as yes or no, and anything else as a label."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float | np.floating):
        return number(float(value))
    return label(value)


def recorded(value: Any) -> str:
    """Return a cell of the user's table as `label` does, but a computed fraction by its first digits."""
    is_fraction = isinstance(value, float | np.floating) and math.isfinite(value) and value % 1
    if is_fraction and float(f"{value:.{_MOST_RECORDED_DIGITS}g}") != value:
        return number(float(value), _DIGITS_TO_FIND)
    return label(value)


def label(value: Any) -> str:
    """Return a value of the user's table unrounded, so that it can be found there. A gap is empty."""
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    text, half = str(value), _LONGEST_LABEL // 2
    if isinstance(value, float | np.floating):
        return text.removesuffix(".0")
    if isinstance(value, datetime.datetime):
        return text.removesuffix(" 00:00:00")
    return text if len(text) <= _LONGEST_LABEL else f"{text[:half]}…{text[-half:]}"
