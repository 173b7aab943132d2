"""One model's coefficients, as another model of the same data estimates them.

A coefficient changes its meaning when a product or a curve joins it. So whatever the other model adds is
first centred on the terms that it holds: a square or a spline of x on 1 and x, a product of a and b on 1, a
and b. The first model's coefficients then stand for the straight-line trend of the curve, and for the effect
of a averaged over the data's values of b. Both are linear in the other model's coefficients.

A difference between arms at one visit is about that visit alone. There, a product of the arm and the visit
is taken at that visit, and not averaged over all.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lmmresid.core.array_types import Floats, Ints
from lmmresid.core.rank import spans
from lmmresid.design.predictors import Predictors
from lmmresid.formula.expressions import parse
from lmmresid.formula.syntax import parse_formula
from lmmresid.formula.terms import Term
from lmmresid.model.inference.axes import sources_of
from lmmresid.model.inference.differences import ComparedCells
from lmmresid.model.inference.estimable import Estimable
from lmmresid.model.record import FitRecord

_SPANNED = 1e-8  # a column that keeps less of its length than this adds nothing


@dataclass(frozen=True, eq=False)
class TermColumns:
    """The columns of X that belong to one term, aliased ones too, and what they are made of."""

    variables: tuple[str, ...]
    X: Floats
    sources: frozenset[Hashable]

    @property
    def label(self) -> str:
        return ":".join(self.variables) or "Intercept"


def term_columns(fit: FitRecord, rows: Ints) -> list[TermColumns]:
    """Return the fixed terms of a fit, over these positions of its table."""
    predictors = Predictors(fit.spec, fit.data, rows)
    fixed = predictors.fixed_columns()
    return [
        TermColumns(
            variables=tuple(map(predictors.columns.label, term)),
            X=fixed.X[:, [owner == term for owner in fixed.owners]],
            sources=_sources(predictors, term),
        )
        for term in dict.fromkeys(fixed.owners)
    ]


def _sources(predictors: Predictors, term: Term) -> frozenset[Hashable]:
    """Return the headers that a term is a function of. A group's mean counts as a column of its own."""
    found: set[Hashable] = set()
    for variable in term:
        is_group_mean = parse(variable).function == "ave"
        found |= {predictors.columns.written(variable)} if is_group_mean else sources_of(predictors, variable)
    return frozenset(found)


def carried(
    weights: Floats, first: FitRecord, other: FitRecord, by_level: Sequence[tuple[Ints, ComparedCells]] = ()
) -> Floats:
    """Return functions (count, p) of the first fit's coefficients as functions L of the other's.

    The other has the same rows or fewer, and a mean that holds the first one's. What it cannot estimate is
    NaN. `by_level` has the places of those functions that compare cells, and the cells.
    """
    order = np.argsort(first.design.rows)
    in_first = order[np.searchsorted(first.design.rows[order], other.design.rows)]
    X = first.design.X[in_first]
    if parse_formula(other.formula).fixed != parse_formula(first.formula).fixed:
        for term in _added_terms(first, other):
            on_term = np.zeros((len(weights), term.X.shape[1]))
            for places, cells in by_level:
                if _is_about_cells(term, cells, first):
                    on_term[places] = replace(cells, codes=cells.codes[in_first]).differences_in(term.X)
            X, weights = np.hstack([X, term.X]), np.hstack([weights, on_term])
    return Estimable(other.problem, X)(weights)


def _is_about_cells(term: TermColumns, cells: ComparedCells, fit: FitRecord) -> bool:
    """Whether a term joins the compared factor to a column that each cell fixes, such as the time."""
    others = [header for header in term.sources - cells.sources if header in fit.data.columns]
    return bool(term.sources & cells.sources) and any(
        fit.data[header].iloc[fit.design.rows].groupby(cells.codes).nunique().max() == 1 for header in others
    )


def _added_terms(first: FitRecord, other: FitRecord) -> list[TermColumns]:
    """Return what each of the other's terms has beyond those terms of the first fit that it holds."""
    rows = other.design.rows
    own = term_columns(first, rows)
    ones = np.ones((len(rows), 1))
    constant = (
        ones if spans(first.design.X, np.ones((first.n_obs, 1))) else ones[:, :0]
    )  # as 0 + arm holds it
    added = []
    for term in term_columns(other, rows):
        held = np.hstack([constant, *(one.X for one in own if one.sources <= term.sources)])
        held = held / np.linalg.norm(held, axis=0).clip(min=np.finfo(float).tiny)
        rest = term.X - held @ np.linalg.lstsq(held, term.X)[0]
        is_new = np.linalg.norm(rest, axis=0) > _SPANNED * np.linalg.norm(term.X, axis=0)
        added.append(replace(term, X=rest[:, is_new]))
    return added
