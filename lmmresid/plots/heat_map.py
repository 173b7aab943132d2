"""Laboratories by materials as a shaded table. Darker is worse and has its number, so grey will do."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch

from lmmresid.plots.style import PALETTE, shortened, text_style

MOST_ROWS, MOST_COLUMNS = 50, 16  # more would not be legible on a page, so the worst are shown
_ROW_HEIGHT = 0.16  # inches
_WIDEST_COLUMN = 1.0  # inches
_CHARACTER = 0.062  # inches, at the size of the names
_ROOM_FOR_NAMES = 0.6  # inches that a panel has to its left
_LONGEST_NAME = 20
_HIGH, _LOW = ("#f5f6f7", "#f5bf94", "#9c3d00"), ("#f5f6f7", "#a5cbe8", PALETTE.inside)  # by grade

Entries = Mapping[tuple[Any, Any], tuple[float, int, str]]  # by column and row: value, grade 0 to 2, mark


@dataclass(frozen=True)
class Grid:
    """The `rows` and `columns` that are shown of the `entries`. `part` says so if they are not all."""

    entries: Entries
    rows: list[Any]
    columns: list[Any]
    part: str

    @classmethod
    def of(cls, entries: Entries, worst_first: Sequence[Any]) -> Self:
        """Return the grid with its rows in this order."""
        present = {row for _, row in entries}
        rows = [row for row in worst_first if row in present]
        weight: dict[Any, int] = {}
        for (column, _), (_, grade, _) in entries.items():
            weight[column] = weight.get(column, 0) + grade
        worst = set(sorted(weight, key=lambda column: -weight[column])[:MOST_COLUMNS])
        sizes = (MOST_ROWS, len(rows), "laboratories"), (MOST_COLUMNS, len(weight), "materials")
        part = ", ".join(f"worst {most} of {count} {noun}" for most, count, noun in sizes if count > most)
        return cls(entries, rows[:MOST_ROWS], [column for column in weight if column in worst], part)

    @property
    def height(self) -> float:
        """The inches that its rows take."""
        return _ROW_HEIGHT * len(self.rows)


def draw(grid: Grid, title: str, grades: tuple[str, str], ax: Axes) -> None:
    """Draw the grid. `grades` are the words for the two shades."""
    boxes, colors = [], []
    names = [shortened(row, _LONGEST_NAME) for row in grid.rows]
    column_width = _make_room(ax, max(map(len, names)), len(grid.columns))
    for y, row in enumerate(grid.rows):
        for x, column in enumerate(grid.columns):
            if (column, row) not in grid.entries:
                continue
            value, grade, mark = grid.entries[column, row]
            boxes.append([(x - 0.5, y - 0.5), (x + 0.5, y - 0.5), (x + 0.5, y + 0.5), (x - 0.5, y + 0.5)])
            colors.append((_HIGH if value > 0 else _LOW)[grade])
            text = (f"{round(value, 1) + 0:.1f}" if abs(value) < 100 else f"{value:.3g}").replace(
                "-", "−"
            ) + mark
            size = min(7.5, 7.5 * column_width / (_CHARACTER * (len(text) + 1)))
            style = text_style(text, size, "white" if grade == 2 else PALETTE.ink)
            ax.text(x, y, text, ha="center", va="center_baseline", **style)
    ax.add_collection(PolyCollection(boxes, facecolors=colors, edgecolors="white", linewidths=0.8))
    ax.set(xlim=(-0.5, len(grid.columns) - 0.5), ylim=(len(grid.rows) - 0.5, -0.5))
    ax.set_yticks(range(len(names)), names, **text_style("".join(names), 7.5))
    heads = [shortened(column, 16) for column in grid.columns]
    fits = _CHARACTER * (max(map(len, heads)) + 1) <= column_width
    turn: dict[str, Any] = {} if fits else {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(range(len(heads)), heads, **turn, **text_style("".join(heads), 7.5))
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    title = f"{title} ({grid.part})" if grid.part else title
    ax.set_title(
        title, loc="center", x=0, y=1, ha="left", pad=6, **text_style(title, 7 if grid.part else 9.5)
    )
    if not grid.part and column_width * len(heads) > 2.5:  # else the key would run into the title
        key = [Patch(color=color, label=word) for color, word in zip(_HIGH[1:], grades, strict=True)]
        place: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0.1}
        ax.legend(handles=key, ncols=2, frameon=False, fontsize=7, columnspacing=0.9, **place)


def _make_room(ax: Axes, longest_name: int, n_columns: int) -> float:
    """Narrow the axes for the rows' names, and return the width of a column in inches."""
    inches = ax.figure.bbox.width / ax.figure.dpi
    box = ax.get_position()
    shift = max(0, _CHARACTER * longest_name - _ROOM_FOR_NAMES) / inches
    width = min(box.width - shift, _WIDEST_COLUMN * n_columns / inches)
    ax.set_position((box.x0 + shift, box.y0, width, box.height))
    return float(width * inches / n_columns)
