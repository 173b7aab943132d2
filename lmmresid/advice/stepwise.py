"""Make the best change, diagnose again, and stop at a pass or when nothing helps."""

import math
import warnings
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import partial

import pandas as pd

from lmmresid.advice import changes
from lmmresid.advice.changes import KINDS, Change, Kind
from lmmresid.advice.fitter import Fitter
from lmmresid.advice.ranking import LEAST_GAIN, STRONG_GAIN, Advice, Trial, advise, last_resort
from lmmresid.advice.record import ImprovementRecord
from lmmresid.bands import check_alpha
from lmmresid.core.arguments import checked_count, one_or_several
from lmmresid.core.seeds import Streams
from lmmresid.core.words import plural
from lmmresid.diagnostics import DiagnosisRecord, Settings, diagnose_fit
from lmmresid.diagnostics.sensitivity import does_it_matter
from lmmresid.engine import expected_seconds
from lmmresid.errors import LmmresidError, LmmresidWarning, unknown_name
from lmmresid.model import FitRecord

# What n_sim="auto" means in a search. It makes a diagnosis at every step, so each gets fewer replicates than
# one that stands alone.
_SEARCH_MOST_REPLICATES = 1999  # a p-value near 0.05 then has a standard error of about 0.005
_SEARCH_FEWEST_REPLICATES = 199  # and here of 0.015, however slow the model
_SEARCH_SECONDS = 1.0  # for each diagnosis; the wait that decides between the two
_FEWEST_BEYOND_BAND = 10  # replicates; with fewer, a band rests on its few most extreme curves

# A changed model is passed over if its shortest diagnosis takes both this long, and this many times as long
# as the first model's. That gives up a possible improvement to keep the wait in proportion.
_SLOW_SECONDS = 20.0
_TIMES_SLOWER = 3
_STARTS_PER_TERM = 3  # a rough count of the further searches where a random term competes with a dense R


def most_replicates(alpha: float) -> int:
    """Return what n_sim="auto" takes for a quick model."""
    check_alpha(alpha)
    return max(_SEARCH_MOST_REPLICATES, _fewest_replicates(alpha))


def _fewest_replicates(alpha: float) -> int:
    """Return the least count that leaves ten replicates beyond the band."""
    return max(_SEARCH_FEWEST_REPLICATES, math.ceil(_FEWEST_BEYOND_BAND / alpha) - 1)


def improve_fit(
    fit: FitRecord,
    settings: Settings,
    max_steps: int,
    allow: Kind | Iterable[Kind] | None,
    *,
    automatic: bool,
) -> ImprovementRecord:
    """Return the way from a fit to a better one. If `automatic`, a slow model gets fewer replicates."""
    max_steps = checked_count("max_steps", max_steps, 1)
    kinds, streams = _allowed_kinds(allow), settings.streams
    if streams.seed is None:  # every diagnosis needs the same draws, and the printed command a seed
        settings = replace(settings, streams=Streams(int(streams[0].integers(1_000_000))))
    return _Search(fit, settings, automatic=automatic).run(kinds, max_steps)


def _allowed_kinds(allow: Kind | Iterable[Kind] | None) -> list[Kind]:
    if allow is None:
        return list(KINDS)
    kinds = one_or_several(allow)
    for kind in kinds:
        if kind not in KINDS:
            raise unknown_name("kind of change", kind, KINDS)
    if not kinds:
        raise LmmresidError("allow is empty. Name at least one kind of change, or leave it out for all.")
    return kinds


@dataclass(frozen=True, eq=False)
class _Step:
    """A change that was made, its fall in BIC, and the verdict's p-value after it."""

    change: Change
    gain: float
    p_value: float


@dataclass(frozen=True, eq=False)
class _State:
    """A diagnosed model, and the steps that lead to it from the first."""

    result: DiagnosisRecord
    steps: tuple[_Step, ...] = ()


class _Search:
    """One search from a first model, with the models that it has met and its counts."""

    def __init__(self, first: FitRecord, settings: Settings, *, automatic: bool) -> None:
        self._first = first
        self._settings = settings
        self._automatic = automatic
        self._seen: set[Hashable] = {changes.key(first.spec)}
        self._n_tried = self._n_passed_over = 0

    def run(self, kinds: list[Kind], max_steps: int) -> ImprovementRecord:
        """Return the record of the whole search."""
        states, advice = self._walk(kinds, max_steps)
        result, steps = states[-1].result, states[-1].steps
        sensitivity = None if result.passed else does_it_matter(result)
        obstacle = None
        if sensitivity is None and not steps:
            stopped = "The model passes, and was left alone."
        elif sensitivity is None:
            stopped = (
                f"The pass is optimistic: this model was picked from {self._n_tried:,} that were tried "
                "on the same data, and its intervals do not allow for that. Report the changes."
            )
            result = replace(result, optimism=stopped)
        elif len(states) > max_steps:
            stopped = f"The limit of {plural(max_steps, 'step')} was reached (max_steps, --max-steps)."
        else:
            obstacle = advice.obstacle
            stopped = f"{self._why_stuck(advice, kinds)} {last_resort(sensitivity)}"
        made = dict.fromkeys(step.change for state in states for step in state.steps)
        kept = [step.change for step in steps]
        return ImprovementRecord(
            diagnosis=result,
            before=states[0].result,
            trail=_trail(steps),
            undone=tuple(change.term for change in made if change not in kept),
            stopped=stopped,
            n_tried=self._n_tried,
            obstacle=obstacle.name if obstacle else None,
            shown_by=tuple(change.shown_by for change in kept),
            sensitivity=sensitivity,
        )

    def _walk(self, kinds: list[Kind], max_steps: int) -> tuple[list[_State], Advice]:
        """Return the states that the search goes through, from the first model on, and the last advice."""
        states = [_State(self._diagnose(self._first))]
        advice = Advice()
        with warnings.catch_warnings(action="ignore", category=LmmresidWarning):
            while not states[-1].result.passed and len(states) <= max_steps:
                present = states[-1]
                # There is only one transformation, as its Jacobian is counted from the response as given.
                spent = {step.change.kind for step in present.steps} & {"transform"}
                advice = advise(present.result, [kind for kind in kinds if kind not in spent])
                self._n_tried += advice.n_fitted
                trials = sorted(advice.trials, key=partial(_priority, present.result))
                following = (self._take_step(present, one) for one in trials)
                if (state := next(filter(None, following), None)) is None:
                    break
                states.append(state)
        return states, advice

    def _why_stuck(self, advice: Advice, kinds: list[Kind]) -> str:
        """Return why no further step was taken."""
        if advice.obstacle:
            return f"No normal model fits. {advice.obstacle.words}"
        words = "No further change helps."
        if len(kinds) < len(KINDS):
            words = "No further change of the allowed kinds helps."
        if count := self._n_passed_over + advice.n_too_slow:
            words += f" Passed over, as too slow or not to be refitted reliably: {count:,}."
        return words

    def _take_step(self, state: _State, trial: Trial) -> _State | None:
        """Return the state after a change, or None if that model was met before or cannot be diagnosed."""
        steps, fit = self._drop_needless_steps(state, trial)
        if fit is not None and changes.key(fit.spec) in self._seen:
            return None
        if fit is not None and self._is_affordable(fit):
            self._seen.add(changes.key(fit.spec))
            try:
                result = self._diagnose(fit)
                return _State(result, (*steps, _Step(trial.change, trial.gain, result.p_value)))
            except LmmresidError:
                pass
        self._n_passed_over += 1
        return None

    def _is_affordable(self, fit: FitRecord) -> bool:
        return _diagnosis_seconds(fit) <= max(_SLOW_SECONDS, _TIMES_SLOWER * _diagnosis_seconds(self._first))

    def _drop_needless_steps(self, state: _State, trial: Trial) -> tuple[list[_Step], FitRecord | None]:
        """Return the earlier steps that still gain beside the new change, and the model with them and it."""
        steps = list(state.steps)
        best = trial.ml
        fitter = Fitter(state.result.fit)
        for step in state.steps:
            others = [*(one.change for one in steps if one is not step), trial.change]
            spec = self._first.spec
            for change in others:
                spec = change.apply(spec)
            without = fitter.fit(replace(spec, method="ml"))
            self._n_tried += 1
            if without and without.bic - best.bic - step.change.charge <= LEAST_GAIN:
                steps.remove(step)
                best = without
        if best is trial.ml:
            return steps, trial.fit
        return steps, fitter.fit(replace(best.spec, method=self._first.method))

    def _diagnose(self, fit: FitRecord) -> DiagnosisRecord:
        """Return the diagnosis of a model, with as many replicates as "auto" affords if that was asked."""
        count = self._settings.n_sim
        if self._automatic:
            each = expected_seconds(fit.batch, _SEARCH_MOST_REPLICATES).replicate
            affordable = int(_SEARCH_SECONDS / each) // 100 * 100 - 1  # with the data, a round number
            count = max(min(affordable, count), _fewest_replicates(self._settings.alpha))
        return diagnose_fit(fit, replace(self._settings, n_sim=count))


def _trail(steps: tuple[_Step, ...]) -> pd.DataFrame:
    """Return the table of the steps that were kept."""
    return pd.DataFrame(
        [(step.change.kind, step.change.term, step.gain, step.p_value) for step in steps],
        index=pd.RangeIndex(1, len(steps) + 1, name="step"),
        columns=["kind", "change", "gain", "p_value"],
    ).astype({"gain": float, "p_value": float})


def _diagnosis_seconds(fit: FitRecord) -> float:
    """Return the time of the shortest diagnosis.

    Where G and a dense R compete for the same scatter, refits need many starts.
    """
    correlation, terms = fit.correlation, len(fit.design.effect_terms)
    starts = 1 + _STARTS_PER_TERM * terms if correlation and correlation.has_range else 1
    return starts * expected_seconds(fit.batch, _SEARCH_FEWEST_REPLICATES).total(_SEARCH_FEWEST_REPLICATES)


def _priority(result: DiagnosisRecord, trial: Trial) -> float:
    """Return a key that sorts the best trial first.

    While the structure fails, a change of it with a strong gain comes before any that singles out rows or
    levels.
    """
    waits = trial.change.singles_out and not result.only_normality_fails
    return -min(trial.gain, STRONG_GAIN) if waits else -trial.gain
