"""Each cell against the other cells of its material, and each laboratory against the others.

A comparison has an `extreme` (B,) that grows with its most unusual member, and turns a bound on that back
into limits for all members. For cells it is -log of a tail probability, so that materials of any size share
one bound. The others' variance is never taken below that of the rounding, which can make them all agree.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from lmmresid.core.array_types import Floats, Ints
from lmmresid.interlaboratory.cells import Cells

_TINY = 1e-300  # keeps the logarithm of a tail probability finite
LEAST_SHARE = 1e-30  # of a variance: the floor for results that are not rounded, so that no ratio is 0 / 0
# In standard deviations. One outlying cell must not make its laboratory look high or noisy throughout.
_MOST_PER_CELL = 2.5


class MeanComparison:
    """The cell means of three or more laboratories, each weighted by its own estimated variance."""

    def __init__(self, cells: Cells) -> None:
        variance = mean_variances(cells)
        total = (1 / variance).sum(axis=0)
        self._p = cells.p
        self._centre = cells.mean[0] + ((cells.mean - cells.mean[0]) / variance).sum(axis=0) / total
        deviations = cells.mean - self._centre
        self._scale = np.sqrt(variance - 1 / total)
        self._u = deviations / self._scale  # each has variance one
        self._squares = (deviations**2 / variance).sum(axis=0)
        self._floor = (rounding_variance(cells) / variance).clip(min=LEAST_SHARE)

    @property
    def h(self) -> Floats:
        """Mandel's h, but with one variance whatever the number of results."""
        spread = np.maximum(self._squares / (self._p - 1), self._floor)
        return np.asarray(self._u * np.sqrt((self._p - 1) / self._p / spread))

    def extreme(self) -> Floats:
        """Return -log p for the mean that is furthest from the others, by a two-sided t test."""
        others = np.maximum((self._squares - self._u**2) / (self._p - 2), self._floor)
        return minus_log(2 * special.stdtr(self._p - 2, -np.sqrt((self._u**2 / others).max(axis=0))))

    def limits(self, bound: float) -> tuple[Floats, Floats]:
        """Return the lowest and highest mean (p,) that each cell may have under this bound."""
        t2 = special.stdtrit(self._p - 2, np.exp(-bound) / 2) ** 2
        width = self._scale * np.sqrt(t2 * np.maximum(self._squares / (self._p - 2 + t2), self._floor))
        return (self._centre - width)[:, 0], (self._centre + width)[:, 0]


class SpreadComparison:
    """The variances of two or more cells. Each over the pool of the others has an F distribution."""

    def __init__(self, cells: Cells) -> None:
        self.labs = cells.labs[cells.replicated]
        self._df = cells.n[cells.replicated] - 1
        self._variance = cells.variance[cells.replicated]
        self._total_df = cells.df
        self._within = cells.within
        self._floor = np.maximum(rounding_variance(cells), LEAST_SHARE * cells.within)

    @property
    def k(self) -> Floats:
        """Mandel's k, but against s_r itself."""
        return np.asarray(np.sqrt(self._variance / np.maximum(self._within, self._floor)))

    @property
    def expected_k(self) -> Floats:
        """The mean of k for normal results: that of the root of a beta variable, rescaled."""
        own, total = self._df / 2, self._total_df / 2
        return np.asarray(np.sqrt(total / own) * special.poch(own, 0.5) / special.poch(total, 0.5))

    def extreme(self) -> Floats:
        """Return -log p for the variance that is furthest above the pool of the others."""
        tails = []
        for df in np.unique(self._df):
            largest = self._variance[self._df[:, 0] == df].max(axis=0)
            rest = self._total_df - df
            others = np.maximum((self._total_df * self._within - df * largest) / rest, self._floor)
            tails.append(special.fdtrc(df, rest, largest / others))
        return minus_log(np.min(tails, axis=0))

    def limits(self, bound: float) -> Floats:
        """Return the highest standard deviation that each replicated cell may have under this bound."""
        rest = self._total_df - self._df
        F = 1 / special.fdtri(rest, self._df, np.exp(-bound))
        variance = F * np.maximum(self._total_df * self._within / (rest + F * self._df), self._floor)
        return np.asarray(np.sqrt(variance[:, 0]))


class BiasComparison:
    """The mean h of each laboratory that has several materials."""

    def __init__(self, materials: Sequence[tuple[Ints, MeanComparison]]) -> None:
        capped = [(labs, means.h.clip(-_MOST_PER_CELL, _MOST_PER_CELL)) for labs, means in materials]
        self.labs, self._count, self.mean = _by_lab(capped)
        squares = _by_lab([(labs, h**2) for labs, h in capped]).mean
        self._variance = (squares - self.mean**2).clip(min=0) * self._count / (self._count - 1)

    @property
    def cells(self) -> Cells:
        """The laboratories' h as the cells of one material, since most have some lasting bias."""
        return Cells(self.labs, self._count, self.mean, self._variance)

    def extreme(self) -> Floats:
        """Return the largest mean h, in the standard errors that unrelated materials would give it."""
        return np.asarray((np.abs(self.mean) * np.sqrt(self._count)).max(axis=0))

    def limits(self, bound: float) -> Floats:
        """Return the largest absolute mean h that each laboratory may have under this bound."""
        return np.asarray(bound / np.sqrt(self._count[:, 0]))


class NoiseComparison:
    """The mean k of each laboratory that has several materials."""

    def __init__(self, materials: Sequence[SpreadComparison]) -> None:
        capped, expected, variances = [], [], []
        for one in materials:
            mean = one.expected_k
            variance = 1 - mean**2  # as k² has the mean one
            capped.append((one.labs, np.minimum(one.k, mean + _MOST_PER_CELL * variance**0.5)))
            expected.append((one.labs, mean))
            variances.append((one.labs, variance))
        self.labs, count, self.mean = _by_lab(capped)
        self._expected = _by_lab(expected).mean
        self._error = np.sqrt(_by_lab(variances).mean / count)

    def extreme(self) -> Floats:
        """Return the largest excess of a mean k over its expectation, in standard errors."""
        return np.asarray(((self.mean - self._expected) / self._error).max(axis=0))

    def limits(self, bound: float) -> Floats:
        """Return the highest mean k that each laboratory may have under this bound."""
        return np.asarray((self._expected + bound * self._error)[:, 0])


class _LabMeans(NamedTuple):
    labs: Ints  # (L,)
    n_materials: Ints  # (L, 1)
    mean: Floats  # (L, B)


def _by_lab(materials: Sequence[tuple[Ints, Floats]]) -> _LabMeans:
    """Return the mean value of each laboratory that has several materials, from each one's (labs, values)."""
    counts = np.bincount(np.concatenate([labs for labs, _ in materials]))
    sums = np.zeros((len(counts), materials[0][1].shape[1]))
    for labs, values in materials:
        sums[labs] += values
    several = np.flatnonzero(counts > 1)
    return _LabMeans(several, counts[several, None], sums[several] / counts[several, None])


def mean_variances(cells: Cells) -> Floats:
    """Return the estimated variance (p, B) of each cell's mean, or ones where nothing varies."""
    variance = np.maximum(cells.between, 0) + cells.within / cells.n
    return np.where(variance > 0, variance, 1)


def rounding_variance(cells: Cells) -> float:
    """Return the variance of an error that is uniform over one recorded step."""
    return cells.step**2 / 12


def minus_log(tail: Floats) -> Floats:
    return np.asarray(-np.log(np.maximum(tail, _TINY)))
