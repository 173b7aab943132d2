"""Figures of the classical analyses. Each draws on the axes that it is given, or on a new figure."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from lmmresid.core.array_types import Floats
from lmmresid.core.ties import ascending
from lmmresid.plots.canvas import given_or_new_axes
from lmmresid.plots.point_labels import label_points
from lmmresid.plots.scatter import Scatter
from lmmresid.plots.style import (
    INSIDE,
    OUTSIDE,
    PALETTE,
    name_axes,
    text_style,
    title_axes,
)
from lmmresid.plots.ticks import name_all_levels

_MANY_POINTS = 2_000  # more are drawn small and as an image, which keeps them apart and the file small
_CROWDED: dict[str, Any] = INSIDE | {"ms": 1.4, "alpha": 0.4, "rasterized": True}
_MOST_NAMED_LEVELS = 30  # more names would overlap
_LARGEST_LABELLED = 3  # residuals that are named, as in R's plots of a linear model
_ROUNDING = 1e-9  # x values that differ by a smaller share of their size are equal, and have no trend


def scatter_figure(scatter: Scatter, ax: Axes | None) -> Axes:
    """Draw residuals against another variable with the largest named, and return the axes."""
    shown = np.isfinite(scatter.y)
    x, y = scatter.x[shown], scatter.y[shown]
    title = scatter.y_name if shown.all() else f"{scatter.y_name}\n{np.sum(~shown)} infinite, not shown"
    ax = _titled_axes(ax, title, scatter.x_name, scatter.y_name)
    ax.axhline(0, color=PALETTE.faint, linewidth=0.8)
    if scatter.joined and len(x) <= _MANY_POINTS:
        order = np.argsort(x)
        ax.plot(x[order], y[order], color=PALETTE.band_edge, linewidth=0.7)
    _draw_points(ax, x, y)
    if scatter.trend and np.ptp(x) > _ROUNDING * np.abs(x).max():
        ends = np.array([x.min(), x.max()])
        centred = x - x.mean()
        line = y.mean() + centred @ y / (centred @ centred) * (ends - x.mean())
        ax.plot(ends, line, color=PALETTE.ink, linewidth=1.1)
    if scatter.levels is not None and len(scatter.levels) <= _MOST_NAMED_LEVELS:
        name_all_levels(ax, scatter.levels)
        ax.set_xlim(-0.6, len(scatter.levels) - 0.4)
    largest = ascending(-np.abs(y))[:_LARGEST_LABELLED]
    labels = [scatter.labels[row] for row in np.flatnonzero(shown)[largest]]
    label_points(ax, x[largest], y[largest], labels, color=PALETTE.ink)
    return ax


def histogram_figure(residuals: Floats, name: str, ax: Axes | None) -> Axes:
    """Draw a histogram with the normal curve of the same mean and spread, and return the axes."""
    values = residuals[np.isfinite(residuals)]
    ax = _titled_axes(ax, "Histogram and normal curve", name, "Rows")
    bins = int(np.clip(np.ceil(2 * len(values) ** (1 / 3)), 5, 60))  # the Rice rule, within what can be read
    counts, edges = np.histogram(values, bins=bins)
    width = edges[1] - edges[0]
    ax.bar(edges[:-1], counts, width, align="edge", color=PALETTE.band, edgecolor=PALETTE.band_edge, lw=0.6)
    z = np.linspace(-3.5, 3.5, 141)
    sd = values.std(ddof=1)
    expected = len(values) * width * np.exp(-(z**2) / 2) / (sd * np.sqrt(2 * np.pi))
    ax.plot(values.mean() + sd * z, expected, color=PALETTE.ink, linewidth=1.1)
    ax.locator_params(axis="y", integer=True)
    return ax


def envelope_figure(
    table: pd.DataFrame, ax: Axes | None, *, name: str, quantity: str, half: bool, inclusion_rate: float
) -> Axes:
    """Draw a normal or `half`-normal plot within its envelope, and return the axes."""
    title = f"{name}\nholds {inclusion_rate:.0%} of correct samples"
    ax = _titled_axes(ax, title, "Half-normal score" if half else "Normal score", quantity)
    score, observed, lower, upper = (
        table[column].to_numpy() for column in ("score", "observed", "lower", "upper")
    )
    lower = lower.clip(min=0) if half else lower
    ax.fill_between(score, lower, upper, facecolor=PALETTE.band, edgecolor=PALETTE.band_edge, linewidth=0.7)
    excess = np.maximum(lower - observed, observed - upper)
    _draw_marked_points(ax, score, observed, table["outside"], badness=excess)
    return ax


def funop_figure(table: pd.DataFrame, ax: Axes | None, *, typical_slope: float, threshold: float) -> Axes:
    """Draw Tukey's FUNOP slopes by rank with the flagged ones named, and return the axes."""
    table = table.dropna()
    title = "FUNOP\nlevel if the errors are normal"
    ax = _titled_axes(ax, title, "Rank of the residual", "Slope from the median")
    ax.axhline(typical_slope, color=PALETTE.ink, linewidth=0.9)
    ax.axhline(threshold, color=PALETTE.muted, linewidth=0.8, linestyle="--")
    slope = table["slope"].to_numpy()
    _draw_marked_points(ax, table["rank"].to_numpy(), slope, table["flagged"], badness=slope)
    ax.set_ylim(0, 1.12 * max(slope.max(), threshold))
    ax.locator_params(axis="x", integer=True)
    return ax


def box_cox_figure(
    profile: pd.DataFrame,
    ax: Axes | None,
    *,
    response: str,
    power: float,
    maximum: float,
    interval: tuple[float, float],
    alpha: float,
) -> Axes:
    """Draw the profile log-likelihood of the power with its interval, and return the axes."""
    lower, upper = interval
    title = f"Box-Cox power {power:.2f}\n{100 * (1 - alpha):g}% interval {lower:.2f} to {upper:.2f}"
    ax = _titled_axes(ax, title, f"Power of {response}", "Log-likelihood less its maximum")
    curve = profile["loglik"].dropna().sort_index()
    powers, loglik = np.append(curve.index, power), np.append(curve - maximum, 0)
    order = np.argsort(powers)
    left, right = max(lower, powers.min()), min(upper, powers.max())
    ax.axvspan(left, right, facecolor=PALETTE.band, edgecolor=PALETTE.band_edge, linewidth=0.7)
    ax.plot(powers[order], loglik[order], color=PALETTE.inside, linewidth=1.3)
    ax.plot([power], [0], **INSIDE)
    if powers.min() <= 1 <= powers.max():
        ax.axvline(1, color=PALETTE.muted, linewidth=0.8, linestyle="--")
        note = "untransformed"
        style = text_style(note, 7.5, PALETTE.muted)
        ax.annotate(
            note,
            xy=(1, 0),
            xytext=(-2, 4),
            xycoords=ax.get_xaxis_transform(),
            textcoords="offset points",
            rotation=90,
            ha="right",
            va="bottom",
            **style,
        )
    return ax


def _titled_axes(ax: Axes | None, title: str, x_name: str, y_name: str) -> Axes:
    ax = given_or_new_axes(ax)
    title_axes(ax, title)
    name_axes(ax, x_name, y_name)
    return ax


def _draw_points(ax: Axes, x: Floats, y: Floats) -> None:
    ax.plot(x, y, **(_CROWDED if len(x) > _MANY_POINTS else INSIDE))


def _draw_marked_points(
    ax: Axes, x: Floats, y: Floats, is_marked: "pd.Series[bool]", *, badness: Floats
) -> None:
    """Draw the points, and name the worst of the marked ones by their labels in `is_marked`."""
    marked = is_marked.to_numpy()
    _draw_points(ax, x[~marked], y[~marked])
    ax.plot(x[marked], y[marked], **OUTSIDE)
    worst = np.flatnonzero(marked & np.isfinite(y))
    worst = worst[np.argsort(-badness[worst], kind="stable")]
    label_points(ax, x[worst], y[worst], is_marked.index[worst])
