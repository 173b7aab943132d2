"""Solve the mixed-model equations for a batch, level by level and then back.

Everything is in units of σ². With Z_g = Q_g L_g', a group's data have covariance N_g = I + L_g'G L_g
in the directions Q_g and are untouched in all others. So G is never inverted, and may be singular.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lmmresid._arrays import Floats
from lmmresid._cache import cached
from lmmresid._stacks import (
    applied,
    cholesky,
    diagonal,
    dot,
    identity,
    inverse,
    product,
    solve_lower,
    sum_of_logs,
    transposed,
)
from lmmresid.reml.columns import GroupColumns
from lmmresid.reml.crossproducts import Blocks, Reduced, Sums
from lmmresid.reml.layout import Layout, Level, Placement


@dataclass(frozen=True, eq=False)
class _Step:
    reduced: Reduced
    response: Floats  # Q_g'y: (k, groups, B)
    N_inverse: Floats  # zero for fixed effects


@dataclass(frozen=True, eq=False)
class Coefficients:
    """The solution. `weighted` is N⁻¹ times what the later columns leave of Q_g'y."""

    levels: list[Floats | None]
    root: Floats
    weighted: list[Floats]


class Elimination:
    """`factors` holds Λ (k, k, B) for each term. `first` is the finest level, if already reduced."""

    def __init__(
        self, layout: Layout, factors: Sequence[Floats], blocks: Blocks, sums: Sums, first: Reduced | None
    ) -> None:
        self.layout, self.factors = layout, factors
        self.G = [product(factor, transposed(factor)) for factor in factors]
        self._blocks = Blocks(list(blocks.levels), blocks.root)
        self._sums = Sums(list(sums.levels), sums.root, sums.square)
        self.logdet_random: Floats = np.zeros(1)
        self.steps = [self._eliminate(index, None if index else first) for index in range(len(layout.levels))]

        r = layout.n_random
        self._scaled_root = self._scaled(self._blocks.root)
        system = self._scaled(transposed(self._scaled_root))
        if r:
            diagonal(system)[:r] += 1
        self._lower = cholesky(system)
        self._half_solved = solve_lower(self._lower, self._scaled(self._sums.root[:, None]))
        self.rss = self._sums.square - dot(self._half_solved, self._half_solved)
        pivots = diagonal(self._lower)
        self.logdet_random = self.logdet_random + 2 * sum_of_logs(pivots[:r])
        self.logdet_fixed = 2 * sum_of_logs(pivots[r:])

    def _eliminate(self, index: int, reduced: Reduced | None) -> _Step:
        level, blocks, sums = self.layout.levels[index], self._blocks, self._sums
        response, from_rows = sums.levels[index], reduced is not None
        if reduced is None:
            reduced = self._reduce(level, blocks.levels[index])
            response = applied(reduced.L_inverse, response)
        if level.placements:
            N = reduced.L.sandwich(self._level_covariance(level))
            diagonal(N)[...] += 1
            N_inverse, logdet = inverse(N, reduced.counts)
        else:
            pivots = diagonal(reduced.L.T).reshape(-1, reduced.L.T.shape[-1])
            N_inverse = np.zeros((level.k, level.k, len(level.group), 1))
            logdet = 2 * sum_of_logs(np.where(pivots > 0, pivots, 1))
        self.logdet_random = self.logdet_random + logdet

        # Products reduced from the rows lack the part between groups; the others hold it in full.
        if level.placements or not from_rows:
            weight = N_inverse if from_rows else N_inverse - identity(level.k, 4)
            weighted = applied(weight, response)
            sums.square = sums.square + dot(response, weighted)
            sums.root = sums.root + reduced.root.times(weighted)
            blocks.root = blocks.root + reduced.root.gram(weight)
            for above in self.layout.ancestors[index]:
                own = reduced.later[above.columns]
                update = product(reduced.later[above.columns.start :], product(weight, transposed(own)))
                blocks.levels[above.level] = blocks.levels[above.level] + above.summed(update)
                sums.levels[above.level] = (
                    sums.levels[above.level] + above.summed(product(own, weighted[:, None]))[:, 0]
                )
        return _Step(reduced, response, N_inverse)

    def _reduce(self, level: Level, block: Floats) -> Reduced:
        L = cholesky(block[: level.k], semidefinite=True)
        L_inverse = solve_lower(L, identity(level.k, 4), semidefinite=True)
        later = product(block[level.k :], transposed(L_inverse))
        return Reduced(GroupColumns(L), L_inverse, later, GroupColumns(later[len(later) - self.layout.m :]))

    def _level_covariance(self, level: Level) -> Floats:
        if level.k == level.placements[0].effects:
            return self.G[level.placements[0].term]
        G = np.zeros((level.k, level.k, self.G[0].shape[-1]))
        for place in level.placements:
            place.blocks(G)[...] = self.G[place.term][:, :, None]
        return G

    def _scaled(self, matrix: Floats, *, back: bool = False) -> Floats:
        """Λ' (or with `back` Λ) times (m, columns, B), where Λ is the identity for fixed effects."""
        if not self.layout.placements:
            return matrix
        result = np.empty((*matrix.shape[:2], max(matrix.shape[-1], self.factors[0].shape[-1])))
        result[self.layout.n_random :] = matrix[self.layout.n_random :]
        for place in self.layout.placements:
            factor = self.factors[place.term] if back else transposed(self.factors[place.term])
            place.vectors(result)[...] = product(factor[:, :, None], place.vectors(matrix))
        return result

    def coefficients(self, *, all_levels: bool) -> Coefficients:
        """The finest level's own coefficients are computed only on request: no other level needs them."""
        root = self._scaled(solve_lower(self._lower, self._half_solved, transpose=True), back=True)
        solution = Coefficients([None] * len(self.steps), root[:, 0], [np.empty(0)] * len(self.steps))
        for index, step in reversed(list(enumerate(self.steps))):
            left = step.response - step.reduced.root.transposed_times(root)[:, 0]
            for above in self.layout.ancestors[index]:
                coarser = solution.levels[above.level]
                assert coarser is not None
                left -= applied(transposed(step.reduced.later[above.columns]), above.handed_down(coarser))
            solution.weighted[index] = applied(step.N_inverse, left)
            if index or all_levels:
                left -= solution.weighted[index]
                solution.levels[index] = applied(transposed(step.reduced.L_inverse), left)
        return solution

    def root_score(self, solution: Coefficients) -> Floats:
        """Z'Qy for the random effects in the root."""
        r = self.layout.n_random
        return self._sums.root[:r] - applied(self._blocks.root[:r], solution.root)

    def root_half(self, *, known_beta: bool, information: bool) -> Floats:
        """Y, where Y'Y is the root's covariance, or with `information` the root's block less Z'QZ."""
        size = self.layout.n_random if known_beta else self.layout.m
        if information:
            sides = self._scaled_root[:, : self.layout.n_random]
        else:
            sides = self._scaled(identity(self.layout.m, 3))
        if not size:
            return np.zeros((0, sides.shape[1], self._lower.shape[-1]))
        return solve_lower(self._lower[:size, :size], sides[:size])

    @property
    def root_block(self) -> Floats:
        return self._blocks.root


class Uncertainty:
    """The blocks of the inverse of the mixed-model equations, and of Z'QZ, that lie on the layout's pattern.

    With `known_beta`, as the ML gradient needs, the fixed effects add nothing and Q is V⁻¹.
    """

    def __init__(self, elimination: Elimination, *, known_beta: bool, all_levels: bool) -> None:
        self._elimination, self._known_beta = elimination, known_beta
        half = elimination.root_half(known_beta=known_beta, information=False)
        self.covariance = Blocks([np.empty(0)] * len(elimination.steps), product(transposed(half), half))
        self._inherited: list[Floats] = [np.empty(0)] * len(elimination.steps)
        for index in reversed(range(len(elimination.steps))):
            self._descend(index, bool(index) or all_levels)

    def _descend(self, index: int, with_covariance: bool) -> None:
        """Find T'ΣT, the variance that the later coefficients pass to a level, and then the level's Σ."""
        elimination, covariance = self._elimination, self.covariance
        step, ancestors = elimination.steps[index], elimination.layout.ancestors[index]
        later, k = step.reduced.later, len(step.N_inverse)
        if not with_covariance:
            inherited = step.reduced.root.sandwich(covariance.root)
            for above in ancestors:
                block, own = above.handed_down(covariance.levels[above.level]), later[above.columns]
                block[: len(own)] /= 2
                half = product(product(transposed(later[above.columns.start :]), block), own)
                inherited = inherited + half + transposed(half)
            self._inherited[index] = inherited
            return
        spread = transposed(step.reduced.root.transposed_times(covariance.root))
        if ancestors:
            spread = np.concatenate([np.zeros((len(later) - len(spread), *spread.shape[1:])), spread])
        for above in ancestors:
            block, own = above.handed_down(covariance.levels[above.level]), later[above.columns]
            spread[above.columns.start :] += product(block, own)
            spread[above.columns] += product(transposed(block[len(own) :]), later[above.columns.stop :])
        self._inherited[index] = inherited = product(transposed(later), spread)
        gain = product(identity(k, 4) - step.N_inverse, step.reduced.L_inverse)
        own_block = product(transposed(gain), step.reduced.L_inverse + product(inherited, gain))
        covariance.levels[index] = np.concatenate([own_block, product(spread, -gain)])

    def reduced_information(self, index: int) -> Floats:
        """Q_g'Q Q_g for each group of a level, so that Z_g'Q Z_g is this between L_g and L_g'."""
        step = self._elimination.steps[index]
        counted = (
            step.N_inverse if step.reduced.counts is None else step.N_inverse * step.reduced.counts[:, None]
        )
        return counted - product(product(step.N_inverse, self._inherited[index]), step.N_inverse)

    def root_information(self, place: Placement, mixing: Floats | None = None) -> Floats:
        """Z'QZ for each level of a term in the root, (k, k, levels, B). `mixing` maps slots to levels."""
        half = self._information_half[:, place.columns]
        half = half.reshape(len(half), place.effects, place.slots, half.shape[-1])
        block = self._elimination.root_block
        if mixing is None:
            own = place.blocks(block)
        else:
            half = mixing @ half
            square = block[place.columns, place.columns].reshape(
                place.effects, place.slots, place.effects, place.slots, -1
            )
            own = np.einsum("ls,isjlb->ijlb", mixing, mixing @ square)
        return np.asarray(own - np.einsum("ri...,rj...->ij...", half, half))

    @cached
    def _information_half(self) -> Floats:
        return self._elimination.root_half(known_beta=self._known_beta, information=True)
