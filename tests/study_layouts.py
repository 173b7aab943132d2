"""One study, written in each of the layouts that organizers use."""

import csv
from itertools import pairwise

import numpy as np
import pandas as pd

TITLE = [["Collaborative trial"], ["Organizer:", "Reference unit"], []]


def synthetic_study(seed=0, levels=(4.0, 11.0, 26.0, 60.0), n_labs=8, n_replicates=3):
    rng = np.random.default_rng(seed)
    rows = [
        (f"L{lab + 1}", "ABCDEFGH"[at], replicate + 1, round(level * (1 + bias + rng.normal(0, 0.015)), 2))
        for at, level in enumerate(levels)
        for lab, bias in enumerate(rng.normal(0, 0.02, n_labs))
        for replicate in range(n_replicates)
    ]
    return pd.DataFrame(rows, columns=["Lab", "Sample", "Rep", "y"])


def glucose(frame):
    return frame.set_axis(["Sample", "Lab", "Rep", "y"], axis=1)[["Lab", "Sample", "Rep", "y"]]


def metals(frame):
    numbered = frame.assign(Rep=frame.groupby("Lab").cumcount() + 1)
    return numbered.melt(["Lab", "Rep"], var_name="Sample", value_name="y")[["Lab", "Sample", "Rep", "y"]]


def _across(study, index):
    return study.pivot_table("y", index, "Rep", sort=False).sort_index(axis=1)


def _replicate_table(study):
    """Replicates across, with a mean and an SD beside them and a mean below."""
    wide = _across(study, "Lab")
    header = ["Lab", *(f"Result {rep} (mg/L)" for rep in wide), "Mean", "SD"]
    rows = [[lab, *row, round(row.mean(), 3), round(row.std(), 3)] for lab, row in wide.iterrows()]
    return [header, *rows, ["Mean", *wide.mean().round(3), round(wide.stack().mean(), 3), 0.123]]


def _long_table(study):
    return [["Lab", "Rep", "Result"], *study[["Lab", "Rep", "y"]].to_numpy().tolist()]


def _blanked(rows):
    return [["" if at and row[0] == rows[at - 1][0] else row[0], *row[1:]] for at, row in enumerate(rows)]


def layouts(study):
    """Return each layout's sheets, as rows of cells."""
    samples = dict(list(study.groupby("Sample", sort=False)))
    by_lab = study.sort_values("Lab", kind="stable")
    across = _across(by_lab, ["Lab", "Sample"])
    reps = list(across)
    two = pd.concat(
        {name: _across(own, "Lab").reindex(columns=reps) for name, own in samples.items()}, axis=1
    )
    upper = [cell for name in samples for cell in (name, *[""] * len(reps))]
    lower = [*(f"Rep {rep}" for rep in reps), "Mean"] * len(samples)
    body = [
        [lab, *(cell for name in samples for cell in (*row[name], round(row[name].mean(), 3)))]
        for lab, row in two.iterrows()
    ]
    columns = study.pivot_table("y", ["Lab", "Rep"], "Sample", sort=False).reset_index()
    columns = columns.sort_values(["Lab", "Rep"]).drop(columns="Rep")
    notes = {"Notes": [["Read me"], ["Report three results for each sample."]]}

    def titled(table):
        return TITLE + [row for name, own in samples.items() for row in ([name], *table(own), [])]

    across_header = ["Lab", "Sample", *(f"Result {rep}" for rep in reps), "Average"]
    across_rows = [[*key, *row, round(row.mean(), 2)] for key, row in across.iterrows()]
    one_sheet = {
        "long": [*TITLE, ["No", "Lab", "Sample", "Rep", "Result (mg/L)"]]
        + [[at, *row] for at, row in enumerate(study.to_numpy().tolist(), 1)],
        "long_blank_labs": [list(study), *_blanked(by_lab.to_numpy().tolist())],
        "replicates_across": [*TITLE, across_header, *_blanked(across_rows)],
        "two_headers": [*TITLE, ["Lab", *upper], ["", *lower], *body],
        "two_headers_lab_below": [*TITLE, ["", *upper], ["Lab", *lower], *body],
        "tables_across": titled(_replicate_table),
        "tables_long": titled(_long_table),
        "analytes_across": [list(columns), *columns.to_numpy().tolist()],
    }
    return {name: {"Data": rows} for name, rows in one_sheet.items()} | {
        "sheets_across": notes | {name: TITLE + _replicate_table(own) for name, own in samples.items()},
        "sheets_long": {name: _long_table(own) for name, own in samples.items()} | notes,
    }


def write(path, sheets):
    """Write a workbook, or a CSV file with semicolons and decimal commas."""
    sheets = {
        name: [["" if pd.isna(cell) else cell for cell in row] for row in rows]
        for name, rows in sheets.items()
    }
    if path.suffix == ".csv":
        (rows,) = sheets.values()
        with path.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file, delimiter=";").writerows(
                [str(cell).replace(".", ",") if isinstance(cell, float) else cell for cell in row]
                for row in rows
            )
        return str(path)
    with pd.ExcelWriter(path) as book:
        for name, rows in sheets.items():
            width = max(map(len, rows))
            padded = [row + [None] * (width - len(row)) for row in rows]
            pd.DataFrame(padded).to_excel(book, sheet_name=name, header=False, index=False)
            for at, (upper, lower) in enumerate(pairwise(rows), 1):
                if path.suffix == ".xlsx" and upper[:1] == ["Lab"] and lower[:1] == [""]:
                    starts = [column for column, cell in enumerate(upper, 1) if cell]
                    merge = book.sheets[name].merge_cells
                    merge(start_row=at, end_row=at + 1, start_column=1, end_column=1)
                    for start, end in zip(starts[1:], [*starts[2:], len(upper) + 1], strict=True):
                        merge(start_row=at, end_row=at, start_column=start, end_column=end - 1)
    return str(path)
