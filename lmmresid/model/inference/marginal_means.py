"""Marginal means as weights on the coefficients: levels count equally, and numbers are held at their mean.

Each term is averaged over its own factors only, so the grid is about as large as the model.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from lmmresid.core import limits
from lmmresid.core.array_types import Floats
from lmmresid.design.matrices import terms_of
from lmmresid.design.predictors import Predictors, depends_on_other_rows
from lmmresid.errors import LmmresidError
from lmmresid.model.inference.axes import FactorAxis, Names, axes_of, sources_of
from lmmresid.model.inference.nested_factors import (
    is_nested_by_formula,
    outer_factors,
    with_outers,
)

_WEIGHT = -1  # the other columns of a grid are the positions of its axes


@dataclass(frozen=True, eq=False)
class MarginalMeans:
    """One mean for each label of `index`, whose first `n_by` levels are those of `by`.

    `weights` refer to the columns of `X`, which has the fit's rows. `averaged` names the factors that are
    averaged over, and `held` has the value of each number that is held at one.
    """

    index: "pd.Index[Any]"
    n_by: int
    weights: Floats
    offset: Floats
    X: Floats
    averaged: list[str]
    held: dict[str, Any]


def marginal_means(
    predictors: Predictors,
    offset: Floats,
    factor: Names,
    by: Names | None,
    numbers: Mapping[Hashable, float],
    also_by: Sequence[Hashable],
) -> MarginalMeans:
    """Return the means for each level of `factor`, within each of the columns `also_by` and of `by`.

    `offset` is the fit's, and `numbers` has the values of those columns that are not held at their mean.
    """
    columns = predictors.columns
    n = len(offset)
    axes, n_by, n_named = axes_of(predictors, factor, by, also_by)
    if twice := [name for name in numbers if any(name in axis.sources for axis in axes)]:
        raise LmmresidError(f"{twice[0]} gets a mean at each of its values, so leave it out of at, or of by.")
    # A number that no axis sets is held at its mean.
    held = {
        key: float(numbers.get(name, columns.all_rows(key).iloc[columns.rows].mean()))
        for name, keys in predictors.sources.items()
        for key in keys
        if not any(name in axis.sources for axis in axes)
    }

    # Each term gets a grid of the axes that it uses. The offsets count as one more term.
    terms = terms_of(predictors.fixed, columns) + [(bar.effects, *bar.factors) for bar in predictors.bars]
    uses = {
        term: {at for at, axis in enumerate(axes) if {*axis.sources} & sources_of(predictors, " ".join(term))}
        for term in [*terms, tuple(predictors.offsets)]
    }
    layout = _Layout(axes, [uses[term] for term in terms], n_named)
    grids = {term: layout.grid(used) for term, used in uses.items()}

    # All grids are stacked into one table of new rows, and coded together with the fit's own.
    stacked = pd.concat(list(grids.values())).reindex(columns=range(len(axes))).fillna(0).astype(int)
    examples = {name: axis.examples[stacked[at]] for at, axis in enumerate(axes) for name in axis.sources}
    anywhere = np.full(len(stacked), columns.rows[0])
    new = {name: columns.data[name].array.take(examples.get(name, anywhere)) for name in predictors.sources}
    both, complete = predictors.followed_by(pd.DataFrame(new), held)
    fixed, offsets = both.fixed_columns(), both.offset()
    if not np.allclose(offsets[:n], offset):
        raise depends_on_other_rows()

    # A mean's weight on a column is that column's average over its term's grid. The last is the offset.
    values = np.full((len(stacked), len(fixed.names) + 1), np.nan)
    values[complete] = np.column_stack([fixed.X[n:], offsets[n:]])
    owners = [*fixed.owners, tuple(predictors.offsets)]
    cells = layout.cells
    limits.require_at_most(limits.MATRIX_CELLS, len(cells) * len(owners), "weights", "Name fewer factors.")
    weights = np.empty((len(cells), len(owners)))
    first = 0
    for term, grid in grids.items():
        own = [at for at, owner in enumerate(owners) if owner == term]
        weights[:, own] = layout.averaged(grid, values[first : first + len(grid), own])
        first += len(grid)

    named = [axis.factor for axis in axes[:n_named]]
    others = [axis.factor for at, axis in enumerate(axes) if at not in cells]
    labels = [pd.Index(list(one.levels[cells[at]]), name=one.name) for at, one in enumerate(named)]
    return MarginalMeans(
        index=pd.MultiIndex.from_arrays(labels) if len(labels) > 1 else next(iter(labels), pd.RangeIndex(1)),
        n_by=n_by,
        weights=weights[:, :-1],
        offset=weights[:, -1],
        X=fixed.X[:n],
        averaged=[one.name for one in others if not any(own.is_within(one) for own in named)],
        held={columns.restore(key): value for key, value in held.items()},
    )


class _Layout:
    """Which combinations of levels count, and how much. The first `n_named` axes label the means.

    A factor that is nested in others, by the data or by the formula, has only the levels that occur there.
    """

    def __init__(self, axes: list[FactorAxis], terms: list[set[int]], n_named: int) -> None:
        def is_nested(inner: int, outer: int) -> bool:
            # A named factor whose labels recur in the outer levels is compared across them.
            by_formula = inner >= n_named and is_nested_by_formula(inner, outer, terms)
            return by_formula or axes[inner].factor.is_within(axes[outer].factor)

        self._outers = outer_factors(len(axes), is_nested)
        self._codes = pd.DataFrame({at: axis.factor.codes for at, axis in enumerate(axes)})
        self._given = with_outers(range(n_named), self._outers)
        cells = self.grid(self._given)
        self.cells = cells.iloc[
            np.lexsort([np.zeros(len(cells)), *(cells[at].to_numpy() for at in reversed(range(n_named)))])
        ]

    def grid(self, axes: Iterable[int]) -> pd.DataFrame:
        """Return the combinations of these axes and their outer ones, with a weight for each.

        The weights add up to one within each combination of the axes that a mean fixes.
        """
        grid = pd.DataFrame({_WEIGHT: [1.0]})
        needed = with_outers(axes, self._outers)
        for at, outers in self._outers.items():
            if at in needed:
                levels = self._codes[[*outers, at]].drop_duplicates()
                count = levels.groupby(outers)[at].transform("size") if outers else len(levels)
                levels = levels.assign(share=1 if at in self._given else 1 / count)
                grid = grid.merge(levels, on=outers) if outers else grid.merge(levels, how="cross")
                grid[_WEIGHT] *= grid.pop("share")
        return grid

    def averaged(self, grid: pd.DataFrame, values: Floats) -> Floats:
        """Return each cell's mean over a grid's rows, or NaN if a combination that should count is absent."""
        shared = [at for at in self._given if at in grid]
        keys = np.vstack([grid[shared].to_numpy(int), self.cells[shared].to_numpy(int)])
        # A column of zeros gives np.unique something to compare where no axis is shared.
        group = np.unique(np.pad(keys, ((0, 0), (0, 1))), axis=0, return_inverse=True)[1].ravel()
        shares = sparse.csr_array(
            (grid[_WEIGHT], (group[: len(grid)], np.arange(len(grid)))), (group.max() + 1, len(grid))
        )
        means = np.where(np.isclose(shares.sum(axis=1), 1)[:, None], shares @ values, np.nan)
        return means[group[len(grid) :]]
