"""Skewness and heavy tails, which one number each finds sooner than a QQ plot does.

This file is the model for a new check. Its statistic decides from the fit which points the curve has
(`__init__`), computes them for a batch of fits (`__call__`), and puts words to the band (`judge`).
For a check of each factor, spread.py is the model.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lmmresid.core.array_types import Floats, Ints
from lmmresid.core.stacks import dot
from lmmresid.diagnostics.records import CheckRecord, Panel, Points
from lmmresid.diagnostics.statistic import (
    SLIGHT,
    CheckOutcome,
    CheckStatistic,
    NotApplicable,
    Request,
    widened,
)
from lmmresid.engine import Batch
from lmmresid.model import FitRecord

NORMAL_KURTOSIS = 3
_FEWEST_VALUES = 10  # the skewness of fewer is mostly noise, and each point widens the band of the others
_ZERO_VARIANCE = 1e-20  # of studentized values: less is rounding error
# The curve's first two points are of the errors. The skewness of each random effect follows.
_KURTOSIS, _SKEWNESS = 0, 1


def statistics(request: Request) -> Iterator[CheckStatistic]:
    """Yield the statistic of `shape`. The table in checks/__init__.py names this function."""
    yield Shape(request.fit)


class Shape(CheckStatistic):
    """The kurtosis and the skewness of the errors, and the skewness of each random effect."""

    name = "shape"
    title = "Skewness and tails"

    def __init__(self, fit: FitRecord) -> None:
        if len(fit.usable_positions) < _FEWEST_VALUES:
            raise NotApplicable(f"it needs {_FEWEST_VALUES} residuals")
        self._effects = _effects_with_enough_levels(fit)

    def __call__(self, batch: Batch) -> Floats:
        """Return the curves (2 + effects, B).

        The kurtosis is ranked by its logarithm, or its own long tail would pass for a great distance.
        """
        skewness, kurtosis = moments(batch.studentized_deletion[batch.problem.usable_rows])
        curves = [np.log(kurtosis.clip(min=1)), skewness]  # only constant values have a kurtosis below 1
        terms = {effect.term for effect in self._effects}
        studentized = {term: batch.studentized_effects(term) for term in terms}
        for effect in self._effects:
            effect_skewness, _ = moments(studentized[effect.term][effect.column, effect.levels])
            curves.append(effect_skewness)
        return np.array(curves)

    def sides(self, points: int) -> Ints:
        """Return which sides are tested: skewness on both, but of the tails only heavy ones."""
        sides = np.zeros(points, dtype=int)
        sides[_KURTOSIS] = 1
        return sides

    def judge(self, fit: FitRecord, outcome: CheckOutcome) -> CheckRecord:
        outside = outcome.band.outside
        labels = ["excess kurtosis of the errors", "skewness of the errors"]
        labels += [f"skewness of {effect.name}" for effect in self._effects]

        observed = _with_excess_kurtosis(outcome.observed)
        lower = _with_excess_kurtosis(outcome.band.lower)
        upper = _with_excess_kurtosis(outcome.band.upper)
        lower[_KURTOSIS] = -np.inf
        lower, upper = widened(lower, upper, observed, outside)

        reported = np.flatnonzero(outside).tolist() or [_KURTOSIS, _SKEWNESS]
        finding = "; ".join(f"{labels[point]} {observed[point]:z.2f}" for point in reported)
        if outside.any():
            finding = "; ".join(
                f"{_in_words(point, observed[point])} ({labels[point]} {observed[point]:z.2f})"
                for point in reported
            )
        if fit.design.correlation and (_KURTOSIS in reported or _SKEWNESS in reported):
            # The QQ plot then has other residuals, whose moments differ.
            finding += ", judging the errors by their deletion residuals"

        slight_below = np.full(len(labels), SLIGHT.skewness)
        slight_below[_KURTOSIS] = SLIGHT.kurtosis

        x = np.arange(len(labels), dtype=float)
        panel = Panel(
            kind="candidates",
            x_label="Measure",
            y_label="Value (0 for normal data)",
            band_x=x,
            points=Points(x=x, y=observed, labels=labels, outside=outside),
            reading="Skewness is positive when the long tail is on the right. Excess kurtosis is positive "
            "when both tails are heavy. Each should stay in its bar.",
            meaning="The errors or effects are not normal: they are skewed, or large ones come too often.",
        )
        return self.make_record(
            outcome,
            panel,
            finding,
            slight=bool((np.abs(observed) < slight_below)[outside].all()),
            observed=observed,
            expected=_with_excess_kurtosis(outcome.expected),
            lower=lower,
            upper=upper,
        )


def moments(values: Floats) -> tuple[Floats, Floats]:
    """Return the skewness and the kurtosis of each column. Normal values have 0 and 3, constant ones 0."""
    count = len(values)
    centred = values - values.mean(axis=0)
    squares = centred * centred
    variance = squares.mean(axis=0)
    variance[variance < _ZERO_VARIANCE] = np.inf
    skewness = dot(squares, centred) / count / variance**1.5
    kurtosis = dot(squares, squares) / count / variance**2
    return skewness, kurtosis


@dataclass(frozen=True, eq=False)
class _RandomEffect:
    """One column of a random term, and the levels at which its studentized value is defined."""

    name: str
    term: int
    column: int
    levels: Ints


def _effects_with_enough_levels(fit: FitRecord) -> list[_RandomEffect]:
    effects = []
    for index in fit.design.effect_terms:
        term, studentized = fit.design.terms[index], fit.batch.studentized_effects(index)
        for column, effect in enumerate(term.effects):
            levels = np.flatnonzero(np.isfinite(studentized[column, :, 0]))
            if len(levels) >= _FEWEST_VALUES:
                name = f"{effect} | {term.group.name}"
                effects.append(_RandomEffect(name, term=index, column=column, levels=levels))
    return effects


def _in_words(point: int, value: float) -> str:
    """Return what a measure outside its band looks like."""
    if point == _KURTOSIS:
        return "large errors come too often"
    return f"a long tail of {'high' if value > 0 else 'low'} {'errors' if point == _SKEWNESS else 'effects'}"


def _with_excess_kurtosis(curve: Floats) -> Floats:
    """Return a copy of a curve, with the excess kurtosis in place of the logarithm that was ranked."""
    shown = curve.copy()
    shown[_KURTOSIS] = np.exp(curve[_KURTOSIS]) - NORMAL_KURTOSIS
    return shown
