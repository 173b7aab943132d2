"""Make the best change and diagnose again, until the model passes, nothing helps, or the budget is spent."""

import math
import warnings
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace

from lmmresid.advice import changes
from lmmresid.advice.absorption import doubts_mean, has_wrong_mean, shifts_an_estimate
from lmmresid.advice.answering import answer_for_diagnosis, answer_for_search
from lmmresid.advice.changes import KINDS, Change, Kind
from lmmresid.advice.fitter import Budget, Fitter
from lmmresid.advice.ranking import Advice, Trial, advise, least_gain, scale_needs_a_pass
from lmmresid.advice.record import Ending, ImprovementRecord, Step
from lmmresid.bands import check_alpha
from lmmresid.core.arguments import checked_count, one_or_several
from lmmresid.core.cache import cached
from lmmresid.core.seeds import Streams
from lmmresid.core.work import OverBudget
from lmmresid.diagnostics import DiagnosisRecord, Settings, diagnose_fit
from lmmresid.engine import expected_seconds
from lmmresid.engine.search.cost import Seconds
from lmmresid.errors import LmmresidError, LmmresidWarning, unknown_name
from lmmresid.model import FitRecord

# What n_sim="auto" means in a search. It makes a diagnosis at every step, so each gets fewer replicates than
# one that stands alone.
_SEARCH_MOST_REPLICATES = 1999  # a p-value near 0.05 then has a standard error of about 0.005
_SEARCH_FEWEST_REPLICATES = 199  # and here of 0.015, however slow the model
_SEARCH_SECONDS = 0.5  # for each diagnosis; the wait that decides between the two
_FEWEST_BEYOND_BAND = 10  # replicates; with fewer, a band rests on its few most extreme curves

# The budget of a whole search, in counted seconds: a wait that a user accepts, or for a slow model as long as
# so many diagnoses of it. A share is kept back for a second search without a transformation.
_BUDGET_SECONDS, _BUDGET_DIAGNOSES = 20.0, 20
_KEPT_BACK = 0.4
_WORTH_OF_A_PASS = 10.0  # in BIC. A verdict can fail by chance, so it does not outweigh a very strong gain.
_OFFERS_COMBINED = 2  # as many as the summary of a diagnosis prints

Listener = Callable[[DiagnosisRecord, Step | None], None]  # hears of the first diagnosis, and of each step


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
    listener: Listener,
) -> ImprovementRecord:
    """Return the way from a fit to a better one. If `automatic`, a slow model gets fewer replicates."""
    max_steps = checked_count("max_steps", max_steps, 1)
    kinds, streams = _allowed_kinds(allow), settings.streams
    if streams.seed is None:  # every diagnosis needs the same draws, and the printed command a seed
        settings = replace(settings, streams=Streams(int(streams[0].integers(1_000_000))))
    return _Search(fit, settings, max_steps, listener, automatic=automatic).run(kinds)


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


@dataclass(eq=False)
class _State:
    """A diagnosed model, the state before it, and the steps that lead to it from the first.

    `ml` is its fit by ML. `advice` is filled in once it is asked for, and `ending` if a walk stops here.
    """

    result: DiagnosisRecord
    parent: "_State | None" = None
    steps: tuple[Step, ...] = ()
    ml: FitRecord | None = None
    advice: Advice | None = None
    ending: Ending | None = None

    @property
    def depth(self) -> int:
        """How many steps were made on the way here, with those that were taken back."""
        return self.parent.depth + 1 if self.parent else 0

    @property
    def changes(self) -> list[Change]:
        return [step.change for step in self.steps]

    @property
    def transform(self) -> Change | None:
        return next((change for change in self.changes if change.kind == "transform"), None)

    @property
    def before_transform(self) -> "_State":
        """The last state on the way here that has the response as it was given."""
        return self.parent.before_transform if self.transform and self.parent else self

    @cached
    def is_defensible(self) -> bool:
        """Whether it has no transformation, or one that did what it was made for."""
        result = self.result
        if self.transform is None or result.passed:
            return True
        return not scale_needs_a_pass(self.transform, self.before_transform.result) and bool(
            result.structure.passed
        )

    @cached
    def merit(self) -> float:
        """Minus its BIC, with a credit for each verdict that passes. Any change beats the first model."""
        if self.ml is None:
            return -math.inf
        passes = 2 if self.result.passed else int(bool(self.result.structure.passed))
        return _WORTH_OF_A_PASS * passes - self.ml.bic - sum(step.change.charge for step in self.steps)


class _Search:
    """One search from a first model, with the models that it has met and what is left of its budget."""

    def __init__(
        self, fit: FitRecord, settings: Settings, max_steps: int, listener: Listener, *, automatic: bool
    ) -> None:
        self._settings, self._max_steps = settings, max_steps
        self._listener, self._automatic = listener, automatic
        expected = expected_seconds(fit.batch, _SEARCH_MOST_REPLICATES)
        self._first = diagnose_fit(fit, replace(settings, n_sim=self._replicates(expected)))
        self._states = [_State(self._first)]
        self._seen: set[Hashable] = {changes.key(fit.spec)}
        self._seconds = max(_BUDGET_SECONDS, _BUDGET_DIAGNOSES * expected.total(self._first.n_sim))
        self._budget = Budget(self._seconds)
        self._n_tried = 0
        self._passed_over: list[tuple[_State, Trial]] = []

    def run(self, kinds: list[Kind]) -> ImprovementRecord:
        """Return the record of the whole search, or after Ctrl-C of the search so far."""
        self._listener(self._first, None)
        with warnings.catch_warnings(action="ignore", category=LmmresidWarning):
            try:
                end = self._walk(self._states[0], kinds)
                if not end.is_defensible:
                    end = self._walk(end.before_transform, [kind for kind in kinds if kind != "transform"])
                if absorbing := self._absorbing_steps(end):
                    others: list[Kind] = [kind for kind in kinds if kind not in ("transform", "variance")]
                    end = self._walk(absorbing[-1].parent or end, others)
                if not end.result.passed:
                    self._try_first_offers()
                ending = end.ending
            except KeyboardInterrupt:
                ending = "interrupted"
            best = self._best()
            return self._record(best, "passed" if best.result.passed else ending or "nothing helps", kinds)

    def _best(self) -> _State:
        """Return the best of the models so far that can be defended."""
        fair = [state for state in self._states if state.is_defensible and not self._absorbing_steps(state)]
        return max(fair, key=lambda state: state.merit)

    def _absorbing_steps(self, state: _State) -> list[_State]:
        """Return where a model whose mean is still wrong got a variance function that shifted an estimate.

        The latest comes first. Such a function also hides the misfit, so a mean that was clearly wrong before
        it counts as mended only once its checks pass.
        """
        end, found = state, []
        while state.parent and not end.result.passed:
            before, after = state.parent.result, state.result
            change = state.changes[-1]
            if (
                change in end.changes
                and change.kind in ("variance", "correlation")
                and before.fit.spec.variance != after.fit.spec.variance
                and (has_wrong_mean(end.result) or (has_wrong_mean(before) and doubts_mean(end.result)))
                and shifts_an_estimate(self._first.question, before.fit, after.fit)
            ):
                found.append(state)
            state = state.parent
        return found

    def _walk(self, state: _State, kinds: list[Kind]) -> _State:
        """Return the state at which the best changes from this one end."""
        while not state.result.passed:
            if len(state.steps) >= self._max_steps or state.depth >= 2 * self._max_steps:
                state.ending = "steps"
                break
            # There is only one transformation, as its Jacobian is counted from the response as given.
            open_kinds = [kind for kind in kinds if not (kind == "transform" and state.transform)]
            if state.advice is None:
                state.advice = advise(state.result, open_kinds, self._budget)
                self._n_tried += state.advice.n_fitted
            trials = [trial for trial in state.advice.trials if trial.change.kind in open_kinds]
            passed_over = len(self._passed_over)
            following = next(filter(None, (self._take_step(state, trial) for trial in trials)), None)
            if following is None:
                is_cut_short = state.advice.n_too_slow or len(self._passed_over) > passed_over
                state.ending = "budget" if is_cut_short and self._budget.was_short else "nothing helps"
                break
            if following.transform and not state.transform:
                self._budget.keep_back(_KEPT_BACK)
            state = following
        self._budget.keep_back(0)
        return state

    def _try_first_offers(self) -> None:
        """Diagnose the first model's leading offers, alone and together: the best first step may mislead.

        One that would beat the best model so far is diagnosed even if the budget is spent.
        """
        start = self._states[0]
        advice = start.advice or Advice()
        fair = [offer.change for offer in advice.offers if offer.is_sound and not offer.absorbs_misfit]
        trials = [trial for trial in advice.trials if trial.change in fair][:_OFFERS_COMBINED]
        for trial in trials:
            would_win = -trial.ml.bic - trial.change.charge > self._best().merit
            alone = self._state_with(trial.change) or self._take_step(start, trial, insist=would_win)
            if alone and alone.result.passed:
                return
        if len(trials) < 2 or self._max_steps < 2:
            return
        lead = self._state_with(trials[0].change)
        if lead and lead.ml:
            would_win = self._best() in (lead, self._state_with(trials[1].change))
            fitter = Fitter(lead.result.fit, None if would_win else self._budget)
            spec = trials[1].change.apply(lead.result.fit.spec)
            if changes.key(spec) not in self._seen and (both := fitter.within_budget(spec)):
                gain = lead.ml.bic - both.bic - trials[1].change.charge
                if gain > least_gain(trials[1].change):
                    self._take_step(lead, Trial(trials[1].change, gain, both, spec, fitter), insist=would_win)

    def _state_with(self, change: Change) -> _State | None:
        """Return the state that has this change alone, if the search has met it."""
        return next((state for state in self._states if state.changes == [change]), None)

    def _take_step(self, state: _State, trial: Trial, *, insist: bool = False) -> _State | None:
        """Return the state after a change, or None if that model was met before or cannot be diagnosed.

        To `insist` is to try one that could not be diagnosed before, and beyond the budget.
        """
        steps, ml, fit = self._drop_needless_steps(state, trial)
        met = {changes.key(one.result.fit.spec) for one in self._states} if insist else self._seen
        if fit is not None and changes.key(fit.spec) in met:
            return None
        result = self._diagnose(fit, insist=insist) if fit else None
        if result is None:
            self._passed_over.append((state, trial))
            return None
        back_to = None if state is self._states[-1] else tuple(state.changes)
        step = Step(trial.change, trial.gain, result.p_value, back_to)
        self._states.append(_State(result, state, (*steps, step), ml))
        self._listener(result, step)
        return self._states[-1]

    def _diagnose(self, fit: FitRecord, *, insist: bool) -> DiagnosisRecord | None:
        """Return both verdicts on a changed model, or None if its refits fail or take too much work."""
        self._seen.add(changes.key(fit.spec))
        expected = expected_seconds(fit.batch, _SEARCH_MOST_REPLICATES)
        budget, count = self._budget, self._replicates(expected)
        if insist:  # a budget of its own still bounds the work
            budget = Budget(self._seconds)
            count = (
                _fewest_replicates(self._settings.alpha)
                if self._automatic and self._budget.was_short
                else count
            )
        try:
            with budget.spending(expected.total(count)):
                result = diagnose_fit(fit, replace(self._settings, n_sim=count), self._first.chosen_question)
        except (LmmresidError, OverBudget):
            return None
        if not result.passed:
            with self._budget.spending(limited=False):  # to stop here would waste the first verdict
                _ = result.structure
        return result

    def _drop_needless_steps(
        self, state: _State, trial: Trial
    ) -> tuple[list[Step], FitRecord, FitRecord | None]:
        """Return the earlier steps that still gain beside the new change, and the model with them and it.

        That is given by ML, and by the user's own method.
        """
        steps, best = list(state.steps), trial.ml
        fitter = Fitter(state.result.fit, self._budget)
        for step in state.steps:
            if step.change.is_within_groups:  # BIC would trade its protection from bias for one parameter
                continue
            spec = changes.applied(
                [*(one.change for one in steps if one is not step), trial.change], self._first.fit.spec
            )
            is_replaced = changes.key(spec) == changes.key(best.spec)
            without = best if is_replaced else fitter.within_budget(spec)
            if is_replaced or (
                without and without.bic - best.bic - step.change.charge <= least_gain(step.change)
            ):
                steps.remove(step)
                best = without or best
        self._n_tried += fitter.n_fitted
        if best is trial.ml:
            return steps, best, trial.fit
        return steps, best, fitter.fit(replace(best.spec, method=self._first.fit.method))

    def _replicates(self, expected: Seconds) -> int:
        """Return the count that was asked for, or as many as "auto" affords for so slow a model."""
        count = self._settings.n_sim
        if not self._automatic:
            return count
        affordable = (
            int(_SEARCH_SECONDS / expected.replicate) // 100 * 100 - 1
        )  # with the data, a round number
        return max(min(affordable, count), _fewest_replicates(self._settings.alpha))

    def _record(self, best: _State, ending: Ending, kinds: list[Kind]) -> ImprovementRecord:
        start = self._states[0]
        kept = [change.term for change in best.changes]
        made = dict.fromkeys(change.term for state in self._states for change in state.changes)
        given_up = [
            state for state in self._states if state.transform and not (state.is_defensible or best.transform)
        ]
        on_other_scale = max(given_up, key=lambda state: state.merit, default=None)
        other_scale = on_other_scale.result.fit if on_other_scale else None
        # Only those are worth a mention that fit better than the final model.
        passed_over = [
            trial.change.term
            for state, trial in self._passed_over
            if state.is_defensible
            and trial.ml.bic + trial.change.charge < (best.ml.bic if best.ml else math.inf)
        ]
        better = [state for state in self._states if state.is_defensible and state.merit > best.merit]
        absorbing = [one.changes[-1].term for state in better for one in self._absorbing_steps(state)]
        passing = [state for state in self._states if state.result.passed and not best.result.passed]
        sensitivity = None
        if not self._first.passed or self._first.chosen_question:
            # After Ctrl-C the user does not wait for the offers to be fitted.
            offers = start.advice.offers if start.advice and ending != "interrupted" else ()
            sensitivity = answer_for_diagnosis(self._first, offers)
        if sensitivity and best is not start:
            sensitivity = answer_for_search(sensitivity, best.result, other_scale)
        advice = best.advice or Advice()
        return ImprovementRecord(
            final=best.result,
            before=self._first,
            steps=best.steps,
            undone=tuple(term for term in made if term not in kept),
            other_scale=on_other_scale.transform.term
            if on_other_scale and on_other_scale.transform
            else None,
            absorbing=tuple(dict.fromkeys(term for term in absorbing if term not in kept)),
            passed_over=tuple(term for term in dict.fromkeys(passed_over) if term not in kept),
            passed_with=tuple(change.term for state in passing[:1] for change in state.changes),
            ending=ending,
            is_restricted=len(kinds) < len(KINDS),
            n_tried=self._n_tried,
            n_too_slow=advice.n_too_slow,
            hindrance=advice.obstacle,
            sensitivity=sensitivity,
            first_advice=start.advice if len(kinds) == len(KINDS) else None,
        )
