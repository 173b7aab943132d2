"""From the arguments of `fit` to a checked specification."""

import os
from collections.abc import Mapping

import pandas as pd

from lmmresid import io
from lmmresid.design import Specification
from lmmresid.errors import LmmresidError, unknown_name
from lmmresid.formula.structure_names import require_known
from lmmresid.model import starts
from lmmresid.model.mmrm_terms import with_mmrm_terms


def specification(
    formula: str,
    data: pd.DataFrame,
    variance: str | None,
    correlation: str | None,
    weights: str | None,
    method: str,
    kinship: Mapping[str, pd.DataFrame | str | os.PathLike[str]] | None,
    start: Mapping[str, float] | None = None,
    dropped: tuple[int, ...] = (),
) -> Specification:
    """Return what the user said about a model of the table, with each kinship matrix read."""
    if str(method).lower() not in ("reml", "ml"):
        raise unknown_name("method", method, ["reml", "ml"])
    require_known(variance, correlation)
    matrices = {}
    if kinship is not None and not isinstance(kinship, Mapping):
        raise LmmresidError('kinship must map a grouping factor to its matrix, as in kinship={"line": K}.')
    for name, given in (kinship or {}).items():
        if not isinstance(given, pd.DataFrame | str | os.PathLike):
            raise LmmresidError(
                f"The kinship matrix of {name} must be a DataFrame labelled with the levels, or a file."
            )
        matrices[name] = given.copy() if isinstance(given, pd.DataFrame) else io.read_labelled_matrix(given)
    spec = Specification(
        formula,
        variance=variance,
        correlation=correlation,
        weights=weights,
        method=method.lower(),
        kinship=matrices,
        dropped=dropped,
        start=starts.checked_start(start),
    )
    return with_mmrm_terms(spec, data)
