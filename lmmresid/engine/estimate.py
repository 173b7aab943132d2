"""Fit responses to a problem."""

from collections.abc import Callable

import numpy as np

from lmmresid.core.array_types import Floats
from lmmresid.engine.batch import Batch
from lmmresid.engine.problem import Problem
from lmmresid.engine.search.maxima import MOST_TRIES, best_start, search_afresh
from lmmresid.engine.solvers import moving_mean

_QUICK_TRIES = 1  # the most promising start; an end that is in doubt still gets more
_SAME_LOGLIK = 1e-6  # two searches that end at one maximum differ by less


def estimate(
    problem: Problem, y: Floats, find_start: Callable[[Batch], Floats] | None = None, *, quick: bool = False
) -> Batch:
    """Return the fit of one response y (n,), which is on the user's scale.

    `find_start` turns the best standard start, as a batch, into the only start (size,) to search from.
    A `quick` fit takes fewer starts, unless its correlation is known for several maxima.
    """
    if problem.likelihood.start is None:  # a start fixes what the parameters mean
        problem = moving_mean.scaled_to_response(problem, y)
        if find_start:
            known, rest = problem.without_fixed(problem.weighted(y[:, None]))
            params = best_start(problem.likelihood, problem.likelihood.responses(rest))[:, None]
            problem = problem.starting_at(
                find_start(Batch(problem, rest, known, params, np.ones(1, dtype=bool)))
            )
    correlation = problem.likelihood.residual.correlation
    tries = _QUICK_TRIES if quick and not (correlation and correlation.needs_scan) else MOST_TRIES
    batch = fit_afresh(problem, y[:, None], most_tries=tries)
    if problem.variance.follows_mean and _near_variance_limit(batch) and problem.likelihood.start is None:
        # The limits suit the first fitted values. One near zero makes them too tight for the final ones.
        rescaled = problem.with_variance(problem.variance.scaled_to(batch.problem.variance.means))
        again = fit_afresh(rescaled, y[:, None], most_tries=tries)
        if again.converged[0] and again.loglik[0] > batch.loglik[0] + _SAME_LOGLIK:
            problem, batch = rescaled, again
    if _near_variance_limit(batch) and problem.likelihood.start is None:
        # Variances may truly be that far apart. If so, the optimum lies well inside the moved limits.
        moved = problem.with_variance(problem.variance.centred_on(_variance_params(batch)))
        wider = fit_afresh(moved, y[:, None], most_tries=tries)
        is_inside = wider.converged[0] and not _near_variance_limit(wider)
        if is_inside and wider.loglik[0] > batch.loglik[0] - _SAME_LOGLIK:
            batch = wider
    batch.problem.variance.require_valid_means()
    return batch


def fit_afresh(problem: Problem, y: Floats, *, most_tries: int = MOST_TRIES) -> Batch:
    """Return the fits of responses (n, B), on the user's scale, searched from the standard starts."""
    known, y = problem.without_fixed(problem.weighted(y))
    if problem.variance.follows_mean:
        return moving_mean.fit_afresh(problem, y, known, most_tries)
    responses = problem.likelihood.responses(y)
    found = search_afresh(problem.likelihood, responses, most_tries)
    batch = Batch(problem, y, known, found.params, found.converged, responses)
    batch.ends = [(end.params, float(end.deviance[0])) for end in found.ends if end.converged[0]]
    return batch


def _near_variance_limit(batch: Batch) -> bool:
    return bool(batch.problem.variance.near_limit(_variance_params(batch)).any())


def _variance_params(batch: Batch) -> Floats:
    return batch.params[batch.problem.likelihood.of_variance, 0]
