"""The parametric bootstrap: simulate a chunk of responses, refit each, and keep only some statistics."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from lmmresid._arrays import Floats
from lmmresid._parallel import Streams, run_tasks, with_progress
from lmmresid.design import limits
from lmmresid.errors import LmmresidError
from lmmresid.reml import Batch, Problem, refit

Statistic = Callable[[Batch], Floats]  # a batch of B fits -> (points, B), NaN where it failed

_MOST_FAILED = 0.01
_ROW_CELLS = 400_000  # per chunk, so that its arrays stay in the processor's cache
_MOST_CELLS = 2_000_000


@dataclass(frozen=True, eq=False)
class Simulation:
    """For each statistic (points, 1 + N): the data's curve, then those of the replicates that converged."""

    curves: list[Floats]
    observed: list[Floats]  # in full precision
    n_singular: int
    n_failed: int


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """All that a worker needs. Chunk sizes depend on the design alone, so a seed fixes every draw."""

    problem: Problem
    params: Floats
    beta: Floats
    sigma: float
    statistics: Sequence[Statistic]
    streams: Streams

    def replicates(self, chunk: int, count: int) -> Batch:
        y = self.problem.draw(self.params, count, self.streams[chunk])
        y *= self.sigma
        return refit(self.problem, y, self.beta, self.params[:, 0])

    def __call__(self, task: tuple[int, int]) -> tuple[list[Floats], Floats]:
        """The curves, and for each replicate 1 if singular, 0 if not, and NaN if it did not converge."""
        batch = self.replicates(*task)
        with np.errstate(all="ignore"):
            return [statistic(batch) for statistic in self.statistics], np.where(
                batch.converged, batch.singular, np.nan
            )


def simulate(
    fit: Batch,
    statistics: Sequence[Statistic],
    n_sim: int,
    streams: Streams,
    *,
    n_jobs: int | None = None,
    progress: bool | None = False,
    dtypes: Sequence[DTypeLike] | None = None,
    bootstrap: Callable[..., Bootstrap] = Bootstrap,
) -> Simulation:
    """Apply each statistic to the single `fit` and to `n_sim` refitted replicates of it."""
    observed = [statistic(fit) for statistic in statistics]
    points = sum(map(len, observed))
    advice = f"With these checks, up to {limits.CURVE_CELLS // max(points, 1):,} replicates would fit."
    limits.require_at_most(limits.CURVE_CELLS, points * n_sim, "simulated values to keep", advice)
    curves = [
        np.empty((len(one), 1 + n_sim), dtype=dtype)
        for one, dtype in zip(observed, dtypes or [float] * len(observed), strict=True)
    ]
    for store, one in zip(curves, observed, strict=True):
        store[:, :1] = one

    sizes = chunk_sizes(fit.problem, n_sim)
    work = bootstrap(fit.problem, fit.params, fit.beta, float(fit.sigma[0]), statistics, streams)
    results = with_progress(run_tasks(work, list(enumerate(sizes)), n_jobs=n_jobs), sizes, "refits", progress)
    filled, n_singular = 1, 0
    for chunk, status in results:
        good = np.isfinite(status + sum(values.sum(axis=0) for values in chunk))
        count = int(good.sum())
        for store, values in zip(curves, chunk, strict=True):
            store[:, filled : filled + count] = values if good.all() else values[:, good]
        filled, n_singular = filled + count, n_singular + int(status[good].sum())
    n_failed = 1 + n_sim - filled
    if n_failed > _MOST_FAILED * n_sim:
        raise LmmresidError(
            f"{n_failed:,} of {n_sim:,} refits did not converge, even from other starts. Above 1% the rest "
            "would give biased bands. The model has more covariance parameters than such data support: simplify it."
        )
    return Simulation(
        [store[:, :filled] for store in curves], [one[:, 0] for one in observed], n_singular, n_failed
    )


def chunk_sizes(problem: Problem, n_sim: int) -> list[int]:
    cells = max(problem.n, problem.likelihood.cells)
    largest = max(_ROW_CELLS // cells, min(32, _MOST_CELLS // cells), 1)
    count = -(-n_sim // largest)
    return [n_sim // count + (chunk < n_sim % count) for chunk in range(count)]
