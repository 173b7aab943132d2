"""The parametric bootstrap: simulate a chunk of responses, refit each, and keep only some statistics."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import DTypeLike

from lmmresid.core import limits, work
from lmmresid.core.array_types import Floats
from lmmresid.core.blas import one_blas_thread
from lmmresid.core.progress import with_progress
from lmmresid.core.seeds import Streams
from lmmresid.core.workers import run_tasks
from lmmresid.diagnostics.drawing.recipe import Recipe
from lmmresid.engine import Batch, Problem, Solver, choose_solver
from lmmresid.engine.search import cost
from lmmresid.errors import LmmresidError

Statistic = Callable[[Batch], Floats]  # a batch of B fits -> (points, B), NaN where it failed

# Refits that fail are no random sample, so leaving them out can move a p-value by up to their share.
_MOST_FAILED = 0.01

# A chunk of replicates is one task, with one stream of draws and one search. A tile is the part of it that is
# drawn, and given to the statistics, at once. These sizes spread Python's overhead over many replicates, yet
# keep the arrays near the processor's cache. A change of any of them changes what a seed draws.
_TILE_CELLS = 400_000
_SEARCH_CELLS = 500_000
_CHUNK_CELLS = 6_000_000
_MOST_CELLS = 2_000_000  # up to which the next two are granted
_FEWEST_IN_A_SEARCH = 96
_FEWEST_IN_A_TILE = 24


@runtime_checkable
class Preparing(Protocol):
    """A statistic that makes fits of its own, and sets them up once before it goes to the workers."""

    def prepare(self, n_sim: int) -> None: ...


class TooManyFailures(LmmresidError):
    """So many refits failed that the rest would give biased bands."""


@dataclass(frozen=True, eq=False)
class Tile:
    """What a worker sends back for one batch of replicates."""

    curves: list[Floats]  # (points, B) for each statistic
    status: Floats  # for each replicate 1 if singular, 0 if not, and NaN if it did not converge
    work: float = 0.0  # counted seconds, which a task puts on its last tile


@dataclass(frozen=True, eq=False)
class Simulation:
    """For each statistic (points, 1 + N): the data's curve, then those of the replicates that converged."""

    curves: list[Floats]
    observed: list[Floats]  # in full precision
    n_singular: int
    n_failed: int
    abandoned: dict[int, int]  # the position of each statistic that was given up -> its failures


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """All that a worker needs. Chunk sizes do not depend on the workers, so a seed fixes every draw."""

    recipe: Recipe
    statistics: Sequence[Statistic]
    streams: Streams
    solver: Solver
    most_work: float = math.inf  # for one task

    def replicates(self, chunk: int, count: int) -> Iterator[Batch]:
        """Yield the refitted replicates of one chunk, a tile at a time."""
        recipe = self.recipe
        sizes = _even_parts(count, math.ceil(count / _tile_size(recipe.problem.n)))
        return (batch for _, batch in self.solver.refit(recipe.draw(sizes, self.streams[chunk]), recipe.beta))

    def __call__(self, task: tuple[int, int]) -> list[Tile]:
        """Return the tiles of one task, which is a chunk's number and its count of replicates."""
        with np.errstate(all="ignore"), work.metered(self.most_work) as meter:
            try:
                *tiles, last = (self._curves_of(batch) for batch in self.replicates(*task))
            except work.OverBudget:  # raised again in its turn, since an earlier task may end the run first
                return [Tile([], np.empty(0), work=math.inf)]
        return [*tiles, replace(last, work=meter.used)]

    def _curves_of(self, batch: Batch) -> Tile:
        curves = [statistic(batch) for statistic in self.statistics]
        return Tile(curves, status=np.where(batch.converged, batch.singular, np.nan))


def simulate(
    fit: Batch,
    statistics: Sequence[Statistic],
    n_sim: int,
    streams: Streams,
    *,
    n_jobs: int | None = None,
    progress: bool | None = False,
    dtypes: Sequence[DTypeLike] | None = None,
    dispensable: Sequence[int] = (),
    recipe: Recipe | None = None,
    bootstrap: Callable[..., Bootstrap] = Bootstrap,
) -> Simulation:
    """Return the curves of each statistic for the single `fit` and for `n_sim` refitted replicates of it.

    A `dispensable` statistic that fails too often is abandoned, where any other makes the run fail. Without a
    `recipe` the replicates are normal, and recorded in full.
    """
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

    with one_blas_thread():
        solver = choose_solver(fit.problem, fit.params[:, 0], n_sim)
        for statistic in statistics:
            if isinstance(statistic, Preparing):
                statistic.prepare(n_sim)
    work.charge(cost.checks(fit.problem).total(n_sim))
    job = bootstrap(recipe or Recipe.of(fit), statistics, streams, solver, work.seconds_left())
    sizes = chunk_sizes(fit.problem, n_sim, solver.cells)
    status = np.empty(n_sim)
    failed = np.empty((len(curves), n_sim), dtype=bool)
    done = 0
    with closing(run_tasks(job, list(enumerate(sizes)), n_jobs=n_jobs)) as results:
        for tile in itertools.chain.from_iterable(with_progress(results, sizes, "refits", progress)):
            own = slice(done, done + len(tile.status))
            done = own.stop
            work.charge(tile.work)
            status[own] = tile.status
            _require_few_failures(int(np.isnan(status[:done]).sum()), done, n_sim)  # spares a hopeless wait
            for store, failures, values in zip(curves, failed, tile.curves, strict=True):
                store[:, 1:][:, own] = values
                failures[own] = ~np.isfinite(values.sum(axis=0))
    abandoned = {
        index: int(failed[index].sum()) for index in dispensable if failed[index].mean() > _MOST_FAILED
    }
    good = np.isfinite(status) & ~np.delete(failed, list(abandoned), axis=0).any(axis=0)
    n_failed = n_sim - int(good.sum())
    _require_few_failures(n_failed, n_sim, n_sim)
    if n_failed:
        for index, store in enumerate(curves):  # one at a time, to spare memory
            curves[index] = np.compress(np.append(True, good), store, axis=1)
    return Simulation(
        curves=curves,
        observed=[one[:, 0] for one in observed],
        n_singular=int(status[good].sum()),
        n_failed=n_failed,
        abandoned=abandoned,
    )


def _require_few_failures(n_failed: int, n_done: int, n_sim: int) -> None:
    if n_failed > _MOST_FAILED * n_sim:
        raise TooManyFailures(
            f"{n_failed:,} of {n_done:,} refits did not converge, even from other starts. Above 1% the "
            "rest would give biased bands. The model may have more covariance parameters than such "
            "data support: simplify it."
        )


def failed_refits_note(n_failed: int, n_sim: int | None = None, *, brief: bool = False) -> str:
    """Return the sentence that tells of refits that did not converge. A `brief` one suits a table's cell."""
    count = f"{n_failed}" if n_sim is None else f"{n_failed} of {n_sim:,}"
    refits = "refit" if n_failed == 1 and n_sim is None else "refits"
    left_out = "" if brief else f" and {'was' if n_failed == 1 else 'were'} left out"
    return f"{count} {refits} did not converge{left_out}."


def chunk_sizes(problem: Problem, n_sim: int, cells: int | None = None) -> list[int]:
    """Return how many replicates each chunk has.

    `cells` is the size of the solver's arrays for one replicate, by default the exact solver's.
    """
    cells = cells or problem.likelihood.cells
    largest = max(_SEARCH_CELLS // cells, min(_FEWEST_IN_A_SEARCH, _MOST_CELLS // cells), 1)
    largest = min(largest, max(1, _CHUNK_CELLS // problem.n))
    tile = _tile_size(problem.n)
    if largest > tile:
        largest -= largest % tile
    count = math.ceil(n_sim / largest)
    if count > 2:
        count = 4 * math.ceil(count / 4)  # so that two or four workers finish together
    return _even_parts(n_sim, min(count, n_sim))


def _tile_size(rows: int) -> int:
    """Return the most replicates in a tile: enough for NumPy's loops over them to pay, if memory allows."""
    return max(_TILE_CELLS // rows, min(_FEWEST_IN_A_TILE, _MOST_CELLS // rows), 1)


def _even_parts(total: int, count: int) -> list[int]:
    """Return `count` whole numbers that add up to `total` and differ by at most one, the larger first."""
    size, extra = divmod(total, count)
    return [size + 1] * extra + [size] * (count - extra)
