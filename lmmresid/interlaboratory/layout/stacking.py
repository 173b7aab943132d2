"""All tables of a file as one, with a row for each result and the columns that tell them apart."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import pandas as pd

from lmmresid.errors import LmmresidError, listing
from lmmresid.interlaboratory.layout.columns import SortedTable
from lmmresid.interlaboratory.layout.tables import is_series, stem, without_unit
from lmmresid.io.notes import Notes

# What a flag calls the parts of a file that are no columns.
SHEETS, TABLES, HEADINGS = PLACES = ("sheets", "tables", "headings")


@dataclass(frozen=True)
class Stacked:
    """The `cells` of all results as the file has them, and the names of their columns."""

    cells: pd.DataFrame
    lab: str
    result: str
    header: str  # the column that says in which of the file's columns a result stood
    places: list[str]  # those that say on which sheet, in which table, or under which heading
    labels: list[str]  # the file's own


def stack(tables: Sequence[SortedTable], lab: str, notes: Notes) -> Stacked:
    """Return the results of those tables that are alike. Each row is labelled by its place in the file."""
    tables = _alike(tables, lab, notes)
    labels = list(dict.fromkeys(name for table in tables for name in table.labels))
    results = {name for table in tables for name in table.results}
    taken = [lab, *labels]
    result = (
        next(iter(results)) if len(results) == 1 and results.isdisjoint(taken) else unused("result", taken)
    )
    header, sheet, title, heading = (unused(name, [*taken, result]) for name in ("columns", *PLACES))
    several_sheets = len({one.table.sheet for one in tables}) > 1
    several_tables = len({one.table.sheet for one in tables}) < len(tables)
    parts = []
    for one in tables:
        headings = _headings(one, notes)
        own = []
        for name, (upper, lower) in headings.items():
            part = one.cells[[lab, *one.labels]].copy()
            part[result] = one.cells[name]
            part[[sheet, title, heading, header]] = [
                one.table.sheet,
                one.table.title * several_tables,
                upper,
                lower,
            ]
            where = [name] * (len(headings) > 1) + [f"sheet {one.table.sheet!r}"] * several_sheets
            part.index = pd.Index([f"{row} ({', '.join(where)})" if where else row for row in part.index])
            own.append(part)
        by_row = [at * len(one.cells) + row for row in range(len(one.cells)) for at in range(len(own))]
        parts.append(pd.concat(own).iloc[by_row])
    cells = pd.concat(parts).astype(object)
    cells = cells.where(cells.notna(), "")
    places = [name for name in (sheet, title, heading) if cells[name].nunique() > 1]
    return Stacked(cells[[lab, *labels, *places, header, result]], lab, result, header, places, labels)


def unused(name: str, taken: Collection[str]) -> str:
    """Return the name, changed if a column has it."""
    return unused(f"{name}_", taken) if name in taken else name


def _headings(one: SortedTable, notes: Notes) -> dict[str, tuple[str, str]]:
    """Return the heading and the own name of each column of results, also from names such as A1, A2, B1."""
    headed = {name: one.table.headings[name] for name in one.results if name in one.table.headings}
    if len({upper for upper, _ in headed.values()}) < 2:
        times = Counter(map(stem, one.results))
        parts = {
            name: (stem(name), without_unit(name)[len(stem(name)) :].strip(" _.#-") or "1")
            for name in one.results
        }
        headed = {name: pair for name, pair in parts.items() if times[pair[0]] > 1}
        counts = Counter(lower for _, lower in headed.values())
        if len({upper for upper, _ in headed.values()}) < 2 or max(counts.values()) < 2:
            return {name: ("", name) for name in one.results}
    if left := [name for name in one.results if name not in headed]:
        notes.caution(f"Column {listing(map(repr, left))} is in no group of columns, and is not used.")
    return headed


def _alike(tables: Sequence[SortedTable], lab: str, notes: Notes) -> list[SortedTable]:
    """Return the largest set of tables with like columns of results, and warn of the others."""
    tables = [one for one in tables if one.results and len(one.cells)]
    if not tables:
        raise LmmresidError(f"No column beside {lab!r} looks like results. Name it with --response.")

    def is_like(one: SortedTable, other: SortedTable) -> bool:
        if {stem(name) for name in one.results} & {stem(name) for name in other.results}:
            return True
        if is_series(one.results) and is_series(other.results):
            return one.labels == other.labels
        return len(one.results) == len(other.results) == 1 and one.labels == other.labels

    sets = [[other for other in tables if is_like(one, other)] for one in tables]
    kept = max(sets, key=lambda own: sum(len(one.cells) * len(one.results) for one in own))
    for one in tables:
        if not any(one is other for other in kept):
            sheet = f" of sheet {one.table.sheet!r}" if one.table.sheet else ""
            notes.caution(
                f"The table in row {one.table.grid.numbers[0]}{sheet} is not used, because its columns "
                f"({listing(one.results, 4)}) are unlike those of the results."
            )
    return kept
