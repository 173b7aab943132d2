"""Outliers and downweighted rows as text, and the search for outliers."""

import textwrap

import pandas as pd

from lmmresid.diagnostics import DiagnosisRecord
from lmmresid.diagnostics.outlier_search import OutlierSearchRecord
from lmmresid.report.text.frames import MOST_ROWS, table
from lmmresid.report.text.layout import paragraphs, wrapped
from lmmresid.wording import formats, outliers

MOST_NAMED = 5  # rows in a short summary: as many as the finding of the outliers' check lists


def search_summary(search: OutlierSearchRecord) -> str:
    """Return the rows that a search flagged, and why it stopped."""
    trail = formats.with_p_values(search.trail, "interval_p", "qq_p")
    found = (
        ["Flagged in turn, each without the ones before it", table(trail)]
        if len(search.trail)
        else ["No row was flagged."]
    )
    return paragraphs(found, [wrapped(search.stopped)])


def outliers_section(result: DiagnosisRecord) -> list[str]:
    """Return the lines that list the outliers with their residuals, or none if there are none."""
    if result.outliers.empty:
        return []
    recorded, figures = outliers.in_full(result, len(result.outliers))
    if "outside_qq" in figures:
        figures["outside_qq"] = figures["outside_qq"].map({True: "yes", False: "no"})
    return [
        f"Outliers ({result.interval.panel.y_label.lower()} outside {outliers.limits(result)})",
        _rows_table(recorded, MOST_ROWS, figures.rename(columns={"outside_qq": "outside QQ band"})),
    ]


def worst_outliers(result: DiagnosisRecord) -> list[str]:
    """Return the lines that list the few worst outliers as recorded, indented to stand below a cause."""
    rows = outliers.as_recorded(result)
    rows = rows.rename_axis(f"outlying {rows.index.name or 'row'}") if rows.index.nlevels == 1 else rows
    return [textwrap.indent(_rows_table(rows, MOST_NAMED), "  ")] if len(rows) else []


def downweighted_section(result: DiagnosisRecord, most: int) -> list[str]:
    """Return the lines that list the rows given less weight, or none if there are none."""
    rows = outliers.downweighted_rows(result)
    return ["Rows given less weight", _rows_table(rows, most)] if len(rows) else []


def _rows_table(records: pd.DataFrame, most: int, beside: pd.DataFrame | None = None) -> str:
    """Return rows of the user's table under their labels, with our own figures `beside` them."""
    shown = records.astype(object).map(formats.recorded)
    if beside is not None:
        shown = pd.concat([shown.reset_index(drop=True), beside.reset_index(drop=True)], axis=1)
    shown.index = pd.Index([formats.label(one) for one in records.index])
    return table(shown.rename_axis(columns=str(records.index.name or "row")), most=most, digits=4)
