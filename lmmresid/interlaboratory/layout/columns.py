"""What each column of one table holds: results, labels, or statistics of the results."""

import re
import warnings
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from lmmresid.core.array_types import Floats
from lmmresid.interlaboratory.layout.tables import Table, is_series, stem, without_unit
from lmmresid.io.cells.censoring import is_censored
from lmmresid.io.cells.missing import marks_no_result
from lmmresid.io.cells.numerals import is_number, parse_numbers
from lmmresid.io.conventions import Conventions, UnreadableError
from lmmresid.io.layout.arranging import arrange
from lmmresid.io.layout.summaries import statistic_named
from lmmresid.io.notes import Notes
from lmmresid.io.sheet import SAMPLE_ROWS

_MOST = 0.75  # of the rows must agree with a statistic; the rest allows for censored and corrected results
_FEWEST_MATCHES = 3  # rows, since one or two may agree by chance
_LONGEST_RUN = 30  # replicate columns that a statistic is tried on; it bounds the time
_FEWEST_SERIALS = 8  # whole results rise by chance through so many rows once in 40,320 tables
# Headers of an uncertainty. "SE" is not among them, since it is selenium too.
_UNCERTAINTY = re.compile(
    r"±|\+/?-|uncert|unsicher|incert|onzeker|^\W*(m?u|uc|unc|sd|err|error)(?![^\W\d_])|[ _](m?u|unc|sd)$",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class SortedTable:
    """A table's `cells` by file row, with labels filled down, and the names of its columns by kind."""

    table: Table
    cells: pd.DataFrame
    results: list[str]
    labels: list[str]
    statistics: list[str]


def numbers_of(cells: "pd.Series[Any]", decimal: str) -> Floats:
    """Return the cells as numbers, with NaN for others. They serve the guess only, never the figures."""
    return np.array([_number(cell, decimal) for cell in cells], dtype=float)


def sort_columns(
    table: Table, lab: str, decimal: str, notes: Notes, *, labels: Collection[str], missing: Collection[str]
) -> SortedTable:
    """Return the table with its columns sorted by their values. The user has named some as `labels`."""
    cells = _cells(table, Notes())
    footer = sorted({*_footer(cells, lab), *_no_laboratories(cells[lab], table)})
    named = [f"{row} ({label!r})" if (label := cells[lab][row]) else row for row in footer]
    cells = cells.drop(index=footer)
    cells[lab] = _labs_filled_down(cells[lab], table, notes)
    values = {
        name: numbers_of(cells[name].mask(cells[name].isin(missing), ""), decimal)
        for name in cells.columns
        if name not in (lab, *labels) and _holds_numbers(cells[name], decimal, missing)
    }
    counters = [name for name in values if _numbers_rows(cells[name], values[name], cells[lab])]
    # Coarse results may be alike in all laboratories, as codes are; but not so the whole series of columns.
    measured = [table.own_name(name) for name in values if name not in counters]
    counters = [
        name for name in counters if not any(is_series([table.own_name(name), one]) for one in measured)
    ]
    values = {name: own for name, own in values.items() if name not in counters}
    statistics = sorted(_statistics(values, cells[lab], table), key=list(values).index)
    results = [name for name in values if name not in statistics]
    others = [name for name in cells.columns if name not in (lab, *values)]

    # A row of means is recognized only without the columns of statistics, below which anything may stand.
    header, *rows = table.grid.rows
    blanked = {at for at, name in enumerate(header) if name in statistics}
    kept = [
        (number, ["" if at in blanked else cell for at, cell in enumerate(row)])
        for number, row in zip(table.grid.numbers, [header, *rows], strict=True)
        if number not in footer
    ]
    kept = [(number, row) for number, row in kept if any(cell != "" for cell in row)]
    if results and len(kept) > 1:
        grid = replace(table.grid, rows=[row for _, row in kept], numbers=[number for number, _ in kept])
        cells = cells[cells.index.isin(_cells(replace(table, grid=grid), notes).index)].copy()
        notes.skip("summaries", named)
    for name in others:
        cells[name] = _filled_down(cells[name])
    return SortedTable(table, cells, results, others, statistics)


def uncertainties(one: SortedTable, decimal: str) -> Iterator[str]:
    """Yield the columns that are headed as an uncertainty, and are mostly under half the results before."""
    results = None
    for name in one.results:
        own, header = numbers_of(one.cells[name], decimal), one.table.own_name(name)
        if results is not None and _UNCERTAINTY.search(header):
            ceiling = 100 if "%" in header else abs(results) / 2
            if ((own >= 0) & (own < ceiling)).sum() >= _MOST * np.isfinite(own + results).sum() > 0:
                yield name
                continue
        results = own


@lru_cache(maxsize=4096)
def _number(cell: Any, decimal: str) -> float:
    if not isinstance(cell, str):
        return cell if isinstance(cell, float) and np.isfinite(cell) else np.nan
    text = cell.removesuffix("%").strip()
    for mark in (decimal, ".", ",") if is_number(text) else ():
        with suppress(UnreadableError):
            return _number(float(parse_numbers([text], Conventions(decimal=mark))[0]), mark)
    return np.nan


def _cells(table: Table, notes: Notes) -> pd.DataFrame:
    columns = arrange(table.grid, table.grid.numbers[0], notes)
    return pd.DataFrame(dict(zip(columns.names, columns.cells, strict=True)), columns.rows, dtype=object)


def _footer(cells: pd.DataFrame, lab: str) -> list[int]:
    """Return the last rows, from one that is labelled as the mean or median and is no known laboratory's.

    Their numbers need not agree with the rows above, since organizers leave outliers out of a mean.
    """
    labs = cells[lab].tolist()
    times = Counter(labs)
    stems = {stem(str(one)) for one in labs[: len(labs) // 2] if one != ""}
    start = len(labs)
    for at in range(len(labs) - 1, len(labs) // 2 - 1, -1):
        words = [cell for cell in cells.iloc[at, : list(cells).index(lab) + 2] if isinstance(cell, str)]
        if labs[at] != "" and (times[labs[at]] > 1 or stem(str(labs[at])) in stems):
            break
        if any(statistic_named(word) in ("mean", "median") for word in words):
            start = at
    return list(cells.index[start:])


def _no_laboratories(labs: "pd.Series[Any]", table: Table) -> list[int]:
    """Return the rows of a mean or an assigned value among laboratories whose codes form one series.

    Such a row breaks the series, and either names a statistic beside a mean or stands apart below the table.
    """
    written = labs[labs != ""].astype(str)
    stems = written.map(stem)
    if written.empty or 2 * (in_series := stems == stems.mode()[0]).sum() <= len(written):
        return []
    if written[in_series].nunique() < _FEWEST_MATCHES:
        return []
    statistics = written[~in_series].map(statistic_named).dropna()
    found = list(statistics.index) if "mean" in set(statistics) else []
    below = written[written.index > written.index[in_series][-1]]
    if len(below) and below.is_unique and below.index[0] - 1 not in table.grid.numbers:
        found += [row for row, label in below.items() if " " in label and not label[-1].isdigit()]
    return found


def _filled_down(column: "pd.Series[Any]") -> "pd.Series[Any]":
    """Return labels repeated in the empty cells below them, if most of them head such cells."""
    written = (column != "").to_numpy()
    if not written[:1].any() or 2 * (written[:-1] & ~written[1:]).sum() <= written.sum():
        return column
    above = np.maximum.accumulate(np.where(written, np.arange(len(column)), 0))
    return pd.Series(column.to_numpy()[above], column.index, dtype=object)


def _labs_filled_down(column: "pd.Series[Any]", table: Table, notes: Notes) -> "pd.Series[Any]":
    """Return the laboratory of each row. Rows that stand apart below the last one belong to none."""
    from_first = column[(column != "").cummax()]
    labs = _filled_down(from_first).reindex(column.index, fill_value="")
    if labs.equals(column):
        return column
    notes.add(f"empty cells of {column.name} filled from above")
    last, used = column.index[column != ""][-1], set(table.grid.numbers)
    gap = next(number for number in range(last, table.grid.numbers[-1] + 2) if number not in used)
    labs[labs.index > gap] = ""
    return labs


def _holds_numbers(column: "pd.Series[Any]", decimal: str, missing: Collection[str]) -> bool:
    """Whether numbers and censored results outnumber other texts."""
    cells = column[~column.isin(missing)].iloc[:SAMPLE_ROWS]
    is_result = ~np.isnan(numbers_of(cells, decimal)) | np.array(list(map(is_censored, cells)), dtype=bool)
    return bool(is_result.sum() > sum(not marks_no_result(str(cell)) for cell in cells[~is_result]))


def _numbers_rows(column: "pd.Series[Any]", values: Floats, labs: "pd.Series[Any]") -> bool:
    """Whether a column of numbers is a label: a serial number, or codes that the laboratories share."""
    if any(map(is_censored, column)):
        return False
    known = values[~np.isnan(values)]
    if len(known) > 1 and (known % 1 == 0).all():
        steps = np.diff(pd.unique(known))
        rises = (np.diff(known) >= 0).all() and len(steps) > 1
        if rises and ((steps == 1).all() or len(steps) >= _FEWEST_SERIALS):
            return True
    codes = _filled_down(column)
    by_lab = [set(own) - {""} for _, own in codes.groupby(labs.to_numpy(), sort=False)]
    users = Counter(code for own in by_lab for code in own)
    if len(users) == 1:
        return len(known) > 1
    is_shared = 2 * sum(len(own) > 1 for own in by_lab) > len(by_lab) > 1
    return (
        is_shared
        and sum(users[code] >= _MOST * len(by_lab) for code in codes) >= _MOST * len(codes)
        and (2 * sum(own == set(users) for own in by_lab) >= len(by_lab) or _counts_from_one(by_lab))
    )


def _counts_from_one(by_lab: list[set[Any]]) -> bool:
    codes = {str(code) for own in by_lab for code in own}
    return codes == {str(count + 1) for count in range(len(codes))}


def _statistics(values: dict[str, Floats], labs: "pd.Series[Any]", table: Table) -> Iterator[str]:
    """Yield the columns that are a statistic of the columns beside them, or of a cell's rows."""
    lower = {name: table.own_name(name) for name in values}
    names = list(values)
    is_named = {name: statistic_named(without_unit(lower[name])) is not None for name in names}
    for name in sorted(names, key=lambda name: (not is_named[name], -list(values).index(name))):
        at = names.index(name)
        neighbours = [other for other in names[max(at - 1, 0) : at + 2] if other != name]
        if any(
            lower[other] != lower[name] and is_series([lower[name], lower[other]]) for other in neighbours
        ):
            continue  # coarse replicates may well equal the mean of the others
        others = [other for other in names if not is_named[other] or other == name]
        at = others.index(name)
        sides = others[:at][::-1][:_LONGEST_RUN], others[at + 1 :][:_LONGEST_RUN]
        sources = [
            np.column_stack([values[other][:SAMPLE_ROWS] for other in side[skip:end]])
            for side in sides
            for skip in range(3)  # other statistics may stand between
            for end in range(skip + 2, len(side) + 1)
        ]
        own = values[name][:SAMPLE_ROWS]
        for other in (one for side in sides for one in side[:3]):
            sources += _cells_of(own, values[other][:SAMPLE_ROWS], labs.iloc[:SAMPLE_ROWS])
        if any(_is_statistic(own, source, is_named=is_named[name]) for source in sources):
            names.remove(name)
            yield name


def _cells_of(stated: Floats, results: Floats, labs: "pd.Series[Any]") -> Iterator[Floats]:
    """Yield for each row the results of its run of rows, where a run shares one `stated` number."""
    for spread in (pd.Series(stated).ffill(), pd.Series(stated).bfill()):
        runs = np.cumsum((spread != spread.shift()).to_numpy() | (labs != labs.shift()).to_numpy())
        if 2 * runs[-1] <= len(runs):
            yield np.where(runs[:, None] == runs, results, np.nan)


def _is_statistic(stated: Floats, source: Floats, *, is_named: bool) -> bool:
    """Whether most `stated` numbers are one statistic of their rows in `source`, to the digits shown."""
    n = (~np.isnan(source)).sum(axis=1)
    rows = ~np.isnan(stated) & (n > 1)
    if rows.sum() < _FEWEST_MATCHES:
        return False
    stated, source, n = stated[rows], source[rows], n[rows]
    digits = next((at for at in range(9) if np.allclose(stated, stated.round(at), rtol=1e-13, atol=0)), 9)
    slack = 10.0**-digits * (1.01 if is_named else 0.51)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        mean, sd = np.nanmean(source, axis=1), np.nanstd(source, axis=1, ddof=1)
        low, high = np.nanmin(source, axis=1), np.nanmax(source, axis=1)
        possible = [mean, sd, sd / mean, 100 * sd / mean, sd / n**0.5, sd**2, high - low]
        if is_named:  # these equal a result, or a count, too easily
            possible += [np.nanmedian(source, axis=1), low, high, n, np.nanstd(source, axis=1)]
        elif stated.std() < 2 * slack:  # so coarse that it would agree by chance
            return False
        return any(np.mean(abs(stated - one) <= slack) >= _MOST for one in possible)
