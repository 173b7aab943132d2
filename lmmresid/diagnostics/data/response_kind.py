"""Tell from the recorded values whether a response is of a kind that no normal model suits."""

from dataclasses import dataclass

import numpy as np

from lmmresid.core.array_types import Floats, Ints
from lmmresid.design import Design

BINARY, ORDINAL, COUNT = "binary", "ordinal", "count"
FLOOR, CEILING = "floor", "ceiling"

_DIGITS = 10  # significant ones; undoing a logarithm leaves rounding error below them
_FEWEST_ROWS_PER_VALUE = 4  # with fewer, a small study would have few values by its size alone

# Rating scales run from 0 or 1 to at most 10, or from -2 or -3 to as much above zero. Few values elsewhere,
# such as 18 to 22, are a rounded measurement, which the replicates imitate.
_HIGHEST_SCORE, _SHORT_SCALE, _HIGHEST_SIGNED_SCORE = 10, 5, 3
_THIN_TAIL = 0.05  # of the rows on the last values: a count or a measurement tails off, where a scale ends
_FULL_TOP = 0.15  # of the rows on the highest value, which shows a scale whose low scores nobody gave

# These limits are judgements: wider ones would deny a transformation to responses that it suits.
_HIGHEST_MEDIAN_COUNT = 5  # of counts that start at zero
# Larger counts are near enough to normal, and cannot be told from weights in grams or sums of scores.
_HIGHEST_MEDIAN_LARGE_COUNT = 40
_SKEWED_AS_COUNTS = 1.0  # the skewness of larger ones that reach down to 0 or 1
# Counts far from zero show only by a variance that follows the mean, and is about as large.
_DISPERSION = (0.6, 3.0)
_CLEAR_TREND = 3.0  # standard errors

# A bound holds a fair part of the rows, and several times as many as any of the next three values. Rounding
# alone gives ties too, but about as many at neighbouring values.
_SHARE_AT_BOUND, _FEWEST_AT_BOUND = 0.05, 5
_TIMES_NEIGHBOURS = 3
# Or the values stop where a normal tail would put so many rows on the next step. Well above the 3 that would
# be significant, since the number is extrapolated from two noisy counts.
_MISSED_BEYOND = 12

_NOT_FITTED = "which lmmresid does not fit"


@dataclass(frozen=True)
class ResponseKind:
    """What a response is, in a `name` and in `words` that say which model would suit and what is at risk.

    The name is "binary", "ordinal", "count", "floor", "ceiling" or "floor and ceiling". Only large counts
    `can_be_transformed` to something near normal.
    """

    name: str
    words: str
    can_be_transformed: bool = False

    @property
    def is_discrete(self) -> bool:
        return self.name in (BINARY, ORDINAL, COUNT)


def response_kind(design: Design) -> ResponseKind | None:
    """Return the kind of the response on the scale of its records, or None for an ordinary one."""
    x = design.scale.recorded(design.y)
    if not np.isfinite(x).all() or not np.ptp(x):
        return None
    nearest = np.rint(x) + 0  # or a zero could print as -0
    is_whole = bool((np.abs(x - nearest) <= 10.0**-_DIGITS * np.abs(x).max()).all())
    x = nearest if is_whole else x
    values, counts = np.unique(x, return_counts=True)
    recurs = _FEWEST_ROWS_PER_VALUE * len(values) <= len(x)
    if len(values) == 2:
        return _binary(values) if recurs else None
    may_be_count = is_whole and values[0] >= 0
    is_small_count = may_be_count and recurs and values[0] == 0 and np.median(x) <= _HIGHEST_MEDIAN_COUNT
    if is_whole and recurs and _spans_a_scale(values, counts / len(x)):
        is_low = np.median(x) <= values[-1] / 3
        tails_off = is_low and counts[-1] < min(_THIN_TAIL * len(x), counts[0] / _TIMES_NEIGHBOURS)
        return _count(values, counts) if is_small_count and tails_off else _ordinal(values)
    residuals, df = _residuals_within(design, x)
    sd = float(np.sqrt(residuals @ residuals / df)) if df > 0 else 0.0
    floor, ceiling = _is_bound(values, counts, sd), _is_bound(values[::-1], counts[::-1], sd)
    if may_be_count and not ceiling:
        is_skewed = np.mean((x - x.mean()) ** 3) > _SKEWED_AS_COUNTS * x.std() ** 3
        # Zeros that stand apart from the other values, with no 1, are those of an amount.
        if is_small_count or (floor and values[1] == 1 and is_skewed):
            return _count(values, counts)
        is_low = np.median(x) <= _HIGHEST_MEDIAN_LARGE_COUNT
        if (
            is_low
            and not floor
            and ((values[0] <= 1 and is_skewed) or _varies_as_counts(design, x, residuals, df))
        ):
            return _large_count(values)
    return _bounded(values, counts, floor=floor, ceiling=ceiling) if floor or ceiling else None


def _spans_a_scale(values: Floats, shares: Floats) -> bool:
    low, high = values[0], values[-1]
    if low < 0:
        return bool(-low == high <= _HIGHEST_SIGNED_SCORE and shares[0] + shares[-1] >= _THIN_TAIL)
    ends_abruptly = shares[-1] >= max(_FULL_TOP, shares[-2] / 2)
    return bool(high <= (_HIGHEST_SCORE if low <= 1 or ends_abruptly else _SHORT_SCALE))


def _residuals_within(design: Design, x: Floats) -> tuple[Floats, int]:
    """Return the records (n,) less the finest groups' means and the fixed effects, and their df."""
    partitions = [group.codes for group in design.groupings.values() if len(group) < len(x)]
    finest = max(partitions, key=np.max, default=np.zeros(len(x), dtype=int))
    codes, sizes = np.unique(finest, return_inverse=True, return_counts=True)[1:]
    columns = np.column_stack([x, design.X])
    sums = np.zeros((len(sizes), columns.shape[1]))
    np.add.at(sums, codes, columns)
    within = columns - (sums / sizes[:, None])[codes]
    varies = np.abs(within).max(axis=0) > 10.0**-_DIGITS * np.abs(columns).max(axis=0)
    X = within[:, 1:][:, varies[1:]]
    beta, _, rank, _ = np.linalg.lstsq(X, within[:, 0])
    return within[:, 0] - X @ beta, len(x) - len(sizes) - int(rank)


def _is_bound(values: Floats, counts: Ints, sd: float) -> bool:
    """Return whether the rows pile up on the first value, or are cut off there. `sd` is the errors'."""
    if counts[0] < max(_SHARE_AT_BOUND * counts.sum(), _FEWEST_AT_BOUND):
        return False
    step = abs(values[1] - values[0])
    if step > sd:  # so coarse a record may put a whole group on one value, and nothing beyond it
        is_spike = np.median(np.abs(np.diff(values))) <= sd or np.median(counts) == 1
        return bool(is_spike and counts[0] >= _TIMES_NEIGHBOURS * counts[1:4].max())
    # From step to step, the ratio of a normal's frequencies falls by exp(-(step / sd)²).
    beyond = counts[0] * min(counts[0] / counts[1], 1) * np.exp(-((step / sd) ** 2))
    return bool(counts[0] >= _TIMES_NEIGHBOURS * counts[1:4].max() or beyond >= _MISSED_BEYOND)


def _varies_as_counts(design: Design, x: Floats, residuals: Floats, df: int) -> bool:
    """Return whether the variance grows with the mean and is about as large, as a Poisson count's is."""
    means, squares = x - residuals, residuals**2
    if df <= 0 or not (np.ptp(means) and np.ptp(squares)):
        return False
    if np.corrcoef(means, squares)[0, 1] * np.sqrt(df) <= _CLEAR_TREND:
        return False
    # Effects on counts mostly multiply, and sums of effects would leave that misfit in the variance.
    shifted = x + 0.5  # zero has no logarithm
    products = shifted * np.exp(-_residuals_within(design, np.log(shifted))[0])
    return any(
        _DISPERSION[0] < ((seen - fitted) ** 2 / fitted).sum() / df < _DISPERSION[1]
        for seen, fitted in ((x, means), (shifted, products))
        if fitted.min() > 0
    )


def _binary(values: Floats) -> ResponseKind:
    return ResponseKind(
        BINARY,
        f"The response is discrete (binary): it takes only 2 distinct values, {values[0]:g} and "
        f"{values[1]:g}. A logistic mixed model would suit, {_NOT_FITTED}. A normal one can predict "
        "impossible values, and its standard errors and variance components are at risk.",
    )


def _ordinal(values: Floats) -> ResponseKind:
    for_counts = " (for counts, a Poisson one)" if values[0] >= 0 else ""
    return ResponseKind(
        ORDINAL,
        f"The response is discrete: it takes only {len(values)} distinct values, from {values[0]:g} to "
        f"{values[-1]:g}. If they are ratings, and not a rounded measurement, an ordinal mixed model "
        f"would suit{for_counts}, {_NOT_FITTED}. A normal one takes the steps as equal, "
        "and can show false interactions near the ends of the scale.",
    )


def _count(values: Floats, counts: Ints) -> ResponseKind:
    return ResponseKind(
        COUNT,
        f"The response is discrete: whole numbers from 0 to {values[-1]:,.0f}, with "
        f"{counts[0] / counts.sum():.0%} zeros. If they are counts, and not scores or rounded amounts, a "
        f"Poisson or negative binomial mixed model would suit, {_NOT_FITTED}. A normal one can predict "
        "negative counts, and its standard errors are at risk, as the spread of counts grows with the mean.",
    )


def _large_count(values: Floats) -> ResponseKind:
    return ResponseKind(
        COUNT,
        f"The response may be a count: whole numbers from {values[0]:,.0f} to {values[-1]:,.0f}, spread as "
        "counts are, though a rounded measurement can look the same. For counts a Poisson or negative "
        f"binomial mixed model would suit, {_NOT_FITTED}. In a normal one the standard errors are at risk, "
        "unless a root or a logarithm evens out the spread.",
        can_be_transformed=True,
    )


def _bounded(values: Floats, counts: Ints, *, floor: bool, ceiling: bool) -> ResponseKind:
    ends = {name: at for name, at, found in ((FLOOR, 0, floor), (CEILING, -1, ceiling)) if found}
    piles = " and ".join(
        f"{counts[at]:,} rows ({counts[at] / counts.sum():.0%}) lie at a {name} of "
        f"{round(values[at], _DIGITS) + 0:g}"
        for name, at in ends.items()
    )
    other = ""
    if ceiling:
        other = ", or a beta-binomial one for a score out of a total"
    elif round(values[0], _DIGITS) == 0:
        other = ", or a two-part one for true zeros"
    return ResponseKind(
        " and ".join(ends),
        f"The response is bounded: {piles}. A censored (Tobit) mixed model would suit{other}, "
        f"{_NOT_FITTED}. A normal one flattens effects near the bound, and predicts values beyond it.",
    )
