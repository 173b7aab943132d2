"""Terms that the model lacks. With u = Qy, the score for further columns W rests on the length of W'u."""

import itertools
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lmmresid.core.array_types import Floats, Ints
from lmmresid.core.backticks import unquoted
from lmmresid.core.chi_square import normal_score
from lmmresid.core.stacks import dot, summing_matrix
from lmmresid.core.structures import Grouping
from lmmresid.diagnostics import extensions
from lmmresid.diagnostics.checks.trend import spread_trend
from lmmresid.diagnostics.extensions import SPANNED, Extension
from lmmresid.diagnostics.records import CheckRecord, Panel, Points
from lmmresid.diagnostics.statistic import (
    SLIGHT,
    CheckOutcome,
    CheckStatistic,
    NotApplicable,
    Request,
    worst_first,
)
from lmmresid.engine import Batch
from lmmresid.errors import listing
from lmmresid.model import FitRecord

_MOST_CANDIDATES = 120  # each further one costs time, and widens the band of the others
_MOST_CELLS = 20_000_000  # rows times candidates, which bounds the memory
_FEWEST_CANDIDATES = 8  # kept however many rows there are
_MOST_SIZED = 8  # of the candidates outside the band, the worst decide whether the failure is slight
_NEGLIGIBLE = 1e-9  # beside one, or beside the longest column: rounding error
# However much of the levels' scatter noise could explain, this share counts as real. A check that has failed
# would otherwise report that all levels have the same sd.
_LEAST_REAL_SHARE = 0.05
_READING = (
    "Each row is {}. The point shows how strongly the residuals call for it, where about 1 is what chance "
    "gives. It should stay in the bar."
)


@dataclass(frozen=True, eq=False)
class _ExtensionColumns:
    """An extension that the model lacks, with its W' and a typical combination (n,) of W's columns."""

    extension: Extension
    columns: sparse.csr_array
    typical: Floats


@dataclass(frozen=True)
class _Size:
    """How large a departure is, in words, and whether that is slight."""

    words: str
    slight: bool


class Omission(CheckStatistic):
    """How strongly the residuals call for each of the `offered` extensions that the model lacks."""

    meaning: str
    reading: str
    tried = "further terms"

    def __init__(self, fit: FitRecord, offered: Iterable[Extension]) -> None:
        found = filter(None, (self._prepare(fit, extension) for extension in offered))
        most = int(np.clip(_MOST_CELLS // fit.n_obs, _FEWEST_CANDIDATES, _MOST_CANDIDATES))
        kept = list(itertools.islice(found, most))
        if not kept:
            raise NotApplicable("the design offers no such term that the model does not have")
        self._has_more = next(found, None) is not None
        self._candidates = [one.extension for one in kept]
        self._columns = sparse.vstack([one.columns for one in kept], format="csr")
        self._typical = np.column_stack([one.typical for one in kept])
        owners = np.repeat(np.arange(len(kept)), [one.columns.shape[0] for one in kept])
        self._by_candidate = summing_matrix(owners, len(kept))

    @abstractmethod
    def _prepare(self, fit: FitRecord, candidate: Extension) -> _ExtensionColumns | None:
        """Return the candidate with its columns, or None if the model has them all."""

    @abstractmethod
    def _size(self, fit: FitRecord, candidate: Extension, ratio: float) -> _Size:
        """Return the size of the departure, where the statistic is `ratio` times what is expected."""

    def _mean_squares(self, values: Floats, df: Floats) -> Floats:
        """Return the statistic on about the scale of a chi-squared value over its degrees of freedom."""
        return values**2

    def scores(self, fit: FitRecord) -> dict[Extension, float]:
        """Return a rough normal score for each candidate, which needs no bootstrap."""
        df = np.array([max(one.codes.max(), 1) for one in self._candidates], dtype=float)
        scores = np.nan_to_num(normal_score(self._mean_squares(self(fit.batch)[:, 0], df), df))
        return dict(zip(self._candidates, scores.tolist(), strict=True))

    @property
    def key(self) -> str:
        return " ".join([self.name, *(one.term for one in self._candidates)])

    def sides(self, points: int) -> Ints:
        return np.ones(points, dtype=int)

    def judge(self, fit: FitRecord, outcome: CheckOutcome) -> CheckRecord:
        band = outcome.band
        names = [one.term for one in self._candidates]
        scale = np.where(outcome.expected > 0, outcome.expected, 1)
        observed, upper = outcome.observed / scale, band.upper / scale
        slight = False
        if band.outside.any():
            excess = (observed - 1) / np.maximum(upper - 1, _NEGLIGIBLE)
            worst = worst_first(list(range(len(names))), excess, band.outside)
            sizes = [self._size(fit, self._candidates[at], observed[at]) for at in worst[:_MOST_SIZED]]
            slight = all(size.slight for size in sizes)
            finding = sizes[0].words
            if len(worst) > 1:
                finding += f"; also {listing([names[at] for at in worst[1:]], 2)}"
        elif len(names) <= 3:  # few enough to name
            finding = f"the data do not call for {listing(names)}"
        elif self._has_more:
            finding = f"none of the first {len(names)} {self.tried} that were tried is needed"
        else:
            finding = f"none of the {len(names)} {self.tried} that were tried is needed"
        x = np.arange(len(names), dtype=float)
        panel = Panel(
            kind="candidates",
            x_label="Candidate",
            y_label="Observed over expected",
            band_x=x,
            points=Points(x, observed, names, band.outside),
            reading=_READING.format(self.reading),
            meaning=self.meaning,
        )
        return self.make_record(
            outcome,
            panel,
            finding,
            slight=slight,
            observed=observed,
            expected=np.ones(len(x)),
            lower=np.zeros(len(x)),
            upper=upper,
        )


class _MissingTerm(Omission):
    """The length of W'u for each candidate, over what the model expects of it.

    That expectation changes with a replicate's R as v'R⁻¹v does, for the candidate's typical column v.
    """

    def __init__(self, fit: FitRecord, offered: Iterable[Extension]) -> None:
        super().__init__(fit, offered)
        batch, typical = fit.batch, self._typical
        self._varies = len(batch.error_precision) > 1
        self._scale = dot(typical, batch.at_same_parameters(typical).Qy)[:, None]
        if self._varies:
            self._scale /= batch.error_norms(typical)

    def _sums(self, u: Floats) -> Floats:
        """Return W'u for all candidates: (columns, B)."""
        return np.asarray(self._columns @ u)

    def __call__(self, batch: Batch) -> Floats:
        expected = self._scale * batch.error_norms(self._typical) if self._varies else self._scale
        return np.asarray(np.sqrt(self._by_candidate @ self._sums(batch.Qy) ** 2 / expected) / batch.sigma)


class MissingFixed(_MissingTerm):
    """The scores of further powers, products and group means of the predictors."""

    name, title = "missing_fixed", "Missing fixed terms"
    reading = (
        "a curve in one predictor, a product of two, or a group's mean of one (ave) that the formula lacks"
    )
    meaning = "The mean has a shape that the formula lacks, so the estimated effects may mislead."

    def _prepare(self, fit: FitRecord, candidate: Extension) -> _ExtensionColumns | None:
        problem = fit.problem
        columns = _unit_columns(candidate, problem.root_weights)
        typical = _beyond(problem.X, columns.T @ _mixture(columns))
        return None if typical is None else _ExtensionColumns(candidate, columns, typical)

    def _size(self, fit: FitRecord, candidate: Extension, ratio: float) -> _Size:
        """Return how far the term would move the mean.

        This takes one step of generalized least squares, which for a single column gives its estimate.
        """
        batch = fit.batch
        columns = _unit_columns(candidate, batch.problem.root_weights)
        direction = batch.problem.without_fixed(columns.T @ (columns @ batch.Qy))[1]
        length = dot(direction, batch.Qy) / dot(direction, batch.at_same_parameters(direction).Qy)
        shift = float(
            np.sqrt(np.mean((length * direction) ** 2) / np.mean((batch.sigma * batch.error_sd) ** 2))
        )
        words = f"{candidate.term} is missing, and would move the mean by {shift:.2g} standard deviations"
        if candidate.form == "group mean" and candidate.group:
            name, group = unquoted(candidate.parts[0].column), candidate.group.name
            words = (
                f"{name} has one effect within a level of {group} and another between them, so lasting "
                f"differences between the levels confound its coefficient ({candidate.term} is missing)"
            )
        return _Size(words, slight=shift < SLIGHT.shift)


class MissingRandom(_MissingTerm):
    """The scores of further random slopes and interactions.

    W is taken beyond the effects that its levels have, so that its score hardly depends on G. To stay sparse,
    that W' is kept as `_columns` less `_overlap` @ `_known`.
    """

    name, title = "missing_random", "Missing random terms"
    reading = "a random slope or interaction that the formula lacks"
    meaning = (
        "The levels differ in a way that the model takes for noise. Standard errors are then too small, "
        "often by far."
    )

    def __init__(self, fit: FitRecord, offered: Iterable[Extension]) -> None:
        self._bases: dict[str, sparse.csr_array] = {}
        super().__init__(fit, offered)
        # The candidates of one factor are consecutive, so its rows of W' are one slice.
        names = [one.group.name for one in self._candidates if one.group]
        starts = self._by_candidate.indptr
        bases, overlaps = [], []
        for name in dict.fromkeys(names):
            first = names.index(name)
            columns = self._columns[starts[first] : starts[first + names.count(name)]]
            bases.append(self._bases[name])
            overlaps.append(columns @ self._bases[name].T)
        self._known = sparse.vstack(bases, format="csr")
        self._overlap = sparse.block_diag(overlaps, format="csr")
        self._bases = {}  # the workers need no copy

    def _prepare(self, fit: FitRecord, candidate: Extension) -> _ExtensionColumns | None:
        problem, group = fit.problem, candidate.group
        assert group is not None
        if group.name not in self._bases:
            own = extensions.effects_within(fit.design, group) * problem.root_weights[:, None]
            self._bases[group.name] = _basis_by_level(own, group)
        codes = candidate.codes
        columns = summing_matrix(codes, codes.max() + 1, candidate.values * problem.root_weights)
        typical = _beyond(self._bases[group.name].T, columns.T @ _mixture(columns))
        typical = None if typical is None else _beyond(problem.X, typical)
        return None if typical is None else _ExtensionColumns(candidate, columns, typical)

    def _sums(self, u: Floats) -> Floats:
        return np.asarray(self._columns @ u - self._overlap @ (self._known @ u))

    def _size(self, fit: FitRecord, candidate: Extension, ratio: float) -> _Size:
        assert candidate.group is not None
        differ = f"levels of {unquoted(candidate.cells)}"
        if candidate.slope:
            differ = f"slopes along {unquoted(candidate.slope)} of the levels of {candidate.group.name}"
        words = f"the {differ} differ {ratio:.1f} times as much as by chance, so {candidate.term} is missing"
        return _Size(words, slight=ratio < SLIGHT.ratio)


class UnequalVariance(Omission):
    """The scores of variances that differ between levels, or along a number.

    As in Levene's test, the sizes of the residuals are set against their own scatter, so that heavy tails
    raise no alarm.
    """

    name, title = "unequal_variance", "Unequal variances"
    reading = "a way in which the variance could differ: between levels (ident) or along a number (exp)"
    tried = "variance functions"
    meaning = "Some rows are noisier than others, yet the model weighs them alike."

    def _prepare(self, fit: FitRecord, candidate: Extension) -> _ExtensionColumns | None:
        problem = fit.problem
        usable = (~problem.leverage_one).astype(float)
        columns = _unit_columns(candidate, usable)
        parts = [part.columns for part in problem.likelihood.residual.variance.parts]
        modelled = np.column_stack([np.ones(problem.n), *parts]) * usable[:, None]
        typical = _beyond(np.linalg.qr(modelled)[0], columns.T @ _mixture(columns))
        return None if typical is None else _ExtensionColumns(candidate, columns, typical)

    def __call__(self, batch: Batch) -> Floats:
        sizes, usable = np.abs(batch.studentized_deletion), batch.problem.usable_rows
        sizes -= sizes[usable].mean(axis=0)
        sizes[batch.problem.leverage_one] = 0
        return np.asarray(
            np.sqrt(self._by_candidate @ (self._columns @ sizes) ** 2 / dot(sizes, sizes) * len(sizes))
        )

    def _size(self, fit: FitRecord, candidate: Extension, ratio: float) -> _Size:
        usable, name = fit.usable_rows, unquoted(candidate.column)
        sizes, codes = np.abs(fit.batch.studentized_deletion[usable, 0]), candidate.codes[usable]
        if not codes.any():
            trend = spread_trend(candidate.values[usable], sizes)
            words = f"the spread {'grows' if trend.grows else 'shrinks'} with {name} ({trend})"
            return _Size(words, slight=trend.is_slight)
        codes = np.unique(codes, return_inverse=True)[1]
        counts = np.bincount(codes)
        means = np.bincount(codes, sizes) / counts
        # Small levels differ widely by chance, so each is drawn to the middle by its share of noise.
        noise = np.var(sizes - means[codes]) * len(codes) / max(len(codes) - len(counts), 1) / counts
        scatter = float(np.var(means, ddof=1))
        real = max(scatter - float(noise.mean()), _LEAST_REAL_SHARE * scatter)
        means = sizes.mean() + (means - sizes.mean()) * real / (real + noise)
        with np.errstate(divide="ignore"):
            times = means.max() / means.min()
        words = f"the sd differs by {name}: the largest is {times:.2f} times the smallest"
        return _Size(words, slight=times < SLIGHT.ratio)

    def _mean_squares(self, values: Floats, df: Floats) -> Floats:
        return values**2 / df


def _unit_columns(candidate: Extension, weights: Floats) -> sparse.csr_array:
    """Return the candidate's weighted W', with each row of length one, or zero if it has no length."""
    codes, values = candidate.codes, candidate.values * weights
    lengths = np.sqrt(np.bincount(codes, values**2))
    kept = np.where(lengths > _NEGLIGIBLE * lengths.max(), lengths, np.inf)
    return summing_matrix(codes, len(lengths), values / kept[codes])


def _mixture(columns: sparse.csr_array) -> Floats:
    """Return a weight for each column of W: of either sign and near one, so that no contrast cancels them.

    They are the same in every run.
    """
    rng = np.random.default_rng(0)
    count = columns.shape[0]
    weights = rng.choice([-1, 1], count) * rng.uniform(0.9, 1.1, count)
    return np.asarray(weights / np.sqrt(np.mean(weights**2)))


def _beyond(basis: Floats | sparse.csc_array, v: Floats) -> Floats | None:
    """Return what the orthonormal columns of `basis` leave of v, or None if they span it."""
    rest: Floats = v - basis @ (basis.T @ v)
    return rest if rest @ rest > SPANNED * (v @ v) else None


def _basis_by_level(columns: Floats, group: Grouping) -> sparse.csr_array:
    """Return orthonormal rows that span the `columns` (n, k) within each level."""
    rows: list[sparse.csr_array] = []
    for column in columns.T:
        total = np.bincount(group.codes, column**2)
        for earlier in [*rows, *rows]:  # a second pass removes what rounding left of the first
            column = column - earlier.T @ (earlier @ column)
        left = np.bincount(group.codes, column**2)
        lengths = np.sqrt(np.where(left > SPANNED * total, left, np.inf))
        rows.append(summing_matrix(group.codes, len(group), column / lengths[group.codes]))
    return sparse.vstack([sparse.csr_array((0, len(columns))), *rows], format="csr")


def fixed(request: Request) -> Iterator[CheckStatistic]:
    """Yield the statistic of `missing_fixed`."""
    yield MissingFixed(request.fit, request.extensions.fixed())


def random(request: Request) -> Iterator[CheckStatistic]:
    """Yield the statistic of `missing_random`."""
    yield MissingRandom(request.fit, request.extensions.random())


def variance(request: Request) -> Iterator[CheckStatistic]:
    """Yield the statistic of `unequal_variance`."""
    yield UnequalVariance(request.fit, request.extensions.variance())
