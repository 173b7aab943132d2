"""From the user's table to one row per test result, with its laboratory and material."""

import re
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from lmmresid import io
from lmmresid.core.array_types import Bools, Floats, Ints
from lmmresid.errors import LmmresidError, listing
from lmmresid.io.cells.censoring import is_censored
from lmmresid.io.cells.missing import AMONG_NUMBERS, marks_no_result
from lmmresid.io.cells.spelling import as_typed, spelling_cautions


@dataclass(frozen=True)
class Label:
    """A `label` as it is printed, and the other `names` that it goes by, such as 4.0 for 4."""

    label: Hashable
    names: frozenset[str]


@dataclass(frozen=True)
class Material(Label):
    """A material also goes by its analyte, and by the sample that analytes share."""

    analyte: Hashable


@dataclass(frozen=True, eq=False)
class Measurements:
    """The study's test results, as arrays with one entry for each.

    `lab`, `material` and `row` are a result's positions among `labs`, among `materials` and in the table. A
    censored result has NaN for its `value`, and its `text` as written.
    """

    labs: list[Label]
    materials: list[Material]
    lab: Ints
    material: Ints
    row: Ints
    value: Floats
    text: np.ndarray
    notes: tuple[str, ...]


def read_results(
    data: pd.DataFrame,
    responses: Sequence[Hashable],
    lab: Hashable,
    material: Hashable | None,
    analyte: Hashable | None,
) -> Measurements:
    """Return the results in these columns. Several responses are taken as one analyte each."""
    named = [*responses, *(name for name in (lab, material, analyte) if name is not None)]
    if repeated := [name for name in named if named.count(name) > 1]:
        raise LmmresidError(f"Column {repeated[0]!r} is named twice. Each role needs a column of its own.")
    if not responses or (analyte is not None and len(responses) > 1):
        raise LmmresidError("Name one response column, or one for each analyte and no analyte column.")
    row = np.tile(np.arange(len(data)), len(responses))
    columns = [_numbers(data, name) for name in responses]
    value = np.concatenate([values for values, _ in columns])
    text = np.concatenate([texts for _, texts in columns])
    notes: list[str] = []
    labs, lab_codes = _labels(data, lab, row, notes)
    samples, sample_codes = (
        ([None], np.zeros_like(row)) if material is None else _labels(data, material, row, notes)
    )
    analytes = [Label(name, frozenset([str(name)])) for name in responses]
    analyte_codes = np.repeat(np.arange(len(responses)), len(data))
    if analyte is not None:
        analytes, analyte_codes = _labels(data, analyte, row, notes)

    given = ~np.isnan(value) | (text != "")
    placed = (lab_codes >= 0) & (sample_codes >= 0) & (analyte_codes >= 0)
    kept = given & placed
    if not kept.any():
        raise LmmresidError(f"No row has all of {listing(named)}, so there are no results.")
    present, codes = np.unique((analyte_codes * len(samples) + sample_codes)[placed], return_inverse=True)
    materials = [
        _material(analytes[at // len(samples)], samples[at % len(samples)], len(analytes)) for at in present
    ]
    notes += _notes_on_gaps(data.index[row[~given & placed]], data.index[row[given & ~placed]])
    return Measurements(
        labs=labs,
        materials=materials,
        lab=lab_codes[kept],
        material=codes[given[placed]],
        row=row[kept],
        value=value[kept],
        text=text[kept],
        notes=tuple(notes),
    )


def censoring_remark(results: Measurements, censored: Bools, labels: "pd.Index[Any]") -> str:
    """Return why one material has no figures. Any number in a censored result's place would bias them."""
    found = [
        f"{results.text[at]!r} (laboratory {results.labs[results.lab[at]].label}, "
        f"row {labels[results.row[at]]})"
        for at in np.flatnonzero(censored)
    ]
    return (
        f"Not evaluated, because a result is censored or not a number: {listing(found, 4)}. To drop it would "
        "bias the figures. Ask for the measured value, or leave the cell out."
    )


def _material(analyte: Label, sample: Label | None, n_analytes: int) -> Material:
    """Return the material that is this analyte in this sample, named by whichever of them varies."""
    if sample is None or n_analytes == 1:
        own = sample or analyte
        return Material(own.label, own.names, analyte.label)
    both = {f"{first}:{second}" for first in analyte.names for second in sample.names}
    return Material(f"{analyte.label}:{sample.label}", analyte.names | sample.names | both, analyte.label)


def _numbers(data: pd.DataFrame, name: Hashable) -> tuple[Floats, np.ndarray]:
    """Return a column's values, and the text of those that stand in for a result, such as "<0.1"."""
    text = np.full(len(data), "", dtype=object)
    if sum(column == name for column in data.columns) == 1 and data[name].dtype.kind not in "biuf":
        cells = data[name].astype(object)
        written = [cell.strip() if isinstance(cell, str) else "" for cell in cells]
        text[:] = [
            one if one not in AMONG_NUMBERS and (marks_no_result(one) or is_censored(one)) else ""
            for one in written
        ]
        data = data.copy()
        data[name] = cells.mask(text != "")
    values = io.as_numbers(data, name).to_numpy()
    if np.isinf(values).any():
        rows = listing(data.index[np.isinf(values)], 5)
        raise LmmresidError(f"Column {name!r} is infinite in row {rows}. Correct it, or make it missing.")
    return values, text


def _labels(data: pd.DataFrame, name: Hashable, rows: Ints, notes: list[str]) -> tuple[list[Label], Ints]:
    """Return the labels as typed, with Lab2 before Lab10, and each row's position among them.

    Cautions about their spelling are added to `notes`.
    """
    factor = io.as_labels(data, name)
    levels = factor.cat.categories.tolist()
    if not isinstance(data[name].dtype, pd.CategoricalDtype) and all(isinstance(one, str) for one in levels):
        levels.sort(key=lambda text: re.sub(r"\d+", lambda digits: digits[0].zfill(20), text))
    notes += spelling_cautions(data, name, factor.cat.categories)
    labels = [
        Label(typed, frozenset([str(typed), *_names_of(level)]))
        for level, typed in zip(levels, as_typed(data, name, levels), strict=True)
    ]
    return labels, np.asarray(factor.cat.reorder_categories(levels).cat.codes, dtype=np.intp)[rows]


def _names_of(level: Any) -> list[str]:
    """Return the ways in which the column's own value may print: a gap makes 4 into 4.0."""
    if isinstance(level, Real) and not isinstance(level, bool):
        return [str(level), str(float(level)), str(float(level)).removesuffix(".0")]
    if isinstance(level, pd.Timestamp):
        return [str(level), str(level).removesuffix(" 00:00:00")]
    return [str(level)]


def _notes_on_gaps(empty: "pd.Index[Any]", unplaced: "pd.Index[Any]") -> Iterator[str]:
    if len(empty):
        yield f"Results that are missing: {len(empty):,}, in row {listing(empty.unique(), 5)}."
    if len(unplaced):
        yield (
            f"Results left out because their laboratory or material is missing: {len(unplaced):,}, in row "
            f"{listing(unplaced.unique())}."
        )
