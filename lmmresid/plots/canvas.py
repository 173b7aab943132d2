"""A grid of panels, and its bytes.

The layout is fixed in inches: matplotlib's layout engines would draw everything a second time.
"""

import io
import math
import sys
import textwrap
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lmmresid.core.arguments import chosen
from lmmresid.plots.style import PALETTE, POINTS_PER_INCH, shortened, style_axes, text_style

_WIDTH, _HEIGHT = 2.85, 2.15  # of the axes
_LEFT, _RIGHT, _ABOVE, _BELOW = 0.68, 0.17, 0.5, 0.66  # around the axes, for their ticks, labels and title
_MARGIN = 0.14  # around the figure's own text
_MOST_LINES = 4  # of a paragraph, so that a long formula leaves room for the panels
_DPI = 200
_MOST_PIXELS = 2000  # across a PNG: about a screen's width, and enough for text of 7 points on 15 inches
# Without a date in it, a figure has the same bytes on every run.
_UNDATED: dict[str, dict[str, Any]] = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}


class _ShownOnce(Figure):
    """A figure that a notebook shows only once."""

    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        """Close the figure, since a notebook shows a cell's value and then every open figure."""
        pyplot = sys.modules.get("matplotlib.pyplot")
        if pyplot and self.canvas.manager and "inline" in pyplot.get_backend():
            pyplot.close(self)
        return {}


def new_figure(
    n_panels: int,
    title: str | None = None,
    *,
    subtitle: str | None = None,
    footnote: str | None = None,
    columns: int | None = None,
    width: float | None = None,
    managed: bool = True,
) -> tuple[Figure, list[Axes]]:
    """Return a figure and its styled axes in a grid, each with room for a title of two lines.

    A `managed` figure belongs to pyplot, so that `plt.show()` and notebooks show it. Any other is only for
    saving, and does without importing pyplot.
    """
    columns = columns or (n_panels if n_panels <= 3 else math.ceil(math.sqrt(n_panels)))
    rows = math.ceil(n_panels / columns)
    cell_width, cell_height = _LEFT + _WIDTH + _RIGHT, _ABOVE + _HEIGHT + _BELOW
    width = width or columns * cell_width
    title_size = 12 if columns > 1 else 10
    heading = _Paragraph(title, title_size, width, bold=True)
    subheading = _Paragraph(subtitle, title_size - 2.5, width)
    foot = _Paragraph(footnote, 8, width)
    top = heading.height + subheading.height + (_MARGIN if title or subtitle else 0)
    height = top + rows * cell_height + foot.height
    figure = blank_figure(width, height, managed)

    def place(paragraph: _Paragraph, depth: float, color: str) -> dict[str, Any]:
        position = {"x": _MARGIN / width, "y": 1 - depth / height, "ha": "left", "va": "top"}
        return (
            position
            | {"linespacing": 1.3}
            | text_style(paragraph.text, paragraph.size, color, bold=paragraph.bold)
        )

    if title:
        figure.suptitle(heading.text, **place(heading, _MARGIN, PALETTE.ink))
    if subtitle:
        figure.text(s=subheading.text, **place(subheading, _MARGIN + heading.height, PALETTE.ink))
    if footnote:
        figure.text(s=foot.text, **place(foot, height - foot.height, PALETTE.muted))
    grid = figure.add_gridspec(
        rows,
        columns,
        left=_LEFT / width,
        right=1 - _RIGHT / width,
        top=1 - (top + _ABOVE) / height,
        bottom=(foot.height + _BELOW) / height,
        wspace=(_LEFT + _RIGHT) / (width / columns - _LEFT - _RIGHT),
        hspace=(_ABOVE + _BELOW) / _HEIGHT,
    )
    axes = [figure.add_subplot(grid[index], facecolor="white") for index in range(n_panels)]
    for ax in axes:
        style_axes(ax)
    return figure, axes


def given_or_new_axes(ax: Axes | None) -> Axes:
    """Return the user's axes in this package's style, or without any those of a new figure."""
    if ax is None:
        _, (ax,) = new_figure(1)
    else:
        style_axes(ax)
    return ax


def bare_figure() -> tuple[Figure, Axes]:
    """Return a figure of one panel, for a page that gives it a title of its own."""
    width, height = _LEFT + _WIDTH + 0.5 + _RIGHT, 0.18 + _HEIGHT + 0.35 + _BELOW
    figure = blank_figure(width, height, managed=False)
    box = (_LEFT / width, _BELOW / height, 1 - (_LEFT + _RIGHT) / width, 1 - (_BELOW + 0.18) / height)
    ax = figure.add_axes(box, facecolor="white")
    style_axes(ax)
    return figure, ax


def rows_figure(
    rows: list[tuple[int, float]], title: str | None, *, managed: bool
) -> tuple[Figure, list[Axes]]:
    """Return a figure and its axes in rows as wide as a page, each with its panels' count and height."""
    width = 8.4
    above, below = 0.34, 0.72  # the heights of a row's title and labels
    heading = _Paragraph(title, 11, width, bold=True)
    top = heading.height + (_MARGIN if title else 0)
    height = top + sum(above + inside + below for _, inside in rows)
    figure = blank_figure(width, height, managed)
    axes = []
    if title:
        style = text_style(heading.text, heading.size, bold=True)
        figure.suptitle(heading.text, x=_MARGIN / width, y=1 - _MARGIN / height, ha="left", **style)
    bottom = height - top + below
    for count, inside in rows:
        bottom -= above + inside + below
        for column in range(count):
            left = column * width / count + _LEFT
            room = width / count - _LEFT - _RIGHT
            box = (left / width, bottom / height, room / width, inside / height)
            axes.append(figure.add_axes(box, facecolor="white"))
            style_axes(axes[-1])
    return figure, axes


def figure_bytes(figure: Figure, format: str, *, live_text: bool = False) -> bytes:
    """Return the figure as "png", "svg" or "pdf". `live_text` keeps an SVG's text as text."""
    metadata = chosen("figure format", format, _UNDATED)
    settings: dict[Any, Any] = {
        "svg.hashsalt": "lmmresid",
        "svg.fonttype": "none" if live_text else "path",
        "svg.image_inline": True,
        "pdf.fonttype": 42,  # journals refuse Type 3
        "savefig.bbox": None,
    }
    options: dict[str, Any] = {"pil_kwargs": {"compress_level": 3}} if format == "png" else {}
    dpi = min(_DPI, _MOST_PIXELS / figure.get_figwidth()) if format == "png" else _DPI
    buffer = io.BytesIO()
    with mpl.rc_context(settings):
        figure.savefig(buffer, format=format, dpi=dpi, metadata=metadata, **options)
    return buffer.getvalue()


def blank_figure(width: float, height: float, managed: bool) -> Figure:
    """Return an empty figure of so many inches. `managed` is as in `new_figure`."""
    options: dict[str, Any] = {"figsize": (width, height), "facecolor": "white", "layout": "none"}
    if not managed:
        return Figure(**options)
    from matplotlib import pyplot

    return pyplot.figure(FigureClass=_ShownOnce, **options)


class _Paragraph:
    """Text wrapped to a figure's width, and the inches that it takes."""

    def __init__(self, text: str | None, size: float, width: float, *, bold: bool = False) -> None:
        character_width = size * (0.64 if bold else 0.58)  # roughly, in points
        characters = int((width - 2 * _MARGIN) * POINTS_PER_INCH / character_width)
        lines = [
            shortened(line, characters)
            for part in (text or "").split("\n")
            for line in textwrap.wrap(part, characters, max_lines=_MOST_LINES, placeholder=" …")
        ]
        self.text = "\n".join(lines)
        self.size = size
        self.bold = bold
        self.height = len(lines) * size * 1.35 / POINTS_PER_INCH + 0.06 if lines else 0.0
