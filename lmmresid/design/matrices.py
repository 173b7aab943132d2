"""Model matrices of the fixed part and of the bar terms, through formulaic."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from lmmresid._arrays import Floats
from lmmresid.design import limits
from lmmresid.design.arrays import Grouping, RandomTerm
from lmmresid.design.columns import Columns
from lmmresid.design.functions import namespace
from lmmresid.design.kinship import kinship_factor
from lmmresid.design.rank import independent_columns
from lmmresid.design.syntax import Bar
from lmmresid.errors import LmmresidError, unknown_name


def model_matrix(text: str, columns: Columns) -> tuple[Floats, list[str]]:
    """The columns for the protected right side of a formula, and their names."""
    formula = _parsed(text, columns)
    _require_manageable(formula, columns)
    matrix = columns.guarded(
        text,
        lambda: formula.get_model_matrix(
            columns.frame, context=namespace(), na_action="ignore", output="numpy"
        ),
    )
    names = list(matrix.model_spec.column_names)
    values = np.array(matrix, dtype=float).reshape(len(columns.rows), len(names))
    for index in np.flatnonzero(~np.isfinite(values).all(axis=0)):
        columns.require_finite(values[:, index], names[index])
    return values, [columns.restore(name) for name in names]


def full_rank(matrix: Floats, names: list[str]) -> tuple[Floats, tuple[str, ...], list[str]]:
    """The independent columns, their names, and the names of the others."""
    kept = independent_columns(matrix)
    labels = np.array(names, dtype=object)
    return matrix[:, kept], tuple(labels[kept]), list(labels[~kept])


def random_terms(
    bars: list[Bar], columns: Columns, kinship: Mapping[str, pd.DataFrame]
) -> tuple[list[RandomTerm], list[str]]:
    """The terms, and the names of the aliased effects that were dropped from them."""
    terms = []
    aliased: list[str] = []
    seen: set[tuple[frozenset[str], str]] = set()
    for bar in bars:
        group = columns.grouping(bar.factors)
        related = kinship_factor(kinship[group.name], group) if group.name in kinship else None
        for effects in _separate_effects(bar, columns):
            Z, names = model_matrix(effects, columns)
            if bar.structure in ("us", "diag"):
                Z, kept, dropped = full_rank(Z, names)
                names, aliased = list(kept), aliased + [f"{name} | {group.name}" for name in dropped]
            if not Z.any():
                raise LmmresidError(
                    f"The random term ({columns.restore(effects)} | {group.name}) has no effects."
                )
            _require_replication(group, needs_replicates=related is None)
            for name in names:
                if (key := (frozenset(bar.factors), name)) in seen:
                    raise LmmresidError(
                        f"The random effect {name} | {group.name} is in the formula twice. A term has an "
                        f"intercept unless it starts with 0, as in (0 + x | {group.name})."
                    )
                seen.add(key)
            terms.append(RandomTerm(group, Z, tuple(names), bar.structure, related))
    factors = dict.fromkeys(term.group.name for term in terms)
    for name in kinship:
        if name not in factors:
            raise unknown_name("grouping factor for the kinship matrix", name, factors)
    return terms, aliased


def require_dense_size(rows: int, count: int, advice: str) -> None:
    limits.require_at_most(limits.FIXED_COLUMNS, count, "columns in the model matrix", advice)
    fitting = f"With {rows:,} rows, {limits.MATRIX_CELLS // rows:,} columns would fit. {advice}"
    limits.require_at_most(limits.MATRIX_CELLS, rows * count, "cells in the model matrix", fitting)


def _parsed(text: str, columns: Columns) -> Any:
    from formulaic import Formula

    return columns.guarded(text, lambda: Formula(text))


def _separate_effects(bar: Bar, columns: Columns) -> Iterator[str]:
    """As in lme4, `||` gives each term of the left side a bar term of its own."""
    if not bar.uncorrelated:
        yield bar.effects
        return
    for term in _parsed(bar.effects, columns):
        yield "1" if str(term) == "1" else "0 + " + ":".join(factor.expr for factor in term.factors)


def _require_manageable(formula: Any, columns: Columns) -> None:
    def width(expression: str) -> int:
        whole = re.fullmatch(r"(?:(?:factor|as_factor|C)\()?(_column\d+_)(?:[,)].*)?", expression)
        return len(columns.frame[whole[1]].cat.categories) if whole and columns.is_factor(whole[1]) else 1

    widths = {str(term): math.prod(width(factor.expr) for factor in term.factors) for term in formula}
    if widths:
        widest = columns.restore(max(widths, key=lambda name: widths[name]))
        advice = (
            f"Most come from {widest}. A factor with that many levels fits as a random term: (1 | factor)."
        )
        require_dense_size(len(columns.rows), sum(widths.values()), advice)


def _require_replication(group: Grouping, *, needs_replicates: bool) -> None:
    if len(group) < 2:
        raise LmmresidError(
            f"The grouping factor {group.name} has only one level ({group.levels[0]}) in the rows used, so "
            "its variance cannot be estimated. Remove the term."
        )
    if needs_replicates and len(group) == len(group.codes):
        raise LmmresidError(
            f"The grouping factor {group.name} has one level per row, so its variance cannot be told from "
            "the residual variance. Remove the term, or group by a factor whose levels repeat."
        )
