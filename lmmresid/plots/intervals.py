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
_LABELS, _WIDTH, _MARGIN = 2.0, 2.2, 0.2  # across: the names of the analyses, the strip, and a gap
_LINE, _ABOVE, _BELOW = 0.15, 0.25, 0.25  # down: each interval, the title, and the ticks


def intervals_figure(found: SensitivityRecord, *, managed: bool) -> Figure:
    """Return a figure with a strip for each term that the table shows."""
    terms = sensitivity.shown_terms(found)
    if not terms:
        raise LmmresidError("The model has no fixed effects, so there are no intervals to draw.")
    columns = 1 if len(terms) == 1 else 2
    rows = math.ceil(len(terms) / columns)
    strip = _LINE * (len(found.analyses) + 0.4)
    cell_width, cell_height = _LABELS + _WIDTH + _MARGIN, _ABOVE + strip + _BELOW
    width, height = columns * cell_width, rows * cell_height + 0.1
    figure = blank_figure(width, height, managed)
    for at, term in enumerate(terms):
        row, column = divmod(at, columns)
        left, bottom = column * cell_width + _LABELS, height - (row + 1) * cell_height + _BELOW - 0.05
        ax = figure.add_axes(
            (left / width, bottom / height, _WIDTH / width, strip / height), facecolor="white"
        )
        _draw_strip(ax, found, term)
    return figure


def _draw_strip(ax: Axes, found: SensitivityRecord, term: str) -> None:
    """Draw one term's interval in each analysis."""
    style_axes(ax)
    own = sensitivity.of_term(found, term)
    place = ax.get_yaxis_transform()
    for line, (name, row) in enumerate(own.items()):
        marks: dict[str, Any] = (OUTSIDE if row["changes"] else INSIDE) | {"ms": 5}
        label = shortened(found.analyses[name].heading, 27)
        style = text_style(label, 8, bold=name == found.reported)
        ax.text(-0.02, line, label, transform=place, ha="right", va="center", **style)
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
    ax.set(ylim=(len(found.analyses) - 0.3, -0.7), yticks=[])
    ax.locator_params(axis="x", nbins=4)
    ax.spines["left"].set_visible(False)
    title = shortened(term, 36)
    ax.set_title(title, x=0, y=1, ha="left", pad=2, **text_style(title, 8.5, bold=True))
