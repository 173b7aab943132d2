"""What a check is before it has run: a function from a batch of fits to a batch of curves."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from lmmresid.bands import Band
from lmmresid.core.array_types import Bools, Floats, Ints
from lmmresid.core.structures import Grouping
from lmmresid.core.ties import ascending
from lmmresid.diagnostics.data.timeline import Timeline
from lmmresid.diagnostics.extensions import Extensions
from lmmresid.diagnostics.records import CheckRecord, Panel, Points
from lmmresid.engine import Batch
from lmmresid.model import FitRecord


class NotApplicable(Exception):
    """The check cannot be made for this model. The message is the reason.

    It skips the whole family, with the statistics yielded so far. To leave out one factor, do not yield it.
    """


class SLIGHT:
    """The sizes below which a departure is called slight. They are rules of thumb, and change no p-value."""

    skewness = 0.5
    kurtosis = 1.0  # in excess of the normal's
    ratio = 1.25  # of standard deviations, or of an extreme value to its limit
    correlation = 0.1
    shift = 0.2  # of the mean, in standard deviations
    share = 0.002  # of the rows or levels that lie outside


@dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    """What a family of checks is given to make its statistics from."""

    fit: FitRecord
    family: str  # its name in the table of checks
    argument: str | None  # what the user wrote in brackets after that
    by_default: bool  # nobody named it, so it may leave out what would add nothing
    time: str | bool | None  # the option `time=`
    timeline: Timeline | None  # what that led to; None also if no chosen check uses the time
    extensions: Extensions


@dataclass(frozen=True, eq=False)
class CheckOutcome:
    """What the bootstrap found for one statistic. The arrays have one entry for each point of the curve."""

    band: Band
    observed: Floats  # the data's curve, in full precision
    expected: Floats  # the mean of the simulated curves
    alpha: float


class CheckStatistic(ABC):
    """A function from a batch of fits to a batch of curves, which can also put words to its band.

    It runs alike on the data and on the replicates. It is sent to the workers, so it keeps arrays and not the
    fit.
    """

    name: str  # its key in the results: the family's name, with a factor in brackets if there may be several
    title: str
    family = ""  # `select` sets this and the next two; a statistic that it did not set is its own family
    argument: str | None = None
    of_structure = False
    # Of the stored curves, and so of the band. It ranks twice as fast as float64, and is finer than any
    # simulation. Take float64 if `judge` compares values of its own with the bounds, which they may equal.
    dtype: DTypeLike = np.float32
    pivotal = True  # in a linear model, the curves do not depend on β and σ
    dispensable = False  # it makes fits of its own, whose failures say nothing against the model's
    weight = 1.0  # its share of the verdict's level, beside the other checks
    resolution = 1e-5  # curves that differ by less at a point differ by the optimizer's tolerance alone

    @property
    def key(self) -> str:
        """A text that is equal for two statistics of one design only if they give the same curves."""
        return self.name

    @abstractmethod
    def __call__(self, batch: Batch) -> Floats:
        """Return the curves (points, B): a column for each fit of the batch."""

    def sides(self, points: int) -> Ints:
        """Return what is extreme at each point: -1 for small values, 1 for large ones, 0 for both."""
        return np.zeros(points, dtype=int)

    @abstractmethod
    def judge(self, fit: FitRecord, outcome: CheckOutcome) -> CheckRecord:
        """Return the check's record, with its finding in words and the panel that shows it."""

    def make_record(
        self,
        outcome: CheckOutcome,
        panel: Panel,
        finding: str,
        *,
        slight: bool = False,
        observed: Floats | None = None,
        expected: Floats | None = None,
        lower: Floats | float | None = None,
        upper: Floats | float | None = None,
        group: Grouping | None = None,
    ) -> CheckRecord:
        """Return the record of this check. `slight` counts only if some point lies outside.

        Give `observed`, `expected`, `lower` or `upper` where the reader is to see other values than those
        of the curve that was ranked. Give all four if the panel has other points than the curve, such as
        every level where only the most extreme was ranked.
        """
        observed = outcome.observed if observed is None else observed
        lower = outcome.band.lower if lower is None else lower
        upper = outcome.band.upper if upper is None else upper
        outside = [panel.points.labels[index] for index in np.flatnonzero(panel.points.outside)]
        beyond = np.maximum(lower - observed, observed - upper)
        slight = bool(slight and outside)
        return CheckRecord(
            name=self.name,
            title=self.title,
            family=self.family or self.name,
            argument=self.argument,
            observed=observed,
            expected=outcome.expected if expected is None else expected,
            lower=lower,
            upper=upper,
            outside=outside,
            excess=max(float(beyond.max()), 0.0) if outside else 0.0,
            p_value=outcome.band.p_value,
            alpha=outcome.alpha,
            finding=f"{finding}; a slight departure" if slight else finding,
            panel=panel,
            slight=slight,
            of_structure=self.of_structure,
            group=group,
        )


def widened(lower: Floats, upper: Floats, observed: Floats, outside: Bools) -> tuple[Floats, Floats]:
    """Return the bounds, moved out as far as needed to hold the values that ranked as inside them.

    Bounds that were rounded or rescaled could otherwise cut one off.
    """
    inside = np.atleast_2d(np.where(outside, np.nan, observed))
    return np.fmin(lower, np.fmin.reduce(inside)), np.fmax(upper, np.fmax.reduce(inside))


def barely_outside(values: Floats, limits: Floats, outside: Bools) -> bool:
    """Whether only a few of very many values exceed their limit, and none by much."""
    times = np.abs(values / np.where(limits == 0, np.inf, limits))[outside]
    return bool(outside.mean() <= SLIGHT.share) and is_slight_ratio(times)


def is_slight_ratio(times: Floats | float) -> bool:
    """Whether each of these ratios is so near one that the departure is slight."""
    return bool(np.all((1 / SLIGHT.ratio < times) & (times < SLIGHT.ratio)))


def row_points(fit: FitRecord, rows: Ints, x: Floats, y: Floats, outside: Bools) -> Points:
    """Return the marks of a panel that has one for each of these rows of the design."""
    return Points(x, y, fit.row_labels(rows).tolist(), outside, rows)


def worst_first(labels: list[Any], distance: Floats, mask: Bools) -> list[Any]:
    """Return the labels where `mask` holds, the one with the greatest distance first."""
    chosen = np.flatnonzero(mask)
    return [labels[index] for index in chosen[ascending(-distance[chosen])]]
