"""Marginal means at values that the user chose, in the order in which a reader expects the visits."""

import itertools
import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from lmmresid.core.arguments import one_or_several
from lmmresid.core.array_types import Floats, Ints
from lmmresid.design.predictors import Predictors
from lmmresid.design.visit_order import natural_order
from lmmresid.errors import LmmresidError, unknown_name
from lmmresid.formula.values import spelled
from lmmresid.model.inference.axes import Names, is_held
from lmmresid.model.inference.marginal_means import MarginalMeans, marginal_means

At = Mapping[Hashable, Any] | None

# The step of a central difference, in standard deviations. It is exact for a square, and to 8 digits beyond.
_STEP = 1e-4


def means_at(
    predictors: Predictors, offset: Floats, factor: Names, by: Names | None, at: At
) -> MarginalMeans:
    """Return the means with some columns set as `at` says. Several values add a level to the index."""
    choices = _checked(predictors, at)
    several = [name for name, values in choices.items() if len(values) > 1]
    settings = [dict(zip(choices, values, strict=True)) for values in itertools.product(*choices.values())]
    parts = [_at_one_setting(predictors, offset, factor, by, setting) for setting in settings]
    if not several:
        return parts[0]
    # Means by no factor have an unnamed index, which adds no level.
    cells = [part.index.to_frame(index=False).iloc[:, int(part.index.names == [None]) :] for part in parts]
    keys = pd.DataFrame(settings)[several].loc[np.repeat(np.arange(len(parts)), list(map(len, cells)))]
    table = pd.concat([keys.reset_index(drop=True), pd.concat(cells, ignore_index=True)], axis=1)
    return replace(
        parts[0],
        index=pd.MultiIndex.from_frame(table) if table.shape[1] > 1 else pd.Index(table.iloc[:, 0]),
        n_by=parts[0].n_by + len(several),
        weights=np.vstack([part.weights for part in parts]),
        offset=np.concatenate([part.offset for part in parts]),
        held={name: value for name, value in parts[0].held.items() if name not in map(str, several)},
    )


def slopes_at(
    predictors: Predictors, offset: Floats, along: Hashable, by: Names | None, at: At
) -> MarginalMeans:
    """Return the slopes of the means along a number, at its mean or at its values in `at`."""
    choices = _checked(predictors, at)
    if along not in predictors.sources:
        raise unknown_name("predictor among the fixed effects", along, predictors.sources)
    if not is_held(predictors, along):
        raise LmmresidError(f"The model takes {along} as levels, so it has no slope. Use differences.")
    columns = predictors.columns
    seen = columns.all_rows(predictors.sources[along][0]).iloc[columns.rows]
    places, step = np.array(choices.get(along, [seen.mean()]), dtype=float), _STEP * (seen.std() or 1)
    centre, low, high = (
        means_at(predictors, offset, () if by is None else by, None, choices | {along: list(places + move)})
        for move in (0, -step, step)
    )
    return replace(
        centre,
        index=centre.index if centre.index.names != [None] else pd.Index([along]),
        weights=(high.weights - low.weights) / (2 * step),
        offset=(high.offset - low.offset) / (2 * step),
    )


def in_reading_order(means: MarginalMeans, n_levels: int) -> MarginalMeans:
    """Return the means with labels such as Week 2 before Week 12, in the first so many levels of the index.

    Only the alphabetical order is replaced, since any other was someone's choice.
    """
    keys = []
    for at in range(means.index.nlevels):
        labels = means.index.get_level_values(at)
        order = labels.unique().tolist()
        if at < n_levels and labels.inferred_type == "string" and order == sorted(order):
            order = natural_order(order) or order
        keys.append(pd.Index(order).get_indexer(labels))
    rows = np.lexsort([np.arange(len(means.index)), *keys[:n_levels][::-1]])
    return _only(means, rows)


def _checked(predictors: Predictors, at: At) -> dict[Hashable, list[Any]]:
    if at is None:
        return {}
    if not isinstance(at, Mapping):
        raise LmmresidError(f'at maps columns to values, as in at={{"age": 60}}, but is {at!r}.')
    choices = {}
    for name, given in at.items():
        if name not in predictors.sources:
            raise unknown_name("predictor among the fixed effects", name, predictors.sources)
        values = one_or_several(given)
        are_numbers = all(isinstance(one, Real) and math.isfinite(one) for one in values)
        if not values or (is_held(predictors, name) and not are_numbers):
            raise LmmresidError(
                f"at needs a value for {name}, and for a number a finite one, but has {given!r}."
            )
        choices[name] = list(dict.fromkeys(values))
    return choices


def _at_one_setting(
    predictors: Predictors, offset: Floats, factor: Names, by: Names | None, setting: dict[Hashable, Any]
) -> MarginalMeans:
    """Return the means with each number held at its value. A level is picked from the means by its factor."""
    numbers = {name: value for name, value in setting.items() if is_held(predictors, name)}
    levels = {name: value for name, value in setting.items() if name not in numbers}
    means = marginal_means(predictors, offset, factor, by, numbers, also_by=list(levels))
    for name, value in levels.items():
        labels = means.index.get_level_values(0)
        chosen = np.flatnonzero([spelled(label) == spelled(value) for label in labels])
        if not len(chosen):
            raise unknown_name(f"level of {name}", value, labels.unique())
        means = _only(means, chosen)
        index = means.index.droplevel(0) if isinstance(means.index, pd.MultiIndex) else pd.RangeIndex(1)
        means = replace(means, index=index, n_by=means.n_by - 1, held=means.held | {str(name): value})
    return means


def _only(means: MarginalMeans, rows: Ints) -> MarginalMeans:
    return replace(means, index=means.index[rows], weights=means.weights[rows], offset=means.offset[rows])
