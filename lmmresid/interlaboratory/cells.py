"""The cells of one material, and the standards' statistics of them. The data are a batch of one."""

import itertools
from dataclasses import dataclass

import numpy as np

from lmmresid.core.array_types import Bools, Floats, Ints
from lmmresid.core.cache import cached

_FLOAT_NOISE = 1e-13  # relative to the results: means of 0.1 and 0.2, and of 0.15 twice, must be equal
_MOST_DIGITS = 7  # below the range of the results; a finer step is too small to matter
_OFF_STEP = 1e-6  # a value within this share of a step of a multiple is that multiple, as a float holds it


@dataclass(frozen=True, eq=False)
class Cells:
    """The results of p laboratories on one material, summed up for B data sets.

    Laboratory `labs[i]` has `n[i, 0]` results, with `mean` and `variance` (p, B). The variance of a single
    result is 0. `step` is the last place to which the results were recorded, or 0.
    """

    labs: Ints
    n: Ints
    mean: Floats
    variance: Floats
    step: float = 0.0

    @classmethod
    def of(cls, labs: Ints, values: Floats) -> "Cells":
        """Return the cells of single results, given the laboratory of each."""
        present, codes, n = np.unique(labs, return_inverse=True, return_counts=True)
        mean = values[0] + np.bincount(codes, values - values[0]) / n
        variance = np.bincount(codes, (values - mean[codes]) ** 2) / np.maximum(n - 1, 1)
        noise = _FLOAT_NOISE * np.abs(values).max()
        variance[variance <= noise**2] = 0
        if np.ptp(mean) <= noise:
            mean[:] = mean[0]
        return cls(present, n[:, None], mean[:, None], variance[:, None], step=_recorded_step(values))

    @property
    def p(self) -> int:
        """The number of laboratories, as the standards call it."""
        return len(self.labs)

    @property
    def replicated(self) -> Bools:
        """Which cells have more than one result."""
        return self.n[:, 0] > 1

    @cached
    def df(self) -> int:
        """The degrees of freedom of the repeatability variance."""
        return int(self.n.sum()) - self.p

    @cached
    def usual_n(self) -> int:
        """The commonest size of a replicated cell, which the standards' critical values take for all."""
        counts = np.bincount(self.n[self.replicated, 0], minlength=2)
        return int(np.flatnonzero(counts == counts.max())[-1])

    @cached
    def general_mean(self) -> Floats:
        """The mean (B,) of all results. It is exact where all cell means are equal."""
        return np.asarray(self.mean[0] + (self.n * (self.mean - self.mean[0])).sum(axis=0) / self.n.sum())

    @cached
    def within(self) -> Floats:
        """s_r², or 0 without replicates."""
        return np.asarray(((self.n - 1) * self.variance).sum(axis=0) / max(self.df, 1))

    @cached
    def between(self) -> Floats:
        """s_L² before a negative value is set to zero. Without replicates it is s_R². Needs two cells."""
        total = self.n.sum()
        mean_square = (self.n * (self.mean - self.general_mean) ** 2).sum(axis=0) / (self.p - 1)
        effective_n = (total - (self.n**2).sum() / total) / (self.p - 1)
        return np.asarray((mean_square - self.within) / effective_n)

    # Mandel's statistics, for the data alone

    @cached
    def has_h(self) -> bool:
        """Whether Mandel's h is defined: three or more cells, whose means are not all equal."""
        return self.p > 2 and bool(np.ptp(self.mean[:, 0]) > 0)

    @cached
    def has_k(self) -> bool:
        """Whether Mandel's k is defined: two or more replicated cells, and some spread."""
        return bool(self.replicated.sum() > 1 and self.within[0] > 0)

    @property
    def sd(self) -> Floats:
        """The standard deviation (p,) of each cell, or NaN for a single result."""
        return np.where(self.replicated, np.sqrt(self.variance[:, 0]), np.nan)

    def as_h(self, means: Floats) -> Floats:
        """Return cell means (p,), or limits for them, on the scale of h."""
        if not self.has_h:
            return np.full(self.p, np.nan)
        spread = np.sqrt(((self.mean - self.general_mean) ** 2).sum() / (self.p - 1))
        return np.asarray((means - self.general_mean) / spread)

    def as_k(self, sds: Floats) -> Floats:
        """Return cell standard deviations (p,), or limits for them, on the scale of k."""
        return sds / np.sqrt(self.variance[self.replicated].mean()) if self.has_k else np.full(self.p, np.nan)

    def simulated(self, count: int, rng: np.random.Generator) -> "Cells":
        """Return `count` normal data sets with these estimates, drawn as their cell means and variances."""
        between = np.maximum(self.between, 0) if self.p > 1 else 0
        mean = np.sqrt(between + self.within / self.n) * rng.standard_normal((self.p, count))
        df = self.n - 1
        variance = 2 * self.within * rng.standard_gamma(df / 2, (self.p, count)) / np.maximum(df, 1)
        return Cells(self.labs, self.n, mean, variance)


def _recorded_step(values: Floats) -> float:
    """Return the coarsest power of ten, or half of one, of which all values are multiples, or else 0."""
    distinct = np.unique(values)
    if len(distinct) < 2:
        return 0.0
    top = int(np.ceil(np.log10(np.ptp(distinct))))
    # Two values alone are often multiples of five by chance.
    shares = (1, 0.5) if len(distinct) > 2 else (1,)
    for power, share in itertools.product(range(top, top - _MOST_DIGITS, -1), shares):
        step = share * 10.0**power
        multiples = np.rint(distinct / step)
        # Beside one result in the wrong unit, all others are next to zero steps, and yet they differ.
        are_apart = (
            np.diff(distinct)[np.diff(multiples) == 0] <= _FLOAT_NOISE * np.abs(distinct).max()
        ).all()
        if are_apart and np.abs(distinct / step - multiples).max() < _OFF_STEP:
            return float(step)
    return 0.0
