"""Fit the candidates by ML, and keep those that lower BIC and that a statistician would sign."""

import itertools
import math
import warnings
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from lmmresid.advice import changes, obstacles
from lmmresid.advice.candidates import candidates_of_kind
from lmmresid.advice.changes import KINDS, OF_THE_COVARIANCE, Change, Kind
from lmmresid.advice.fitter import Budget, Fitter, diagnosis_seconds
from lmmresid.advice.normality import error_pattern
from lmmresid.advice.offers import Offer, beside_the_mean
from lmmresid.core.cache import cached
from lmmresid.core.work import OverBudget
from lmmresid.design import Specification
from lmmresid.diagnostics import DiagnosisRecord
from lmmresid.errors import LmmresidError, LmmresidWarning
from lmmresid.model import FitRecord

# Falls in BIC, on the scale of Raftery (1995): under 2 is hardly worth a mention, and over 6 is strong.
_LEAST_GAIN = 2.0
STRONG_GAIN = 6.0
_NEARLY_BEST = 0.9  # of the best scale's gain; a logarithm is then preferred, since its effects are ratios
# A change of the mean goes before one of the covariance if it has this share of that one's gain. A smaller
# misfit cannot be what the covariance absorbs, and many such terms would use up the steps.
_SHARE_TO_LEAD = 0.25
# A scale on which the structure still fails must do nearly as well, or it would hide a noisy laboratory.
_SHARE_TO_LEAD_IN_DOUBT = 0.75
_MOST_OFFERED_OF_A_KIND = 2  # which leaves room for the other kinds
_TRIAL_REPLICATES = 199  # for the verdict on a transformation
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
    is_sound: bool = True

    @cached
    def fit(self) -> FitRecord | None:
        """The changed model by the user's own method and from all starts, or None if that fit fails."""
        with warnings.catch_warnings(action="ignore", category=LmmresidWarning):
            return self._fitter.fit(self._spec)


@dataclass(frozen=True, eq=False)
class Advice:
    """The changes that help, in the order in which to make them, and any `obstacle` that none mends."""

    trials: tuple[Trial, ...] = ()
    obstacle: obstacles.Obstacle | None = None
    n_fitted: int = 0
    n_too_slow: int = 0
    diagnosis: DiagnosisRecord | None = None

    @cached
    def offers(self) -> tuple[Offer, ...]:
        """The trials that can be fitted by the user's own method."""
        offers = [Offer(one.change, one.gain, fit, one.is_sound) for one in self.trials if (fit := one.fit)]
        return tuple(beside_the_mean(offers, self.diagnosis)) if self.diagnosis else ()


def advise(result: DiagnosisRecord, kinds: Collection[Kind] = KINDS, budget: Budget | None = None) -> Advice:
    """Return the changes of these kinds that help a failed model. One that passes gets none.

    The work is also charged to the `budget` of a search, and ends when that is spent.
    """
    if result.passed:
        return Advice()
    # The data's own warnings were given with the first fit.
    with warnings.catch_warnings(action="ignore", category=LmmresidWarning), np.errstate(all="ignore"):
        obstacle = obstacles.of_response(result)
        fitter = Fitter(result.fit, budget)
        kinds = [kind for kind in KINDS if kind in kinds and (not obstacle or kind in _FOR_ANY_RESPONSE)]
        trials = _worth_offering(_helpful_trials(result, fitter, kinds), result, fitter)
        trials = _in_order(_without_artefacts(trials, fitter), result)
        # A wrong structure, too, makes the errors look heavy-tailed, so that is said only once none is found.
        if not obstacle and (result.only_normality_fails or all(one.change.singles_out for one in trials)):
            obstacle = obstacles.of_errors(error_pattern(result).rest)
    return Advice(tuple(trials), obstacle, fitter.n_fitted, fitter.n_too_slow, result)


def least_gain(change: Change) -> float:
    """Return the fall in BIC that a change must exceed.

    A new term or scale alters what is reported, and picked cells are hard to defend: these need a strong one.
    """
    return STRONG_GAIN if change.kind in ("fixed", "transform") or change.picks_cells else _LEAST_GAIN


def scale_needs_a_pass(change: Change, result: DiagnosisRecord) -> bool:
    """Whether a transformation would only serve normality, since no check of the structure calls for it.

    It then trades a right mean for another, in which interactions can appear that the data do not have.
    """
    shown = result.without_excused().failed(*change.shown_by)
    return result.structure.passed is True or not any(check.of_structure for check in shown)


def _helpful_trials(result: DiagnosisRecord, fitter: Fitter, kinds: list[Kind]) -> list[Trial]:
    """Return the changes that lower BIC below that of the model's own fit by ML."""
    own, fair = result.fit.spec, result.without_excused()
    wanted = [change for change in _in_turn(fair, kinds) if _is_called_for(change, fair)]
    present = fitter.fit(replace(own, method="ml")) if wanted else None
    trials = []
    for change in wanted if present else ():
        spec = change.apply(own)
        fit = None if changes.key(spec) == changes.key(own) else fitter.within_budget(spec)
        if fit and present and (gain := float(present.bic - fit.bic - change.charge)) > least_gain(change):
            trials.append(Trial(change, gain, ml=fit, _spec=spec, _fitter=fitter))
    return trials


def _is_called_for(change: Change, result: DiagnosisRecord) -> bool:
    """Whether a gain in BIC would be evidence for the change.

    A few large errors make many a change look good under a normal likelihood. So where normality is in doubt,
    a change of structure needs the second verdict to fail, and one of its own checks with it, if any
    looks for it. That verdict cannot tell groups that differ in spread from heavy tails.
    """
    if change.kind in ("transform", "outlier") or change.is_by_group:
        return True
    if not result.doubts_normality or result.structure.passed is None:
        return True
    return not result.structure.passed and (change.is_unchecked or bool(result.failed(*change.shown_by)))


def _worth_offering(trials: list[Trial], result: DiagnosisRecord, fitter: Fitter) -> list[Trial]:
    """Return the best trial for each fault, without those that a plainer one explains."""
    trials = sorted(trials, key=lambda trial: -trial.gain)
    outliers = max((one.gain for one in trials if one.change.kind == "outlier"), default=0.0)
    has_by_group = any(one.change.is_by_group for one in trials)
    has_plain, is_wrong = outliers > 0 or has_by_group, result.structure.passed is False
    scales = [one for one in trials if one.change.kind == "transform"]
    # An outlier makes its whole group look noisy, and many another change look good.
    least = outliers + STRONG_GAIN if outliers and result.structure.passed is not False else 0
    kept = _best_scale([one for one in scales if one.gain > least], result, fitter)
    for trial in trials:
        change = trial.change
        rivals = [one.change for one in kept if one.change.kind == change.kind]
        is_variant = change.kind == "transform" or any(one.about == change.about for one in rivals)
        is_explained = change.kind != "outlier" and trial.gain <= least
        if change.picks_cells and has_plain:
            # Outliers are the plainer story, except where a wrong structure has far more to gain.
            is_explained = has_by_group or not is_wrong or trial.gain <= outliers + STRONG_GAIN
        if len(rivals) < _MOST_OFFERED_OF_A_KIND and not (is_variant or is_explained):
            kept.append(trial)
    return kept


def _best_scale(trials: list[Trial], result: DiagnosisRecord, fitter: Fitter) -> list[Trial]:
    """Return one of the transformations, which come best first, or none if none is justified."""
    if not trials:
        return []
    least = min(_NEARLY_BEST * trials[0].gain, trials[0].gain - STRONG_GAIN)
    best = next((one for one in trials if one.change.is_logarithm and one.gain >= least), trials[0])
    needs_a_pass, is_sound = scale_needs_a_pass(best.change, result), False
    if fit := best.fit:
        with (
            suppress(LmmresidError, OverBudget),
            fitter.budget.spending(diagnosis_seconds(fit, _TRIAL_REPLICATES)),
        ):
            after = result.rediagnose(fit, _TRIAL_REPLICATES)
            is_sound = after.passed or (not needs_a_pass and bool(after.structure.passed))
    if is_sound:
        return [best]
    return [] if needs_a_pass else [replace(best, is_sound=False)]


def _without_artefacts(trials: list[Trial], fitter: Fitter) -> list[Trial]:
    """Return the trials without those that gain only because the other part of the model is wrong.

    A fixed term must still gain beside the best change of the covariance, and such a change beside a fixed
    term that goes before it. A transformation must gain beside the best random term, as slopes that differ
    make the curves fan out on any scale.
    """
    fixed = [one for one in trials if one.change.kind == "fixed"]
    of_covariance = [one for one in trials if one.change.kind in OF_THE_COVARIANCE]

    def gains_beside(trial: Trial, others: list[Trial]) -> bool:
        if not others:
            return True
        best = max(others, key=lambda one: one.gain).ml
        both = fitter.within_budget(trial.change.apply(best.spec))
        return both is None or best.bic - both.bic - trial.change.charge > least_gain(trial.change)

    real = [
        one
        for one in fixed
        if one.change.is_within_groups
        or gains_beside(one, [other for other in of_covariance if other.gain > one.gain])
    ]
    real += [
        one for one in of_covariance if gains_beside(one, [first for first in real if _leads(first, one)])
    ]
    random = [one for one in trials if one.change.kind == "random"]
    real += [one for one in trials if one.change.kind == "transform" and gains_beside(one, random)]
    return [one for one in trials if one in real or one.change.kind == "outlier"]


def _leads(first: Trial, other: Trial) -> bool:
    """Whether a change of the mean is to be made before another, which would absorb its misfit."""
    if first.change.is_within_groups:
        return other.change.kind not in ("fixed", "outlier")
    follows = {"fixed": OF_THE_COVARIANCE, "transform": ("variance",)}.get(first.change.kind, ())
    share = _SHARE_TO_LEAD if first.is_sound else _SHARE_TO_LEAD_IN_DOUBT
    return other.change.kind in follows and first.gain > share * other.gain


def _in_order(trials: list[Trial], result: DiagnosisRecord) -> list[Trial]:
    """Return the trials by their gain, each after the best fixed term and scale that lead it.

    While the structure fails, rows and levels that are singled out wait for any strong change of it, unless
    they are gross outliers.
    """
    waits = not (result.only_normality_fails or error_pattern(result).are_gross)

    def gain_in_line(trial: Trial) -> float:
        leaders = [one for one in trials if _leads(one, trial)]
        best_of_each_kind = [
            max(gain_in_line(one) for one in leaders if one.change.kind == kind)
            for kind in {one.change.kind for one in leaders}
        ]
        leader = min(best_of_each_kind, default=math.inf)
        gain = min(trial.gain, STRONG_GAIN if trial.change.singles_out and waits else math.inf)
        return min(gain, math.nextafter(leader, 0))

    return sorted(trials, key=lambda trial: (-gain_in_line(trial), -trial.gain))


def _in_turn(result: DiagnosisRecord, kinds: list[Kind]) -> list[Change]:
    """Return the candidates in the order in which to fit them.

    The budget may end early, so the kinds take turns. Those come first for which one of the two most telling
    checks has failed.
    """
    turns = itertools.zip_longest(*(candidates_of_kind(result, kind) for kind in kinds))
    found = [change for turn in turns for change in turn if change]
    return sorted(found, key=lambda change: not result.failed(*change.shown_by[:2]))
