"""Where to start, and what to do about a search that ends badly."""

import itertools

import numpy as np

from lmmresid.core.array_types import Bools, Floats, Ints
from lmmresid.core.slices import chunks
from lmmresid.core.stacks import diagonal, product, transposed
from lmmresid.engine.batch import Batch, is_singular
from lmmresid.engine.equations.likelihood import Likelihood, Responses
from lmmresid.engine.search.bfgs import SAME_DEVIANCE, TOLERANCE, Minimum, is_strict, minimize
from lmmresid.engine.search.shortcuts import for_search

# Standard deviations to start from, over the error of a level's mean: middling, small and large.
_SPREADS = (2.0, 0.5, 12.0)
# With up to so many terms, there is also a start in which each one alone is large.
_MOST_SINGLED_OUT, _SMALL_SPREAD, _EXTRA_SPREAD = 4, 0.3, 4
# More descents find more maxima, and take longer. Large designs get fewer, by the size of their arrays.
MOST_TRIES, _MORE_TRIES_IN_DOUBT = 8, 2
_CELLS_FOR_ALL_STARTS = 400_000
ROUGH = 3e-3  # a tolerance that shows where a search is heading
_FLAT = 3.0  # times the usual variance of an estimate, in some direction
_SECOND_LOOK = 2.0  # about 1.4 standard errors away
_DISTINCT = 0.02  # ends that are closer in deviance are taken as one maximum
_RIVAL = 4.0  # in deviance; a likelihood ratio test at 5% would about reject a maximum that is lower still
_FAR_APART = 1  # in some parameter; a start that is nearer would lead to the same maximum
_STILL_FALLING = -1e-2  # a slope by G that is steeper than a search's tolerance would leave


def search_afresh(likelihood: Likelihood, responses: Responses, most_tries: int = MOST_TRIES) -> Minimum:
    """Return each replicate's best end, of searches from the most promising standard starts."""
    if not likelihood.size:
        return _nothing_to_estimate(len(responses))
    likelihood = for_search(likelihood)
    responses = likelihood.prepare(responses)
    if likelihood.start is not None:
        start = np.repeat(start_near(likelihood, likelihood.start[:, 0]), len(responses), axis=1)
        return snap_to_zero(likelihood, minimize(likelihood, responses, start))
    return _from_standard_starts(likelihood, responses, most_tries)


def best_start(likelihood: Likelihood, responses: Responses) -> Floats:
    """Return the standard start (size,) with the lowest deviance, for a single response."""
    starts = standard_starts(likelihood)
    return starts[:, int(_deviances(likelihood, responses, starts)[:, 0].argmin())]


def _from_standard_starts(
    likelihood: Likelihood, responses: Responses, most_tries: int = MOST_TRIES
) -> Minimum:
    starts = standard_starts(likelihood)
    tries = int(np.clip(_CELLS_FOR_ALL_STARTS // likelihood.cells, 1, most_tries))
    order = np.argsort(_deviances(likelihood, responses, starts), axis=0, kind="stable")
    best = _best_of(likelihood, responses, starts, order[:tries])
    doubtful = np.flatnonzero(in_doubt(likelihood, responses, best))
    if len(doubtful) and tries < len(order):
        others = order[tries : tries + _MORE_TRIES_IN_DOUBT, doubtful]
        best.improve(doubtful, _best_of(likelihood, responses.take(doubtful), starts, others))
    return best


def other_maxima(fit: Batch) -> list[Batch]:
    """Return the other maxima that the search for a single fit found, if nearly as high; highest first."""
    problem, found = fit.problem, [fit]
    responses = problem.likelihood.responses(fit.y)
    for params, deviance in sorted(fit.ends, key=lambda end: end[1]):
        full_deviance = deviance + problem.deviance_constant
        is_distinct = full_deviance + 2 * found[-1].loglik[0] > _DISTINCT
        is_rival = full_deviance + 2 * fit.loglik[0] < _RIVAL
        if is_distinct and is_rival and is_strict(problem.likelihood, responses, params):
            found.append(Batch(problem, fit.y, fit.known, params, fit.converged, responses))
    return found[1:]


def search_near(
    likelihood: Likelihood,
    responses: Responses,
    params: Floats,
    H: Floats | None = None,
    tolerance: float = TOLERANCE,
) -> Minimum:
    """Return the ends of a search from `params` (size,), made afresh for replicates that end in doubt.

    `H` is an inverse Hessian at `start_near(params)`, if one is known. The `tolerance` is that of the first
    descent.
    """
    if not likelihood.size or likelihood.start is not None:
        return search_afresh(likelihood, responses)
    likelihood = for_search(likelihood)
    responses, start = likelihood.prepare(responses), start_near(likelihood, params)
    best = descend(likelihood, responses, start, H, tolerance)
    doubtful = in_doubt(likelihood, responses, best)
    rivals = rival_points(likelihood, start)
    if rivals.size:  # each is shared by the batch, so R is factored once for all replicates
        doubtful |= has_rival(likelihood, best, rivals, _deviances(likelihood, responses, rivals))
    again = np.flatnonzero(doubtful)
    if len(again):
        best.improve(again, _from_standard_starts(likelihood, responses.take(again)))
    return best


def descend(
    likelihood: Likelihood,
    responses: Responses,
    start: Floats,
    H: Floats | None,
    tolerance: float = TOLERANCE,
) -> Minimum:
    """Return the ends from one `start` (size, 1), after a second look where another maximum is likely.

    G and R can explain the same scatter, so a model with parameters in both may have two maxima on one ridge.
    The likelihood is then much flatter along it than usual.
    """
    best = snap_to_zero(likelihood, minimize(likelihood, responses, start, H, tolerance))
    correlation = likelihood.residual.correlation
    bends = bool(correlation and correlation.bends)
    if not (bends or (likelihood.random and likelihood.residual.size)):
        return best
    assert best.H is not None and best.first_H is not None
    flatness = np.einsum("ij,jib->b", np.linalg.pinv(best.first_H), best.H) - (likelihood.size - 1)
    flat = np.flatnonzero(best.converged & np.isfinite(flatness) & (bends | (flatness > _FLAT)))
    if len(flat):
        starts = _second_starts(likelihood, best.params[:, flat], best.H[..., flat])
        H = best.first_H[..., None]
        rough = minimize(likelihood, responses.take(np.tile(flat, len(starts))), np.hstack(starts), H, ROUGH)
        ends = np.nan_to_num(rough.deviance.reshape(len(starts), -1), nan=np.inf)
        lower = np.flatnonzero(ends.min(axis=0) < best.deviance[flat] - SAME_DEVIANCE)
        if len(lower):
            closest = rough.params[:, lower + len(flat) * ends.argmin(axis=0)[lower]]
            again = minimize(likelihood, responses.take(flat[lower]), closest, H)
            best.improve(flat[lower], snap_to_zero(likelihood, again))
    return best


def _second_starts(likelihood: Likelihood, params: Floats, H: Floats) -> list[Floats]:
    """Return starts on each side along the flattest direction, and without the weakest term.

    The last is only for a model with a correlation, which might replace that term.
    """
    variances, directions = np.linalg.eigh(H.T)
    step = directions[..., -1].T * np.minimum(_SECOND_LOOK * np.sqrt(np.abs(variances[:, -1])), 1)
    starts = [params + step, params - step]
    if likelihood.random and likelihood.residual.correlation:
        scores = params**2 / diagonal(H)
        weakest = np.argmin([scores[own].sum(axis=0) for own in likelihood.of_term], axis=0)
        starts.append(params.copy())
        for term, own in enumerate(likelihood.of_term):
            starts[-1][own, weakest == term] = 0
    return starts


def start_near(likelihood: Likelihood, params: Floats) -> Floats:
    """Return a start (size, 1) near `params` (size,), away from edges that a search could not leave."""
    return _off_boundary(likelihood, params)[:, None]


def rival_points(likelihood: Likelihood, start: Floats) -> Floats:
    """Return parameters (size, count) at which to look for signs of another maximum."""
    correlation = likelihood.residual.correlation
    if not (correlation and correlation.needs_scan):
        return start[:, :0]
    points = np.repeat(start, correlation.starts().shape[1], axis=1)
    points[-correlation.size :] = correlation.starts()
    return points


def has_rival(likelihood: Likelihood, best: Minimum, points: Floats, deviances: Floats) -> Bools:
    """Whether each replicate may have a higher maximum, by its `deviances` (count, B) at the `points`."""
    correlation = likelihood.residual.correlation
    assert correlation is not None
    own = slice(-correlation.size, None)
    apart = np.abs(points[own, :, None] - best.params[own, None]).max(axis=0)
    return np.asarray(
        (deviances < best.deviance + correlation.rival_margin * (apart > _FAR_APART)).any(axis=0)
    )


def _nothing_to_estimate(count: int) -> Minimum:
    return Minimum(np.zeros((0, 1)), np.zeros(count), np.ones(count, dtype=bool))


def standard_starts(likelihood: Likelihood) -> Floats:
    """Return every combination of the starts for G, the variances and the correlation: (size, count)."""
    residual = likelihood.residual
    spreads: list[tuple[float, ...]] = [(spread,) * len(likelihood.random) for spread in _SPREADS]
    if 1 < len(likelihood.random) <= _MOST_SINGLED_OUT and likelihood.cells < _CELLS_FOR_ALL_STARTS:
        spreads += [tuple(row) for row in _SMALL_SPREAD + _EXTRA_SPREAD * np.eye(len(likelihood.random))]
    of_G = []
    for row in dict.fromkeys(spreads):
        by_term = [one.start(spread) for one, spread in zip(likelihood.random, row, strict=True)]
        of_G.append(np.concatenate([[], *by_term]))
    of_correlation = residual.correlation.starts().T if residual.correlation else np.empty((1, 0))
    parts = itertools.product(of_G, residual.variance.starts().T, of_correlation)
    return np.array([np.concatenate(start) for start in parts]).T


def _off_boundary(likelihood: Likelihood, params: Floats) -> Floats:
    residual = likelihood.residual
    of_variance, of_correlation = residual.split(params[likelihood.of_residual])
    parts = [
        one.off_boundary(params[own]) for one, own in zip(likelihood.random, likelihood.of_term, strict=True)
    ]
    parts.append(residual.variance.off_boundary(of_variance))
    if residual.correlation:
        parts.append(residual.correlation.off_boundary(of_correlation))
    return np.concatenate(parts)


def _deviances(likelihood: Likelihood, responses: Responses, starts: Floats) -> Floats:
    """Return the deviance at each start (starts, B), and infinity where one is not valid."""
    with np.errstate(all="ignore"):
        values = np.array([likelihood.evaluate(start[:, None], responses).deviance for start in starts.T])
    return np.where(np.isnan(values), np.inf, values)


def _best_of(likelihood: Likelihood, responses: Responses, starts: Floats, chosen: Ints) -> Minimum:
    """Return each replicate's best end from its starts `chosen` (tries, B). Cheap ones run at once."""
    tries, count = chosen.shape
    together = _CELLS_FOR_ALL_STARTS // (likelihood.cells * count)
    best = Minimum(starts[:, chosen[0]], np.full(count, np.inf), np.zeros(count, dtype=bool))
    for some in chunks(tries, together):
        part = chosen[some]
        copies = responses.take(np.tile(np.arange(count), len(part)))
        ends = snap_to_zero(likelihood, minimize(likelihood, copies, np.take(starts, part.ravel(), axis=1)))
        for own in np.arange(part.size).reshape(part.shape):
            best.improve(np.arange(count), ends.take(own))
            if count == 1:
                best.ends += (ends.take(own),)
    return best


def snap_to_zero(likelihood: Likelihood, minimum: Minimum) -> Minimum:
    """Return `minimum`, with its negligible variances set to exactly zero in place."""
    for structure, own in zip(likelihood.random, likelihood.of_term, strict=True):
        minimum.params[own] = structure.snap_to_zero(minimum.params[own])
    return minimum


def in_doubt(likelihood: Likelihood, responses: Responses, minimum: Minimum) -> Bools:
    """Whether each replicate did not converge, or ended at a singular G from which the deviance still falls.

    The gradient by Λ vanishes at a zero variance whatever the data say, so the one by G must be consulted.
    """
    doubtful = ~minimum.converged
    singular = np.zeros(len(doubtful), dtype=bool)
    for factor in likelihood.factors(minimum.params):
        singular |= is_singular(product(factor, transposed(factor)))
    edge = np.flatnonzero(singular & minimum.converged)
    if len(edge):
        subset = responses.take(edge)
        with np.errstate(all="ignore"):
            at = likelihood.evaluate(np.take(minimum.params, edge, axis=1), subset)
            slopes = likelihood.slopes(at, subset)[0]
        for structure, slope in zip(likelihood.random, slopes, strict=True):
            doubtful[edge] |= structure.steepest_descent(np.nan_to_num(slope)) < _STILL_FALLING
    return doubtful
