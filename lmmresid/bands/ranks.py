"""Pointwise ranks of curves, and the order of the curves from most to least extreme."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lmmresid._arrays import Bools, Floats, Ints
from lmmresid._cache import cached
from lmmresid._parallel import in_threads

_VALUES_PER_PASS = 1 << 16  # keeps one pass of the ranking in the processor's cache
_VALUES_WORTH_THREADS = 1 << 19
_SPARE_BITS = 29  # a float32 widened to float64 ends in this many zero bits


@dataclass(frozen=True)
class Curves:
    """The observed curve in column 0 of `values` (points, N + 1), and the simulated ones after it.

    `sides` says for each point what is extreme: -1 small values, +1 large values, 0 both.
    """

    values: Floats
    sides: Ints
    n_jobs: int | None = 1

    @classmethod
    def two_sided(cls, values: Floats) -> "Curves":
        return cls(values, np.zeros(len(values), dtype=int))

    @property
    def observed(self) -> Floats:
        return self.values[:, :1]

    @property
    def simulated(self) -> Floats:
        return self.values[:, 1:]

    @property
    def bounded_below(self) -> Bools:
        return self.sides <= 0

    @property
    def bounded_above(self) -> Bools:
        return self.sides >= 0

    @cached
    def signed_ranks(self) -> Ints:
        """How many curves are at least as extreme at each point; negative where counted from above."""
        ranks = np.empty(self.values.shape, dtype=np.int32)
        _by_rows(
            lambda rows: _rank_into(ranks[rows], self.values[rows], self.sides[rows]), ranks, self.n_jobs
        )
        return ranks

    @cached
    def ranks_among_simulated(self) -> Ints:
        """The ranks of the simulated curves, without sign, had there been no observed one."""
        signed = self.signed_ranks[:, 1:]
        from_below = signed > 0
        counted = (from_below & (self.observed <= self.simulated)) | (
            ~from_below & (self.observed >= self.simulated)
        )
        ranks: Ints = np.abs(signed)
        ranks -= counted
        return ranks

    @cached
    def as_extreme(self) -> Ints:
        """For each curve, how many of the N + 1 are at least as extreme as a whole."""
        return extremeness(self.signed_ranks, self.n_jobs)


def extremeness(ranks: Ints, n_jobs: int | None = 1) -> Ints:
    """Count, for each column of `ranks`, the columns that come no later in the extreme rank length order.

    Signs are ignored. Each column is sorted, and columns are compared lexicographically. Later ranks are
    read only for the columns whose leading ranks tie.
    """
    points, count = ranks.shape
    ordered = np.empty((count, points), dtype=ranks.dtype)
    _by_rows(lambda rows: np.abs(ranks.T[rows], out=ordered[rows]).sort(axis=1), ordered, n_jobs)
    bits = count.bit_length()
    per_key = max(1, 63 // bits - 1)
    before = np.zeros(count, dtype=np.int64)
    tied = np.ones(count, dtype=np.int64)
    pending = np.arange(count)
    for first in range(0, points, per_key):
        key = before[pending]
        for column in ordered[pending, first : first + per_key].T:
            key = (key << bits) | column
        order = np.argsort(key)
        pending = pending[order]
        run_start, run_end = _runs(key[order])
        before[pending] += run_start - _runs(before[pending])[0]
        tied[pending] = run_end - run_start
        pending = pending[tied[pending] > 1]
        if not len(pending):
            break
    return before + tied


def _by_rows(fill: Callable[[slice], None], target: Ints, n_jobs: int | None) -> None:
    step = max(1, _VALUES_PER_PASS // target.shape[1])
    passes = [slice(first, first + step) for first in range(0, len(target), step)]
    in_threads(fill, passes, n_jobs if target.size >= _VALUES_WORTH_THREADS else 1)


def _runs(ordered: Ints) -> tuple[Ints, Ints]:
    """For each element of a sorted vector, where its run of equal values starts and ends."""
    edges = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1], [True]]))
    lengths = np.diff(edges)
    return np.repeat(edges[:-1], lengths), np.repeat(edges[1:], lengths)


def _rank_into(ranks: Ints, values: Floats, sides: Ints) -> None:
    count = values.shape[1]
    order, equals_next = _sort_order(values)
    position = np.arange(count, dtype=np.int32)
    untied = {side: _signed(position + 1, count - position, side) for side in set(sides.tolist())}
    for row, side in enumerate(sides.tolist()):
        ranks[row][order[row]] = untied[side]
    # Tied values all take the least extreme rank of their run, which keeps the test conservative.
    rows, first = np.divmod(np.flatnonzero(equals_next), count - 1)
    if len(rows):
        start, end = _runs(rows * count + first - np.arange(len(rows)))
        tied = _signed(first[end - 1] + 2, count - first[start], sides[rows])
        ranks[rows, order[rows, first]] = ranks[rows, order[rows, first + 1]] = tied


def _signed(from_below: Ints, from_above: Ints, side: int | Ints) -> Ints:
    use_below = (side < 0) | ((side == 0) & (from_below <= from_above))
    return np.where(use_below, from_below, -from_above)


def _sort_order(values: Floats) -> tuple[Ints, Bools]:
    """The argsort of each row, and where a sorted value equals the next one."""
    if values.dtype != np.float32 or values.shape[1] >= 1 << _SPARE_BITS:
        order = np.argsort(values, axis=1)
        ordered = np.take_along_axis(values, order, axis=1)
        return order, ordered[:, 1:] == ordered[:, :-1]
    # `sort` is twice as fast as `argsort`, so each value carries its position in its spare bits.
    packed = np.add(values, 0.0, dtype=np.float64, order="C")  # adding zero turns -0.0 into 0.0
    bits = packed.view(np.int64)
    bits |= np.arange(values.shape[1])
    packed.sort(axis=1)
    order = bits & ((1 << _SPARE_BITS) - 1)
    bits ^= order
    return order, bits[:, 1:] == bits[:, :-1]
