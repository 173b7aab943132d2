"""The fixed-effects analysis: y on [X | Z], with the largest factor absorbed group by group."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from lmmresid._arrays import Bools, Floats
from lmmresid._cache import cached
from lmmresid._stacks import side_by_side
from lmmresid.covariance import independent_errors
from lmmresid.design import limits
from lmmresid.reml.conditional import fitted_variance, studentized_conditional
from lmmresid.reml.crossproducts import ConstantProducts, orthonormal_by_group
from lmmresid.reml.layout import Layout, Level, admissible_groups, columns_within, place_in_level
from lmmresid.reml.likelihood import Likelihood
from lmmresid.reml.problem import Problem
from lmmresid.reml.rows import RowForms
from lmmresid.reml.search import search_near

_SPANNED = 1e-9  # of a column's sum of squares


class FixedAnalysis:
    """Its residuals carry no random effects. Parameters of R, if any, are estimated again by REML."""

    def __init__(self, problem: Problem) -> None:
        levels, others = _absorbed_level(problem)
        border = side_by_side(problem.n, _unabsorbed(problem, levels, others))
        advice = "The fixed-effects analysis needs them in one dense block."
        limits.require_at_most(
            limits.DENSE_BLOCK, border.shape[1], "effects outside the largest factor", advice
        )
        kept = _independent(Layout(levels, border, problem.X, ()))
        r = border.shape[1]
        layout = Layout(levels, border[:, kept[:r]] if r else border, problem.X[:, kept[r:]], ())
        absorbed = sum(map(_rank, levels))
        self.df = problem.n - absorbed - layout.m
        self.likelihood = Likelihood(layout, (), problem.likelihood.residual, reml=True, df=self.df)
        self._rows = RowForms(layout, ())

    def residuals(self, y: Floats, start: Floats) -> tuple[Floats, Bools]:
        """Studentized residuals (n, B), NaN at leverage one, and which fits converged."""
        likelihood = self.likelihood
        responses = likelihood.responses(y)
        found = search_near(likelihood, responses, start)
        with np.errstate(all="ignore"):
            at = likelihood.evaluate(found.params, responses)
            values = studentized_conditional(
                likelihood,
                self._rows,
                y,
                found.params,
                e=likelihood.conditional_residuals(y, at.elimination.coefficients(all_levels=True)),
                explained=fitted_variance(at, self._rows) if likelihood.size else self.leverage.copy(),
                sigma=np.sqrt(at.elimination.rss / self.df),
                undefined=self.leverage[:, 0] > 1 - 1e-8,
            )
        return values, found.converged

    def sum_of_squares(self, y: Floats) -> float:
        """What least squares leaves of one response (n, 1)."""
        at = self._unweighted.evaluate(np.zeros((0, 1)), self._unweighted.responses(y))
        e = self._unweighted.conditional_residuals(y, at.elimination.coefficients(all_levels=True))
        return float((e**2).sum())

    @cached
    def leverage(self) -> Floats:
        """Under least squares: (n, 1)."""
        with np.errstate(all="ignore"):
            responses = self._unweighted.responses(np.zeros((self.likelihood.layout.n, 1)))
            return fitted_variance(self._unweighted.evaluate(np.zeros((0, 1)), responses), self._rows)

    @cached
    def _unweighted(self) -> Likelihood:
        if not self.likelihood.size:
            return self.likelihood
        layout = self.likelihood.layout
        return Likelihood(layout, (), independent_errors(layout.n), reml=True, df=self.df)


def _absorbed_level(problem: Problem) -> tuple[list[Level], list[int]]:
    """The level that takes the most effects out of the dense block, and the terms that are not in it."""
    terms = [dataclasses.replace(term, kinship=None) for term in problem.terms]
    best: tuple[int, list[Level], list[int]] = (0, [], list(range(len(terms))))
    for group in admissible_groups(terms, problem.blocks):
        needs = {t: columns_within(term, group) for t, term in enumerate(terms)}
        members = [t for t, need in needs.items() if need]
        if not members or (best[0] and sum(needs[t] or 0 for t in members) > 12):
            continue
        level = place_in_level(group, terms, members)
        Q = orthonormal_by_group(level)[0]
        level = Level(group, Q[:, Q.any(axis=0)], ())
        if (rank := _rank(level)) > best[0]:
            best = (rank, [level], [t for t in needs if t not in members])
    return best[1:]


def _rank(level: Level) -> int:
    """For orthonormal columns, their sum of squares."""
    return round(float((level.Z**2).sum()))


def _unabsorbed(problem: Problem, levels: list[Level], others: list[int]) -> Iterator[sparse.csr_array]:
    """The columns of the other terms, with length one, except those that the absorbed level spans."""
    for t in others:
        columns = problem.spreads[t]
        total = (columns**2).sum(axis=0)
        spanned = sum((((level.spread.T @ columns) ** 2).sum(axis=0) for level in levels), 0 * total)
        kept = total - spanned > _SPANNED * total
        yield columns[:, kept] @ sparse.diags_array(total[kept] ** -0.5, shape=(kept.sum(),) * 2)


def _independent(layout: Layout) -> Bools:
    """Columns of the root, all of length one, that span what is left of it after absorbing."""
    kept = np.zeros(layout.m, dtype=bool)
    within = ConstantProducts(layout).blocks.root[..., 0]
    if layout.m and np.diag(within).max() > _SPANNED:
        _, order, rank, _ = lapack.dpstrf(within, tol=_SPANNED)
        kept[order[:rank] - 1] = True
    return kept
