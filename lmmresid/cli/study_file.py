"""From the file and flags of `interlab` to a table and the roles of its columns."""

import os
import sys
from argparse import Namespace
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pandas as pd

from lmmresid.cli import inputs
from lmmresid.cli.rows import rows_where
from lmmresid.core.shell import flag, shell_word
from lmmresid.errors import LmmresidError, listing, unknown_name
from lmmresid.interlaboratory.layout.columns import SortedTable, numbers_of, sort_columns, uncertainties
from lmmresid.interlaboratory.layout.description import described, size
from lmmresid.interlaboratory.layout.roles import Reading, Roles, readings
from lmmresid.interlaboratory.layout.stacking import PLACES, Stacked, stack, unused
from lmmresid.interlaboratory.layout.tables import Table, note_unread, table_of_frame, tables_of
from lmmresid.io.cells.column_types import typed_columns
from lmmresid.io.cells.numerals import is_number, shown_decimal
from lmmresid.io.conventions import Conventions
from lmmresid.io.formats.source import format_of, load
from lmmresid.io.layout.arranging import arrange
from lmmresid.io.notes import Notes
from lmmresid.io.reading import given_conventions, read_grids
from lmmresid.io.wide import as_selection, select_columns


def load_study(args: Namespace) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return the table, and the keywords of `interlab` that name its columns.

    With --response the flags say everything. Otherwise what they leave open is worked out from the values.
    """
    if args.response is not None and not args.replicates and {args.material, args.analyte}.isdisjoint(PLACES):
        data = inputs.load_table(args)
        names = list(data.columns)
        response = [names[at] for at in select_columns(args.response, names)]
        return data, {
            "response": response,
            "lab": args.lab,
            "material": args.material,
            "analyte": args.analyte,
        }

    notes = Notes()
    tables, origin = _tables(args, notes)
    texts = [cell for table in tables for row in table.grid.rows[1:] for cell in row if isinstance(cell, str)]
    decimal = _conventions(args).decimal or shown_decimal(list(filter(is_number, texts))) or "."
    labels = [args.material, args.analyte, *(args.text or [])]
    sorted_tables = []
    for table in tables:
        own = Notes()
        one = sort_columns(table, args.lab, decimal, own, labels=labels, missing=args.missing or [])
        if args.response is not None:
            names = list(one.cells.columns)
            results = [names[at] for at in select_columns(args.response, names)]
            one = replace(one, results=results, labels=[name for name in one.labels if name not in results])
        if one.results:
            notes.include(
                own,
                f"sheet {table.sheet!r}"
                if table.sheet != tables[0].sheet or table.sheet != tables[-1].sheet
                else "",
            )
        elif table.sheet:
            notes.add(f"no results on sheet {table.sheet!r}")
        sorted_tables.append(one)
    if args.response is None:
        sorted_tables = _without_uncertainties(sorted_tables, args, decimal, notes)
    stacked = stack(sorted_tables, args.lab, notes)
    if origin is not None and len(origin) == len(stacked.cells):
        stacked.cells.index = origin.index

    data = _typed(stacked, args, notes, tables[0].grid.sep)
    data.attrs["detected"] = notes.line() if origin is None else origin.attrs["detected"]
    data = rows_where(data, args.where) if args.where else data
    stacked = replace(stacked, cells=stacked.cells.loc[data.index])
    cells = stacked.cells[stacked.result]
    values = numbers_of(cells.mask(cells.isin(args.missing or []), ""), decimal)
    print(
        f"Read {'standard input' if args.data == '-' else args.data}: {data.attrs['detected']}",
        file=sys.stderr,
    )
    given = _given_roles(args, stacked)
    found = list(readings(stacked, values, given))
    if len(found) != 1:
        raise LmmresidError(_choice(args, stacked, given, found))

    statistics = list(dict.fromkeys(name for one in sorted_tables for name in one.statistics))
    taken = described(stacked, found[0], statistics)
    print(taken, file=sys.stderr)
    notes.warn()
    data, roles = _with_roles(data, stacked, found[0])
    earlier = [] if origin is None else Conventions.of(origin).reading_notes
    replace(Conventions.of(data), reading_notes=[taken, *earlier, *notes.for_report()]).attach(data)
    data.attrs["detected"] += f". {taken}"
    data.attrs["synthetic"] = origin is not None and origin.attrs.get("synthetic", False)
    return data, roles


def _without_uncertainties(
    tables: list[SortedTable], args: Namespace, decimal: str, notes: Notes
) -> list[SortedTable]:
    """Return the tables without their columns of uncertainties, unless a flag names those as results."""
    kept = []
    headers: list[str] = []
    for one in tables:
        names, said = list(map(one.table.own_name, one.results)), set()
        for text in filter(None, [args.material, args.analyte, *args.replicates]):
            with suppress(LmmresidError):  # it names something else
                said |= {one.results[at] for at in select_columns(text, names)}
        left = [name for name in uncertainties(one, decimal) if name not in said]
        kept.append(replace(one, results=[name for name in one.results if name not in left]))
        headers += map(one.table.own_name, left)
    if headers:
        notes.caution(
            f"Not used, being taken for uncertainties: {listing(map(repr, dict.fromkeys(headers)))}. If that "
            "is an analyte, name the columns of all analytes with --analyte."
        )
    return kept


def _conventions(args: Namespace) -> Conventions:
    return given_conventions(args.decimal, args.thousands, args.dates)


def _tables(args: Namespace, notes: Notes) -> tuple[list[Table], pd.DataFrame | None]:
    """Return the tables of the file; and its frame, if its format or --wide leaves only one table."""
    if args.wide or args.wide_names or not (args.data == "-" or os.path.isfile(args.data)):  # noqa: PTH113
        frame = inputs.read_data(args)
    elif format_of(content := load(args.data, notes)) not in ("text", "workbook"):
        if args.data == "-":  # it cannot be read a second time
            raise LmmresidError("Give this kind of file by its name, or name its columns with --response.")
        frame = inputs.read_data(args)
    else:
        grids = read_grids(content, notes, sheet=args.sheet, sep=args.sep, encoding=args.encoding)
        found = {name: tables_of(grid, args.lab, name, args.header_row) for name, grid in grids.items()}
        if not any(found.values()):
            largest = max(grids.values(), key=lambda grid: sum(map(len, grid.rows)))
            raise unknown_name("column", args.lab, arrange(largest, args.header_row, Notes()).names)
        for name, own in found.items():
            note_unread(grids[name], own, args.lab, name, notes)
        return [table for own in found.values() for table in own], None
    if args.lab not in frame.columns:
        raise unknown_name("column", args.lab, frame.columns)
    return [table_of_frame(frame)], frame


def _typed(stacked: Stacked, args: Namespace, notes: Notes, sep: str | None) -> pd.DataFrame:
    """Return the stacked cells with the types that any file's columns get."""
    names = [stacked.lab, *stacked.labels, stacked.result]
    given = replace(_conventions(args), spelled_numbers=args.text or [], named_as_text=args.text or [])
    cells = [stacked.cells[name].to_numpy() for name in names]
    typed, conventions = typed_columns(names, cells, given, notes, missing=args.missing, sep=sep)
    data = pd.DataFrame(dict(zip(names, typed, strict=True))).set_axis(stacked.cells.index)
    for name in (*stacked.places, stacked.header):
        data[name] = pd.Categorical(stacked.cells[name], categories=stacked.cells[name].unique())
    conventions.attach(data)
    return data


def _given_roles(args: Namespace, stacked: Stacked) -> Roles:
    """Return what the flags say. Each names a column of labels, a part of the file, or columns of results."""
    headers = list(stacked.cells[stacked.header].unique())
    columns: list[str] = headers if args.response is not None else []

    def factor(text: str | None) -> str | None:
        nonlocal columns
        if text is None or text in (*stacked.labels, *stacked.places):
            return text
        try:
            columns = [headers[at] for at in select_columns(text, headers)]
        except LmmresidError:
            raise unknown_name("column", text, [*stacked.labels, *headers, *stacked.places]) from None
        return stacked.header

    material, analyte = factor(args.material), factor(args.analyte)
    replicates = [name for text in args.replicates if (name := factor(text))]
    said = [name for name in (material, analyte, *replicates) if name]
    if len(set(said)) < len(said):
        raise LmmresidError("--material, --analyte and --replicates must each name something else.")
    if args.response is not None and len(headers) > 1 and stacked.header not in said and analyte is None:
        analyte = stacked.header
    return Roles(material, analyte, tuple(replicates), tuple(columns))


def _choice(args: Namespace, stacked: Stacked, given: Roles, found: list[Reading]) -> str:
    """Return a message with the whole command for each reading."""
    lines = ["The values allow more than one reading. Run the command for the one that you mean."]
    for reading in found:
        roles = reading.roles
        added = [("replicates", name) for name in roles.replicates if name not in given.replicates]
        added += [
            (role, name)
            for role in ("material", "analyte")
            if (name := getattr(roles, role)) != getattr(given, role)
        ]
        columns = as_selection(reading.columns)
        flags = [flag(role, columns if name == stacked.header else name) for role, name in added]
        command = " ".join(["lmmresid", *map(shell_word, args.argv), *flags])
        source = f", from {listing(map(repr, reading.columns), 4)}" * (reading.columns != found[-1].columns)
        lines += ["", f"{size(stacked, reading)}{source}:", f"  {command}"]
    return "\n".join(lines)


def _with_roles(
    data: pd.DataFrame, stacked: Stacked, reading: Reading
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return the rows of a reading, and its keywords. Several factors of samples are joined into one."""
    kept = stacked.cells[stacked.header].isin(reading.columns)
    # A column that only some samples have leaves empty cells, which are no missing results.
    has_results = (stacked.cells[stacked.result] != "").groupby(
        [stacked.cells[name] for name in (*stacked.places, stacked.header)]
    )
    data = data[(kept & has_results.transform("any")).to_numpy()].copy()
    analyte = reading.analyte(stacked)
    rest = [name for name in reading.samples if name != analyte]
    material = rest[0] if rest else None
    if len(rest) > 1:
        material = unused("material", list(data.columns))
        joined = stacked.cells.loc[data.index, rest].astype(str).agg(" ".join, axis=1).str.strip()
        data[material] = pd.Categorical(joined, categories=joined.unique())
    return data, {"response": stacked.result, "lab": stacked.lab, "material": material, "analyte": analyte}
