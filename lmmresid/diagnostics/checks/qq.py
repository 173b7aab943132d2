"""QQ and half-normal plots of each kind of residual, and of each random effect."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from lmmresid.core.array_types import Floats, Ints
from lmmresid.core.structures import Grouping
from lmmresid.core.ties import ascending
from lmmresid.diagnostics.checks.shape import NORMAL_KURTOSIS, moments
from lmmresid.diagnostics.records import CheckRecord, Panel, Points
from lmmresid.diagnostics.statistic import (
    SLIGHT,
    CheckOutcome,
    CheckStatistic,
    NotApplicable,
    Request,
    row_points,
    widened,
    worst_first,
)
from lmmresid.engine import Batch, FixedAnalysis
from lmmresid.errors import LmmresidError, listing, unknown_name
from lmmresid.model import FitRecord

# Neighbouring order statistics in the middle move together, so thinning them loses little and bounds the
# memory. In each tail, where outliers show, all are kept.
_MOST_POINTS = 1000
_TAIL = 250
_MIDDLE = 2  # the middle of a plot reaches this many standard deviations out: 95% of normal values
_READING = (
    "Each point is {one}, in sorted order. If the model is right, all of them lie in the band {share} of "
    "the time."
)


class Quantiles(CheckStatistic):
    """The sorted `values`, or with `half` their sorted sizes. They are of rows, or of levels of `group`."""

    def __init__(
        self,
        request: Request,
        values: Callable[[Batch], Floats],
        subject: str,
        meaning: str,
        *,
        half: bool = False,
        standardized: bool = False,
        suffix: str = "",
        group: Grouping | None = None,
    ) -> None:
        self.name = request.family + suffix
        self.dispensable = isinstance(values, _FixedResiduals)
        self._values = values
        self._meaning = meaning
        self._group = group
        self._half = half
        self._scale = "Standardized" if standardized else "Studentized"
        self.title = f"{subject} ({'half-normal' if self._half else 'QQ'})"
        observed = values(request.fit.batch)[:, 0]
        usable = np.isfinite(observed) & (group is not None or ~request.fit.leverage_one)
        self._usable = np.flatnonzero(usable)
        if len(self._usable) < 2:
            raise NotApplicable("fewer than two of its values are defined")
        self._all_usable = bool(usable.all())
        self._kept = _kept_positions(len(self._usable))
        self._signed = observed
        self._observed = np.abs(observed) if self._half else observed

    def prepare(self, n_sim: int) -> None:
        """Set up the fixed-effects analysis's own refits, once before they go to the workers."""
        if isinstance(self._values, _FixedResiduals):
            self._values.analysis.prepare(self._values.start, n_sim)

    def __call__(self, batch: Batch) -> Floats:
        values = self._values(batch)
        ordered = (values if self._all_usable else values[self._usable]).T.astype(self.dtype, order="C")
        if self._half:
            np.abs(ordered, out=ordered)
        ordered.sort(axis=1)  # NaN sorts last, and the last value is always kept
        return (ordered if len(self._kept) == len(self._usable) else np.take(ordered, self._kept, axis=1)).T

    def judge(self, fit: FitRecord, outcome: CheckOutcome) -> CheckRecord:
        order = self._usable[ascending(self._observed[self._usable])][self._kept]
        observed, band = self._observed[order], outcome.band
        lower, upper = widened(band.lower, band.upper, observed, band.outside)
        beyond = np.maximum(lower - observed, observed - upper)
        skewness, kurtosis = (float(one[0]) for one in moments(self._signed[self._usable, None]))
        if self._group is None:
            points = row_points(fit, order, outcome.expected, observed, band.outside)
        else:
            points = Points(outcome.expected, observed, list(self._group.levels[order]), band.outside)
        what = "residual" if self._group is None else "effect"
        finding = "all points lie inside the band"
        slight = False
        if band.outside.any():
            drawn = " drawn" if len(self._kept) < len(self._usable) else ""
            finding = (
                f"{band.outside.sum()} of {len(order)}{drawn} points outside the band (furthest: "
                f"{listing(worst_first(points.labels, beyond, band.outside), 3)}); these {what}s have "
                f"skewness {skewness:z.2f} and excess kurtosis {kurtosis - NORMAL_KURTOSIS:z.2f}"
            )
            # Steps and clusters leave the moments as they are, but not the middle of the plot.
            middle = np.abs(observed - outcome.expected)[np.abs(outcome.expected) < _MIDDLE]
            slight = abs(skewness) < SLIGHT.skewness and abs(kurtosis - NORMAL_KURTOSIS) < SLIGHT.kurtosis
            slight &= bool((middle < SLIGHT.shift).all())
        one = "a row" if self._group is None else f"a level of {self._group.name}"
        panel = Panel(
            kind="qq",
            x_label="Expected under the model",
            y_label=f"|{self._scale} {what}|" if self._half else f"{self._scale} {what}",
            band_x=outcome.expected,
            points=points,
            reading=_READING.format(one=one, share=f"{100 * (1 - outcome.alpha):g}%"),
            meaning=self._meaning,
        )
        return self.make_record(
            outcome, panel, finding, slight=slight, observed=observed, lower=lower, upper=upper
        )


def _kept_positions(count: int) -> Ints:
    """Return which of so many sorted values are tested: all in the tails, and evenly spaced ones between."""
    if count <= _MOST_POINTS:
        return np.arange(count)
    middle = np.linspace(_TAIL, count - _TAIL - 1, _MOST_POINTS - 2 * _TAIL).round().astype(int)
    return np.concatenate([np.arange(_TAIL), middle, np.arange(count - _TAIL, count)])


def conditional(request: Request, *, half: bool = False) -> Iterator[CheckStatistic]:
    """Yield the plot of the studentized conditional residuals."""
    meaning = "The errors are not normal: they are skewed or heavy-tailed, or some rows are outliers."
    yield Quantiles(
        request, attrgetter("studentized_conditional"), "Conditional residuals", meaning, half=half
    )


def deletion(request: Request) -> Iterator[CheckStatistic]:
    """Yield the plot of the studentized deletion residuals."""
    meaning = "Given their neighbours, some rows are outliers, or the errors are skewed or heavy-tailed."
    yield Quantiles(request, attrgetter("studentized_deletion"), "Deletion residuals", meaning)


def marginal(request: Request, *, half: bool = False) -> Iterator[CheckStatistic]:
    """Yield the plot of the marginal residuals; by default only if random terms make them differ."""
    if request.fit.design.terms or not request.by_default:
        meaning = (
            "The data do not scatter normally around the fixed effects: a predictor may be missing, or a "
            "group unusual."
        )
        yield Quantiles(request, attrgetter("studentized_marginal"), "Marginal residuals", meaning, half=half)


def random_part(request: Request, *, half: bool = False) -> Iterator[CheckStatistic]:
    """Yield the plot of Zb, the sum of each row's random effects."""
    _require_random_terms(request)
    meaning = (
        "Taken together, the random effects are not normal, or add up to something unusual for some rows."
    )
    yield Quantiles(request, attrgetter("studentized_random_part"), "Random part Zb", meaning, half=half)


@dataclass(frozen=True, eq=False)
class _FixedResiduals:
    """The residuals with the random effects taken as fixed; NaN where that fit does not converge."""

    analysis: FixedAnalysis
    start: Floats

    def __call__(self, batch: Batch) -> Floats:
        values, converged = self.analysis.residuals(batch, self.start)
        values[:, ~converged] = np.nan
        return values


def fixed(request: Request, *, half: bool = False, refuse_one_df: bool = True) -> Iterator[CheckStatistic]:
    """Yield the plot of the fixed-effects analysis; by default only for a model with random terms."""
    batch = request.fit.batch
    if not request.fit.design.terms and request.by_default:
        return
    try:
        analysis = FixedAnalysis(batch.problem)
    except LmmresidError as too_large:
        raise NotApplicable(str(too_large)) from None
    if analysis.df < 1:
        raise NotApplicable("with the random effects taken as fixed, no residual degrees of freedom are left")
    if analysis.df == 1 and refuse_one_df:
        raise NotApplicable(
            "with one degree of freedom, its values are fixed by the design but for their sign"
        )
    values = _FixedResiduals(analysis, batch.params[batch.problem.likelihood.of_residual, 0])
    meaning = (
        "The errors themselves are not normal. These residuals are free of the random effects, which "
        "cannot be the cause."
    )
    yield Quantiles(request, values, "Fixed-effects analysis", meaning, half=half)


@dataclass(frozen=True)
class _Effect:
    """The values (levels, B) of one column of a random term."""

    term: int
    column: int
    standardized: bool

    def __call__(self, batch: Batch) -> Floats:
        effects = batch.standardized_effects if self.standardized else batch.studentized_effects
        values: Floats = effects(self.term)[self.column]
        return values


def random(request: Request, *, half: bool = False, standardized: bool = False) -> Iterator[CheckStatistic]:
    """Yield a plot for the named random effect, or else for each."""
    design = request.fit.design
    if not request.by_default:
        _require_random_terms(request)
    effects = {
        f"{effect}|{design.terms[term].group.name}": (term, column)
        for term in design.effect_terms
        for column, effect in enumerate(design.terms[term].effects)
    }
    chosen = [
        name
        for name in effects
        if request.argument is None or name.replace(" ", "") == request.argument.replace(" ", "")
    ]
    if request.argument and not chosen:
        raise unknown_name("random effect", request.argument, effects)
    for name in chosen:
        term, column = effects[name]
        group, effect = design.terms[term].group, design.terms[term].effects[column]
        yield Quantiles(
            request,
            _Effect(term, column, standardized),
            f"Random {'intercept' if effect == 'Intercept' else effect} of {group.name}",
            f"The levels of {group.name} do not differ as normal draws would: one stands apart, they "
            "form clusters, or they are skewed.",
            half=half,
            standardized=standardized,
            suffix=f"[{name}]",
            group=group,
        )


def _require_random_terms(request: Request) -> None:
    if not request.fit.design.effect_terms:
        raise NotApplicable("the model has no random term")
