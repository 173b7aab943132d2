"""Which solver a run gets, and how long it will take. Both follow from the design, the fit and n_sim."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from lmmresid.core.array_types import Floats
from lmmresid.covariance.block_residual import BlockResidual
from lmmresid.covariance.separable_residual import GridResidual
from lmmresid.engine.equations.ordering import root_width
from lmmresid.engine.problem import Problem
from lmmresid.engine.search import cost
from lmmresid.engine.search.cost import CALL, CELL, FLOP, ROOT_FLOPS, Seconds
from lmmresid.engine.search.dense_block import DenseBlock
from lmmresid.engine.search.shortcuts import for_search
from lmmresid.engine.solvers.exact import Solver
from lmmresid.engine.solvers.interpolation import interpolating_solver, is_pinned_down
from lmmresid.engine.solvers.moving_mean import exact_solver
from lmmresid.engine.solvers.nodes import (
    EffectNodes,
    ErrorNodes,
    GridNodes,
    Nodes,
    SpectralNodes,
    costly_terms,
)
from lmmresid.engine.solvers.scan import ScanningSolver

_MOST_CELLS = 80_000_000  # kept by one set-up: 640 MB
_GAIN = 1.5  # the least by which a set-up must promise to shorten the run
_MOST_NODES = 600  # the weights need the inverse of a matrix with a row for each
_NODES_DIVISOR, _SCAN_DIVISOR = 2, 4  # nodes may take half the time of the run they replace, a scan a quarter
# By the number of interpolated parameters. Many levels pin variances down better than rows do correlations.
_USUAL_ERROR_NODES = {1: 32, 2: 150, 3: 500}
_USUAL_GRID_NODES = {2: 35, 3: 300}
_USUAL_EFFECT_NODES = {1: 16, 2: 35, 3: 100}
_FEWEST_RANGES, _RANGES_WITH_BENDS = 30, 150  # in a scan; bends make many narrow maxima
_SHARED_CURVATURE_CELLS = 1_000_000  # a smaller run has few chunks, so each may find its own first Hessian

# The rest are rough counts of work, as in `cost`. "Passes" are over an array's cells, at CELL each.
#
# The exact solver:
_LINEAR_FLOPS = 4  # for each cell of X, with nothing to search for: X'y, and X times the coefficients
_BASE_STEPS, _MOST_COUNTED_PARAMETERS = 5, 16  # a search takes these, and half a step for each parameter
_RANGE_SEARCHES = 3  # with a range, replicates in doubt are searched again from many starts
_HARDER_SEARCHES = 10  # times as many for bends, and again for a nugget
_MOVING_MEAN_SEARCHES = 3  # the steps for fitted values that move, over those for fixed ones
_CURVATURE_CALLS = 10  # the overhead of each evaluation for the first Hessian
# A scan:
_RANGE_FLOPS = 22  # times n³ at each range: the projection, the eigenvectors and their rotation
_RANGE_MATRICES = 2.5  # of n x n cells, allowed for at each range
_SCAN_FLOPS = 4  # times n² at each range, for a replicate's rotation and its deviances
_EXACT_STEPS = 3  # from the scan's start to the estimate
# A search between nodes:
_NODE_STEPS, _GRID_STEPS = 8, 6  # its evaluations; the second for a separable R
_STEP_PASSES = 3  # over the cells of the cheap equations, in each of them
_WEIGHTING_FLOPS = 30  # for each cell of a node's equations, over all steps
# Nodes for dense blocks of R:
_ERROR_SET_UP = 0.1  # seconds, for the pilots
_ERROR_CELL_FLOPS = 4  # for each cell that a node keeps: a replicate's sums, and its R⁻¹
_POLYNOMIAL_FLOPS = 40  # for each pair of nodes: their weights, over all steps
_SUM_PASSES = 3  # over a replicate's sums at a node
# Nodes for a separable R. Each costs half an evaluation, as it needs no gradient.
_GRID_SET_UP = 60  # evaluations, for the pilots
_GRID_ROOT_FLOPS = 2  # times m³ in each step
# Nodes for effects:
_EFFECT_SET_UP = 8  # evaluations, for the pilots
_EFFECT_ROOT_FLOPS, _EFFECT_ROW_FLOPS = 3, 6  # times m² and n, to solve for a replicate at a node
_EFFECT_PASSES = 2  # over the costly effects, for the same
_TABLE_FLOPS = 4  # for each row, costly and cheap column: a node's tables, from the eigenvectors
_EIGEN_FLOPS, _EIGEN_ROTATION_FLOPS = 15, 20  # times m³ for those, and times n m for a replicate's rotations


@dataclass(frozen=True)
class _Plan:
    """A solver that is not yet set up, and its time.

    `build` takes the solver to fall back on, and gives None if it cannot better that.
    """

    seconds: Seconds
    build: Callable[[Solver], Solver | None]


@dataclass(frozen=True)
class _NodeNeeds:
    """What one kind of interpolation takes."""

    usual: int  # nodes
    cells: int  # kept for each
    node: Seconds  # for each
    rest: Seconds  # however many there are


def choose_solver(problem: Problem, params: Floats, n_sim: int) -> Solver:
    """Return the solver, set up, for `n_sim` replicates of the fit with the parameters `params` (size,)."""
    solver = exact_solver(problem, params)
    for plan in _plans(solver, n_sim):
        solver = plan.build(solver) or solver
    return solver


def refit_seconds(problem: Problem, params: Floats, n_sim: int) -> Seconds:
    """Return the time for estimates and residuals, with the likely solver for `n_sim` replicates."""
    return [*_plans(Solver(problem, params), n_sim)][-1].seconds


def _plans(exact: Solver, n_sim: int) -> Iterator[_Plan]:
    """Yield the exact solver's plan, and then each that is faster over the whole run than the one before."""
    best = _exact(exact.problem, n_sim)
    yield best
    if exact.problem.variance.follows_mean or exact.problem.likelihood.start is not None:
        return
    for offer in (_scan, _errors_at_nodes, _grid_at_nodes, _effects_at_nodes):
        plan = offer(exact, n_sim, best.seconds)
        if plan and _GAIN * plan.seconds.total(n_sim) < best.seconds.total(n_sim):
            yield (best := plan)


def _exact(problem: Problem, n_sim: int) -> _Plan:
    likelihood = problem.likelihood
    if not likelihood.size:
        seconds = Seconds(cost.evaluation(likelihood), problem.n * problem.p * _LINEAR_FLOPS * FLOP)
        return _Plan(seconds, lambda solver: solver)

    def build(solver: Solver) -> Solver:
        if n_sim * likelihood.cells > _SHARED_CURVATURE_CELLS:
            solver.measure_curvature()
        return solver

    each = cost.evaluation(for_search(likelihood))
    set_up = (likelihood.size + 1) * (each + _CURVATURE_CALLS * CALL)
    return _Plan(Seconds(set_up, _search_steps(problem) * each + cost.evaluation(likelihood)), build)


def _search_steps(problem: Problem) -> float:
    """Return about how many evaluations the exact solver needs for a replicate."""
    correlation = problem.likelihood.residual.correlation
    steps = _BASE_STEPS + min(problem.likelihood.size, _MOST_COUNTED_PARAMETERS) / 2
    if correlation and correlation.has_range:
        nuggets = correlation.size - 1
        difficulties = nuggets + 1 if correlation.bends else nuggets
        steps *= max(_RANGE_SEARCHES, _HARDER_SEARCHES**difficulties)
    if problem.variance.follows_mean:
        steps *= _MOVING_MEAN_SEARCHES
    return steps


def _scan(exact: Solver, n_sim: int, other: Seconds) -> _Plan | None:
    """Return the plan for a scan of ranges, if R is one spatial block and there are no random terms."""
    problem = exact.problem
    search, n = for_search(problem.likelihood), problem.n
    if not isinstance(search, DenseBlock) or search.random or not search.correlation.has_range:
        return None
    per_range = _RANGE_FLOPS * n**3 * FLOP
    count = min(
        _RANGES_WITH_BENDS if search.correlation.bends else _FEWEST_RANGES,
        int(_MOST_CELLS / n**2 / _RANGE_MATRICES),
        int(other.total(n_sim) / _SCAN_DIVISOR / per_range),
    )
    if count < _FEWEST_RANGES:
        return None
    ranges = search.correlation.ranges(count)
    finishing = _EXACT_STEPS * cost.evaluation(search) + cost.evaluation(problem.likelihood)
    each = finishing + _SCAN_FLOPS * len(ranges) * n**2 * FLOP
    return _Plan(Seconds(len(ranges) * per_range, each), lambda other: ScanningSolver(other, search, ranges))


def _errors_at_nodes(exact: Solver, n_sim: int, other: Seconds) -> _Plan | None:
    """Return the plan to interpolate an R of dense blocks, if it is smooth in a few parameters."""
    problem, likelihood = exact.problem, exact.problem.likelihood
    residual, ordering = likelihood.residual, likelihood.ordering
    usual = _USUAL_ERROR_NODES.get(residual.size)
    if (
        not isinstance(residual, BlockResidual)
        or not residual.correlation
        or residual.correlation.bends
        or not usual
    ):
        return None
    cells = residual.n_entries + ordering.n * ordering.width + ordering.cells
    sums = ordering.m + sum(nested.k * len(nested.group) for nested in ordering.chain)
    flops = _ERROR_CELL_FLOPS * cells + _WEIGHTING_FLOPS * ordering.cells + _POLYNOMIAL_FLOPS * usual
    node = Seconds(cost.evaluation(likelihood) + CALL, flops * FLOP + _SUM_PASSES * sums * CELL)
    search = _NODE_STEPS * (_STEP_PASSES * ordering.cells * CELL + ROOT_FLOPS * ordering.m**3 * FLOP)
    rest = Seconds(_ERROR_SET_UP, search + (residual.n_entries + ordering.n * ordering.width) * CELL)
    needs = _NodeNeeds(usual=usual, cells=cells, node=node, rest=rest)
    plan = _at_nodes(partial(ErrorNodes, problem), needs, n_sim, other)
    return plan if plan and is_pinned_down(exact, likelihood.of_residual) else None


def _grid_at_nodes(exact: Solver, n_sim: int, other: Seconds) -> _Plan | None:
    """Return the plan to interpolate a separable R, if it has few parameters."""
    problem, likelihood = exact.problem, exact.problem.likelihood
    residual, ordering = likelihood.residual, likelihood.ordering
    usual = _USUAL_GRID_NODES.get(residual.size)
    if not isinstance(residual.unscaled, GridResidual) or not usual:
        return None
    column, once = cost.grid_column(residual.unscaled), cost.evaluation(likelihood)
    flops = 2 * ordering.n * ordering.width + _WEIGHTING_FLOPS * ordering.cells  # the first for C'R⁻¹y
    node = Seconds(once / 2 + CALL, column + flops * FLOP)
    search = _GRID_STEPS * (_STEP_PASSES * ordering.cells * CELL + _GRID_ROOT_FLOPS * ordering.m**3 * FLOP)
    rest = Seconds(_GRID_SET_UP * once, once / 2 + search)
    needs = _NodeNeeds(usual=usual, cells=residual.n_entries + ordering.cells, node=node, rest=rest)
    plan = _at_nodes(partial(GridNodes, problem), needs, n_sim, other)
    return plan if plan and is_pinned_down(exact, likelihood.of_residual) else None


def _effects_at_nodes(exact: Solver, n_sim: int, other: Seconds) -> _Plan | None:
    """Return the plan to interpolate the crossed or related terms of many levels, if R = I."""
    problem, likelihood, n = exact.problem, exact.problem.likelihood, exact.problem.n
    terms = [] if likelihood.residual.size else costly_terms(problem)
    usual = _USUAL_EFFECT_NODES.get(sum(likelihood.random[t].size for t in terms))
    if not usual or not problem.p:
        return None
    widths, m = [root_width(term) for term in problem.terms], likelihood.ordering.m
    costly = sum(widths[t] for t in terms)
    cheap = sum(widths) - costly + problem.p
    once = cost.evaluation(likelihood)
    cells = n + 2 * costly * cheap  # a node's leverages, and its effects and scores of the cheap columns
    search = _NODE_STEPS * (_STEP_PASSES * cheap**2 * CELL + ROOT_FLOPS * cheap**3 * FLOP)
    rest = Seconds(_EFFECT_SET_UP * once, n * cheap * CELL + search)
    if len(terms) == 1 and len(problem.terms[terms[0]].effects) == 1:
        node = Seconds(CALL + n * costly * cheap * _TABLE_FLOPS * FLOP, cells * 2 * FLOP)
        rest += Seconds(_EIGEN_FLOPS * m**3 * FLOP, _EIGEN_ROTATION_FLOPS * n * m * FLOP)
        needs = _NodeNeeds(usual=usual, cells=cells, node=node, rest=rest)
        return _at_nodes(partial(SpectralNodes, problem), needs, n_sim, other)
    solving = _EFFECT_ROOT_FLOPS * m**2 * FLOP + _EFFECT_PASSES * costly * CELL + _EFFECT_ROW_FLOPS * n * FLOP
    needs = _NodeNeeds(usual=usual, cells=cells + m**2, node=Seconds(once + CALL, solving), rest=rest)
    return _at_nodes(partial(EffectNodes, problem), needs, n_sim, other)


def _at_nodes(make: Callable[[], Nodes], needs: _NodeNeeds, n_sim: int, other: Seconds) -> _Plan | None:
    """Return the plan to interpolate, if the usual nodes fit in memory and can beat the time `other`."""
    affordable = int(other.total(n_sim) / _NODES_DIVISOR / needs.node.total(n_sim))
    most = min(_MOST_NODES, _MOST_CELLS // needs.cells, affordable)
    if most < needs.usual:
        return None
    seconds = needs.rest + Seconds(needs.usual * needs.node.set_up, needs.usual * needs.node.replicate)
    return _Plan(seconds, lambda exact: interpolating_solver(exact, make, most))
