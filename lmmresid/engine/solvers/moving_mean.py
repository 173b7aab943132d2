"""A variance that follows the mean: find the fitted values that the maximum for them gives back.

Each replicate has fitted values of its own, and its batch has a problem that is tied to them.
"""

from collections.abc import Sequence

import numpy as np

from lmmresid.core.array_types import Floats, Ints
from lmmresid.core.stacks import applied, dot
from lmmresid.engine.batch import Batch
from lmmresid.engine.equations.likelihood import Evaluation, Responses
from lmmresid.engine.problem import Problem
from lmmresid.engine.search.anderson import Anderson
from lmmresid.engine.search.bfgs import Minimum, count_step, is_stranded, minimize
from lmmresid.engine.search.maxima import (
    ROUGH,
    in_doubt,
    search_afresh,
    search_near,
    snap_to_zero,
    standard_starts,
)
from lmmresid.engine.solvers.exact import Refits, Solver, positions

# The change in any row's log standard deviation: for a replicate, for the data, and where rounding stops it.
_SETTLED, _SETTLED_ALONE, _SETTLED_AT_ROUNDING = 1e-8, 1e-10, 1e-6
_MOST_PASSES = 60  # then a replicate counts as not converged
_SECANT_SHARES = (-3, 0.8)  # of the last change to take back: a secant from two passes can overshoot far

# Steps of the parameters and the fitted values together. Most replicates settle in a dozen.
_MOST_STEPS_TOGETHER = 25
_GAIN_LEFT = 1e-14  # in deviance, by the next Newton step; that is 1e-7 standard errors
_LONGEST_STEP = 0.5  # in any parameter, since no line search guards it
_UNIT_OF_MEANS = 0.3  # of their spread, to weigh their move against a parameter's; 1 did nearly as well


class MeanSolver(Solver):
    """The exact solver for a variance that follows the mean."""

    def refit(self, tiles: Sequence[Floats], known: Floats) -> Refits:
        for y, own in zip(tiles, positions(tiles), strict=True):
            yield own, self._refit_tile(y, known)

    def _refit_tile(self, y: Floats, known: Floats) -> Batch:
        """Return the fits of one tile: by joint steps, or from the start again in turns where those fail."""
        problem, likelihood = self.problem, self.problem.likelihood
        first = _fitted_values(problem, known, self.params[:, None], Responses(y))
        correlation = likelihood.residual.correlation
        if correlation and correlation.needs_scan:  # a rough search cannot choose among its maxima
            found = search_near(likelihood, Responses(y, first), self.params, self.H)
            return _settle_in_turns(problem, y, known, first, found, np.arange(y.shape[1]))
        means, found = first.copy(), search_near(likelihood, Responses(y, first), self.params, self.H, ROUGH)
        with np.errstate(all="ignore"):
            left = _settle_together(problem, y, known, means, found)
        if len(left):
            means[:, left] = first[:, left]
            again = search_near(likelihood, Responses(y[:, left], first[:, left]), self.params, self.H)
            assert found.H is not None and again.H is not None
            found.params[:, left], found.converged[left] = again.params, again.converged
            found.H[..., left] = again.H
        return _settle_in_turns(problem, y, known, means, found, left)


def exact_solver(problem: Problem, params: Floats) -> Solver:
    """Return the exact solver that suits the problem's variance function."""
    return (MeanSolver if problem.variance.follows_mean else Solver)(problem, params)


def scaled_to_response(problem: Problem, y: Floats) -> Problem:
    """Return the problem with a variance function that suits the fitted values of the user's y (n,)."""
    if not problem.variance.follows_mean:
        return problem
    known, y = problem.without_fixed(problem.weighted(y[:, None]))
    return problem.with_variance(problem.variance.scaled_to(_first_means(problem, y, known)))


def fit_afresh(problem: Problem, y: Floats, known: Floats, most_tries: int) -> Batch:
    """Return the fits of X @ `known` + y for y (n, B), searched from the standard starts."""
    means = _first_means(problem, y, known)
    found = search_afresh(problem.likelihood, Responses(y, means), most_tries)
    return _settle_in_turns(problem, y, known, means, found, np.arange(y.shape[1]))


def _first_means(problem: Problem, y: Floats, known: Floats) -> Floats:
    """Return fitted values (n, B) to start from, for which all variances are taken as equal."""
    alike = problem.with_variance(problem.variance.at_means(np.ones((problem.n, 1))))
    start = standard_starts(problem.likelihood)[:, :1]
    start[problem.likelihood.of_variance, 0] = problem.variance.all_alike()
    return _fitted_values(alike, known, start, Responses(y))


def _fitted_values(problem: Problem, known: Floats, params: Floats, responses: Responses) -> Floats:
    """Return Xβ + Zb (n, B) on the user's scale."""
    with np.errstate(all="ignore"):
        return _fitted_at(problem, known, problem.likelihood.evaluate(params, responses), responses.rows)


def _fitted_at(problem: Problem, known: Floats, at: Evaluation, y: Floats) -> Floats:
    solution = at.elimination.coefficients(whole_chain=True)
    return problem.unweighted(y - problem.likelihood.conditional_residuals(y, solution) + problem.X @ known)


def _change_in_sd(problem: Problem, params: Floats, held: Floats, renewed: Floats) -> Floats:
    """Return the most that any row's log standard deviation moves with the renewed fitted values: (B,)."""
    variance, own = problem.variance, params[problem.likelihood.of_variance]
    with np.errstate(all="ignore"):
        moved = variance.at_means(renewed).log_sd(own) - variance.at_means(held).log_sd(own)
    return np.asarray(np.abs(moved).max(axis=0))


def _settle_together(problem: Problem, y: Floats, known: Floats, means: Floats, found: Minimum) -> Ints:
    """Settle the replicates that it can, in `means` and `found`, and return the positions of the others.

    One evaluation gives both a Newton step for the parameters and new fitted values. Mixing the last such
    steps makes up for an inexact Hessian, and for the pull of each on the other.
    """
    assert found.H is not None
    likelihood, size = problem.likelihood, problem.likelihood.size
    is_settled = np.zeros(y.shape[1], dtype=bool)
    active, H, x = np.arange(y.shape[1]), found.H, np.vstack([found.params, means])
    units = np.ones(x.shape)
    units[size:] = _UNIT_OF_MEANS * np.linalg.norm(means - means.mean(axis=0), axis=0)
    steps = Anderson(units)
    for _ in range(_MOST_STEPS_TOGETHER):
        params, held = x[:size], x[size:]
        responses = Responses(np.take(y, active, axis=1), held)
        count_step(likelihood, responses)
        at = likelihood.evaluate(params, responses)
        gradient = likelihood.gradient(at, params, responses)
        renewed = _fitted_at(problem, np.take(known, active, axis=1, mode="clip"), at, responses.rows)
        step = -applied(H, gradient)
        gain = np.abs(dot(gradient, step))
        done = (gain < _GAIN_LEFT) & (_change_in_sd(problem, params, held, renewed) < _SETTLED)
        is_settled[active[done]] = True
        found.params[:, active[done]], means[:, active[done]] = params[:, done], held[:, done]
        step /= np.maximum(1, np.abs(step).max(axis=0) / _LONGEST_STEP)
        move, kept = np.vstack([step, renewed - held]), np.flatnonzero(~done & np.isfinite(gain))
        if not len(kept):
            break
        if len(kept) < len(active):
            active, H, x, move = active[kept], H[..., kept], x[:, kept], move[:, kept]
            steps.keep(kept)
        x = steps.following(x, move)
    is_settled &= found.converged
    is_settled &= ~in_doubt(likelihood, Responses(y, means), snap_to_zero(likelihood, found))
    # The steps seek a zero gradient, which a plateau has too, and so has every limit of a parameter.
    is_settled &= ~is_stranded(likelihood, Responses(y, means), found.params)
    return np.flatnonzero(~is_settled)


def _settle_in_turns(
    problem: Problem, y: Floats, known: Floats, means: Floats, found: Minimum, active: Ints
) -> Batch:
    """Return the fits whose fitted values agree with those that their variances follow.

    For the `active` replicates it goes on from the estimates `found` for the `means`, and changes both.
    """
    likelihood, variance = problem.likelihood, problem.variance
    settled = _SETTLED if y.shape[1] > 1 else _SETTLED_ALONE
    last_change = np.full(y.shape[1], np.inf)
    H = None if found.H is None else found.H[..., active]
    before = None  # the renewed fitted values of the last pass, and their move
    for _ in range(_MOST_PASSES if len(active) else 0):
        held, params = means[:, active], found.params[:, active]
        renewed = _fitted_values(
            problem, np.take(known, active, axis=1, mode="clip"), params, Responses(y[:, active], held)
        )
        change = _change_in_sd(problem, params, held, renewed)
        found.converged[active[~np.isfinite(change)]] = False
        stagnant = (change < _SETTLED_AT_ROUNDING) & (change > last_change[active] / 2)
        kept = np.flatnonzero((change > settled) & ~stagnant)
        last_change[active] = change
        if not len(active := active[kept]):
            break
        now = renewed[:, kept], (renewed - held)[:, kept]
        means[:, active] = now[0] if before is None else _secant(*now, *(part[:, kept] for part in before))
        before = now
        responses = Responses(y[:, active], means[:, active])
        end = snap_to_zero(
            likelihood, minimize(likelihood, responses, params[:, kept], None if H is None else H[..., kept])
        )
        again = np.flatnonzero(in_doubt(likelihood, responses, end))
        if len(again) and likelihood.start is None:
            end.improve(again, search_afresh(likelihood, responses.take(again)))
        found.params[:, active], found.converged[active], H = end.params, end.converged, end.H
    found.converged[active] = False
    return Batch(problem.with_variance(variance.at_means(means)), y, known, found.params, found.converged)


def _secant(renewed: Floats, move: Floats, renewed_before: Floats, move_before: Floats) -> Floats:
    """Return where the last two passes say the move would vanish. Plain repetition can crawl or swing."""
    bend = move - move_before
    with np.errstate(all="ignore"):
        share = np.clip(np.nan_to_num(dot(bend, move) / dot(bend, bend)), *_SECANT_SHARES)
    return np.asarray(renewed - share * (renewed - renewed_before))
