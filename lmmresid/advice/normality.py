"""How the errors depart from normal: by a few gross outliers, or throughout."""

from dataclasses import dataclass

import numpy as np

from lmmresid.core.array_types import Floats, Ints
from lmmresid.diagnostics import DiagnosisRecord
from lmmresid.diagnostics.checks.shape import NORMAL_KURTOSIS, Shape, moments

# More outliers than this are no longer exceptions, but the distribution's tails. Each is also a parameter.
_SHARE_SET_ASIDE, _MOST_SET_ASIDE = 0.03, 20
# An outlier is gross if it lies this many times as far out as the next row. Even under tails as heavy as
# t(4), the largest error does so in only one data set of five, and the largest two in one of 25.
_APART = 1.5
_APART_IF_SKEWED = 2.0  # a skewed rest is the larger story, and its long tail reaches far

SKEWED, HEAVY_TAILS = "skewed", "heavy tails"


@dataclass(frozen=True)
class ErrorShape:
    """Moments of errors. `departure` is SKEWED, HEAVY_TAILS, or None inside the shape check's band."""

    skewness: float
    excess_kurtosis: float
    departure: str | None


@dataclass(frozen=True, eq=False)
class ErrorPattern:
    """The rows of the design that are `outliers`, worst first, and the shape of the errors with and without.

    Rows outside the interval are no outliers here if they are only the far end of a long tail.
    """

    outliers: Ints
    are_gross: bool  # they stand far from all other rows
    worst: float  # the largest studentized residual
    whole: ErrorShape
    rest: ErrorShape


def most_set_aside(count: int) -> int:
    """Return how many of `count` rows or levels may be treated as outliers."""
    return int(np.clip(_SHARE_SET_ASIDE * count, 1, _MOST_SET_ASIDE))


def error_pattern(result: DiagnosisRecord) -> ErrorPattern:
    """Return the outliers that stand far from the rest, or else those without which the errors look normal.

    Each row in turn takes its predicted value, so that it neither drags its neighbours out nor hides others.
    """
    batch, kept = result.fit.batch, ~result.fit.leverage_one
    lower, upper = float(np.min(result.interval.lower)), float(np.max(result.interval.upper))
    rows: list[int] = []
    shapes, sizes = [], []
    while True:
        errors = np.where(kept, np.nan_to_num(batch.studentized_deletion[:, 0]), 0)
        worst = int(np.abs(errors).argmax())
        shapes.append(_shape_of(errors[kept], result))
        sizes.append(abs(errors[worst]) * batch.sigma[0] / result.fit.batch.sigma[0])  # σ shrinks each time
        if lower <= errors[worst] <= upper or len(rows) == most_set_aside(result.fit.n_obs):
            break
        rows.append(worst)
        kept[worst] = False
        y = batch.y.copy()
        y[worst] -= batch.deletion[worst]
        batch = batch.at_same_parameters(y)
    least = [_APART_IF_SKEWED if shape.departure == SKEWED else _APART for shape in shapes]
    apart = max((at for at in range(1, len(sizes)) if sizes[at - 1] >= least[at] * sizes[at]), default=0)
    flagged = min(len(result.outliers), len(rows))
    count = apart or (0 if shapes[flagged].departure else flagged)
    return ErrorPattern(
        outliers=np.array(rows[:count], dtype=np.intp),
        are_gross=bool(apart),
        worst=float(sizes[0]),
        whole=shapes[0],
        rest=shapes[count],
    )


def _shape_of(errors: Floats, result: DiagnosisRecord) -> ErrorShape:
    skewness, kurtosis = (float(one[0]) for one in moments(errors[:, None]))
    excess = kurtosis - NORMAL_KURTOSIS
    check = result.checks.get(Shape.name)
    if check is None:
        return ErrorShape(skewness, excess, None)
    (_, least_skewness, *_), (most_excess, most_skewness, *_) = np.ravel(check.lower), np.ravel(check.upper)
    is_skewed, is_heavy = not least_skewness <= skewness <= most_skewness, excess > most_excess
    # Heavy tails alone skew a sample by chance, through a few values on one side. Its middle stays symmetric.
    if is_skewed and (not is_heavy or _is_lopsided(errors * np.sign(skewness))):
        return ErrorShape(skewness, excess, SKEWED)
    return ErrorShape(skewness, excess, HEAVY_TAILS if is_heavy else None)


def _is_lopsided(errors: Floats) -> bool:
    """Whether fewer errors lie above their mean than a sign test at the one-sided 5% level allows."""
    above = np.count_nonzero(errors > errors.mean())
    return bool(len(errors) / 2 - above > 1.645 * np.sqrt(len(errors)) / 2)
