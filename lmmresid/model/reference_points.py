"""Where a coefficient holds whose term is also part of a product: at one level of a factor, or at zero."""

import numpy as np

from lmmresid.core.array_types import Bools
from lmmresid.design.columns import Columns
from lmmresid.design.predictors import Predictors
from lmmresid.formula.values import spelled
from lmmresid.model.inference.nested_factors import is_factor
from lmmresid.model.record import FitRecord


def reference_points(fit: FitRecord) -> dict[str, list[str]]:
    """Return conditions such as "arm = placebo" and "week = 0", by the name of each coefficient with any."""
    design = fit.design
    predictors = Predictors(fit.spec, fit.data, design.rows)
    fixed = predictors.fixed_columns()
    X = {term: fixed.X[:, [owner == term for owner in fixed.owners]] for term in fixed.owners if term}
    # statsmodels may name and order the columns otherwise, so they are known by their values.
    names = {column.tobytes(): name for name, column in zip(design.x_names, design.X.T, strict=True)}
    found: dict[str, list[str]] = {}
    for term, own in X.items():
        conditions = [
            _condition(predictors.columns, variable, np.logical_and(own.any(axis=1), ~X[product].any(axis=1)))
            for product in X
            if len(product) == len(term) + 1 and set(term) < set(product)
            for variable in set(product) - set(term)
        ]
        if kept := [one for one in conditions if one]:
            found |= {names[key]: kept for column in own.T if (key := column.tobytes()) in names}
    return found


def _condition(columns: Columns, variable: str, term_alone: Bools) -> str:
    """Return the value of a variable in the rows where the product is zero. Sum contrasts have none."""
    if not is_factor(columns, variable):
        return f"{columns.label(variable)} = 0"
    factor = columns.grouping([variable])
    levels = factor.levels[np.unique(factor.codes[term_alone])]
    return f"{columns.label(variable)} = {spelled(levels[0])}" if len(levels) == 1 else ""
