"""The record of a search for a better model."""

from dataclasses import dataclass, replace
from typing import Literal

import pandas as pd

from lmmresid.advice.changes import Change
from lmmresid.advice.impact import impact_table
from lmmresid.advice.obstacles import Obstacle
from lmmresid.advice.ranking import Advice
from lmmresid.advice.sensitivity import SensitivityRecord
from lmmresid.core.cache import cached
from lmmresid.core.words import plural
from lmmresid.diagnostics import CheckRecord, DiagnosisRecord
from lmmresid.errors import listing
from lmmresid.model import FitRecord
from lmmresid.model.question import every_term

Ending = Literal["passed", "nothing helps", "steps", "budget", "interrupted"]

_CUT_SHORT = {
    "steps": "The limit of steps was reached (max_steps, --max-steps).",
    "budget": "The search has spent its budget of work, and this is the best model so far.",
    "interrupted": "The search was interrupted, and this is the best model so far.",
}


@dataclass(frozen=True, eq=False)
class Step:
    """A change that was made, its fall in BIC, and the verdict's p-value after it."""

    change: Change
    gain: float
    p_value: float
    back_to: tuple[Change, ...] | None = None  # the changes of the model that it was made to, if not the last


@dataclass(frozen=True, eq=False)
class ImprovementRecord:
    """The way from a model to a better one. The public `Improvement` explains its own fields."""

    final: DiagnosisRecord
    before: DiagnosisRecord
    steps: tuple[Step, ...]
    undone: tuple[str, ...]
    other_scale: str | None  # a transformed response that was tried, and did not do what it was made for
    absorbing: tuple[str, ...]  # variance functions that were given up, as they took up the mean's misfit
    passed_over: tuple[str, ...]  # changes that helped, but whose model could not be diagnosed
    passed_with: tuple[str, ...]  # the changes of a model that passed, but fits worse than the final one
    ending: Ending
    is_restricted: bool  # only some kinds of change were allowed
    n_tried: int
    n_too_slow: int  # changes of the final model that were not reached
    hindrance: Obstacle | None  # what no normal model mends
    sensitivity: SensitivityRecord | None  # of the first model's question; None if that model passes
    first_advice: Advice | None  # where it is what the first diagnosis would give

    @cached
    def diagnosis(self) -> DiagnosisRecord:
        """The final diagnosis, which says so if its pass was searched for."""
        return replace(self.final, optimism=self.stopped) if self.steps and self.passed else self.final

    @property
    def fit(self) -> FitRecord:
        return self.final.fit

    @property
    def passed(self) -> bool:
        return self.final.passed

    @property
    def obstacle(self) -> str | None:
        return self.hindrance.name if self.hindrance and self.ending == "nothing helps" else None

    @cached
    def trail(self) -> pd.DataFrame:
        return pd.DataFrame(
            [(step.change.kind, step.change.term, step.gain, step.p_value) for step in self.steps],
            index=pd.RangeIndex(1, len(self.steps) + 1, name="step"),
            columns=["kind", "change", "gain", "p_value"],
        ).astype({"gain": float, "p_value": float})

    @cached
    def stopped(self) -> str:
        if self.passed and not self.steps:
            return "The model passes, and was left alone."
        among = f"picked from {self.n_tried:,} that were tried" if self.n_tried > 1 else "chosen"
        picked = f"model was {among} on the same data, and its intervals do not allow for that"
        if self.passed:
            return f"The pass is optimistic: this {picked}. Report the changes."
        words = [self._why_it_ended()]
        if self.passed_over:
            words.append(
                f"Passed over, as too slow or not to be refitted reliably: {listing(self.passed_over)}."
            )
        return " ".join([*words, f"The {picked}."] if self.steps else words)

    def _why_it_ended(self) -> str:
        if self.ending in _CUT_SHORT:
            return _CUT_SHORT[self.ending]
        words = (
            f"No {'further' if self.steps else 'simple'} "
            f"change{' of the allowed kinds' if self.is_restricted else ''} helps."
        )
        if self.final.is_good_place_to_stop:
            words = "A right structure with errors that are not normal is a good place to stop."
        if self.hindrance:
            words += f" {self.hindrance.words}"
        if self.n_too_slow:
            words += f" {plural(self.n_too_slow, 'more change')} would have taken too long to fit."
        return words

    @cached
    def impact(self) -> pd.DataFrame:
        return impact_table(every_term(self.before.fit, with_intercept=True), self.fit)

    @cached
    def impact_on_question(self) -> pd.DataFrame:
        """The same for the focus, or without one for all terms but the intercept."""
        return impact_table(self.before.question, self.fit)

    def compared_checks(self) -> list[tuple[CheckRecord, CheckRecord | None]]:
        """Return the first model's failed checks that the changes answer, each with the final model's."""
        first = self.before
        shown = [check for step in self.steps for check in first.failed(*step.change.shown_by)[:1]]
        shown += first.failed("conditional_qq") or [min(first.checks.values(), key=lambda one: one.p_value)]
        return [(check, self.final.checks.get(check.name)) for check in dict.fromkeys(shown)]
