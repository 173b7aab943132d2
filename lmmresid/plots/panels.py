"""Draw a check on given axes, with one function for each kind of panel."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation

from lmmresid.core.array_types import Bools, Floats, Ints
from lmmresid.core.ties import ascending
from lmmresid.diagnostics import CheckRecord
from lmmresid.plots.point_labels import MOST_LABELS, label_points
from lmmresid.plots.style import INSIDE, OUTSIDE, PALETTE, name_axes, shortened, style_axes, text_style
from lmmresid.plots.ticks import name_levels_if_they_fit

_MOST_VECTOR_MARKS = 1200  # more are drawn as an image, which keeps an SVG or a PDF small
_MOST_UNTHINNED = 20_000  # of more points, those that others hide are not drawn, which saves time
_THINNING_CELLS = 350  # a side; the cells are smaller than a mark, so only marks on top of others go
_MOST_LINES = 300  # inside the band; more would merge into one mass
_MOST_CANDIDATES = 7  # bars that fit in a panel with their names
_MOST_BAND_STEPS = 600  # about one for each pixel across a panel
_VISIBLE = 0.01  # of the height of the axes: about the width of a line
_THINNEST_BAND = 0.025  # of the height of the axes; a thinner band is also shown magnified


@dataclass(frozen=True, eq=False)
class Marks:
    """Where a panel's points were drawn. `point` gives the position of each mark among the panel's points."""

    x: Floats
    y: Floats
    point: Ints
    outside: Bools


def draw_panel(check: CheckRecord, ax: Axes) -> Marks:
    """Draw a check without a title, and return where its points are."""
    name_axes(ax, check.panel.x_label, check.panel.y_label)
    return _KINDS[check.panel.kind](check, ax)


def one_per_cell(x: Floats, y: Floats, cells: int) -> Ints:
    """Return the position of the first point in each cell of a square grid, so isolated points stay."""
    if not len(x):
        return np.empty(0, dtype=np.intp)
    across, up = (((one - one.min()) / (np.ptp(one) or 1) * (cells - 1)).round() for one in (x, y))
    return np.sort(np.unique((across * cells + up).astype(np.intp), return_index=True)[1])


def _draw_qq(check: CheckRecord, ax: Axes) -> Marks:
    panel = check.panel
    _draw_band(ax, panel.band_x, *_set_limits(ax, check))
    _draw_reference(ax, panel.band_x, check.expected)
    points = panel.points
    marks = _draw_tested_points(ax, check, panel.points.x)
    if points.rows is None:  # the extreme levels are worth knowing even inside the band
        ends = [at for at in (0, len(points.y) - 1) if not points.outside[at]]
        label_points(
            ax, points.x[ends], points.y[ends], [points.labels[at] for at in ends], color=PALETTE.ink
        )
    return marks


def _draw_interval(check: CheckRecord, ax: Axes) -> Marks:
    lower, upper = (float(bound) for bound in _set_limits(ax, check))
    ax.axhspan(lower, upper, color=PALETTE.band, linewidth=0, zorder=1)
    for bound in (lower, upper):
        ax.axhline(bound, color=PALETTE.band_edge, linewidth=0.9, zorder=2)
    ax.axhline(0, color=PALETTE.muted, linewidth=0.6, dashes=(4, 3), zorder=2)
    return _draw_tested_points(ax, check, check.panel.points.x)


def _draw_trend(check: CheckRecord, ax: Axes) -> Marks:
    """Draw the smooth line in its band. Only the line is tested, so the rows stay in the background."""
    points = check.panel.points
    lower, upper = _set_limits(ax, check)
    _draw_cloud(ax, points.x, points.y, PALETTE.faint, zorder=0.8)
    _draw_tested_line(ax, check, lower, upper)
    if np.median(upper - lower) < _THINNEST_BAND * np.ptp(ax.get_ylim()):
        _draw_tested_line(_add_magnifier(ax, check), check, lower, upper)
    return Marks(points.x, points.y, np.arange(len(points.x)), np.zeros(len(points.x), dtype=bool))


def _draw_tested_line(ax: Axes, check: CheckRecord, lower: Floats, upper: Floats) -> None:
    x, line = check.panel.band_x, check.observed
    _draw_band(ax, x, lower, upper, opacity=0.8)
    beyond = _distance_outside(check, line)
    # A line that is barely too steep grazes its band all along, and is marked where it is seen to leave.
    outside = (beyond > 0) & (beyond >= min(_VISIBLE * np.ptp(ax.get_ylim()), beyond.max()))
    ax.plot(x, line, color=PALETTE.inside, linewidth=1.5, marker="o" if len(x) == 1 else "None", zorder=3)
    ax.plot(x[outside], line[outside], **OUTSIDE)


def _add_magnifier(ax: Axes, check: CheckRecord) -> Axes:
    """Return a new strip above the points for the line and its band, which many rows make too thin."""
    low, high = ax.get_ylim()
    ticks = MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(low, high)
    ax.set_yticks([tick for tick in ticks if low <= tick <= high])
    ax.set_ylim(low, low + (high - low) / 0.58)
    ax.spines["left"].set_bounds(low, high)
    # The label must also clear the strip's ticks, which it does not know of.
    ax.yaxis.set_label_coords(0, 0.5, ax.transAxes + ScaledTranslation(-0.5, 0, ax.figure.dpi_scale_trans))
    strip = ax.inset_axes((0, 0.63, 1, 0.37), xlim=ax.get_xlim(), facecolor="white")
    style_axes(strip)
    strip.set_xticks([])
    strip.yaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))
    low, high = _padded_range([check.observed, check.lower, check.upper], 0.15)
    strip.set_ylim(low, high + 0.25 * (high - low))
    note = "the line, magnified"
    strip.text(0.02, 1, note, va="top", transform=strip.transAxes, **text_style(note, 7, PALETTE.muted))
    return strip


def _draw_levels(check: CheckRecord, ax: Axes) -> Marks:
    """Draw a point for each level, in a band of steps."""
    points = check.panel.points
    count = len(check.observed)
    lower, upper = _set_limits(ax, check)
    on_axis = name_levels_if_they_fit(ax, points.labels)
    order = np.arange(count)
    if not on_axis:
        # In order of size the band is a funnel, where it would be a comb.
        order = np.argsort(np.round(lower - upper, 6), kind="stable")
        ax.set_xticks([])
        name = f"{shortened(check.panel.x_label, 26)} ({count:,} levels)"
        name_axes(ax, name, check.panel.y_label)
    edges = np.unique(np.linspace(0, count, _MOST_BAND_STEPS).round().astype(int))
    steps = order[edges[:-1]]
    _draw_band(ax, np.repeat(edges, 2)[1:-1] - 0.5, np.repeat(lower[steps], 2), np.repeat(upper[steps], 2))
    margin = 0.5 if on_axis else 0.5 + 0.02 * count
    ax.set_xlim(-margin, count - 1 + margin)
    _draw_reference(ax, np.array([-0.5, count - 0.5]), check.expected[[0, -1]])
    x = np.argsort(order).astype(float)
    marks = _draw_tested_points(ax, check, x)
    if not on_axis and count <= MOST_LABELS:
        inside = np.flatnonzero(~points.outside)
        label_points(ax, x[inside], points.y[inside], [points.labels[i] for i in inside], color=PALETTE.ink)
    return marks


def _draw_curve(check: CheckRecord, ax: Axes) -> Marks:
    x = check.panel.band_x
    _draw_band(ax, x, *_set_limits(ax, check))
    _draw_reference(ax, x, check.expected)
    ax.plot(x, check.observed, color=PALETTE.inside, linewidth=0.8, zorder=2.5)
    ax.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
    return _draw_tested_points(ax, check, x)


def _draw_lines(check: CheckRecord, ax: Axes) -> Marks:
    """Draw a line for each point of the panel, and name the worst where they are furthest out."""
    points = check.panel.points
    x = check.panel.band_x
    _draw_band(ax, x, *_set_limits(ax, check))
    beyond = _distance_outside(check, points.y)
    order = ascending(-beyond.max(axis=1))
    outside, inside = order[points.outside[order]], order[~points.outside[order]]
    if len(inside) > _MOST_LINES:  # the outermost, and an even sample of the rest
        half = _MOST_LINES // 2
        inside = np.concatenate([inside[:half], inside[half :: len(inside) // half]])
    calm = {"colors": PALETTE.inside, "linewidths": 0.7, "alpha": 0.6 if len(inside) < 60 else 0.2}
    width = 1.2 if len(outside) <= MOST_LABELS else 0.5
    alarmed = {"colors": PALETTE.outside, "linewidths": width, "linestyles": "dashed"}
    for chosen, style in ((inside, calm), (outside, alarmed)):
        lines = LineCollection([np.column_stack([x, line]) for line in points.y[chosen]], zorder=3)
        lines.set(rasterized=len(chosen) > _MOST_LINES // 3, **style)
        ax.add_collection(lines, autolim=False)
    worst = beyond[outside].argmax(axis=1)
    ax.plot(x[worst], points.y[outside, worst], rasterized=len(outside) > _MOST_VECTOR_MARKS, **OUTSIDE)
    names = (points.labels[index] for index in outside)
    label_points(ax, x[worst], points.y[outside, worst], names, most=5)
    drawn = np.concatenate([outside, inside])
    point = np.repeat(drawn, len(x))
    return Marks(np.tile(x, len(drawn)), points.y[drawn].ravel(), point, points.outside[point])


def _draw_candidates(check: CheckRecord, ax: Axes) -> Marks:
    """Draw a named bar for each candidate. Of many, draw those that come closest to their bounds."""
    panel = check.panel
    points = panel.points
    expected = check.expected
    count = len(check.observed)
    with np.errstate(all="ignore"):
        closeness = (points.y - expected) / (
            np.where(points.y > expected, check.upper, check.lower) - expected
        )
    shown = np.sort(np.lexsort((-np.nan_to_num(closeness), ~points.outside))[:_MOST_CANDIDATES])
    x, y = points.y[shown], np.arange(len(shown), dtype=float)
    lower, upper = (np.broadcast_to(bound, count)[shown] for bound in (check.lower, check.upper))
    low, high = _padded_range([x, lower, upper, expected[shown]], 0.06)
    spare = max(0, 4 - len(shown)) / 2
    ax.set(xlim=(low, high), ylim=(len(shown) - 0.6 + spare, -0.75 - spare), yticks=[])
    lower, upper = np.clip(lower, 2 * low - high, None), np.clip(upper, None, 2 * high - low)
    ax.barh(y, upper - lower, 0.34, lower, color=PALETTE.band, edgecolor=PALETTE.band_edge, linewidth=0.7)
    ax.vlines(expected[shown], y - 0.17, y + 0.17, color=PALETTE.muted, linewidth=0.6)
    outside = points.outside[shown]
    ax.plot(x[~outside], y[~outside], "o", color=PALETTE.inside, markersize=4, zorder=3)
    ax.plot(x[outside], y[outside], **OUTSIDE)
    for height, index in zip(y, shown, strict=True):
        name = shortened(points.labels[index], 46)
        style = text_style(name, 7.5, PALETTE.ink, bold=bool(points.outside[index]))
        ax.text(0.02, height - 0.2, name, va="bottom", transform=ax.get_yaxis_transform(), **style)
    of_more = f", {len(shown)} of {count}" if count > len(shown) else ""
    name_axes(ax, panel.y_label, panel.x_label + of_more)
    return Marks(x, y, shown, outside)


_KINDS: dict[str, Callable[[CheckRecord, Axes], Marks]] = {
    "qq": _draw_qq,
    "interval": _draw_interval,
    "trend": _draw_trend,
    "levels": _draw_levels,
    "curve": _draw_curve,
    "lines": _draw_lines,
    "candidates": _draw_candidates,
}


def _set_limits(ax: Axes, check: CheckRecord) -> tuple[Floats, Floats]:
    """Set the limits to hold all that is finite, and return the bounds, infinite ones moved out of sight."""
    panel = check.panel
    ax.set_xlim(_padded_range([panel.points.x, panel.band_x], 0.05))
    low, high = _padded_range([panel.points.y, check.observed, check.lower, check.upper], 0.08)
    ax.set_ylim(low, high)
    far = low - 10 * (high - low), high + 10 * (high - low)
    return np.clip(check.lower, *far), np.clip(check.upper, *far)


def _padded_range(parts: list[Floats | float], share: float) -> tuple[float, float]:
    """Return the range of all finite values, widened at each end by this `share` of it."""
    values = np.concatenate([np.ravel(part) for part in parts])
    values = values[np.isfinite(values)]
    low, high = float(values.min()), float(values.max())
    differ = high - low > 1e-12 * max(abs(low), abs(high))  # by more than rounding
    margin = share * (high - low) if differ else (0.1 * abs(high) or 1)
    return low - margin, high + margin


def _draw_band(ax: Axes, x: Floats, lower: Floats, upper: Floats, opacity: float = 1) -> None:
    if np.ptp(x) == 0:  # a band at a single place needs some width to be seen
        x = x[0] + 0.08 * np.ptp(ax.get_xlim()) * np.array([-1, 1])
        lower, upper = lower[[0, -1]], upper[[0, -1]]
    dense = len(x) > 2 * _MOST_VECTOR_MARKS
    ax.fill_between(x, lower, upper, color=PALETTE.band, alpha=opacity, lw=0, zorder=1, rasterized=dense)
    for bound in (lower, upper):
        ax.plot(x, bound, color=PALETTE.band_edge, linewidth=0.7, zorder=2)


def _draw_reference(ax: Axes, x: Floats, y: Floats) -> None:
    ax.plot(x, y, color=PALETTE.muted, linewidth=0.6, dashes=(4, 3), zorder=2)


def _distance_outside(check: CheckRecord, y: Floats) -> Floats:
    """Return how far each value lies outside the band, which is negative inside it."""
    return np.asarray(np.maximum(check.lower - y, y - check.upper))


def _draw_tested_points(ax: Axes, check: CheckRecord, x: Floats) -> Marks:
    """Draw the points at `x`, and mark and name those outside the band."""
    points = check.panel.points
    y = points.y
    outside = np.flatnonzero(points.outside)
    _draw_cloud(ax, x[~points.outside], y[~points.outside], PALETTE.inside, zorder=3)
    # White edges would wash out a run of marks.
    crowded: dict[str, Any] = {"ms": 3.4, "mew": 0} if len(outside) > 40 else {}
    ax.plot(x[outside], y[outside], rasterized=len(outside) > _MOST_VECTOR_MARKS, **OUTSIDE | crowded)
    named = outside[ascending(-_distance_outside(check, y)[outside])].tolist()
    if len(named) > MOST_LABELS:  # the worst few, and the two that catch the eye
        ends = outside[[y[outside].argmax(), y[outside].argmin()]].tolist()
        named = list(dict.fromkeys(named[:4] + ends))
    label_points(ax, x[named], y[named], [points.labels[index] for index in named])
    return Marks(x, y, np.arange(len(x)), points.outside)


def _draw_cloud(ax: Axes, x: Floats, y: Floats, color: str, zorder: float) -> None:
    # Marks shrink as their number goes from 20 to 20,000.
    size = float(np.interp(np.log10(len(x) + 1), [1.3, 2, 3, 4.3], [4, 3.1, 2.3, 1.5]))
    style: dict[str, Any] = {
        "c": color,
        "ms": size,
        "alpha": 0.85 if len(x) < 2000 else 0.5,
        "zorder": zorder,
    }
    if len(x) > _MOST_UNTHINNED:
        kept = one_per_cell(x, y, _THINNING_CELLS)
        x, y = x[kept], y[kept]
    ax.plot(x, y, rasterized=len(x) > _MOST_VECTOR_MARKS, **INSIDE | style)
