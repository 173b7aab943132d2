"""Fit the candidates by ML, and keep those that lower BIC."""

import itertools
import warnings
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from lmmresid.advice import changes, obstacles
from lmmresid.advice.candidates import CANDIDATES
from lmmresid.advice.changes import KINDS, Change, Kind
from lmmresid.advice.fitter import Fitter
from lmmresid.advice.normality import error_pattern
from lmmresid.core.cache import cached
from lmmresid.design import Specification
from lmmresid.diagnostics import DiagnosisRecord
from lmmresid.diagnostics.sensitivity import SensitivityRecord
from lmmresid.errors import LmmresidError, LmmresidWarning
from lmmresid.model import FitRecord

# Falls in BIC, on the scale of Raftery (1995): under 2 is hardly worth a mention, over 6 is strong
# and over 10 very strong. The summary's "over 10 is strong" is more cautious, and decides nothing.
LEAST_GAIN = 2.0
STRONG_GAIN = 6.0
_MOST_OFFERED_OF_A_KIND = 2  # the best and one alternative, which leaves room for the other kinds
# The kinds that are still tried for a discrete or bounded response.
_FOR_ANY_RESPONSE = ("fixed", "random", "correlation")


@dataclass(frozen=True, eq=False)
class Trial:
    """A change that helps. `gain` is the fall in BIC, and `ml` the fit that showed it."""

    change: Change
    gain: float
    ml: FitRecord
    _spec: Specification
    _fitter: Fitter

    @cached
    def fit(self) -> FitRecord | None:
        """The changed model by the user's own method, or None if that fit fails."""
        with warnings.catch_warnings(action="ignore", category=LmmresidWarning):
            return self.ml if self._spec.method == "ml" else self._fitter.fit(self._spec)


@dataclass(frozen=True, eq=False)
class Advice:
    """The changes that help, best first, and any `obstacle` that no change of structure mends."""

    trials: tuple[Trial, ...] = ()
    obstacle: obstacles.Obstacle | None = None
    n_fitted: int = 0
    n_too_slow: int = 0


def advise(result: DiagnosisRecord, kinds: Collection[Kind] = KINDS) -> Advice:
    """Return the changes of these kinds that help a failed model. One that passes gets none."""
    if result.passed:
        return Advice()
    # The data's own warnings were given with the first fit.
    with warnings.catch_warnings(action="ignore", category=LmmresidWarning), np.errstate(all="ignore"):
        fit = result.fit
        obstacle = obstacles.of_response(fit)
        fitter = Fitter(fit)
        kinds = [kind for kind in KINDS if kind in kinds and (not obstacle or kind in _FOR_ANY_RESPONSE)]
        present = fitter.fit(replace(fit.spec, method="ml"))
        trials = _helpful_trials(result.without_excused(), present, fitter, kinds) if present else []
        # A wrong structure, too, makes the errors look heavy-tailed, so that is said only once none is found.
        if not obstacle and (result.only_normality_fails or all(one.change.singles_out for one in trials)):
            obstacle = obstacles.of_errors(error_pattern(result).rest)
    return Advice(tuple(trials), obstacle, fitter.n_fitted, fitter.n_too_slow)


def last_resort(sensitivity: SensitivityRecord) -> str:
    """Return what remains to be done when no change helps."""
    if "robust" in sensitivity.skipped:
        return "This model has no robust intervals, so treat borderline p-values with care."
    return "For the fixed effects, rely on the robust intervals (coefficients(robust=True), or fit --robust)."


def _helpful_trials(
    result: DiagnosisRecord, present: FitRecord, fitter: Fitter, kinds: list[Kind]
) -> list[Trial]:
    """Return the best changes that lower BIC below that of `present`, the model's own fit by ML."""
    own = result.fit.spec
    trials = []
    for change in _in_turn(result, kinds):
        spec = change.apply(own)
        if changes.key(spec) == changes.key(own) or not _is_called_for(change, result):
            continue
        fit = fitter.within_budget(spec)
        if fit and (gain := float(present.bic - fit.bic - change.charge)) > LEAST_GAIN:
            trials.append(Trial(change, gain, ml=fit, _spec=spec, _fitter=fitter))
    return _best_of_each_kind(trials)


def _is_called_for(change: Change, result: DiagnosisRecord) -> bool:
    """Whether a gain in BIC would be evidence for the change.

    A few large errors make many a change look good under a normal likelihood. So where normality is in doubt,
    a change of structure needs the second verdict to fail, and one of its own checks with it.
    """
    if (
        change.kind in ("transform", "outlier")
        or not result.doubts_normality
        or result.structure.passed is None
    ):
        return True
    return not result.structure.passed and bool(result.failed(*change.shown_by))


def _best_of_each_kind(trials: list[Trial]) -> list[Trial]:
    """Return the trials to offer, best first. Of those that set aside more or fewer rows, one is enough."""
    kept: list[Trial] = []
    for trial in sorted(trials, key=lambda trial: -trial.gain):
        change = trial.change
        rivals = [one.change for one in kept if one.change.kind == change.kind]
        is_variant = change.kind == "outlier" and any(one.shown_by == change.shown_by for one in rivals)
        if len(rivals) < _MOST_OFFERED_OF_A_KIND and not is_variant:
            kept.append(trial)
    return kept


def _candidates(result: DiagnosisRecord, kind: Kind) -> Iterator[Change]:
    """Yield the candidates of one kind, up to the first that is refused."""
    with suppress(LmmresidError):  # a column that the model can use may not serve another purpose
        yield from CANDIDATES[kind](result)


def _in_turn(result: DiagnosisRecord, kinds: list[Kind]) -> list[Change]:
    """Return the candidates in the order in which to fit them.

    The budget may end early, so the kinds take turns. Those come first for which one of the two most telling
    checks has failed.
    """
    turns = itertools.zip_longest(*(_candidates(result, kind) for kind in kinds))
    found = [change for turn in turns for change in turn if change]
    return sorted(found, key=lambda change: not result.failed(*change.shown_by[:2]))
