"""The factors of a table of means: those that the user named, and those that are averaged over.

A name is only ever looked up among the model's columns and variables. It is never evaluated.
"""

import re
import unicodedata
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from lmmresid.core.array_types import Ints
from lmmresid.core.backticks import unquoted
from lmmresid.core.structures import Grouping
from lmmresid.design.predictors import Predictors
from lmmresid.errors import LmmresidError, listing, unknown_name
from lmmresid.formula.syntax import QUOTED, split
from lmmresid.formula.values import Coded
from lmmresid.model.inference.nested_factors import is_factor

Names = str | Sequence[str]
_MOST_VALUES = 50  # more are a measurement and no schedule, and would give over a thousand pairs
_USE_PREDICT = 'For chosen values, use predict(rows, "marginal", std_error=True).'


@dataclass(frozen=True, eq=False)
class FactorAxis:
    """A factor whose level sets the columns `sources` to their values in one of the table's rows.

    `examples` has that row for each level. An axis without sources only groups the levels of another.
    """

    factor: Grouping
    sources: tuple[Hashable, ...]
    examples: Ints


class TableAxes(NamedTuple):
    """The axes of a table of means: the `n_by` of `by`, then those of `factor`, then those averaged over."""

    axes: list[FactorAxis]
    n_by: int
    n_named: int  # in `by` and `factor` together


@dataclass(frozen=True)
class _Request:
    """A column by its header, or else a protected variable whose values are levels."""

    column: Hashable = None
    variable: str = ""


def axes_of(
    predictors: Predictors, factor: Names, by: Names | None, also_by: Sequence[Hashable] = ()
) -> TableAxes:
    """Return the axes for the means of `factor` within the columns `also_by`, and then within `by`."""
    outer = [*map(_Request, also_by), *_requests(predictors, () if by is None else by)]
    requests = [*outer, *_requests(predictors, factor)]
    axes = [
        axis
        for sources in _linked_sources(predictors, requests)
        for axis in _axes_setting(predictors, sources, requests)
    ]
    named = [_named_axis(predictors, request, axes) for request in requests]
    if len({axis.factor.name for axis in named}) < len(named):
        raise LmmresidError(
            'Name each factor only once, as in means("arm", by="visit"), and none of them in at.'
        )
    return TableAxes(list(dict.fromkeys([*named, *axes])), n_by=len(outer), n_named=len(named))


def is_held(predictors: Predictors, source: Hashable) -> bool:
    """Whether a column is a number that means hold at one value, and not a set of levels to average over."""
    return not any(source in axis.sources for axis in axes_of(predictors, (), None).axes)


def sources_of(predictors: Predictors, text: str) -> set[Hashable]:
    """Return the headers of the columns that protected text uses."""
    return {predictors.columns.source(key) for key in predictors.columns.used_in(text)}


def _requests(predictors: Predictors, names: Names) -> list[_Request]:
    """Return what each name stands for. A header comes before a variable that is written alike."""
    columns = predictors.columns
    headers = {_composed(str(name)): _Request(name) for name in predictors.sources}
    if not headers:
        raise LmmresidError("The model has no predictors. Its one mean is the intercept of coefficients().")
    variables: dict[str, _Request] = {}
    for variable in predictors.variables:
        sources = sources_of(predictors, variable)
        if columns.source(variable) is None and is_factor(columns, variable):
            request = _Request(variable=variable)
        elif len(sources) == 1:
            request = _Request(sources.pop())
        else:
            continue
        for text in (columns.written(variable), columns.label(variable)):
            variables.setdefault(_without_spaces(text), request)
    expressions = [columns.label(one.variable) for one in variables.values() if one.variable]

    def look_up(name: object) -> _Request | None:
        if not isinstance(name, str):
            return None
        text = _composed(name)
        return headers.get(text) or headers.get(unquoted(text)) or variables.get(_without_spaces(text))

    if isinstance(names, str) and not look_up(names):
        names = split(names, "[:*]")
    requests = []
    for name in names if isinstance(names, list | tuple) else [names]:
        if (found := look_up(name)) is None:
            choices = dict.fromkeys([*predictors.sources, *expressions])
            raise unknown_name("predictor among the fixed effects", name, choices)
        requests.append(found)
    return requests


def _composed(text: str) -> str:
    """Return the text with each accented letter as one character, however it was typed."""
    return unicodedata.normalize("NFC", text)


def _without_spaces(text: str) -> str:
    """Return the text without the spaces that are outside quotes."""
    return re.sub(rf"({QUOTED})|\s+", lambda match: match[1] or "", _composed(text))


def _labels_of(predictors: Predictors, source: Hashable) -> "pd.Series[float] | None":
    """Return a column over the fit's rows if it holds labels, or the model reads it as labels."""
    columns = predictors.columns
    for key in predictors.sources[source]:
        if columns.is_factor(key):
            return columns.all_rows(key).iloc[columns.rows]
    values = columns.data[source].iloc[columns.rows]
    return values if isinstance(values.dtype, pd.CategoricalDtype) else None


def _linked_sources(predictors: Predictors, requests: list[_Request]) -> list[list[Hashable]]:
    """Return the model's columns in sets that can only be set together, as x and z for I(x > z).

    Columns of labels are crossed freely, unless a factor that is made from several of them is named.
    """
    sets = [{source} for source in predictors.sources]
    for variable in predictors.variables:
        sources = sources_of(predictors, variable)
        if len(sources) < 2 or not is_factor(predictors.columns, variable):
            continue
        is_of_numbers = all(_labels_of(predictors, source) is None for source in sources)
        if is_of_numbers or _Request(variable=variable) in requests:
            joined = sources.union(*(one for one in sets if one & sources))
            sets = [*(one for one in sets if not one & sources), joined]
    return [[source for source in predictors.sources if source in one] for one in sets]


def _axes_setting(
    predictors: Predictors, sources: list[Hashable], requests: list[_Request]
) -> list[FactorAxis]:
    """Return the axes that set these linked columns. A number that gets none is held at its mean."""
    columns = predictors.columns
    labels = {source: _labels_of(predictors, source) for source in sources}
    numbers = {source for source in sources if labels[source] is None}
    named = [source for source in sources if _Request(source) in requests]
    if len(sources) == 1 and not numbers:
        return [_axis_of_column(predictors, sources[0])]
    uses = [
        one for one in [*predictors.variables, *predictors.offsets] if sources_of(predictors, one) & numbers
    ]
    only_classes = all(
        one not in predictors.offsets
        and is_factor(columns, one)
        and sources_of(predictors, one) <= {*sources}
        for one in uses
    )
    # The x of cut(x, 3) stands for its classes, but a named dose keeps its values beside I(dose > 0).
    is_cut = len(sources) == 1 and any(isinstance(columns.value(one), Coded) for one in uses)
    if only_classes and (is_cut or not numbers.intersection(named)):
        keys = [key for source in sources for key in predictors.sources[source] if columns.is_factor(key)]
        classes = columns.grouping([*keys, *uses])
        name = str(sources[0]) if is_cut else classes.name
        return [_axis(predictors, Grouping(name, classes.codes, classes.levels), tuple(sources))]
    for request in requests:
        if sources_of(predictors, request.variable) & numbers and (len(sources) > 1 or not named):
            varying = listing(source for source in sources if source in numbers)
            raise LmmresidError(
                f"A level of {columns.label(request.variable)} has no one mean, since the result also "
                f"depends on the value of {varying} within it. {_USE_PREDICT}"
            )
    return [_axis_of_column(predictors, source) for source in named]


def _named_axis(predictors: Predictors, request: _Request, axes: list[FactorAxis]) -> FactorAxis:
    """Return the one of `axes` that was asked for, or else an axis that groups the levels of one."""
    columns = predictors.columns
    sources = sources_of(predictors, request.variable) if request.variable else {request.column}
    alone = next((axis for axis in axes if len(sources) == 1 and {*axis.sources} == sources), None)
    if not request.variable:
        return alone or _axis(predictors, _axis_of_column(predictors, request.column).factor, ())
    classes = columns.grouping([request.variable])
    if alone and isinstance(columns.value(request.variable), Coded) and classes.same_as(alone.factor):
        return alone
    return _axis(predictors, Grouping(columns.label(request.variable), classes.codes, classes.levels), ())


def _axis_of_column(predictors: Predictors, source: Hashable) -> FactorAxis:
    """Return an axis with a level for each label or number in the column."""
    columns = predictors.columns
    values = _labels_of(predictors, source)
    if values is None:
        values = columns.data[source].iloc[columns.rows]
        if values.nunique() > _MOST_VALUES:
            raise LmmresidError(
                f"{source} is a number with {values.nunique():,} values, too many for a mean at each. "
                f"{_USE_PREDICT}"
            )
    codes, levels = pd.factorize(values, sort=True, use_na_sentinel=False)
    for variable in predictors.variables:  # the formula may give the levels another order, as relevel does
        if sources_of(predictors, variable) == {source} and isinstance(
            coded := columns.value(variable), Coded
        ):
            places = np.asarray(coded.factor.codes)[np.unique(codes, return_index=True)[1]]
            if len(set(places.tolist())) == len(levels):
                codes, levels = np.argsort(np.argsort(places))[codes], levels[np.argsort(places)]
            break
    return _axis(predictors, Grouping(str(source), codes, np.array(list(levels), dtype=object)), (source,))


def _axis(predictors: Predictors, factor: Grouping, sources: tuple[Hashable, ...]) -> FactorAxis:
    first_rows = np.unique(factor.codes, return_index=True)[1]
    return FactorAxis(factor, sources, predictors.columns.rows[first_rows])
