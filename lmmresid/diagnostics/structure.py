"""The second verdict: the mean and the covariance alone, whatever the distribution.

Its checks are ranked among replicates that are drawn from the data's own errors and effects.
"""

from dataclasses import replace

import numpy as np

from lmmresid.core.array_types import Floats
from lmmresid.core.blas import one_blas_thread
from lmmresid.core.seeds import Streams
from lmmresid.diagnostics.assessment import judge_check, rank_checks, verdict_p_value
from lmmresid.diagnostics.bootstrap import Bootstrap, chunk_sizes
from lmmresid.diagnostics.checks import select
from lmmresid.diagnostics.drawing.recipe import Distribution, Recipe
from lmmresid.diagnostics.records import StructureRecord
from lmmresid.diagnostics.settings import Settings
from lmmresid.engine import Batch, choose_solver
from lmmresid.errors import LmmresidError
from lmmresid.model import FitRecord

_REPLICATES = 999  # a p-value near 0.05 then has a standard error of 0.007, and no band is drawn
_FEWEST_BEYOND = 10  # replicates beyond the level, for which a small alpha gets more
_FEWEST_VALUES = 15  # fewer errors or levels say too little of a distribution, and stay normal
# Residuals are more normal than errors, since each mixes several. Every round moves a pool by what its refits
# lack. Two rounds bring the verdict to its level; more would begin to fit the noise.
_ROUNDS, _REFITS_PER_ROUND = 2, 40
_OWN_STREAMS = 2**32  # a task number that no chunk has

_ERRORS = -1  # the key of their pool, beside the positions of the terms


def judge_structure(fit: FitRecord, settings: Settings, recipe: Recipe) -> StructureRecord:
    """Return the verdict of those chosen checks that are of the mean and the covariance."""
    chosen = select(fit, settings.checks, settings.time, only_structure=True) if settings.checks else None
    if chosen is None or not chosen.statistics:
        return StructureRecord.unknown("no check of them was made", settings.alpha)
    count = min(settings.n_sim, max(_REPLICATES, round(_FEWEST_BEYOND / settings.alpha) - 1))
    try:
        with one_blas_thread():
            own = _with_own_distribution(fit.batch, recipe, Streams(settings.streams[_OWN_STREAMS]))
            found = rank_checks(fit, chosen.statistics, own, replace(settings, n_sim=count))
    except LmmresidError:
        reason = "too many replicates with the data's own distribution could not be fitted"
        return StructureRecord.unknown(reason, settings.alpha)
    ranked = {name: one for name, one in found.ranked.items() if one.varies}
    if not ranked:
        return StructureRecord.unknown("the design fixes the values of their checks", settings.alpha)
    checks = {name: judge_check(fit, settings.band, one) for name, one in ranked.items()}
    return StructureRecord(checks, verdict_p_value(ranked, settings.band), settings.alpha)


def _with_own_distribution(fit: Batch, recipe: Recipe, streams: Streams) -> Recipe:
    """Return the recipe whose refitted replicates have sorted residuals and effects like the data's."""
    defined = {key: np.isfinite(values).all(axis=(0, 2)) for key, values in _residuals(fit).items()}
    defined = {key: mask for key, mask in defined.items() if mask.sum() >= _FEWEST_VALUES}

    def ordered(batch: Batch) -> dict[int, Floats]:
        values = _residuals(batch)
        return {key: np.sort(_standardized(values[key][:, mask]), axis=1) for key, mask in defined.items()}

    observed = {key: values[..., 0] for key, values in ordered(fit).items() if np.isfinite(values).all()}
    pools = observed
    solver = choose_solver(fit.problem, fit.params[:, 0], _ROUNDS * _REFITS_PER_ROUND)
    sizes = chunk_sizes(fit.problem, _REFITS_PER_ROUND, solver.cells)
    for turn in range(_ROUNDS):
        work = Bootstrap(_drawing_from(pools, recipe), (), streams, solver)
        with np.errstate(all="ignore"):
            tasks = enumerate(sizes, start=turn * len(sizes))
            refits = [(batch.converged, ordered(batch)) for task in tasks for batch in work.replicates(*task)]
        corrected = {}
        for key, pool in pools.items():
            curves = np.concatenate([values[key][..., converged] for converged, values in refits], axis=-1)
            usable = curves[..., np.isfinite(curves).all(axis=(0, 1))]
            lacking = observed[key] - usable.mean(axis=-1) if usable.size else 0
            corrected[key] = np.sort(_standardized(pool + lacking), axis=1)
        pools = corrected
    return _drawing_from(pools, recipe)


def _residuals(batch: Batch) -> dict[int, Floats]:
    """Return the errors (1, rows, B), made independent, and the effects (k, levels, B) of each term."""
    problem = batch.problem
    errors = batch.whitened if problem.design.correlation else batch.studentized_conditional
    terms = [term for term in problem.design.effect_terms if problem.terms[term].kinship is None]
    return {_ERRORS: errors[None, problem.usable_rows]} | {
        term: batch.studentized_effects(term) for term in terms
    }


def _standardized(values: Floats) -> Floats:
    """Return the values with mean zero and variance one along the second axis, or NaN if all are equal."""
    centred = values - values.mean(axis=1, keepdims=True)
    with np.errstate(all="ignore"):
        return np.asarray(centred / centred.std(axis=1, keepdims=True))


def _drawing_from(pools: dict[int, Floats], recipe: Recipe) -> Recipe:
    errors = pools[_ERRORS][0] if _ERRORS in pools else None
    effects = {term: pool for term, pool in pools.items() if term != _ERRORS}
    return replace(recipe, distribution=Distribution(errors, effects))
