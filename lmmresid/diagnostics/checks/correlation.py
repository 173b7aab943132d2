"""The correlation of the residuals: by lag in time, by pair of visits, or by distance."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from lmmresid.core.array_types import Floats, Ints
from lmmresid.core.shell import shell_word
from lmmresid.core.stacks import dot
from lmmresid.diagnostics.data.field import Field, find_field, named_fields
from lmmresid.diagnostics.data.table_columns import other_columns
from lmmresid.diagnostics.data.timeline import Timeline
from lmmresid.diagnostics.records import CheckRecord, Panel, Points
from lmmresid.diagnostics.statistic import SLIGHT, CheckOutcome, CheckStatistic, NotApplicable, Request
from lmmresid.engine import Batch
from lmmresid.model import FitRecord

_MOST_LAGS = 8  # serial correlation shows at short lags, and every further one widens the band
_FEWEST_PAIRS = 5  # a mean of fewer products is mostly noise
_FEWEST_VISITS = 3  # two give one pair, whose correlation a random intercept already fits
_MOST_VISITS = 12  # 66 pairs, each a row of the panel
_FEWEST_SUBJECTS = 10  # with fewer, the band of a correlation covers most of -1 to 1
_NEIGHBOURS = 20  # on a grid, those at the four shortest distances
_MOST_DISTANCES = 5  # classes of distance; more would each have fewer pairs, and widen the band
_SHARE_OF_SINGLE_STEPS = 0.3  # with fewer, the smallest gap is the unit of the records and no schedule
# Of a step. Times that were rounded in the records still make a schedule here, where only the pairing of rows
# rests on it. The advice asks for exact steps, since it writes them into a model.
_NEARLY_WHOLE_STEPS = 0.01
_LEAST_SPREAD = 1e-12  # keeps a visit whose residuals are all zero from giving 0/0
_NO_TIME = 'no time column is known; give one, as in time="visit | subject" or --time'

Pairs = dict[Any, tuple[Ints, Ints]]  # a lag or a distance -> the first and the second row of each pair


def serial_residuals(batch: Batch, *, whitened: bool) -> Floats:
    """Return the residuals (n, B) in which correlation is looked for; zero at leverage one."""
    if whitened:
        return batch.whitened
    alone = batch.problem.leverage_one
    if alone.any():
        return np.where(alone[:, None], 0, batch.studentized_deletion)
    return batch.studentized_deletion


class _PairedResiduals(CheckStatistic):
    """The mean product of the residuals in each class of pairs, over the mean square of all residuals.

    That estimates a correlation, as in nlme's ACF. But it passes ±1 where the rows of a class vary more than
    the others. It is then called what it is, a covariance over the variance.
    """

    whitened: bool
    _pairs: Pairs
    _along: Timeline | Field

    @property
    def key(self) -> str:
        return f"{self.name} {self._along}"

    def __call__(self, batch: Batch) -> Floats:
        e = serial_residuals(batch, whitened=self.whitened)
        products = [dot(e[first], e[second]) / len(first) for first, second in self._pairs.values()]
        return np.array(products) / (dot(e, e) / len(e))

    def _record_with_finding(
        self, outcome: CheckOutcome, panel: Panel, classes: str, one: str
    ) -> CheckRecord:
        """Return the check. `classes` names the points, and `one` comes before the label of a single one."""
        band = outcome.band
        outside, departure = band.outside, np.abs(outcome.observed - outcome.expected)
        if np.abs([outcome.observed, band.lower, band.upper]).max() > 1:
            panel = dataclasses.replace(panel, y_label="Covariance / variance")
        finding = f"all {classes} lie inside the band"
        if outside.any():
            worst = int(np.argmax(np.where(outside, departure, 0)))
            observed, expected = outcome.observed[worst], outcome.expected[worst]
            size = f"correlation {observed:z.2f}"
            if max(abs(observed), abs(expected)) > 1:
                size = f"covariance {observed:z.2f} times the variance"
            finding = (
                f"the residuals have {size} {one} {panel.points.labels[worst]}, where {expected:z.2f} is "
                f"expected ({outside.sum()} of {len(outside)} {classes} outside the band)"
            )
        slight = bool((departure[outside] < SLIGHT.correlation).all())
        return self.make_record(outcome, panel, finding, slight=slight)


class Autocorrelation(_PairedResiduals):
    """The correlation of a subject's residuals at each lag.

    On a regular schedule a lag counts steps of time, whatever is missing. Otherwise it counts visits.
    """

    name, title = "autocorrelation", "Autocorrelation"

    def __init__(self, time: Timeline, *, whitened: bool) -> None:
        self._time = self._along = time
        self.whitened = whitened
        if not len(time.gaps):
            raise NotApplicable(f"no level of {time.group.name} has two times")
        steps = (time.gaps / time.step).round()
        self._regular = time.has_whole_steps(_NEARLY_WHOLE_STEPS) and bool(
            np.mean(steps == 1) > _SHARE_OF_SINGLE_STEPS
        )
        # One clock runs through all subjects, and jumps between two of them by more than any lag.
        advance = np.full(len(time.same_subject), _MOST_LAGS + 1)
        advance[time.same_subject] = steps if self._regular else 1
        clock = np.concatenate([[0], np.cumsum(advance)])
        self._pairs = {}
        for lag in range(1, _MOST_LAGS + 1):
            later = np.searchsorted(clock, clock + lag).clip(max=len(clock) - 1)
            found = clock[later] == clock + lag
            if found.sum() >= _FEWEST_PAIRS:
                self._pairs[lag] = time.order[found], time.order[later[found]]
        if not self._pairs:
            raise NotApplicable(f"no lag has {_FEWEST_PAIRS} pairs of rows")

    def judge(self, fit: FitRecord, outcome: CheckOutcome) -> CheckRecord:
        lags, band = list(self._pairs), outcome.band
        x = np.array(lags, dtype=float)
        panel = Panel(
            kind="curve",
            x_label=f"Lag in {'steps' if self._regular else 'visits'} of {self._time.title}",
            y_label="Autocorrelation",
            band_x=x,
            points=Points(x, outcome.observed, lags, band.outside),
            reading="Each point shows how alike residuals are that many steps apart in time. The band allows "
            "for the correlation that fitting itself causes.",
            meaning="Errors close in time are more alike, or less, than the model says. Standard errors may "
            "then be wrong.",
        )
        return self._record_with_finding(outcome, panel, f"lags of {self._time.title}", "at lag")


class VisitCovariance(_PairedResiduals):
    """The correlation of the residuals at each pair of visits.

    Each visit is scaled by its own spread, which is another check's question.
    """

    name, title = "visit_covariance", "Correlation between visits"

    def __init__(self, time: Timeline, *, whitened: bool) -> None:
        self._time = self._along = time
        self.whitened = whitened
        visits = time.visits
        if not _FEWEST_VISITS <= len(visits) <= _MOST_VISITS:
            raise NotApplicable(
                f"it needs {_FEWEST_VISITS} to {_MOST_VISITS} visits, and {time.title} has {len(visits)}"
            )
        self._cells = visits.codes * len(time.group) + time.group.codes
        counts = self._products(np.ones((len(self._cells), 1)))[..., 0]
        self._first, self._second = np.nonzero(np.triu(counts >= _FEWEST_SUBJECTS, 1))
        if len(self._first) < 2:
            raise NotApplicable(f"too few pairs of visits are shared by {_FEWEST_SUBJECTS} subjects")
        own = np.diag(counts)
        shared = counts[self._first, self._second]
        # This turns the sums in `__call__` into means, each over its own number of subjects.
        self._scale = (np.sqrt(own[self._first] * own[self._second]) / shared)[:, None]

    def _products(self, e: Floats) -> Floats:
        """Return the sums over subjects of products of e (n, B), in the upper half of (visits, visits, B)."""
        table = np.zeros((len(self._time.visits), len(self._time.group), e.shape[1]))
        table.reshape(-1, e.shape[1])[self._cells] = e
        products = np.zeros((len(table), len(table), e.shape[1]))
        for visit in range(len(table)):
            products[visit, visit:] = np.einsum("gb,tgb->tb", table[visit], table[visit:])
        return products

    def __call__(self, batch: Batch) -> Floats:
        products = self._products(serial_residuals(batch, whitened=self.whitened))
        first, second = self._first, self._second
        spread = np.sqrt(products[first, first] * products[second, second]).clip(min=_LEAST_SPREAD)
        return np.asarray(products[first, second] / spread * self._scale)

    def judge(self, fit: FitRecord, outcome: CheckOutcome) -> CheckRecord:
        levels, band = self._time.visits.levels, outcome.band
        names = [
            f"{first} and {second}"
            for first, second in zip(levels[self._first], levels[self._second], strict=True)
        ]
        x = np.arange(len(names), dtype=float)
        panel = Panel(
            kind="candidates",
            x_label=f"Pair of {self._time.title}",
            y_label="Correlation of residuals",
            band_x=x,
            points=Points(x, outcome.observed, names, band.outside),
            reading=f"Each row is a pair of values of {self._time.title}. The point shows how alike their "
            "residuals are, and should stay in the bar.",
            meaning="The visits are related in a way that the model's covariance does not describe. "
            "Standard errors may then be wrong, and with dropout the estimates too.",
        )
        return self._record_with_finding(outcome, panel, f"pairs of {self._time.title}", "between")


class SpatialCorrelation(_PairedResiduals):
    """The correlation of neighbours' residuals by distance. On a grid that counts plots, whatever their
    shape.
    """

    name, title = "spatial_correlation", "Spatial correlation"
    whitened = False

    def __init__(self, field: Field) -> None:
        self.field = self._along = field
        first, second, apart = _neighbours(field)
        if len(apart) < _FEWEST_PAIRS:
            raise NotApplicable(f"fewer than {_FEWEST_PAIRS} pairs of rows are neighbours")
        classes = np.unique(apart.round(9), return_inverse=True)[1]  # equal but for rounding error
        if classes.max() >= _MOST_DISTANCES:
            edges = np.quantile(apart, np.arange(1, _MOST_DISTANCES) / _MOST_DISTANCES)
            classes = np.searchsorted(edges, apart)
        members = [classes == one for one in np.unique(classes)]
        self._pairs = {float(f"{apart[own].mean():.3g}"): (first[own], second[own]) for own in members}

    def judge(self, fit: FitRecord, outcome: CheckOutcome) -> CheckRecord:
        distances, band = list(self._pairs), outcome.band
        panel = Panel(
            kind="curve",
            x_label=f"Distance in {'plots' if self.field.is_grid else 'units'} of {self.field}",
            y_label="Correlation",
            band_x=np.array(distances),
            points=Points(np.array(distances), outcome.observed, distances, band.outside),
            reading="Each point shows how alike the residuals at that distance are. It should stay in the "
            "band.",
            meaning="Neighbours are more alike, or less, than the model says. Comparisons between plots "
            "then lose precision, and their standard errors may be wrong.",
        )
        return self._record_with_finding(outcome, panel, f"distances along {self.field}", "at distance")


def _neighbours(field: Field) -> tuple[Ints, Ints, Floats]:
    """Return the first row, the second row and the distance of each pair of neighbours within a field."""
    from scipy.spatial import KDTree  # slow to import, and most models have no field

    rows = len(field.places)
    places = field.ranks if field.is_grid else field.places
    span = float(np.linalg.norm(np.ptp(places, axis=0))) + 1
    # A further axis sets separate fields out of each other's reach.
    tree = KDTree(np.column_stack([places, 2 * span * field.group.codes]))
    apart, near = tree.query(tree.data, min(_NEIGHBOURS + 1, rows), distance_upper_bound=span)
    first = np.broadcast_to(np.arange(rows)[:, None], near.shape)
    # A row at the edge finds its neighbours further away, so all are held to the typical row's reach.
    reach = np.median(np.where(np.isfinite(apart), apart, 0).max(axis=1))
    kept = (first < near) & (apart <= reach)
    return first[kept], near[kept], apart[kept]


def in_time(request: Request) -> Iterator[CheckStatistic]:
    """Yield the statistic of `autocorrelation`. By default, a time is missed only if a column could be it."""
    fit, time = request.fit, request.timeline
    if time is None:
        if request.by_default and (request.time is False or not other_columns(fit)):
            return
        raise NotApplicable(_NO_TIME)
    if not _adds_nothing(request, time):
        yield Autocorrelation(time, whitened=whitens_in_time(fit))


def in_time_of_0_1(request: Request) -> Iterator[CheckStatistic]:
    """Yield the statistic of `autocorrelation` as lmmresid 0.1 made it, always of whitened residuals."""
    time = request.timeline
    if time is None:
        if not request.by_default:
            raise NotApplicable(_NO_TIME)
    elif not _adds_nothing(request, time):
        yield Autocorrelation(time, whitened=True)


def _adds_nothing(request: Request, time: Timeline) -> bool:
    """Whether nobody asked for the autocorrelation, and the model fits every correlation along this time."""
    return request.by_default and time.source == "model" and _every_pair_is_fitted(request.fit, time)


def between_visits(request: Request) -> Iterator[CheckStatistic]:
    """Yield the statistic of `visit_covariance`."""
    time = request.timeline
    if time is None:
        raise NotApplicable("no time column is known; give one with time= or --time")
    if _every_pair_is_fitted(request.fit, time):
        raise NotApplicable("the model gives each pair of visits its own correlation")
    yield VisitCovariance(time, whitened=whitens_in_time(request.fit))


def in_space(request: Request) -> Iterator[CheckStatistic]:
    """Yield the statistic of `spatial_correlation`.

    By default, coordinates are missed only where the table has columns that could be them.
    """
    fit = request.fit
    if field := find_field(fit, request.argument):
        yield SpatialCorrelation(field)
        return
    if scattered := next(named_fields(fit), None):
        checks = shell_word(f"default,spatial_correlation[{' + '.join(scattered.names)}]")
        raise NotApplicable(
            f"the values of {scattered} form no grid, and may be measurements; if they are coordinates, "
            f"say so with --checks {checks}"
        )
    numbers = [name for name in other_columns(fit) if fit.data[name].dtype.kind in "iuf"]
    if not request.by_default or (request.timeline is None and len(numbers) > 1):
        raise NotApplicable(
            'no coordinates are known; give them with --checks "default,spatial_correlation[x + y]"'
        )


def _every_pair_is_fitted(fit: FitRecord, time: Timeline) -> bool:
    errors = fit.correlation
    return bool(
        errors and errors.is_general and errors.spec.factor and errors.spec.factor.same_as(time.visits)
    )


def whitens_in_time(fit: FitRecord) -> bool:
    """Return whether whitening runs along the time, and so does not depend on the order of the rows."""
    correlation = fit.correlation
    return correlation is None or correlation.is_serial
