"""Fit responses to a problem."""

from collections.abc import Iterator, Sequence

import numpy as np

from lmmresid._arrays import Floats
from lmmresid.reml.batch import Batch
from lmmresid.reml.likelihood import Responses
from lmmresid.reml.problem import Problem
from lmmresid.reml.search import MOST_TRIES, search_afresh, search_near


def estimate(problem: Problem, y: Floats) -> Batch:
    """Fit one response (n,), on the user's scale, with no estimates to start from."""
    batch = fit_afresh(problem, y[:, None])
    if _near_variance_limit(batch):
        # Variances may truly be that far apart. If so, the optimum lies well inside the moved limits.
        wider = fit_afresh(problem.with_variance_centred_on(batch.params[:, 0]), y[:, None])
        if (
            wider.converged[0]
            and not _near_variance_limit(wider)
            and wider.loglik[0] > batch.loglik[0] - 1e-6
        ):
            return wider
    return batch


def refit(problem: Problem, tiles: Sequence[Floats], known: Floats, start: Floats) -> Iterator[Batch]:
    """Fit the responses X @ `known` + y for each y (n, B) in `tiles`, from the parameters `start` (size,).

    The search runs over all tiles at once, since its arrays have an entry per group and not per row.
    """
    parts = [problem.likelihood.responses(y) for y in tiles]
    found = search_near(problem.likelihood, Responses.joined(parts), start)
    first = 0
    for y, responses in zip(tiles, parts, strict=True):
        own = slice(first, first := first + len(responses))
        params = found.params[:, own] if len(found.params) else found.params
        yield Batch(problem, y, known, params, found.converged[own], responses)


def fit_afresh(problem: Problem, y: Floats, *, most_tries: int = MOST_TRIES) -> Batch:
    """Fit responses (n, B), on the user's scale, from the standard starts."""
    known, y = problem.without_fixed(problem.weighted(y))
    responses = problem.likelihood.responses(y)
    found = search_afresh(problem.likelihood, responses, most_tries)
    return Batch(problem, y, known, found.params, found.converged, responses)


def _near_variance_limit(batch: Batch) -> bool:
    likelihood = batch.problem.likelihood
    residual = likelihood.residual
    return bool(np.any(residual.variance.near_limit(residual.split(batch.params[likelihood.of_residual])[0])))
