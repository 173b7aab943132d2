"""The table of outliers, and the columns by which a row can be found in the user's records."""

import numpy as np
import pandas as pd

from lmmresid.core.array_types import Ints
from lmmresid.core.ties import ascending
from lmmresid.diagnostics.data.table_columns import label_columns
from lmmresid.diagnostics.data.timeline import Timeline
from lmmresid.diagnostics.records import CheckRecord
from lmmresid.formula.syntax import names_in
from lmmresid.model import FitRecord

_MOST_PREDICTORS = 2  # more would make the table too wide for a terminal


def outlier_rows(interval: CheckRecord) -> Ints:
    """Return the positions in the design of the rows outside the interval, worst first."""
    points = interval.panel.points
    assert points.rows is not None
    return points.rows[points.outside][ascending(-np.abs(points.y[points.outside]))]


def qq_of_errors(checks: dict[str, CheckRecord]) -> CheckRecord | None:
    """Return the check behind `outside_qq`. The interval is of deletion residuals, so theirs goes first."""
    return checks.get("deletion_qq") or checks.get("conditional_qq")


def place_columns(fit: FitRecord, timeline: Timeline | None) -> list[str]:
    """Return the headers that say where a row belongs: its factors, and then its time or coordinates."""
    design, headers = fit.design, list(map(str, fit.data.columns))
    written = [*design.correlation.written] if design.correlation else []
    if timeline:
        written += [timeline.group.written, timeline.name]
    # The 1 that stands for the row order is no header.
    wanted = [label_columns(design), *(names_in(text) for text in written if text not in ("", "1"))]
    if not timeline:  # none is looked for unless a check needs it, but it is often a predictor
        wanted.append(set(design.numeric[:_MOST_PREDICTORS]))
    return list(dict.fromkeys(header for names in wanted for header in headers if header in names))


def records_of(fit: FitRecord, positions: Ints, headers: list[str]) -> pd.DataFrame:
    """Return rows of the user's table, by their position there, with those of the columns that it has."""
    source = fit.data.iloc[positions].rename(columns=str)
    return source[[header for header in dict.fromkeys(headers) if header in source.columns]]


def outlier_table(
    fit: FitRecord, interval: CheckRecord, qq: CheckRecord | None, timeline: Timeline | None
) -> pd.DataFrame:
    """Return the rows outside the interval, worst first."""
    design, batch, rows = fit.design, fit.batch, outlier_rows(interval)
    outside_qq = pd.array([None] * len(rows), dtype="boolean")
    if qq is not None and qq.panel.points.rows is not None:
        outside_qq = np.isin(rows, qq.panel.points.rows[qq.panel.points.outside])  # type: ignore[assignment]
    columns = {
        "response": design.y[rows],
        "fitted": batch.fitted_conditional[rows, 0],
        "studentized": batch.studentized_conditional[rows, 0],
        **({"deletion": batch.studentized_deletion[rows, 0]} if design.correlation else {}),
        "outside_qq": outside_qq,
    }
    recorded = design.scale.columns if design.scale.is_transformed else ()
    source = records_of(fit, design.rows[rows], [*place_columns(fit, timeline), *recorded])
    theirs = {f"{name} (data)" if name in columns else name: source[name].to_numpy() for name in source}
    return pd.DataFrame(theirs | columns, index=source.index)
