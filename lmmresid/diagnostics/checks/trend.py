"""The regression of the absolute or squared residuals on the fitted values."""

from collections.abc import Iterator

import numpy as np

from lmmresid._arrays import Floats
from lmmresid._stacks import dot
from lmmresid.diagnostics import remedies
from lmmresid.diagnostics.probe import NotApplicable, Outcome, Probe, Request, row_points, usable_rows
from lmmresid.diagnostics.results import Check, Panel
from lmmresid.errors import unknown_name
from lmmresid.model import Fit
from lmmresid.reml import Batch

_GRID = 21


class VarianceTrend(Probe):
    """Each replicate's line is evaluated at observed fitted values that span their range."""

    title, pivotal = "Variance trend", False

    def __init__(self, request: Request) -> None:
        if request.argument not in (None, "absolute", "squared"):
            raise unknown_name("form of variance_trend", request.argument, ["absolute", "squared"])
        self._squared = request.argument == "squared"
        self.name = "variance_trend[squared]" if self._squared else "variance_trend"
        batch = request.fit._batch
        fitted = np.sort(batch.fitted_conditional[usable_rows(batch), 0])
        self._negligible = (
            1e-9 * float(np.std(batch.conditional / batch.problem.root_weights[:, None]))
            + 1e-14 * np.abs(fitted).max()
        )
        if fitted[-1] - fitted[0] <= 100 * self._negligible:
            raise NotApplicable("all fitted values are equal")
        targets = np.linspace(fitted[0], fitted[-1], _GRID)
        self._grid = np.unique(
            fitted[np.searchsorted(fitted, targets - self._negligible).clip(max=len(fitted) - 1)]
        )

    def _sizes(self, batch: Batch) -> Floats:
        residuals = batch.studentized_conditional[usable_rows(batch)]
        return residuals**2 if self._squared else np.abs(residuals)

    def __call__(self, batch: Batch) -> Floats:
        sizes, fitted = self._sizes(batch), batch.fitted_conditional[usable_rows(batch)]
        centre = fitted.mean(axis=0)
        fitted = fitted - centre
        spread = dot(fitted, fitted)
        slope = dot(fitted, sizes) / np.where(spread > len(fitted) * self._negligible**2, spread, np.inf)
        line: Floats = sizes.mean(axis=0) + slope * (self._grid[:, None] - centre)
        return line

    def judge(self, fit: Fit, outcome: Outcome) -> Check:
        batch, band = fit._batch, outcome.band
        rows = np.flatnonzero(~batch.problem.leverage_one)
        fitted = batch.fitted_conditional[rows, 0]
        nearest = np.searchsorted((self._grid[1:] + self._grid[:-1]) / 2, fitted)
        points = row_points(fit, rows, fitted, self._sizes(batch)[:, 0], band.outside[nearest])
        finding = _described(outcome) if band.outside.any() else "the line lies inside the band"
        panel = Panel(
            "trend",
            "Fitted value",
            "Squared studentized residual" if self._squared else "|Studentized residual|",
            self._grid,
            points,
            "The line shows how the size of the residuals changes with the fitted value. It should "
            "stay in the band; the points need not.",
            "A sloping line means that the scatter changes with the level of the response. A level "
            "line below the band means a few large residuals among many small ones.",
            (*remedies.transformation(fit), *remedies.variance_along(fit)),
        )
        return self._check(outcome, panel, finding)


def _described(outcome: Outcome) -> str:
    """A line can also leave the band by its level, most easily in the middle, where the band is narrow."""
    line, band = outcome.observed, outcome.band
    departure = line - outcome.expected
    tilts = abs(departure[-1] - departure[0]) > 2 * np.abs(departure).min()
    if tilts and (band.outside[0] or band.outside[-1]):
        words = f"the spread {'grows' if departure[-1] > departure[0] else 'shrinks'} with the fitted value"
    elif (line < band.lower).any():
        words = "no clear trend, but a few residuals are large and the rest small"
    else:
        words = "no clear trend, but the residuals are more alike in size than normal errors"
    return f"{words} (the line runs from {line[0]:.2f} to {line[-1]:.2f})"


def probes(request: Request) -> Iterator[Probe]:
    yield VarianceTrend(request)
