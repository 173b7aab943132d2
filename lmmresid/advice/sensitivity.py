"""Does a failed check matter? One question, asked of several analyses."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from lmmresid.core.array_types import Ints
from lmmresid.core.cache import cached
from lmmresid.core.words import plural
from lmmresid.errors import LmmresidError, LmmresidWarning
from lmmresid.model import FitRecord
from lmmresid.model.inference.robust import MOST_WORK
from lmmresid.model.question import LEVEL, Question

Answer = Literal["holds", "precision", "changes", "unknown"]

MODEL, ROBUST, WITHOUT_OUTLIERS = "model", "robust", "without_outliers"
# A result moves if its standard error changes by more than this share, or its estimate by more than so many
# standard errors. An error that is a quarter too small turns a 95% interval into an 88% one.
RESIZED, SHIFTED = 0.25, 1.0
_COLUMNS = ["estimate", "std_error", "lower", "upper", "df", "p_value", "judged_as", "judged_p_value"]


@dataclass(frozen=True, eq=False)
class Analysis:
    """One way to answer the question. `heading` is for a table, and `clause` for a sentence.

    `recipe` says how to make a model that no single offer gives.
    """

    name: str
    heading: str
    clause: str
    fit: FitRecord
    robust: bool = False
    recipe: str = ""

    def with_robust_errors(self, name: str) -> "Analysis":
        heading, clause = f"{self.heading}, robust", f"{self.clause} and robust errors"
        return replace(self, name=name, heading=heading, clause=clause, robust=True)


@dataclass(frozen=True, eq=False)
class SensitivityRecord:
    """The question under several analyses. The public `Sensitivity` explains its own fields.

    `reported` names the analysis whose intervals are the ones to report. `untried` has in words the causes of
    the failure that no analysis allows for.
    """

    question: Question
    table: pd.DataFrame
    analyses: dict[str, Analysis]
    reported: str
    untried: tuple[str, ...]
    cluster: str | None
    n_outliers: int
    skipped: dict[str, str]

    @property
    def changed(self) -> list[str]:
        """The quantities whose conclusion changes."""
        return list(self.table.index[self.table["changes"]].unique("term"))

    @cached
    def answer(self) -> Answer:
        if self.table["changes"].any():
            return "changes"
        if self.table["moves"].any():
            return "precision"
        return "unknown" if self.untried else "holds"

    def scale_of(self, name: str) -> str | None:
        """Return the response of an analysis if it is not the model's, so that their sizes do not compare."""
        response = self.analyses[name].fit.design.response
        return None if response == self.analyses[MODEL].fit.design.response else response


class Comparison:
    """The analyses of one question, gathered one by one, and each set against the first model."""

    def __init__(self, question: Question, fit: FitRecord, heading: str = "model") -> None:
        self._question = question
        self._model = question.estimates(fit)
        self.first = Analysis(MODEL, heading, f"from the {heading}", fit)
        self._analyses = {MODEL: self.first}
        self._tables = {MODEL: set_against(self._model, self._model, same_scale=True)}
        self._skipped: dict[str, str] = {}
        self._n_outliers = 0
        self.cluster: str | None = None

    def add(self, analysis: Analysis) -> bool:
        """Add an analysis, and return whether it gave any interval."""
        try:
            table = self._estimates(analysis)
        except LmmresidError as error:
            self._skipped[analysis.name] = (
                str(error)
                if analysis.robust
                else f"The results {analysis.clause} cannot be set beside the model's."
            )
            return False
        if analysis.robust:
            self.cluster = self.cluster or analysis.fit.inference.cluster.name
        same_scale = analysis.fit.design.response == self.first.fit.design.response
        self._analyses[analysis.name] = analysis
        self._tables[analysis.name] = set_against(self._model, table, same_scale=same_scale)
        return bool(table["lower"].notna().any())

    def _estimates(self, analysis: Analysis) -> pd.DataFrame:
        if analysis.robust:
            _require_quick_robust_errors(analysis.fit)
        return self._question.estimates(analysis.fit, robust=analysis.robust)

    def can_make(self, analysis: Analysis) -> bool:
        """Whether an analysis would give any interval."""
        try:
            return bool(self._estimates(analysis)["lower"].notna().any())
        except LmmresidError:
            return False

    def is_wider(self, analysis: Analysis, *, than: Analysis) -> bool:
        """Whether an analysis has a standard error that is larger than another's, by enough to count."""
        try:
            table = set_against(self._estimates(than), self._estimates(analysis), same_scale=True)
        except LmmresidError:
            return False
        return _has_wider_error(table)

    def widens(self, name: str) -> bool:
        """Whether an analysis that was added has an error that is larger than the model's, by as much."""
        return _has_wider_error(self._tables[name])

    def has(self, analysis: Analysis) -> bool:
        """Whether the same fit is there already with the same kind of errors, under any name."""
        return any(
            one.fit is analysis.fit and one.robust == analysis.robust for one in self._analyses.values()
        )

    def add_robust(self) -> bool:
        """Add the model with robust standard errors, and return whether it has them."""
        return self.add(Analysis(ROBUST, "robust errors", "with robust errors", self.first.fit, robust=True))

    def add_without(self, whole: Analysis, outliers: Ints) -> bool:
        """Add an analysis without these rows of its design, and return whether that gave any interval."""
        if not len(outliers):
            return False
        self._n_outliers = len(outliers)
        try:
            with warnings.catch_warnings(action="ignore", category=LmmresidWarning):
                refit = whole.fit.without_rows(outliers)
            if not refit.converged:
                raise LmmresidError("It did not converge.")
        except LmmresidError as error:
            self._skipped[WITHOUT_OUTLIERS] = f"The model cannot be fitted without the outliers. {error}"
            return False
        rows = "the outlier" if len(outliers) == 1 else f"the {len(outliers):,} outliers"
        heading, clause = f"without {plural(len(outliers), 'outlier')}", f"without {rows}"
        if whole is not self.first:
            heading, clause = f"{whole.heading}, {heading}", f"{whole.clause} and {clause}"
        return self.add(Analysis(WITHOUT_OUTLIERS, heading, clause, refit))

    def record(self, reported: str, untried: Iterable[str] = ()) -> SensitivityRecord:
        return SensitivityRecord(
            question=self._question,
            table=pd.concat(self._tables, names=["analysis"]),
            analyses=self._analyses,
            reported=reported,
            untried=tuple(untried),
            cluster=self.cluster,
            n_outliers=self._n_outliers,
            skipped=self._skipped,
        )


def set_against(model: pd.DataFrame, other: pd.DataFrame, *, same_scale: bool) -> pd.DataFrame:
    """Return the other analysis' estimates, with how they differ from the model's.

    `changes` is about the side of zero that an interval is on, or for quantities that are judged together
    about their joint test. For those, `error_ratio` is a geometric mean, and `shift` a root mean square.
    """
    terms = model["judged_as"]
    together = terms.duplicated(keep=False)
    sides = [
        _side_of_zero(one).mask(together, np.sign(1 - LEVEL - one["judged_p_value"]))
        for one in (model, other)
    ]
    scale = 1.0 if same_scale else np.nan
    log_ratio = pd.Series(np.log(scale * other["std_error"] / model["std_error"]))
    shift = scale * (other["estimate"] - model["estimate"]) / model["std_error"]
    error_ratio = np.exp(log_ratio.groupby(terms).transform("mean"))
    shift = shift.mask(together, np.sqrt((shift**2).groupby(terms).transform("mean")))
    return other[_COLUMNS].assign(
        error_ratio=error_ratio,
        shift=shift,
        changes=(sides[1] - sides[0]).abs() > 0,
        moves=(np.abs(error_ratio - 1) > RESIZED) | (shift.abs() > SHIFTED),
    )


def _has_wider_error(table: pd.DataFrame) -> bool:
    return bool((table["error_ratio"] > 1 + RESIZED).any())


def _side_of_zero(table: pd.DataFrame) -> "pd.Series[float]":
    """Return for each interval 1 if it is above zero, -1 if below, 0 if across it, and NaN if missing."""
    return pd.Series((np.sign(table["lower"]) + np.sign(table["upper"])) / 2)


def _require_quick_robust_errors(fit: FitRecord) -> None:
    clusters, p = len(fit.inference.cluster), len(fit.design.x_names)
    work = p**2 * (clusters * min(clusters, p) + 10 * fit.n_obs)  # a rough count of operations
    if work > MOST_WORK:
        raise LmmresidError(
            f"Robust errors of {p:,} coefficients take long; `lmmresid fit --robust` gives them."
        )
