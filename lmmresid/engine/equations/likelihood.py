"""The deviance of a batch with β and σ² profiled out, and its gradient."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lmmresid.core.array_types import Floats, Ints
from lmmresid.core.slices import consecutive
from lmmresid.core.stacks import product
from lmmresid.covariance import Precision, RandomStructure, Residual
from lmmresid.engine.equations.crossproducts import Blocks, ConstantProducts, Reduced, Sums, WeightedProducts
from lmmresid.engine.equations.elimination import Coefficients, Elimination
from lmmresid.engine.equations.ordering import Ordering
from lmmresid.engine.equations.selected_inverse import SelectedInverse


class Equations(NamedTuple):
    """What an `Elimination` starts from."""

    precision: Precision | None  # None for R = I
    blocks: Blocks
    sums: Sums
    first: Reduced | None = None  # the finest factor, if it is already reduced


@dataclass(frozen=True, eq=False)
class Responses:
    """A batch as the likelihood needs it: the sums alone when R has no parameters, else the rows (n, B).

    `means` (n, B) are the fitted values that a variance function follows, if each replicate has its own.
    """

    data: Sums | Floats
    means: Floats | None = None

    def __len__(self) -> int:
        return len(self.data.square) if isinstance(self.data, Sums) else self.data.shape[1]

    @property
    def rows(self) -> Floats:
        assert not isinstance(self.data, Sums)
        return self.data

    @classmethod
    def joined(cls, parts: Sequence["Responses"]) -> "Responses":
        if len(parts) == 1:
            return parts[0]
        sums = [part.data for part in parts if isinstance(part.data, Sums)]
        if not sums:
            assert all(part.means is None for part in parts)
            return cls(np.hstack([part.rows for part in parts]))
        arrays = zip(*((*part.chain, part.root, part.square) for part in sums), strict=True)
        *chain, root, square = (np.concatenate(same, axis=-1) for same in arrays)
        return cls(Sums(chain, root, square))

    def take(self, replicates: Ints) -> "Responses":
        if isinstance(self.data, Sums):
            return Responses(self.data.take(replicates))
        means = None if self.means is None else np.take(self.means, replicates, axis=1)
        return Responses(np.take(self.data, replicates, axis=1), means)


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The solved equations at some parameters, R⁻¹ there, and the deviance (B,)."""

    elimination: Elimination
    precision: Precision | None
    deviance: Floats


class Likelihood:
    """The profiled deviance of one design, as a function of the parameters and the responses.

    Parameters are (size, B): those of each term of G, then those of R. `df` divides the sum of squares.
    `products` are worked out from the ordering unless they are given.
    """

    def __init__(
        self,
        ordering: Ordering,
        random: Sequence[RandomStructure],
        residual: Residual,
        *,
        reml: bool,
        df: int,
        products: ConstantProducts | WeightedProducts | None = None,
    ) -> None:
        self.ordering, self.random, self.residual, self.reml, self.df = ordering, random, residual, reml, df
        if products is None:
            products = WeightedProducts(ordering, residual) if residual.size else ConstantProducts(ordering)
        self.products = products
        self.of_term = consecutive(one.size for one in random)
        first = sum(one.size for one in random)
        self.of_residual = slice(first, None)
        self.of_variance = slice(first, first + residual.variance.size)
        self.size: int = first + residual.size
        self.cells: int = max(1, self._cells_per_replicate())
        self.for_search: Likelihood | None = None  # see `shortcuts`
        self.start: Floats | None = None  # (size, 1): the user's, from which alone every search begins

    def _cells_per_replicate(self) -> int:
        """Return the size of the largest arrays of one evaluation."""
        ordering = self.ordering
        if self.residual.size:
            return max(ordering.cells, ordering.n, self.residual.n_entries)
        if len(ordering.chain) == 1:
            return ordering.m**2 + len(ordering.chain[0].group) * ordering.chain[0].k ** 2
        return ordering.cells

    def responses(self, y: Floats) -> Responses:
        """Return what this likelihood needs of y (n, B)."""
        if isinstance(self.products, ConstantProducts):
            return Responses(self.products.sums(y))
        return Responses(y, self.own_means)

    @property
    def own_means(self) -> Floats | None:
        """The fitted values (n, B) at which the variance function is held, if each replicate has its own."""
        means = self.residual.variance.means
        return means if means.shape[1] > 1 else None

    def residual_of(self, responses: Responses) -> Residual:
        """Return R, with a variance that follows the mean held at the fitted values of `responses`."""
        if responses.means is None:
            return self.residual
        return self.residual.with_variance(self.residual.variance.at_means(responses.means))

    def prepare(self, responses: Responses) -> Responses:
        """Return the form that this likelihood needs, from the responses of the one it stands in for."""
        return responses

    def factors(self, params: Floats) -> list[Floats]:
        """Return each term's Λ (k, k, B)."""
        return [
            structure.factor(params[own]) for structure, own in zip(self.random, self.of_term, strict=True)
        ]

    def evaluate(
        self, params: Floats, responses: Responses, factors: list[Floats] | None = None
    ) -> Evaluation:
        """Return the solved equations and the deviance. `factors`, if given, replace the Λ of `params`."""
        if responses.means is not None:  # then no two replicates share R
            params = np.broadcast_to(params, (len(params), len(responses)))
        factors = self.factors(params) if factors is None else factors
        precision, blocks, sums, first = self._equations(params[self.of_residual], responses)
        solved = Elimination(self.ordering, factors, blocks, sums, first)
        deviance = self.df * np.log(solved.rss) + solved.logdet_random
        deviance += (solved.logdet_fixed if self.reml else 0) + (precision.logdet if precision else 0)
        return Evaluation(solved, precision, deviance)

    def _equations(self, params: Floats, responses: Responses) -> Equations:
        """Return the products with R⁻¹, at the parameters of R."""
        sums = responses.data
        if isinstance(self.products, ConstantProducts):
            assert isinstance(sums, Sums)
            return Equations(None, self.products.blocks, sums, self.products.first)
        precision = self.residual_of(responses).precision(params)
        sums = sums if isinstance(sums, Sums) else self.products.sums(precision.entries, sums)
        return Equations(precision, self.products.blocks(precision.entries), sums)

    def value_and_gradient(self, params: Floats, responses: Responses) -> tuple[Floats, Floats]:
        """Return the deviance (B,) and its gradient (size, B)."""
        at = self.evaluate(params, responses)
        return at.deviance, self.gradient(at, params, responses)

    def gradient(self, at: Evaluation, params: Floats, responses: Responses) -> Floats:
        """Return the gradient (size, B) of an evaluation at these parameters."""
        by_G, by_residual = self.slopes(at, responses)
        gradient = np.empty((self.size, len(responses)))
        for structure, own, slope, factor in zip(
            self.random, self.of_term, by_G, at.elimination.factors, strict=True
        ):
            gradient[own] = structure.gradient(params[own], 2 * product(slope, factor))
        if by_residual is not None:
            gradient[self.of_residual] = by_residual
        return gradient

    def derivatives(self, params: Floats, responses: Responses) -> tuple[Floats, Floats, Floats | None]:
        """Return the deviance, its gradient, and an approximate Hessian (size, size, B) if one is cheap."""
        return *self.value_and_gradient(params, responses), None

    def slopes(self, at: Evaluation, responses: Responses) -> tuple[list[Floats], Floats | None]:
        """Return the derivatives by each term's G, Σ (Z'QZ - Z'Qy y'QZ / σ²), and by the parameters of R."""
        solved, ordering = at.elimination, self.ordering
        whole_chain = at.precision is not None and not any(
            s.reduced.precision is not None for s in solved.steps
        )
        solution = solved.coefficients(whole_chain=whole_chain)
        selected = SelectedInverse(solved, known_beta=not self.reml, whole_chain=whole_chain)
        inverse_variance = self.df / solved.rss
        by_G = [np.empty(0)] * len(self.random)
        for index, nested in enumerate(ordering.chain):
            if nested.placements:
                weighted = solution.weighted[index]
                inner = selected.reduced_information(index) - weighted[:, None] * (
                    weighted * inverse_variance
                )
                slope = solved.steps[index].reduced.L.gram(inner)
                for place in nested.placements:
                    by_G[place.term] = place.blocks(slope).sum(axis=2)
        if ordering.placements:
            scores = solved.root_score(solution)
            for place in ordering.placements:
                score = place.vectors(scores)
                observed = np.einsum("isb,jsb->ijb", score, score) * inverse_variance
                by_G[place.term] = selected.root_information(place).sum(axis=2) - observed
        if at.precision is None:
            return by_G, None
        return by_G, at.precision.gradient(self._by_entries(at, responses, solution, selected))

    def _by_entries(
        self, at: Evaluation, responses: Responses, solution: Coefficients, selected: SelectedInverse
    ) -> Floats:
        """Return the derivative of e'R⁻¹e / σ² + tr(Σ C'R⁻¹C) by the entries of R⁻¹."""
        assert isinstance(self.products, WeightedProducts) and at.precision is not None
        e, entries = self.conditional_residuals(responses.rows, solution)[:, None], at.precision.entries
        by_entries: Floats = self.residual.pair_sums(entries, e, e) * (self.df / at.elimination.rss)
        by_entries += self.products.trace_gradient(entries, selected.covariance)
        return by_entries

    def conditional_residuals(self, y: Floats, solution: Coefficients) -> Floats:
        """Return y - Xβ - Zb (n, B), from a `solution` for the whole chain."""
        ordering, r = self.ordering, self.ordering.border.shape[1]
        e = ordering.X @ solution.root[r:]
        np.subtract(y, e, out=e)
        if ordering.Z.shape[1]:
            effects = [part.reshape(-1, y.shape[1]) for part in solution.chain if part is not None]
            e -= ordering.random_times(np.vstack([*effects, solution.root[:r]]))
        return e


class StandIn(Likelihood):
    """A base for likelihoods that reach the deviance of `full` by a cheaper way, and share its arrays."""

    def __init__(self, full: Likelihood) -> None:
        super().__init__(
            full.ordering, full.random, full.residual, reml=full.reml, df=full.df, products=full.products
        )
        self.start = full.start
