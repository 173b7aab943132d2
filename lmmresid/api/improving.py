"""`improve`, and its result."""

import sys
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import pandas as pd

from lmmresid.advice.changes import Kind
from lmmresid.advice.exported import export
from lmmresid.advice.record import ImprovementRecord, Step
from lmmresid.advice.stepwise import improve_fit, most_replicates
from lmmresid.api.diagnosing import Diagnosis, explanation_of, wrap_diagnosis
from lmmresid.api.fitting import Fit, FitLike, as_fit, same_or_new
from lmmresid.api.result import PagedResult, record_of
from lmmresid.core.option_types import BandMethod, Seed
from lmmresid.core.seeds import Streams
from lmmresid.diagnostics import DiagnosisRecord, Settings
from lmmresid.diagnostics.checks import Wanted, listed
from lmmresid.errors import LmmresidError


@dataclass(frozen=True, eq=False, repr=False)
class Improvement(PagedResult[ImprovementRecord]):
    """The way from a model to a better one, made by `lmmresid.improve`.

    Attributes
    ----------
    diagnosis : Diagnosis
        Of the final model. After a search its p-value is optimistic.
    before : Diagnosis
        Of the model that was given.
    trail : DataFrame
        One row for each change that the final model has: its `kind`, the `change`, its `gain` in BIC, and
        the verdict's `p_value` once it was made.
    undone : tuple of str
        Changes that were made and then taken back.
    stopped : str
        Why the search ended, in words.
    n_tried : int
        How many changed models were fitted.
    """

    diagnosis: Diagnosis
    before: Diagnosis
    trail: pd.DataFrame
    undone: tuple[str, ...]
    stopped: str
    n_tried: int

    @property
    def fit(self) -> Fit:
        """The final model."""
        return self.diagnosis.fit

    @property
    def passed(self) -> bool:
        """Whether the final model passes."""
        return self.diagnosis.passed

    @property
    def impact(self) -> pd.DataFrame:
        """The first model's coefficients, with the suffixes `_before` and `_after`.

        Each has its `estimate`, `std_error`, `p_value`, and 95% interval from `lower` to `upper`. It keeps
        its meaning: an added product is averaged over, and an added curve gives its straight-line trend.
        `shift` is the estimate's move in first standard errors, or NaN after a transformation. `changes` says
        whether the conclusion about its term does.
        """
        return self._record.impact

    @property
    def call(self) -> str:
        """The Python expression that fits the final model to the table `data`."""
        from lmmresid.wording.calls import python_call

        return python_call(self._record.fit)

    @property
    def command(self) -> str:
        """The command that checks the final model, after `data.to_csv("data.csv", index_label="label")`.

        It spells out the factors and orders that the file forgets, and is tried before it is given. Where no
        command fits the same model, an LmmresidError says why. A kinship matrix is read from a CSV file that
        is named after its factor, and checks that are your own functions are left out.
        """
        from lmmresid.wording.calls import command_after_export

        return command_after_export(self._record.diagnosis, export(self._record.fit))

    def summary(self, *, verbose: bool = False) -> str:
        """Return the outcome, the changes, the final model, and what happened to the fixed effects.

        Parameters
        ----------
        verbose : bool
            Add the whole summary of the final diagnosis.

        Returns
        -------
        str
        """
        from lmmresid.report.text import improvement_summary

        return improvement_summary(
            self._record, details=explanation_of(self.diagnosis, in_full=True) if verbose else None
        )

    def paragraph(self) -> str:
        """Return the methods, the changes and the result in prose for a paper, with the reference."""
        from lmmresid.wording.paper import improvement_paragraph

        if not self._record.steps:
            return self.diagnosis.paragraph()
        return improvement_paragraph(self._record, explanation_of(self.diagnosis))

    def to_dict(self) -> dict[str, Any]:
        """Return the results as strict JSON values."""
        from lmmresid.report.json_output import improvement_json

        try:
            command = self.command
        except LmmresidError:
            command = None
        return improvement_json(self._record, explanation_of(self.diagnosis, in_full=True), command)

    def _html(self, *, standalone: bool) -> str:
        from lmmresid.report.html import improvement_page

        return improvement_page(self._record, explanation_of(self.diagnosis), standalone=standalone)


def improve(
    fit: FitLike,
    *,
    max_steps: int = 6,
    allow: Kind | Iterable[Kind] | None = None,
    n_sim: int | Literal["auto"] = "auto",
    alpha: float = 0.05,
    band: BandMethod = "exact",
    checks: Wanted | Iterable[Wanted] | None = None,
    time: str | Literal[False] | None = None,
    rounding: Literal["auto"] | float | None = "auto",
    dropout: Literal["auto", False] = "auto",
    focus: str | Sequence[str] | None = None,
    reference: Hashable | None = None,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Improvement:
    """Change a model step by step until it passes its checks, or no defensible change helps.

    A model that passes is left alone, and no row is ever deleted. A pass that was searched for is
    optimistic: report the changes with the model. When its budget of work is spent, or on Ctrl-C, the
    search gives the best model so far.

    Parameters
    ----------
    fit : Fit or statsmodels result
        The model to start from.
    max_steps : int
        The most changes to make.
    allow : list of {"transform", "fixed", "random", "variance", "correlation", "outlier"}, optional
        The kinds of change to try. By default, all.
    n_sim : int or "auto"
        Refits for each diagnosis. "auto" takes 1,999, or down to 199 for a slow model.
    alpha, band, checks, time, rounding, dropout, focus, reference, rng, n_jobs
        As in `diagnose`. Every diagnosis has the same seed.
    progress : bool, optional
        Each step is printed to standard error as it is made, unless this is False.

    Returns
    -------
    Improvement
        The final `fit` and its `diagnosis`, the `trail` of changes, why it `stopped`, and the `impact` on
        the fixed effects.

    Examples
    --------
    >>> import lmmresid as lr
    >>> fit = lr.fit("score ~ Machine + (1 | Worker)", lr.load_dataset("machines"))
    >>> better = lr.improve(fit, n_sim=199, rng=1, progress=False)
    >>> better.passed, better.fit.formula
    (True, 'score ~ Machine + (1 | Worker) + (1 | Worker:Machine)')
    """
    count = most_replicates(alpha) if n_sim == "auto" else n_sim
    settings = Settings(
        count,
        alpha,
        band,
        listed(checks),
        time,
        rounding,
        Streams(rng),
        n_jobs,
        progress,
        dropout=dropout,
        focus=focus,
        reference=reference,
    )
    model = as_fit(fit)
    found = improve_fit(
        record_of(model),
        settings,
        max_steps,
        allow,
        automatic=n_sim == "auto",
        listener=partial(_print_step, progress),
    )
    before = wrap_diagnosis(found.before, model, found.first_advice)
    final = wrap_diagnosis(found.diagnosis, same_or_new(model, found.fit)) if found.steps else before
    return Improvement._of(found, diagnosis=final, before=before)


def _print_step(progress: bool | None, result: DiagnosisRecord, step: Step | None) -> None:
    if progress is not False:
        from lmmresid.wording.advice import step_words

        print(step_words(result, step), file=sys.stderr, flush=True)
