"""The tables of a file. Each starts at a row that holds the name of the laboratories' column."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import pandas as pd

from lmmresid.errors import LmmresidError
from lmmresid.io.cells.missing import marks_no_result
from lmmresid.io.layout.arranging import header_text
from lmmresid.io.layout.header import is_value
from lmmresid.io.notes import Notes
from lmmresid.io.sheet import SAMPLE_ROWS, Grid, filled

_FEWEST_ROWS = 3  # with numbers, that may be a table; notes have a date or a count too


@dataclass(frozen=True)
class Table:
    """A `grid` whose first row has one name for each column, and where it stands in the file."""

    grid: Grid
    headings: dict[str, tuple[str, str]]  # for a column under two header rows, its upper and lower text
    sheet: str = ""
    title: str = ""

    def own_name(self, name: str) -> str:
        """Return a column's name without its heading."""
        return self.headings.get(name, ("", name))[1]


def tables_of(grid: Grid, lab: str, sheet: str, header_row: int | None) -> list[Table]:
    """Return the tables of one sheet or text file, each with a title of its own if there are several."""
    grid = replace(grid, rows=[_spelled_as(lab, row) for row in grid.rows])
    starts = [
        at
        for at, row in enumerate(grid.rows)
        if lab in map(header_text, row) and filled(row) > 1 and grid.numbers[at] >= (header_row or 0)
    ]
    # Beside results, and in another column than before, the name is a label that happens to be the same.
    columns = {at: list(map(header_text, grid.rows[at])).index(lab) for at in starts}
    starts = [
        at for at in starts if columns[at] == columns[starts[0]] or not any(map(is_value, grid.rows[at]))
    ]
    if header_row is not None and header_row not in (grid.numbers[at] for at in starts):
        return []
    headers = [_header_rows(grid, at, lab) for at in starts if at - 1 not in starts]
    found: list[tuple[Table, list[str]]] = []
    tops = [_top_of_titles(grid, rows[0]) for rows in headers]
    for rows, top, end in zip(headers, tops, [*tops[1:], len(grid.rows)], strict=False):
        titles = [_text(row) for row in grid.rows[top : rows[0]]]
        body = slice(rows[-1] + 1, end)
        header = [grid.rows[at] for at in rows]
        if len(header) == 1:
            header += _numbers_under_merged(header[0], grid.rows[body][:SAMPLE_ROWS], lab)
        names, headings = _names(header, lab, grid.numbers[rows[-1]])
        own = replace(
            grid, rows=[names, *grid.rows[body]], numbers=grid.numbers[rows[-1] : max(end, body.start)]
        )
        if found and names == found[-1][0].grid.rows[0] and not titles and not _after_gap(grid, top):
            found[-1][0].grid.rows.extend(own.rows[1:])  # a header repeated at a page break
            found[-1][0].grid.numbers.extend(own.numbers[1:])
        elif len(own.rows) > 1:
            found += [(Table(part, headings, sheet), titles + more) for part, more in _parts(own, lab)]
    titles = _own_titles([texts for _, texts in found], [table.grid.numbers[1] for table, _ in found])
    return [replace(table, title=title) for (table, _), title in zip(found, titles, strict=True)]


def note_unread(grid: Grid, tables: list[Table], lab: str, sheet: str, notes: Notes) -> None:
    """Note a sheet without a table, and warn of rows of numbers that stand above any header."""
    if not tables:
        notes.add(f"no column {lab!r} on sheet {sheet!r}")
    first = tables[0].grid.numbers[0] if tables else grid.numbers[-1] + 1
    unread = [
        number
        for number, row in zip(grid.numbers, grid.rows, strict=True)
        if number < first and any(map(is_value, row)) and not str(row[0]).endswith(":")
    ]
    if len(unread) >= _FEWEST_ROWS:
        place = f" of sheet {sheet!r}" if sheet else ""
        notes.caution(
            f"Rows {unread[0]} to {unread[-1]}{place} hold numbers under no header {lab!r}, and are not used."
        )


def table_of_frame(frame: pd.DataFrame) -> Table:
    """Return a frame that is already read as a table, with its rows numbered from 1."""
    rows = [
        [
            "" if pd.isna(cell) else cell if isinstance(cell, float) and cell % 1 else _whole(cell)
            for cell in row
        ]
        for row in frame.astype(object).to_numpy().tolist()
    ]
    return Table(Grid([list(map(str, frame.columns)), *rows], list(range(len(rows) + 1))), {})


def stem(name: str) -> str:
    """Return a name without its unit in brackets and its closing number: "Result" of "Result 2 (mg/L)"."""
    return re.sub(r"[\s_.#-]*\d+$", "", without_unit(name))


def without_unit(name: str) -> str:
    """Return a name without the brackets at its end."""
    return re.sub(r"(?<=\S)\s*[(\[][^()\[\]]*[^\d()\[\]][^()\[\]]*[)\]]$|(?<=\d),? \S*[/%]\S*$", "", name)


def is_series(names: list[str]) -> bool:
    """Whether several names differ only in a number, as "Rep 1" and "Rep 2" do."""
    return len(names) > 1 and len({re.sub(r"\d+(st|nd|rd|th)?", "", without_unit(one)) for one in names}) == 1


def _spelled_as(lab: str, row: list[Any]) -> list[Any]:
    """Return a row with the laboratories' header as the user wrote it: tables are typed in any case."""
    if lab in row:
        return row
    return [lab if isinstance(cell, str) and cell.casefold() == lab.casefold() else cell for cell in row]


def _whole(cell: Any) -> str:
    return header_text(cell).removesuffix(".0") if isinstance(cell, float) else header_text(cell)


def _text(row: list[Any]) -> str:
    return " ".join(header_text(cell) for cell in row if cell != "")


def _after_gap(grid: Grid, at: int) -> bool:
    return at == 0 or grid.numbers[at] > grid.numbers[at - 1] + 1


def _repeated(row: list[Any]) -> list[Any]:
    return [cell for cell, times in Counter(row).items() if times > 1 and cell != ""]


def _header_rows(grid: Grid, at: int, lab: str) -> list[int]:
    """Return the positions of the one or two header rows, of which that at `at` names the laboratory."""
    row = list(map(header_text, grid.rows[at]))
    column = row.index(lab)
    below = list(map(header_text, grid.rows[at + 1])) if at + 1 < len(grid.rows) else []
    if below[column : column + 1] in ([""], [lab]):
        row += [""] * (len(below) - len(row))
        is_spanned = any(low and (not up or row.count(up) > 1) for up, low in zip(row, below, strict=False))
        if below[column] == lab or (
            is_spanned and all(one.isdecimal() or not is_value(one) for one in below)
        ):
            return [at, at + 1]
    if _repeated(row) and at > 0 and filled(grid.rows[at - 1][column + 1 :]) > 1:
        return [at - 1, at]
    return [at]


def _numbers_under_merged(header: list[Any], rows: list[list[Any]], lab: str) -> list[list[Any]]:
    """Return a second header row that numbers the columns, if several names each span columns of numbers."""
    used = {at for row in rows for at, cell in enumerate(row) if at < len(header) and is_value(cell)}
    lower = [""] * len(header)
    for at in sorted(used):
        if header[at] == "" and at - 1 in used and (lower[at - 1] or header[at - 1] not in ("", lab)):
            lower[at - 1] = lower[at - 1] or "1"
            lower[at] = str(int(lower[at - 1]) + 1)
    return [lower] if lower.count("1") > 1 else []


def _names(rows: list[list[Any]], lab: str, number: int) -> tuple[list[str], dict[str, tuple[str, str]]]:
    """Return a name for each column, and the two parts of those that stand under a heading."""
    width = max(map(len, rows))
    texts = [[header_text(cell) for cell in row] + [""] * (width - len(row)) for row in rows]
    upper, lower = texts if len(texts) > 1 else ([""] * width, texts[0])
    if max(upper.count(lab), lower.count(lab)) > 1:
        raise LmmresidError(
            f"Row {number} has {lab!r} more than once. If these are tables side by side, put them one below "
            "another, or each on its own sheet."
        )
    if len(texts) > 1 and (repeated := _repeated(lower)):
        # A heading may stand over any column of its group, and the lower row shows where groups start.
        edges = [at for at, cell in enumerate(lower) if cell == repeated[0]]
        for start, end in pairwise([*edges, width]) if not upper[edges[0]] else ():
            first = next((at for at in range(start, end) if upper[at] and lower[at]), start)
            upper[start], upper[first] = upper[first], upper[start]
    names: list[str] = []
    headings = {}
    heading = ""
    for up, low in zip(upper, lower, strict=True):
        is_alone = not low or up == low or lab in (up, low)
        heading = "" if is_alone else up or heading
        name = lab if lab in (up, low) else (low or up) if is_alone else f"{heading} {low}".strip()
        if name and name in names:
            name = f"{name} {sum(stem(one) == stem(name) for one in names) + 1}"
        names.append(name)
        if heading:
            headings[name] = (heading, low)
    return names, headings


def _is_title(grid: Grid, at: int, width: int) -> bool:
    """Whether a row holds words and no results, or a caption and its value."""
    cells = [cell for cell in grid.rows[at] if cell != ""]
    if len(cells) == 1 or str(cells[0]).endswith(":"):
        return True
    if len(cells) == 2 < width and _after_gap(grid, at) and not isinstance(cells[1], float):
        return str(cells[1]).isalnum() or not is_value(cells[1])
    return not any(is_value(cell) or marks_no_result(cell) for cell in cells[1:])


def _top_of_titles(grid: Grid, header: int) -> int:
    """Return the position of the first of the titles that stand together above a header."""
    top = header
    while top > 0 and _is_title(grid, top - 1, filled(grid.rows[header])):
        top -= 1
        if _after_gap(grid, top):
            break
    return top


def _parts(grid: Grid, lab: str) -> Iterator[tuple[Grid, list[str]]]:
    """Yield the tables under one header, with their titles: lone texts after which laboratories recur."""
    column = grid.rows[0].index(lab)
    labs = [row[column] if filled(row) > 1 and column < len(row) else "" for row in grid.rows]
    known = set(labs)
    lone = [
        at
        for at, row in enumerate(grid.rows[:-1])
        if filled(row) == 1 and any(row[: column + 1]) and _text(row) not in known and labs[at + 1] != ""
    ]
    if len(lone) < 2 or lone[0] != 1 or not all(labs[at + 1] in labs[:at] for at in lone[1:2]):
        yield grid, []
        return
    for start, end in pairwise([*lone, len(grid.rows)]):
        kept = [0, *range(start + 1, end)]
        part = replace(grid, rows=[grid.rows[at] for at in kept], numbers=[grid.numbers[at] for at in kept])
        yield part, [_text(grid.rows[start])]


def _own_titles(titles: list[list[str]], first_rows: list[int]) -> list[str]:
    """Return the line above each table that tells it from the others, or else its place."""
    if len(titles) < 2:
        return [""] * len(titles)
    for up in range(min(map(len, titles)), 0, -1):
        if len(set(own := [lines[-up] for lines in titles])) == len(titles):
            return own
    nearest = [lines[-1] if lines else "table" for lines in titles]
    return [
        text if nearest.count(text) == 1 else f"{text} from row {row}"
        for text, row in zip(nearest, first_rows, strict=True)
    ]
