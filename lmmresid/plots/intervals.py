"""The intervals of "Does it matter?": a forest plot for each quantity, on its own scale."""

import math
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lmmresid.advice.sensitivity import SensitivityRecord
from lmmresid.errors import LmmresidError
from lmmresid.plots.canvas import blank_figure
from lmmresid.plots.style import INSIDE, OUTSIDE, PALETTE, shortened, style_axes, text_style
from lmmresid.wording import sensitivity
from lmmresid.wording.sentences import p_text

# In inches.
_ACROSS, _GAP = 4.4, 0.25  # across: the figure for each column of strips, and the gap after a strip
_LETTER, _NARROWEST_STRIP = 0.062, 2.2
_LINE, _ABOVE, _BELOW = 0.15, 0.25, 0.25  # down: each interval, the title, and the ticks
_LONGEST_NAME = 50  # characters


def intervals_figure(found: SensitivityRecord, *, managed: bool) -> Figure:
    """Return a figure with a strip for each term that the table shows."""
    terms = sensitivity.shown_terms(found)
    if not terms:
        raise LmmresidError("The model has no fixed effects, so there are no intervals to draw.")
    columns = 1 if len(terms) == 1 else 2
    rows = math.ceil(len(terms) / columns)
    strip = _LINE * (len(found.analyses) + 0.4)
    names = {name: shortened(one.heading, _LONGEST_NAME) for name, one in found.analyses.items()}
    margin = _LETTER * max(map(len, names.values())) + _GAP
    width = max(columns * _ACROSS, margin + columns * (_NARROWEST_STRIP + _GAP))
    cell_width, cell_height = (width - margin) / columns, _ABOVE + strip + _BELOW
    height = rows * cell_height + 0.1
    figure = blank_figure(width, height, managed)
    for at, term in enumerate(terms):
        row, column = divmod(at, columns)
        left, bottom = margin + column * cell_width, height - (row + 1) * cell_height + _BELOW - 0.05
        ax = figure.add_axes(
            (left / width, bottom / height, (cell_width - _GAP) / width, strip / height), facecolor="white"
        )
        _draw_strip(ax, found, term)
        if column == 0:
            _name_lines(ax, names, found.reported)
    return figure


def _name_lines(ax: Axes, names: dict[str, str], reported: str) -> None:
    """Write the analyses' names to the left of a strip. They serve the strip beside it too."""
    for line, (name, label) in enumerate(names.items()):
        style = text_style(label, 8, bold=name == reported)
        ax.text(-0.02, line, label, transform=ax.get_yaxis_transform(), ha="right", va="center", **style)


def _draw_strip(ax: Axes, found: SensitivityRecord, term: str) -> None:
    """Draw one term's interval in each analysis."""
    style_axes(ax)
    own = sensitivity.of_term(found, term)
    place = ax.get_yaxis_transform()
    for line, (name, row) in enumerate(own.items()):
        marks: dict[str, Any] = (OUTSIDE if row["changes"] else INSIDE) | {"ms": 5}
        if found.scale_of(name) is None:
            ax.plot([row["lower"], row["upper"]], [line, line], c=marks["c"], lw=1.6)
            ax.plot([row["estimate"]], [line], **marks)
        else:
            words = "not compared" if math.isnan(row["lower"]) else p_text(row["judged_p_value"])
            words = f"{'◆ ' if row['changes'] else ''}other scale: {words}"
            style = text_style(words, 7.5) | {
                "color": marks["c"],
                "bbox": {"fc": "white", "ec": "none", "pad": 0},
            }
            ax.text(0.02, line, words, transform=place, va="center", **style)
    low, high = ax.get_xlim()
    if low - (high - low) < 0 < high + (high - low):  # zero is near enough to matter
        ax.axvline(0, c=PALETTE.muted, lw=0.8, ls="--", zorder=1)
        ax.set_xlim(min(low, -0.05 * high), max(high, -0.05 * low))
    ax.set(ylim=(len(own) - 0.3, -0.7), yticks=range(len(own)))
    ax.tick_params(axis="y", left=False, labelleft=False)
    ax.grid(axis="y", c=PALETTE.faint, lw=0.3)  # leads the eye from a name to its interval
    ax.set_axisbelow(True)
    ax.locator_params(axis="x", nbins=4)
    ax.spines["left"].set_visible(False)
    title = shortened(term, 36)
    ax.set_title(title, x=0, y=1, ha="left", pad=2, **text_style(title, 8.5, bold=True))
