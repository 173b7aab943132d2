"""The means of the arms at each visit, and beside them their differences from the reference."""

import itertools
import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lmmresid.plots.canvas import new_figure
from lmmresid.plots.style import PALETTE, name_axes, shortened, text_style, title_axes
from lmmresid.wording import formats

# Okabe and Ito's colours after the reference's grey. The shapes differ too, for print in grey.
_COLOURS = (PALETTE.inside, PALETTE.outside, "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_MARKERS = "os^vPX"
_MOST_UPRIGHT = 36  # characters in all the visits' labels; more are slanted
_WIDTH = 8.0  # inches
_LEGEND_COLUMNS, _LEGEND_ROW = 3, 0.12  # each row gets this share of the height, above the intervals


def trial_figure(cells: pd.DataFrame, response: str, compared: str, *, is_ratio: bool) -> Figure:
    """Return the figure for the table of `report.page.trial.arm_cells`. `compared` names the differences."""
    figure, (left, right) = new_figure(2, width=_WIDTH, managed=False)
    visits, arms = (list(dict.fromkeys(cells[name])) for name in ("visit", "arm"))
    styles = zip(itertools.cycle(_COLOURS), itertools.cycle(_MARKERS))
    for at, arm in enumerate(arms):
        own = cells[cells["arm"] == arm]
        colour, marker = (PALETTE.muted, "D") if own["is_reference"].all() else next(styles)
        x = np.array(list(map(visits.index, own["visit"]))) + 0.3 * (at - (len(arms) - 1) / 2) / len(arms)
        for ax, name in ((left, "mean"), (right, "difference")):
            ax.vlines(x, own[f"{name}_lower"], own[f"{name}_upper"], color=colour, linewidth=1.2)
            ax.plot(x, own[name], color=colour, marker=marker, ms=4.5, lw=1, label=shortened(arm, 20))
    right.axhline(int(is_ratio), color=PALETTE.muted, linewidth=0.7, dashes=(4, 3))
    low, high = left.get_ylim()
    left.set_ylim(low, high + _LEGEND_ROW * (high - low) * math.ceil(len(arms) / _LEGEND_COLUMNS))
    legend = left.legend(
        frameon=False,
        handlelength=1.4,
        loc="upper center",
        ncols=_LEGEND_COLUMNS,
        columnspacing=1,
        borderaxespad=0,
    )
    for text in legend.get_texts():
        text.set(**text_style(text.get_text(), 8))
    for ax, title in ((left, "Mean"), (right, compared)):
        _name_visits(ax, visits)
        name_axes(ax, cells.attrs["by"], "Ratio" if is_ratio and ax is right else response)
        title_axes(ax, f"{title}, with 95% interval")
    return figure


def _name_visits(ax: Axes, visits: list[object]) -> None:
    labels = [shortened(formats.label(visit), 12) for visit in visits]
    slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if len("".join(labels)) > _MOST_UPRIGHT else {}
    ax.set_xlim(-0.5, len(visits) - 0.5)
    ax.set_xticks(range(len(visits)), labels, **text_style("".join(labels), 8), **slant)
