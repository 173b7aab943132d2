"""The records of a diagnosis: its checks, and how to show each."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from lmmresid.core.array_types import Bools, Floats, Ints
from lmmresid.core.cache import Deferred, cached
from lmmresid.core.structures import Grouping
from lmmresid.diagnostics.data.response_kind import ResponseKind
from lmmresid.diagnostics.data.rounding import Rounding
from lmmresid.diagnostics.data.timeline import Timeline
from lmmresid.diagnostics.drawing.dropout import Dropout
from lmmresid.model import FitRecord
from lmmresid.model.question import Question, every_term


@dataclass(frozen=True, eq=False)
class Points:
    """The marks of a panel: rows, levels or lags. `rows` are positions in the design, where marks are rows.

    For the kind "lines", `y` is (marks, len(x)).
    """

    x: Floats
    y: Floats
    labels: list[Any]
    outside: Bools  # some must hold exactly if the check fails; their labels become the check's `outside`
    rows: Ints | None = None


@dataclass(frozen=True, eq=False)
class Panel:
    """How to show a check.

    `band_x` has the x at which the check's bounds are drawn. `kind` is one of those in plots/panels.py:

    - "qq": sorted values in a band.
    - "interval": rows between two numbers. `band_x` is empty.
    - "trend": the check's observed line in a band, over rows that are not tested.
    - "levels": a point for each level, at x = 0, 1, ..., with arrays of bounds of that length.
    - "curve": joined points in a band, as for lags.
    - "lines": a line for each mark, in one band.
    - "candidates": a named bar for each point. It lies on its side, so `y_label` is below it.
    """

    kind: str
    x_label: str
    y_label: str
    band_x: Floats
    points: Points
    reading: str  # how to read the panel
    meaning: str  # what a failure usually means


@dataclass(frozen=True, eq=False)
class Profiles:
    """Residuals in order of subject and time. `ticks` names the times where they are not numbers."""

    time: Floats
    residual: Floats
    subject: Ints
    subjects: list[Any]
    ticks: dict[float, Any]
    x_label: str
    y_label: str

    title = "Residual profiles"
    reading = (
        "Each thin line is one subject's residuals over time, and the thick line is their mean. The lines "
        "should jump about at random around zero. Lines that drift, fan out or cross in the middle point to "
        "serial correlation or a missing slope, and a bent mean to a missing curve. The three that stray "
        "furthest are named. This picture is no test, and has no part in the verdict."
    )


@dataclass(frozen=True, eq=False)
class CheckRecord:
    """One check with its band. The public `Check` explains its own fields."""

    name: str
    title: str
    family: str  # its name in the table of checks, which has no brackets
    argument: str | None  # what the user wrote in brackets, if anything
    observed: Floats
    expected: Floats
    lower: Floats | float
    upper: Floats | float
    outside: list[Any]
    excess: float
    p_value: float
    alpha: float
    finding: str
    panel: Panel
    slight: bool = False  # it fails, but by little in its own units
    of_structure: bool = False  # it judges the mean or the covariance
    group: Grouping | None = None  # the factor whose levels it compares, for group_spread

    @property
    def passed(self) -> bool:
        return self.p_value > self.alpha


@dataclass(frozen=True, eq=False)
class StructureRecord:
    """The checks of the mean and the covariance, among replicates with the data's own distribution.

    Where there is no such verdict, `hindrance` says why.
    """

    checks: dict[str, CheckRecord]
    p_value: float
    alpha: float
    hindrance: str | None = None

    @classmethod
    def unknown(cls, hindrance: str, alpha: float) -> "StructureRecord":
        return cls({}, math.nan, alpha, hindrance)

    @property
    def passed(self) -> bool | None:
        return None if self.hindrance else self.p_value > self.alpha


@dataclass(frozen=True, eq=False)
class DiagnosisRecord:
    """All checks of a fit, and one verdict. The public `Diagnosis` explains its own fields."""

    fit: FitRecord
    checks: dict[str, CheckRecord]
    skipped: dict[str, str]
    p_value: float
    deferred_structure: Deferred[StructureRecord]
    # Diagnoses a changed model likewise, with at most so many replicates.
    rediagnose: Callable[[FitRecord, int], "DiagnosisRecord"]
    outliers: pd.DataFrame
    alpha: float
    band: str
    n_sim: int
    n_singular: int
    n_failed: int
    seed: int | None
    interval: CheckRecord  # behind `outliers`, even when it is not among the checks
    options: dict[str, Any]  # those that say what is checked, where they are not as usual
    timeline: Timeline | None
    profiles: Profiles | None
    dropout: Dropout | None
    rounding: Rounding | None
    response_kind: ResponseKind | None  # None for an ordinary response
    notes_on_checks: tuple[str, ...]
    chosen_question: Question | None = None  # what the focus names
    optimism: str | None = None  # the note that a search picked this model

    @property
    def notes(self) -> tuple[str, ...]:
        kind = self.response_kind.words if self.response_kind else None
        return tuple(filter(None, [kind, *self.notes_on_checks, self.optimism]))

    @property
    def passed(self) -> bool:
        return self.p_value > self.alpha

    @cached
    def question(self) -> Question:
        """What the user wants to know: the focus, or else every term."""
        return self.chosen_question or every_term(self.fit)

    @property
    def structure(self) -> StructureRecord:
        """The second verdict. The first use runs its bootstrap."""
        return self.deferred_structure.value

    @property
    def only_normality_fails(self) -> bool:
        """Whether the verdict fails for the distribution, and not for the structure."""
        return not self.passed and self.doubts_normality and self.structure.passed is True

    @property
    def needs_other_model(self) -> bool:
        """Whether the response is of a kind that no normal model suits, on any scale."""
        return self.response_kind is not None and not self.response_kind.can_be_transformed

    @property
    def is_good_place_to_stop(self) -> bool:
        """Whether only normality fails, for a response that a normal model can suit."""
        return self.only_normality_fails and not self.needs_other_model

    @property
    def doubts_normality(self) -> bool:
        """Whether a check fails that is not one of the structure."""
        return any(not (check.passed or check.of_structure) for check in self.checks.values())

    def excused(self) -> list[CheckRecord]:
        """Return the checks of the structure that fail only because the distribution is not normal."""
        if self.passed or not self.doubts_normality:
            return []
        fair = self.structure.checks
        return [check for check in self.failed(*fair) if fair[check.name].passed]

    def without_excused(self) -> "DiagnosisRecord":
        """Return the diagnosis with those checks as the second verdict judges them, where they pass."""
        fair = {check.name: self.structure.checks[check.name] for check in self.excused()}
        return replace(self, checks=self.checks | fair)

    @property
    def is_slight(self) -> bool:
        """Whether the verdict fails, and the checks that make it fail all do so by little."""
        return not self.passed and all(check.slight for check in self.decisive_failures())

    def decisive_failures(self, *, of_structure: bool = False) -> list[CheckRecord]:
        """Return the worst check, and those below twice their Bonferroni share of alpha.

        Among many checks, one that only just fails is what chance gives.
        """
        checks = [check for check in self.checks.values() if check.of_structure or not of_structure]
        least = min((check.p_value for check in checks), default=0)
        return [
            check for check in checks if check.p_value <= max(least, self.alpha * min(1, 2 / len(checks)))
        ]

    def checks_named(self, *names: str) -> list[CheckRecord]:
        """Return the checks in the order of the names. A family's name stands for all its checks."""
        checks = self.checks.values()
        return [check for name in names for check in checks if name in (check.name, check.family)]

    def failed(self, *names: str) -> list[CheckRecord]:
        """Return those of the named checks that fail."""
        return [check for check in self.checks_named(*names) if not check.passed]
