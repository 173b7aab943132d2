"""All the steps by which the replicates of one fit are drawn."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from lmmresid.core.array_types import Floats
from lmmresid.diagnostics.data.rounding import Rounding
from lmmresid.diagnostics.drawing.dropout import Selection
from lmmresid.engine import Batch, Problem


@dataclass(frozen=True, eq=False)
class Distribution:
    """The values from which errors and effects are drawn, before they get their covariance.

    Each pool has mean zero and variance one. `effects` has one (k, values) for some terms, by their position.
    What has no pool is normal.
    """

    errors: Floats | None = None
    effects: Mapping[int, Floats] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Recipe:
    """A fitted model, its `distribution`, the `selection` by dropout, and the records' `rounding`."""

    problem: Problem
    params: Floats
    beta: Floats
    sigma: float
    distribution: Distribution = field(default_factory=Distribution)
    selection: Selection | None = None
    rounding: Rounding | None = None

    @classmethod
    def of(cls, fit: Batch, *, selection: Selection | None = None, rounding: Rounding | None = None) -> Self:
        """Return the recipe for normal replicates of a single fit."""
        return cls(
            fit.problem, fit.params, fit.beta, float(fit.sigma[0]), selection=selection, rounding=rounding
        )

    @property
    def is_plain(self) -> bool:
        """Whether the replicates are recorded in full, so that they only scale with β and σ."""
        return self.selection is None and self.rounding is None

    def draw(self, sizes: Sequence[int], rng: np.random.Generator) -> list[Floats]:
        """Return responses less Xβ in the problem's weighted rows, as one (n, size) for each of the sizes."""
        terms = range(len(self.problem.terms))
        if self.selection is None:
            return [
                self._recorded(self._errors(size, rng), self._effects(terms, size, rng)) for size in sizes
            ]
        selection, problem = self.selection, self.problem
        count = selection.pool_size(sum(sizes))
        errors, own = self._errors(count, rng), self._effects(selection.own_terms, count, rng)
        ratio: Floats | float = 1.0
        if problem.variance.follows_mean:
            means = problem.weighted(selection.centre) + self.sigma * own
            ratio = problem.sd_ratio(self.params, means)
        picks = selection.picks(
            (own + errors * ratio) * (self.sigma / problem.root_weights[:, None]), sum(sizes), rng
        )
        shared = [term for term in terms if term not in selection.own_terms]
        responses = []
        for columns in np.split(picks, np.cumsum(sizes)[:-1], axis=1):
            cells = columns[selection.subjects] + count * np.arange(problem.n)[:, None]
            effects = self._effects(shared, columns.shape[1], rng)
            if selection.own_terms:
                effects = effects + own.take(cells)
            responses.append(self._recorded(errors.take(cells), effects))
        return responses

    def _errors(self, count: int, rng: np.random.Generator) -> Floats:
        return self.problem.draw_errors(self.params, count, rng, self.distribution.errors)

    def _effects(self, terms: Iterable[int], count: int, rng: np.random.Generator) -> Floats:
        pools = {term: self.distribution.effects.get(term) for term in terms}
        return self.problem.draw_effects(self.params, count, rng, pools)

    def _recorded(self, errors: Floats, effects: Floats) -> Floats:
        """Return the responses less Xβ that these errors and effects, drawn with σ = 1, lead to."""
        if self.rounding:
            return self.rounding.response(self.problem, self.params, self.beta, self.sigma, errors, effects)
        return self.problem.response(self.params, self.beta, self.sigma, errors, effects)
