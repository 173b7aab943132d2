"""A design in the engine's own coordinates: rows times the roots of their weights, columns well scaled."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from lmmresid.core import limits
from lmmresid.core.array_types import Bools, Floats, Ints
from lmmresid.core.cache import cached
from lmmresid.core.stacks import cholesky, mapped, product, side_by_side, transposed
from lmmresid.core.structures import RandomTerm
from lmmresid.covariance import RandomStructure, VarianceFunction, random_structure, residual_structure
from lmmresid.design import Design
from lmmresid.engine.equations.diagonals import Diagonals
from lmmresid.engine.equations.likelihood import Likelihood
from lmmresid.engine.equations.ordering import Ordering, plan, spread_by_group

# of the asinh of a standard deviation in G: about ten million times the error of a level's mean
_LIMIT = 17.0
# Where the random effects could explain every row, the residual variance can go to zero. It is held at
# a millionth of theirs, which the likelihood cannot tell from zero and rounding can.
_LIMIT_IF_SATURATED = 8.0
_SPANNED = 1e-10  # with less than this share left beyond X, a row or a level is fitted exactly


class Problem:
    """A design, with the likelihood that fits it.

    The weighted design has X = `X` @ `x_scaling`, and Z = `terms[t].Z` @ `z_scalings[t]`.
    """

    def __init__(self, design: Design, *, reml: bool) -> None:
        self.design = design
        self.n, self.p = map(int, design.X.shape)
        self.root_weights = np.sqrt(design.weights)
        X, self.x_scaling = np.linalg.qr(design.X * self.root_weights[:, None])
        self.X = np.ascontiguousarray(X)
        self.saturated = any(self._could_saturate(term) for term in design.terms)
        self.terms: list[RandomTerm] = []
        self.z_scalings: list[Floats] = []
        structures = [self._add_term(term) for term in design.terms]
        residual = residual_structure(
            design.variance, design.correlation, self.without_fixed(self.weighted(design.y[:, None]))[1][:, 0]
        )
        self.blocks = design.correlation.group if design.correlation else None
        limits.require_at_most(
            limits.COVARIANCE_PARAMETERS,
            residual.size + sum(structure.size for structure in structures),
            "covariance parameters",
            "Use diag(...), cs(...) or ar1(...) around a bar term with many effects.",
        )
        ordering = plan(self.terms, self.X, self.blocks)
        df = self.n - self.p if reml else self.n
        self.likelihood = Likelihood(ordering, structures, residual, reml=reml, df=df)

    def _could_saturate(self, term: RandomTerm) -> bool:
        """Whether the term and the fixed effects have as many columns as there are rows."""
        return len(term.group) * len(term.effects) + self.p >= self.n

    def _add_term(self, term: RandomTerm) -> RandomStructure:
        """Add the term with its columns weighted and scaled, and return the structure of its G."""
        limit = _LIMIT_IF_SATURATED if self._could_saturate(term) else _LIMIT
        structure = random_structure(term.structure, len(term.effects), limit)
        Z = term.Z * self.root_weights[:, None]
        related = 1.0 if term.kinship is None else float(np.mean((term.kinship**2).sum(axis=1)))
        scaling = structure.column_scaling(Z) * np.sqrt(related / len(term.group))
        self.z_scalings.append(scaling)
        self.terms.append(dataclasses.replace(term, Z=solve_triangular(scaling, Z.T, trans="T").T.copy()))
        return structure

    def weighted(self, y: Floats) -> Floats:
        """Return responses (n, B) on the engine's scale, from the user's."""
        return (y - self.design.offset[:, None]) * self.root_weights[:, None]

    def unweighted(self, fitted: Floats) -> Floats:
        """Return fitted values (n, B) on the user's scale, from the engine's."""
        if self._is_plain:
            return fitted
        return fitted / self.root_weights[:, None] + self.design.offset[:, None]

    @cached
    def _is_plain(self) -> bool:
        return bool((self.root_weights == 1).all() and not self.design.offset.any())

    def without_fixed(self, y: Floats) -> tuple[Floats, Floats]:
        """Return the least-squares coefficients (p, B) and residuals (n, B) of y.

        Fitting the residuals keeps a large mean out of the sums.
        """
        coefficients = self.X.T @ y
        rest = y - self.X @ coefficients
        correction = self.X.T @ rest
        return coefficients + correction, rest - self.X @ correction

    @property
    def deviance_constant(self) -> float:
        """What -2 log-likelihood, as lme4 and nlme define it, has beyond the engine's deviance."""
        df = self.likelihood.df
        scaling = 2 * np.log(np.abs(np.diag(self.x_scaling))).sum() if self.likelihood.reml else 0
        return float(df * (1 + np.log(2 * np.pi / df)) + scaling - np.log(self.design.weights).sum())

    @cached
    def leverage_one(self) -> Bools:
        """Rows that the fixed effects fit exactly, whatever the response and the covariance."""
        return np.asarray((self.X**2).sum(axis=1) > 1 - _SPANNED)

    @cached
    def usable_positions(self) -> Ints:
        """The rows that have a residual. Those of leverage one take no part in any check or test."""
        return np.flatnonzero(~self.leverage_one)

    @cached
    def usable_rows(self) -> Ints | slice:
        """The same, as an index that costs nothing when that is all rows."""
        return self.usable_positions if self.leverage_one.any() else slice(None)

    @cached
    def informed(self) -> list[Bools]:
        """For each term, the levels whose columns the fixed effects do not already span."""
        found = []
        for term, spread in zip(self.terms, self.spreads, strict=True):
            total, spanned = (spread**2).sum(axis=0), spread.T @ self.X
            if term.kinship is None:
                total, explained = (
                    v.reshape(-1, len(term.group)).sum(axis=0) for v in (total, (spanned**2).sum(axis=1))
                )
            else:
                K = term.kinship @ term.kinship.T
                total = K**2 @ total.reshape(-1, len(K)).sum(axis=0)
                explained = ((K @ spanned.reshape(len(term.effects), len(K), self.p)) ** 2).sum(axis=(0, 2))
            found.append(explained < (1 - _SPANNED) * total)
        return found

    @cached
    def rows(self) -> Diagonals:
        return Diagonals(self.likelihood.ordering, self.terms)

    def unscaling(self, term: int) -> Floats:
        """Return the matrix (k, k, 1) that turns a term's scaled effects into the user's."""
        scaling = self.z_scalings[term]
        return np.asarray(solve_triangular(scaling, np.eye(len(scaling)))[..., None])

    def G(self, term: int, factor: Floats) -> Floats:
        """Return the covariance (k, k, B) of a term's effects as the user wrote them, from its Λ."""
        factor = product(self.unscaling(term), factor)
        return product(factor, transposed(factor))

    @property
    def variance(self) -> VarianceFunction:
        return self.likelihood.residual.variance

    def with_variance(self, variance: VarianceFunction) -> "Problem":
        """Return this problem with the variance function's limits moved, or held at other fitted values."""
        other = self._with_own_likelihood()
        other.likelihood.residual = self.likelihood.residual.with_variance(variance)
        return other

    def starting_at(self, params: Floats) -> "Problem":
        """Return the same problem, searched from `params` (size,) alone."""
        other = self._with_own_likelihood()
        other.likelihood.start = params[:, None]
        return other

    def _with_own_likelihood(self) -> "Problem":
        other = copy.copy(self)
        other.likelihood = copy.copy(self.likelihood)
        other.likelihood.for_search = None
        return other

    def part(self, terms: Sequence[int], ordering: Ordering, *, reml: bool, df: int) -> "Problem":
        """Return these rows and this R with only some of the terms, and the fixed effects of `ordering`.

        It shares this problem's arrays, and none of its cached values. Its `design.X` and `x_scaling` stay
        those of the whole, so its coefficients cannot be taken back to the user's.
        """
        part = object.__new__(Problem)  # __init__ would factor X and plan the ordering again
        part.design = dataclasses.replace(self.design, terms=tuple(self.design.terms[t] for t in terms))
        part.n, part.p, part.X, part.x_scaling = self.n, ordering.X.shape[1], ordering.X, self.x_scaling
        part.root_weights, part.blocks, part.saturated = self.root_weights, self.blocks, self.saturated
        part.terms, part.z_scalings = [self.terms[t] for t in terms], [self.z_scalings[t] for t in terms]
        random = [self.likelihood.random[t] for t in terms]
        part.likelihood = Likelihood(ordering, random, self.likelihood.residual, reml=reml, df=df)
        return part

    def draw(self, params: Floats, count: int, rng: np.random.Generator) -> Floats:
        """Return Zb + e as (n, count), with σ = 1, through Cholesky factors at `params` (size, 1)."""
        y = self.draw_errors(params, count, rng)
        y += self.draw_effects(params, count, rng)
        return y

    def response(self, params: Floats, beta: Floats, sigma: float, errors: Floats, effects: Floats) -> Floats:
        """Return y - Xβ from the `errors` (n, B), which it overwrites, and the `effects`, both with σ = 1.

        A variance that follows the mean follows each replicate's Xβ + Zb.
        """
        if not self.variance.follows_mean:
            errors += effects
            errors *= sigma
            return errors
        effects = sigma * effects
        return effects + sigma * errors * self.sd_ratio(params, self.X @ beta + effects)

    def sd_ratio(self, params: Floats, means: Floats) -> Floats:
        """Return each error's sd around the weighted `means` (n, B), over that around the fitted values."""
        if not self.variance.follows_mean:
            return np.ones((1, 1))
        own = params[self.likelihood.of_variance]
        return np.exp(self.variance.at_means(self.unweighted(means)).curved(own) - self.variance.curved(own))

    def draw_errors(
        self, params: Floats, count: int, rng: np.random.Generator, pool: Floats | None = None
    ) -> Floats:
        """Return e as (n, count), with σ = 1. It is made of normal values, or of those in the `pool`."""
        z = rng.standard_normal((self.n, count)) if pool is None else rng.choice(pool, (self.n, count))
        return self.likelihood.residual.colour(params[self.likelihood.of_residual], z)

    def draw_effects(
        self,
        params: Floats,
        count: int,
        rng: np.random.Generator,
        pools: Mapping[int, Floats | None] | None = None,
    ) -> Floats:
        """Return Zb as (n, count), with σ = 1, or a zero (1, 1) if there are no terms.

        `pools` names the terms to draw, each with values (k, many) in place of normal ones, or with None.
        """
        pools = dict.fromkeys(range(len(self.terms))) if pools is None else pools
        factors, effects = self.likelihood.factors(params), []
        for index, pool in pools.items():
            term, factor = self.terms[index], factors[index][..., 0]
            lower = cholesky(factor @ factor.T, semidefinite=True)
            shape = len(term.group) if term.kinship is None else term.kinship.shape[1], count
            if pool is None:
                z = rng.standard_normal((len(lower), *shape))
            else:
                z = np.stack([rng.choice(values, shape) for values in pool])
            b = mapped(lower, z)
            effects.append((b if term.kinship is None else term.kinship @ b).reshape(-1, count))
        if not effects:
            return np.zeros((1, 1))
        Z = (
            self._Z
            if len(pools) == len(self.terms)
            else side_by_side(self.n, [self.spreads[t] for t in pools])
        )
        return np.asarray(Z @ np.vstack(effects))

    @cached
    def _Z(self) -> sparse.csr_array:
        return side_by_side(self.n, self.spreads)

    @cached
    def spreads(self) -> list[sparse.csr_array]:
        """Each term's Z in full: (n, effects * levels)."""
        return [spread_by_group(term.Z, term.group.codes, len(term.group)) for term in self.terms]
