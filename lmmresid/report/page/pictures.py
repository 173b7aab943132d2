"""A panel as an image, and the spots on it that name their point when hovered.

An image keeps its styles and ids to itself, where inline SVG would share them with a whole notebook.
"""

import base64
import html
import io
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from lmmresid.advice.explanation import Explanation
from lmmresid.advice.sensitivity import SensitivityRecord
from lmmresid.core.array_types import Ints
from lmmresid.core.ties import without_noise
from lmmresid.diagnostics import CheckRecord
from lmmresid.diagnostics.records import Profiles
from lmmresid.model import FitRecord
from lmmresid.plots.canvas import bare_figure, figure_bytes
from lmmresid.plots.diagnosis import plot_for_paper
from lmmresid.plots.intervals import intervals_figure
from lmmresid.plots.panels import Marks, draw_panel, one_per_cell
from lmmresid.plots.profiles import draw_profiles
from lmmresid.report.page.tables import row_word
from lmmresid.wording import formats

# Bytes for all panels together, which keep a report small enough to send by mail.
_IMAGE_BUDGET = 1_400_000
_SPOT_BUDGET = 2_000_000
_SPOT_MARKUP = 50  # bytes of a spot without its text
_MOST_SPOTS = 3000  # in one panel; the script goes through them all at each move of the pointer
_PAPER_SHARE = 4  # its figure gets the bytes of a page with so many panels
_PALETTE_COLOURS = 96  # fewer give a smaller file, and rougher edges
# Too many marks are thinned on a grid of so many cells a side, which is coarsened until few enough are left.
_FINEST_GRID = 400
_COARSEST_GRID = 4
_COARSENING = 0.8


@dataclass(frozen=True)
class Spot:
    """A place on an image with the text that it shows. `left` and `top` are percentages of the image."""

    left: float
    top: float
    text: str


@dataclass(frozen=True)
class Picture:
    """An image with its spots. `complete` says whether every mark has a spot."""

    uri: str
    spots: list[Spot]
    complete: bool


def picture(check: CheckRecord, fit: FitRecord, n_panels: int) -> Picture:
    """Return a check's image and spots, within its share of the bytes for `n_panels` panels."""
    figure, ax = bare_figure()
    marks = draw_panel(check, ax)
    uri = image_uri(figure, n_panels)
    room = _SPOT_BUDGET // n_panels
    chosen = _choose_marks(marks, min(_MOST_SPOTS, room // (2 * _SPOT_MARKUP)))
    to_figure = ax.transData - figure.transFigure
    places = 100 * to_figure.transform(np.column_stack([marks.x[chosen], marks.y[chosen]]))
    spots = []
    for (left, bottom), text in zip(places.tolist(), _hover_texts(check, fit, marks, chosen), strict=True):
        room -= _SPOT_MARKUP + len(html.escape(text).encode())
        if room < 0:
            break
        spots.append(Spot(round(left, 2), round(100 - bottom, 2), text))
    return Picture(uri, spots[::-1], complete=len(spots) == len(marks.x))  # the last lies on top


def profiles_picture(profiles: Profiles, n_panels: int) -> str:
    """Return the image of the residual profiles, as a data URI."""
    figure, ax = bare_figure()
    draw_profiles(profiles, ax)
    return image_uri(figure, n_panels)


def intervals_picture(found: SensitivityRecord) -> str:
    """Return the image of "Does it matter?", as a data URI."""
    return image_uri(intervals_figure(found, managed=False), 1)


def paper_picture(explained: Explanation) -> str:
    """Return the figure for a paper, as a data URI."""
    return image_uri(plot_for_paper(explained, managed=False), _PAPER_SHARE)


def image_uri(figure: Figure, n_panels: int) -> str:
    """Return a figure as a data URI: an SVG, or a PNG if that would take more than its share of bytes."""
    svg = figure_bytes(figure, "svg", live_text=True)
    if len(svg) <= _IMAGE_BUDGET / n_panels:
        return _data_uri("svg+xml", svg)
    return _data_uri("png", _with_few_colours(figure_bytes(figure, "png")))


def _data_uri(media: str, image: bytes) -> str:
    return f"data:image/{media};base64,{base64.b64encode(image).decode()}"


def _with_few_colours(png: bytes) -> bytes:
    """Return the PNG with a palette, which is much smaller. A panel has only shades of a few colours."""
    buffer = io.BytesIO()
    Image.open(io.BytesIO(png)).convert("RGB").quantize(_PALETTE_COLOURS, Image.Quantize.MAXCOVERAGE).save(
        buffer, "png"
    )
    return buffer.getvalue()


def _choose_marks(marks: Marks, most: int) -> Ints:
    """Return the positions of at most so many marks: those outside the band first, then the remote ones.

    Of too many, only one in each place is kept.
    """
    order = np.lexsort((without_noise(-np.abs(marks.y - np.median(marks.y))), ~marks.outside))
    chosen = order
    cells = _FINEST_GRID
    while len(chosen) > most and cells > _COARSEST_GRID:
        chosen = chosen[one_per_cell(marks.x[chosen], marks.y[chosen], cells)]
        cells = int(cells * _COARSENING)
    outside = order[marks.outside[order]][: most // 2]
    return np.concatenate([outside, chosen[~np.isin(chosen, outside)]])[:most]


def _hover_texts(check: CheckRecord, fit: FitRecord, marks: Marks, chosen: Ints) -> list[str]:
    """Return for each chosen mark the lines that name its row or level, and give its value."""
    panel = check.panel
    point = marks.point[chosen]
    labels = [formats.label(panel.points.labels[index]) for index in point]
    if panel.points.rows is None:
        prefix = f"{panel.x_label}: " if panel.kind in ("levels", "curve", "candidates") else "Level "
        lines = [[prefix + label for label in labels]]
    else:
        source = fit.data.iloc[fit.design.rows[panel.points.rows[point]]]
        word = row_word(fit)
        lines = [[f"{word} {label}" for label in labels]]
        lines += [
            [f"{formats.cell(name)}: {formats.label(value)}" for value in column]
            for name, column in source.items()
            if str(name) in fit.design.group_columns
        ]
    values = marks.x if panel.kind == "candidates" else marks.y
    lines.append(
        [
            f"{panel.y_label}: {y:.3g}{' (outside the band)' if outside else ''}"
            for y, outside in zip(values[chosen], marks.outside[chosen], strict=True)
        ]
    )
    return ["\n".join(parts) for parts in zip(*lines, strict=True)]
