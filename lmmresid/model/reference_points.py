"""Where a coefficient holds whose term is also part of a product: at one level of a factor, or at zero."""

import numpy as np

from lmmresid.core.array_types import Bools, Floats
from lmmresid.design.predictors import Predictors
from lmmresid.formula.values import spelled
from lmmresid.model.inference.axes import sources_of
from lmmresid.model.inference.nested_factors import is_factor
from lmmresid.model.record import FitRecord


def reference_points(fit: FitRecord) -> dict[str, list[str]]:
    """Return conditions such as "arm = placebo" and "week = 0", by the name of each coefficient with any."""
    design = fit.design
    predictors = Predictors(fit.spec, fit.data, design.rows)
    fixed = predictors.fixed_columns()
    # Columns are known by their values, as statsmodels may name and order them otherwise.
    names = {column.tobytes(): name for name, column in zip(design.x_names, design.X.T, strict=True)}
    is_estimated = np.array([column.tobytes() in names for column in fixed.X.T])
    X = {
        term: fixed.X[:, is_estimated & [owner == term for owner in fixed.owners]]
        for term in dict.fromkeys(fixed.owners)
        if term
    }
    found: dict[str, list[str]] = {}
    for product, crossed in X.items():
        is_zero = np.logical_not(crossed.any(axis=1))
        for variable in product if crossed.size else ():
            rest = set(product) - {variable}
            for column in [column for term, own in X.items() if set(term) == rest for column in own.T]:
                if is_factor(predictors.columns, variable):
                    condition = _level(predictors, variable, is_zero & (column != 0))
                else:
                    condition = _origin(fit, predictors, variable, X.get((variable,)))
                if condition:
                    found.setdefault(names[column.tobytes()], []).append(condition)
    return found


def _level(predictors: Predictors, variable: str, without_product: Bools) -> str:
    """Return a factor's level in the rows where a coefficient acts without the product.

    Sum contrasts have no such rows. With an empty cell they may have several levels, of which one is meant.
    """
    name, factor = predictors.columns.label(variable), predictors.columns.grouping([variable])
    levels = factor.levels[np.unique(factor.codes[without_product])]
    if len(levels) > 1:
        return f"one level of {name}"
    return f"{name} = {spelled(levels[0])}" if len(levels) else ""


def _origin(fit: FitRecord, predictors: Predictors, variable: str, own: Floats | None) -> str:
    """Return where a number's `own` columns are zero. Those of poly() nowhere are, and so it is averaged."""
    headers = list(sources_of(predictors, variable))
    if own is not None and len(headers) == 1:
        values = fit.data[headers[0]].iloc[fit.design.rows[np.logical_not(own.any(axis=1))]]
        if values.nunique() == 1:
            return f"{headers[0]} = {spelled(values.iloc[0])}"
    return f"{predictors.columns.label(variable)} = 0" if own is None or own.shape[1] == 1 else ""
