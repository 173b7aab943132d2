"""Each cell against the three quarters of its material's cells that agree best.

Gross errors hide each other from h and k, since each inflates the scale of the next. These estimates are free
of up to a quarter of them. Algorithm A would not do: it breaks down just short of a quarter on one side.
Like those in comparisons.py, each has an `extreme` and its `limits`.
"""

import numpy as np
from scipy import special

from lmmresid.core.array_types import Floats
from lmmresid.interlaboratory.cells import Cells
from lmmresid.interlaboratory.comparisons import LEAST_SHARE, mean_variances, minus_log, rounding_variance

FEWEST_CELLS = 4  # of three, one set aside is what h and k do already


def _kept_of(count: int) -> int:
    """Return how many cells are kept: all but a quarter, and from five cells on all but two at least."""
    return count - max(-(-count // 4), 1 if count < 5 else 2)


def _truncated(df: float, share: float) -> float:
    """Return the mean of the lowest `share` of a chi-squared distribution, over its whole mean."""
    return float(special.chdtr(df + 2, special.chdtri(df, 1 - share)) / share)


class TrimmedMeans:
    """The cell means against least trimmed squares: the estimates of the closest run of sorted means."""

    def __init__(self, cells: Cells) -> None:
        p, kept = cells.p, _kept_of(cells.p)
        variance = mean_variances(cells)
        order = np.argsort(cells.mean, axis=0)
        ordered, weights = (np.take_along_axis(one, order, axis=0) for one in (cells.mean, 1 / variance))
        x = ordered - ordered[p // 2]
        total, first, second = (_run_sums(weights * x**power, kept) for power in range(3))
        squares = second - first**2 / total
        best = squares.argmin(axis=0), np.arange(x.shape[1])
        self._df = kept - 1
        self._centre = ordered[p // 2] + (first / total)[best]
        scale = squares[best] / self._df / _truncated(1, kept / p)
        floor = (rounding_variance(cells) / variance).clip(min=LEAST_SHARE)
        self._sd = np.sqrt(np.maximum(scale, floor) * (variance + 1 / total[best]))
        self.distance: Floats = (cells.mean - self._centre) / self._sd

    def extreme(self) -> Floats:
        """Return -log p for the furthest mean, as if by a t test; the simulation gives its true level."""
        return minus_log(2 * special.stdtr(self._df, -np.abs(self.distance).max(axis=0)))

    def limits(self, bound: float) -> tuple[Floats, Floats]:
        """Return the lowest and highest mean (p,) that each cell may have under this bound."""
        width = -special.stdtrit(self._df, np.exp(-bound) / 2) * self._sd
        return (self._centre - width)[:, 0], (self._centre + width)[:, 0]


class TrimmedSpreads:
    """The variances of the replicated cells against the pool of the smallest."""

    def __init__(self, cells: Cells) -> None:
        self._df, variance = cells.n[cells.replicated] - 1, cells.variance[cells.replicated]
        count, kept = len(variance), _kept_of(len(variance))
        smallest = np.argpartition(variance, kept - 1, axis=0)[:kept]
        df = self._df[smallest, 0]
        pool = (df * np.take_along_axis(variance, smallest, axis=0)).sum(axis=0) / df.sum(axis=0)
        floor = np.maximum(rounding_variance(cells), LEAST_SHARE * cells.within)
        self._pool = np.maximum(pool / _truncated(float(self._df.mean()), kept / count), floor)
        self._pool_df = cells.df * kept / count
        self.ratio: Floats = np.sqrt(variance / self._pool)

    def extreme(self) -> Floats:
        """Return -log p for the largest variance, as if by an F test; the simulation gives its true level."""
        tails = [
            special.fdtrc(df, self._pool_df, self.ratio[self._df[:, 0] == df].max(axis=0) ** 2)
            for df in np.unique(self._df)
        ]
        return minus_log(np.min(tails, axis=0))

    def limits(self, bound: float) -> Floats:
        """Return the highest standard deviation that each replicated cell may have under this bound."""
        return np.asarray(np.sqrt(self._pool / special.fdtri(self._pool_df, self._df, np.exp(-bound)))[:, 0])


def _run_sums(values: Floats, length: int) -> Floats:
    """Return the sums (runs, B) of every run of so many rows. All hold the middle row.

    They are added up from there outwards, so that a gross error spoils only the runs that hold it.
    """
    middle, runs = len(values) // 2, len(values) - length + 1
    below = np.cumsum(np.vstack([np.zeros_like(values[:1]), values[:middle][::-1]]), axis=0)[::-1]
    above = np.cumsum(values[middle:], axis=0)
    return np.asarray(below[:runs] + above[length - middle - 1 :])
