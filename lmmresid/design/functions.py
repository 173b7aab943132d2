"""The functions and constants that a formula may use: formulaic's, and those that R users expect."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd

FACTOR_FUNCTIONS = ("factor", "as.factor", "C")
_FROM_NUMPY = ("sqrt", "sin", "cos", "tan", "tanh", "abs", "log1p", "expm1", "floor", "round", "sign", "pi")


def _factor(values: Any, levels: Any = None) -> "pd.Series[Any]":
    factor = pd.Series(values).astype("category")
    return (
        factor
        if levels is None
        else factor.cat.reorder_categories([x for x in levels if x in factor.cat.categories])
    )


def _log(values: Any, base: float = np.e) -> Any:
    return np.log(values) / np.log(base)


def _as_numeric(values: Any) -> Any:
    """As in R, a factor gives the numbers of its levels."""
    return values.cat.codes + 1.0 if hasattr(values, "cat") else values.astype(float)


@cache
def namespace() -> dict[str, Any]:
    from formulaic.transforms import TRANSFORMS

    return {
        **{name: value for name, value in TRANSFORMS.items() if name not in ("Q", "lag", "hashed")},
        **{name: getattr(np, name) for name in (*_FROM_NUMPY, "mean", "median", "min", "max")},
        "asin": np.arcsin,
        "acos": np.arccos,
        "atan": np.arctan,
        "pmin": np.minimum,
        "pmax": np.maximum,
        "ifelse": np.where,
        "log": _log,
        "factor": _factor,
        "as_factor": _factor,
        "as_numeric": _as_numeric,
        "TRUE": True,
        "FALSE": False,
    }
