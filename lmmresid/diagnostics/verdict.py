"""Bootstrap a fit once, draw a band for every check, and give one verdict."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial

from lmmresid.core.blas import one_blas_thread
from lmmresid.core.cache import Deferred
from lmmresid.diagnostics.assessment import assess, judge_check
from lmmresid.diagnostics.bootstrap import Bootstrap, failed_refits_note
from lmmresid.diagnostics.data.attendance import may_hide_dropout
from lmmresid.diagnostics.data.response_kind import response_kind
from lmmresid.diagnostics.outliers import outlier_table, qq_of_errors
from lmmresid.diagnostics.profiles import residual_profiles
from lmmresid.diagnostics.records import DiagnosisRecord
from lmmresid.diagnostics.settings import Settings
from lmmresid.diagnostics.structure import judge_structure
from lmmresid.errors import ConvergenceWarning, warn
from lmmresid.model import FitRecord
from lmmresid.model.question import Question, chosen_question

_UNPLACED_GAPS = (
    "Some responses are empty, and no time is known. If subjects left early, that alone may cause the "
    "failure: name the time with time= or --time, and the replicates allow for it."
)


def diagnose_fit(fit: FitRecord, settings: Settings, question: Question | None = None) -> DiagnosisRecord:
    """Return the diagnosis of a fit, and warn of refits that did not converge.

    A changed model is given the `question` that the focus named in the first, where its names are at home.
    """
    question = question or chosen_question(fit, settings.focus, settings.reference)
    result = dataclasses.replace(diagnose_quietly(fit, settings), chosen_question=question)
    if result.n_failed:
        warn(failed_refits_note(result.n_failed, result.n_sim), ConvergenceWarning)
    return result


def diagnose_quietly(
    fit: FitRecord, settings: Settings, bootstrap: Callable[..., Bootstrap] = Bootstrap
) -> DiagnosisRecord:
    """Return the diagnosis of a fit without a warning, for callers that make many."""
    with one_blas_thread():
        found = assess(fit, settings, bootstrap, with_interval=True)
        checks = {name: judge_check(fit, settings.band, ranked) for name, ranked in found.checks.items()}
        assert found.interval is not None
        interval = checks.get(found.interval.statistic.name)
        if interval is None:
            interval = judge_check(fit, settings.band, found.interval)
    p_value, notes = found.p_value(settings.band), found.notes
    lacks_time = settings.dropout and settings.time is None and not (found.timeline or found.dropout)
    if p_value <= settings.alpha and lacks_time and may_hide_dropout(fit):
        notes = [*notes, _UNPLACED_GAPS]
    # The user's own functions are left behind, so that the record can be pickled.
    built_in = dataclasses.replace(settings, checks=[one for one in settings.checks if isinstance(one, str)])
    return DiagnosisRecord(
        fit=fit,
        checks=checks,
        skipped=found.skipped,
        p_value=p_value,
        deferred_structure=Deferred(partial(judge_structure, fit, built_in, found.recipe)),
        rediagnose=partial(_diagnose_other, built_in),
        outliers=outlier_table(fit, interval, qq_of_errors(checks), found.timeline),
        alpha=settings.alpha,
        band=settings.band,
        n_sim=settings.n_sim,
        n_singular=found.n_singular,
        n_failed=found.n_failed,
        seed=settings.streams.seed,
        interval=interval,
        options=settings.unusual_options,
        timeline=found.timeline,
        profiles=residual_profiles(fit, found.timeline) if found.timeline else None,
        dropout=found.dropout,
        rounding=found.recipe.rounding,
        response_kind=response_kind(fit.design),
        notes_on_checks=tuple(notes),
    )


def _diagnose_other(settings: Settings, fit: FitRecord, n_sim: int) -> DiagnosisRecord:
    """Return the diagnosis of another model by the same rules, with enough replicates for a failure."""
    count = min(settings.n_sim, max(n_sim, math.ceil(1 / settings.alpha)))
    return diagnose_quietly(fit, dataclasses.replace(settings, n_sim=count, progress=False))
