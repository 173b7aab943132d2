"""How long a diagnosis will take."""

from lmmresid.core.array_types import Floats
from lmmresid.core.blas import one_blas_thread
from lmmresid.engine.batch import Batch
from lmmresid.engine.fixed_analysis import FixedAnalysis
from lmmresid.engine.problem import Problem
from lmmresid.engine.search import cost
from lmmresid.engine.search.cost import Seconds
from lmmresid.engine.solvers.choice import refit_seconds
from lmmresid.errors import LmmresidError


def expected_seconds(fit: Batch, n_sim: int = 999) -> Seconds:
    """Return the time for the default checks on one ordinary core, to within a factor of about three.

    The solver is the one for a run of `n_sim` replicates. A longer run costs no more per replicate.
    """
    with one_blas_thread():
        return _seconds(fit.problem, fit.params[:, 0], n_sim)


def _seconds(problem: Problem, params: Floats, n_sim: int) -> Seconds:
    seconds = refit_seconds(problem, params, n_sim) + cost.checks(problem)
    if not (problem.terms and problem.likelihood.residual.size):
        return seconds
    try:
        analysis = FixedAnalysis(problem)
    except LmmresidError:  # too large, so its check is skipped
        return seconds
    if analysis.df < 1:
        return seconds
    return seconds + refit_seconds(analysis.problem, params[problem.likelihood.of_residual], n_sim)
