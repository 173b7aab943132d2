"""The differences between arms that the user asked for, as a clinical team reads them."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd

from lmmresid.errors import LmmresidError
from lmmresid.model import FitRecord
from lmmresid.model.question import LEVEL, ArmComparison
from lmmresid.plots.trial import trial_figure
from lmmresid.report.page.pictures import image_uri
from lmmresid.report.table import Table
from lmmresid.wording import formats, sentences

_WIDTH_DIGITS = 2  # of half an interval; all the means and differences get the same decimals


@dataclass(frozen=True)
class TrialSection:
    title: str
    method: str
    table: Table
    picture: str


def trial_section(fit: FitRecord, asked: ArmComparison) -> TrialSection:
    """Return the numbers, means and differences of the arms. A logarithm is undone, which gives ratios."""
    scale, cells = fit.design.scale, arm_cells(fit, asked)
    is_ratio = bool(scale.log_base)
    response = scale.written if is_ratio else fit.design.response
    compared = f"{'Ratio to' if is_ratio else 'Difference from'} {formats.label(asked.reference)}"
    method = (
        f"The {'geometric ' if is_ratio else ''}means are the model's estimates{cells.attrs['averaging']}. "
        "n counts the rows that have a result. Each interval and p-value holds for its own comparison."
    )
    return TrialSection(
        title=f"{response} by {' and '.join(filter(None, [cells.attrs['factor'], cells.attrs['by']]))}",
        method=method,
        table=_table(cells, compared, is_ratio=is_ratio),
        picture=image_uri(trial_figure(cells, response, compared, is_ratio=is_ratio), 1),
    )


def arm_cells(fit: FitRecord, asked: ArmComparison) -> pd.DataFrame:
    """Return a row for each arm at each visit, with its number, mean and difference from the reference."""
    scale = "response" if fit.design.scale.log_base else "model"
    means = fit.inference.means(asked.factor, asked.by, LEVEL, False, scale=scale)
    differences = fit.inference.differences(
        asked.factor, asked.by, LEVEL, False, reference=asked.reference, scale=scale
    )
    labels = means.index.to_frame(index=False)
    arms, outer = labels.iloc[:, -1], labels.iloc[:, :-1]
    visits = [", ".join(map(formats.label, row)) for row in outer.to_numpy(object)]
    cells = pd.DataFrame({"visit": visits, "arm": list(map(formats.label, arms)), "n": _counts(fit, labels)})
    cells["is_reference"] = arms == asked.reference
    # Each difference is labelled by its visit and its two arms.
    sign = "/" if scale == "response" else "-"
    pairs = [f"{arm} {sign} {asked.reference}" for arm in arms]
    keys = pd.MultiIndex.from_frame(outer.assign(**{"": pairs})) if outer.shape[1] else pd.Index(pairs)
    for name, table in (("mean", means), ("difference", differences.reindex(keys))):
        cells[[name, f"{name}_lower", f"{name}_upper"]] = table[["estimate", "lower", "upper"]].to_numpy(
            float
        )
    cells["p_value"] = differences["p_value"].reindex(keys).to_numpy()
    cells.attrs = {
        "factor": str(arms.name),
        "by": ", ".join(map(str, outer.columns)),
        "averaging": sentences.averaging(means),
    }
    return cells


def _counts(fit: FitRecord, labels: pd.DataFrame) -> list[str]:
    """Return the number of rows in each cell, or nothing where a factor is not a column of the table."""
    with suppress(LmmresidError):
        factors = [fit.grouping(str(name)) for name in labels.columns]
        rows = np.column_stack([[formats.label(level) for level in one.levels[one.codes]] for one in factors])
        return [
            f"{(rows == list(map(formats.label, cell))).all(axis=1).sum():,}"
            for cell in labels.to_numpy(object)
        ]
    return [""] * len(labels)


def _table(cells: pd.DataFrame, compared: str, *, is_ratio: bool) -> Table:
    def interval(row: dict[str, float], name: str) -> list[str]:
        if np.isnan(row[f"{name}_lower"]):
            return ["", "" if name == "difference" and row["is_reference"] else "not estimable"]
        like = name if is_ratio else "difference"  # a ratio is not in the units of the means
        half_width = float((cells[f"{like}_upper"] - cells[f"{like}_lower"]).min() / 2)
        estimate, lower, upper = formats.to_digits_of(
            half_width, _WIDTH_DIGITS, row[name], row[f"{name}_lower"], row[f"{name}_upper"]
        )
        return [estimate, f"{lower} to {upper}"]

    shown = cells.assign(
        visit=cells["visit"].mask(cells["visit"].duplicated(), ""), p=formats.p_column(cells["p_value"])
    )
    rows = [
        [
            row["visit"],
            row["arm"],
            row["n"],
            *interval(row, "mean"),
            *interval(row, "difference"),
            row["p"],
        ]
        for row in cast(list[dict[str, Any]], shown.to_dict("records"))
    ]
    numbers = ["n", "Mean", "95% interval", compared, "95% interval", "p"]
    table = Table.of_rows([cells.attrs["by"], cells.attrs["factor"]], numbers, rows)
    return table if cells.attrs["by"] else Table(table.columns[1:])
