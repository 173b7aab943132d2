"""The tables of the HTML report, cut to a length that can be read and mailed."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from lmmresid.advice.record import ImprovementRecord
from lmmresid.advice.sensitivity import SensitivityRecord
from lmmresid.diagnostics import DiagnosisRecord
from lmmresid.diagnostics.data.attendance import Attendance
from lmmresid.model import FitRecord
from lmmresid.report.table import Column, Table
from lmmresid.wording import advice, formats
from lmmresid.wording.coefficients import TermCells
from lmmresid.wording.outliers import downweighted_rows, in_full
from lmmresid.wording.sensitivity import interval_cells

# These bound the size of the page, which says where the rest can be found.
_MOST_ROWS = 100
_MOST_LEFT_OUT = 20  # labels for each reason; nobody looks up more
_MOST_REASONS = 20
_HEADINGS = {
    "response": "Response",
    "fitted": "Fitted",
    "studentized": "Studentized residual",
    "deletion": "Studentized deletion residual",
    "outside_qq": "Also outside the QQ band",
    "estimate": "Estimate",
    "std_error": "Standard error",
    "t_value": "t value",
    "df": "df",
    "p_value": "p-value",
    "lower": "95% from",
    "upper": "to",
    "group": "Group",
    "term": "Term",
    "parameter": "Parameter",
    "sd": "Standard deviation",
    "correlation": "Correlation",
    "kind": "Kind",
    "change": "Change",
    "gain": "Gain",
    "then p": "Then p",
    "before (SE)": "Before (SE)",
    "after (SE)": "After (SE)",
}


def row_word(fit: FitRecord) -> str:
    """Return what the row labels are: "Row", or the column that they came from."""
    name = fit.data.index.name
    return "Row" if name in (None, "row") else formats.cell(name)


def outliers(result: DiagnosisRecord) -> Table:
    """Return the worst outliers as the user's table has them, and beside them their residuals."""
    recorded, figures = in_full(result, _MOST_ROWS)
    figures = figures.round({"studentized": 2, "deletion": 2})
    columns = [*_recorded_columns(result.fit, recorded), *_computed_columns(figures)]
    return Table(columns, omitted=len(result.outliers) - len(recorded))


def downweighted(result: DiagnosisRecord) -> Table:
    """Return the rows given less weight, as the user's table has them."""
    return Table(_recorded_columns(result.fit, downweighted_rows(result))).head(_MOST_ROWS)


def fixed_effects(fit: FitRecord) -> Table:
    frame = fit.coefficients().drop(columns="note").round({"t_value": 2, "df": 1})
    shown = frame.head(_MOST_ROWS)
    columns = [_label_column("Term", shown.index), *_computed_columns(shown)]
    return Table(columns, omitted=len(frame) - len(shown))


def variance_components(fit: FitRecord) -> Table:
    frame = fit.variance_components.dropna(axis=1, how="all")
    shown = frame.head(_MOST_ROWS)
    return Table(_computed_columns(shown), omitted=len(frame) - len(shown))


def intervals(found: SensitivityRecord) -> Table:
    """Return the table of "Does it matter?"."""
    shown = interval_cells(found)
    columns = [
        Column(
            name[:1].upper() + name[1:] if name != "p" else name,
            list(shown.cells[name]),
            right_aligned=name not in ("term", "analysis", ""),
        )
        for name in shown.cells.columns
    ]
    return Table(columns, omitted=shown.omitted)


def to_report(cells: pd.DataFrame) -> Table:
    """Return the intervals to report."""
    return _term_table(TermCells(cells, omitted=0), ["Estimate", "95% interval", "p"])


def impact(better: ImprovementRecord) -> Table:
    """Return the fixed effects before and after a search."""
    shown = advice.impact_cells(better)
    return _term_table(shown, [_HEADINGS.get(name, name) for name in shown.cells.columns])


def trail(better: ImprovementRecord) -> Table:
    """Return the changes that a search made."""
    cells = advice.trail_cells(better)
    columns = [
        Column(_HEADINGS[name], list(cells[name]), right_aligned=name not in ("kind", "change"))
        for name in cells.columns
    ]
    return Table([_label_column("Step", cells.index), *columns])


def remaining(attendance: Attendance) -> Table:
    """Return how many subjects have not yet left at each time, by arm."""
    counts = attendance.remaining()
    columns = [
        Column(formats.label(time), [f"{count:,}" for count in values], right_aligned=True)
        for time, values in counts.items()
    ]
    return Table([_label_column(str(counts.index.name or ""), counts.index), *columns])


def left_out(fit: FitRecord) -> Table:
    """Return the rows that are not in the fit, with one line for each reason and the commonest first."""
    reasons = fit.left_out
    counts = reasons.value_counts()
    shown = counts.head(_MOST_REASONS)
    row_lists = []
    for reason, count in shown.items():
        labels = reasons.index[(reasons == reason).to_numpy()]
        row_lists.append(
            ", ".join(map(formats.label, labels)) if count <= _MOST_LEFT_OUT else "too many to list"
        )
    columns = [
        Column("Reason", [str(reason) for reason in shown.index]),
        Column("Count", [f"{count:,}" for count in shown], right_aligned=True),
        Column(row_word(fit), row_lists),
    ]
    return Table(columns, omitted=len(counts) - len(shown))


def _term_table(shown: TermCells, headings: list[str]) -> Table:
    columns = [
        Column(heading, list(cells), right_aligned=True)
        for heading, (_, cells) in zip(headings, shown.cells.items(), strict=True)
    ]
    return Table([_label_column("Term", shown.cells.index), *columns], omitted=shown.omitted)


def _label_column(heading: str, values: Iterable[Any]) -> Column:
    return Column(heading, [formats.label(value) for value in values])


def _recorded_columns(fit: FitRecord, recorded: pd.DataFrame) -> list[Column]:
    """Return the row labels and the columns of the user's table, unrounded and under their own headers."""
    columns = [Column(str(name), list(map(formats.recorded, values))) for name, values in recorded.items()]
    return [_label_column(row_word(fit), recorded.index), *columns]


def _computed_columns(frame: pd.DataFrame) -> list[Column]:
    """Return the columns of a table that was computed here, rounded and under headings in words."""
    columns = []
    for name, values in frame.items():
        if name in _HEADINGS:
            as_text = formats.p_value if name == "p_value" else formats.cell
            cells = [as_text(value) for value in values]
            columns.append(Column(_HEADINGS[str(name)], cells, right_aligned=values.dtype.kind == "f"))
        else:
            columns.append(_label_column(str(name), values))
    return columns


def precision(figures: pd.DataFrame) -> Table:
    """Return the table of `Fit.precision`, with each figure's confidence limits beside it."""

    def with_limits(row: dict[Any, Any], name: str) -> str:
        value, lower, upper = (row.get(name + end, np.nan) for end in ("", "_lower", "_upper"))
        limits = (
            "" if np.isnan(lower) else f" ({formats.study_figure(lower)} to {formats.study_figure(upper)})"
        )
        return formats.study_figure(value) + limits

    rows = [
        [formats.label(label), *(with_limits(row, name) for name in ("sd", "limit", "cv", "df"))]
        for label, row in zip(figures.index, figures.to_dict("records"), strict=True)
    ]
    return Table.of_rows(["Measure"], ["Standard deviation", "Limit", "CV %", "df"], rows)
