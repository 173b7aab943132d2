"""`diagnose`, and its results."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from lmmresid.advice.answering import answer_for_diagnosis
from lmmresid.advice.explanation import Explanation, explain
from lmmresid.advice.ranking import Advice
from lmmresid.advice.sensitivity import Answer, SensitivityRecord
from lmmresid.api.fitting import Fit, FitLike, as_fit
from lmmresid.api.result import PagedResult, Result, Wrapper, record_of
from lmmresid.core.arguments import chosen
from lmmresid.core.array_types import Floats
from lmmresid.core.cache import cached
from lmmresid.core.option_types import BandMethod, Seed
from lmmresid.core.seeds import Streams
from lmmresid.diagnostics import CheckRecord, DiagnosisRecord, Settings, diagnose_fit
from lmmresid.diagnostics.checks import Wanted, listed
from lmmresid.diagnostics.settings import replicate_count

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def diagnose(
    fit: FitLike,
    *,
    n_sim: int | Literal["auto"] = 10_000,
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
) -> "Diagnosis":
    """Say whether a model's residuals are acceptable.

    The model is refitted to responses simulated from it. They give each check a band, and all checks one
    verdict.

    Parameters
    ----------
    fit : Fit or statsmodels result
        From `lmmresid.fit`, or a fitted MixedLM, OLS or WLS.
    n_sim : int or "auto"
        The number of simulated responses. "auto" takes 10,000, or down to 999 where the design says that they
        would need over a minute on one core.
    alpha : float
        The chance that a correct model fails.
    band : {"exact", "rank_length", "rank", "bisection", "pointwise", "bonferroni"}
        As `method` in `tolerance_band`.
    checks : str, callable, or list of them, optional
        Names of checks, "default" for the usual set, and your own functions of the studentized residuals.
    time : str or False, optional
        A column, or "time | subject". By default it is looked for; False makes no check along time.
    rounding : "auto", float or None
        The step to which the response was recorded; the replicates are rounded likewise. "auto" finds it, and
        None leaves them unrounded. For log(y), it is the step of y.
    dropout : "auto" or False
        Where subjects leave early, "auto" draws each one's replicates given its own pattern, so that leaving
        after a high value, say, fails no check. False takes the missing rows as chance.
    focus : str or list of str, optional
        What you want to know, which `Diagnosis.does_it_matter` then asks of several analyses: a coefficient,
        a term such as "arm:week", or differences of means as "arm" or "arm | visit". By default every term.
    reference : optional
        The level that those differences start from. By default the first.
    rng : int or Generator, optional
        A seed makes the result repeatable.
    n_jobs : int, optional
        The number of workers: one by default, and -1 for all cores. It does not change the result.
    progress : bool, optional
        Whether to show a bar. By default a long run in a terminal or notebook does.

    Returns
    -------
    Diagnosis
        Print it for the verdict; `plot` draws the checks, and `to_html` writes the report.

    Examples
    --------
    >>> import lmmresid as lr
    >>> fit = lr.fit("distance ~ Sex * age + (age | Subject)", lr.load_dataset("orthodont"))
    >>> result = lr.diagnose(fit, n_sim=999, rng=1)
    >>> result.passed, result.outliers.index.tolist()
    (False, ['M09.3', 'M13.1'])
    """
    model = as_fit(fit)
    count = replicate_count(record_of(model), n_sim, alpha)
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
    return wrap_diagnosis(diagnose_fit(record_of(model), settings), model)


@dataclass(frozen=True, eq=False, repr=False)
class Check(Wrapper[CheckRecord]):
    """One plot with its band. It fails exactly when `outside` is not empty.

    Attributes
    ----------
    name, title : str
        As `checks=` takes it, and in words.
    observed, expected : ndarray
        The data's curve, and the mean of the simulated ones.
    lower, upper : ndarray or float
        The band.
    outside : list
        The labels of the rows, levels, lags or terms that leave it.
    excess : float
        How far the worst point lies beyond the band, in the units of `observed`.
    p_value, alpha : float
        Of this check alone, and the level at which it fails.
    finding : str
        The result in words.
    """

    name: str
    title: str
    observed: Floats
    expected: Floats
    lower: Floats | float
    upper: Floats | float
    outside: list[Any]
    excess: float
    p_value: float
    alpha: float
    finding: str

    @property
    def passed(self) -> bool:
        """Whether the data stay in the band."""
        return self._record.passed

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the panel.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        Axes
        """
        from lmmresid.plots.diagnosis import plot_check

        return plot_check(self._record, ax)

    def __repr__(self) -> str:
        from lmmresid.report.text import check_summary

        return check_summary(self._record)


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Result[SensitivityRecord]):
    """How far the fixed effects depend on what the checks call into doubt. See `Diagnosis.does_it_matter`.

    Attributes
    ----------
    answer : {"holds", "precision", "changes", "unknown"}
        "changes" if a conclusion does under any analysis. Else "precision" if a standard error moves by over
        25%, or an estimate by over one standard error. Else "unknown" if a cause of the failure could not be
        tried.
    table : DataFrame
        By `analysis` ("model", "robust", "without_outliers", and each `change` of the advice) and `term`: the
        `estimate`, its `std_error` and 95% interval, and whether it `changes` the model's conclusion, which
        is the side of zero that the interval is on. The coefficients of one term are `judged_as` a whole, by
        `judged_p_value`. `error_ratio` and `shift` say how far it `moves`; after a transformation they are
        NaN.
    cluster : str or None
        The factor of the robust errors.
    n_outliers : int
        The rows that were left out.
    skipped : dict
        The reason for each analysis that could not be made.
    """

    answer: Answer
    table: pd.DataFrame
    cluster: str | None
    n_outliers: int
    skipped: dict[str, str]

    @property
    def changed(self) -> list[str]:
        """The terms whose conclusion changes."""
        return self._record.changed

    def summary(self) -> str:
        """Return the result as text, which `print` shows too.

        Returns
        -------
        str
            The answer in a sentence, and the intervals of the terms that move most.
        """
        from lmmresid.report.text import sensitivity_summary

        return sensitivity_summary(self._record)

    def plot(self) -> "Figure":
        """Draw the intervals of the terms that move most.

        Returns
        -------
        matplotlib.figure.Figure
            The plot.
        """
        from lmmresid.plots.intervals import intervals_figure

        return intervals_figure(self._record, managed=True)

    def to_dict(self) -> dict[str, Any]:
        """Return the result as strict JSON values.

        Returns
        -------
        dict
            The answer and the intervals.
        """
        from lmmresid.report.json_output import sensitivity_json

        return sensitivity_json(self._record)


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis(PagedResult[DiagnosisRecord]):
    """All checks of a fit, and one verdict, made by `lmmresid.diagnose`.

    Attributes
    ----------
    fit : Fit
        The model that was checked.
    checks : dict of Check
        By name.
    skipped : dict of str
        Why a check could not be made.
    p_value, alpha : float
        Of the verdict over all checks, and the level at which it fails.
    outliers : DataFrame
        The rows outside the interval, worst first: their factors and time, the columns behind a transformed
        response, `response`, `fitted`, `studentized`, under correlated errors `deletion`, and whether each is
        also `outside_qq`.
    band : str
        The method of the bands.
    n_sim, n_singular, n_failed : int
        The refits to simulated data; those with a singular G, which are kept; and those that did not
        converge, which are left out.
    seed : int or None
        It repeats the run. None if a generator was given.
    """

    fit: Fit
    checks: dict[str, Check]
    skipped: dict[str, str]
    p_value: float
    outliers: pd.DataFrame
    alpha: float
    band: str
    n_sim: int
    n_singular: int
    n_failed: int
    seed: int | None
    _known_advice: Advice | None = None  # `improve` has worked it out already

    @property
    def passed(self) -> bool:
        """The verdict."""
        return self._record.passed

    @property
    def structure_passed(self) -> bool | None:
        """Whether the mean and the covariance pass, whatever the distribution. None if that cannot be told.

        Their checks are ranked among up to 999 replicates with the data's own distribution of errors and
        effects, which are drawn at the first use.
        """
        return self._record.structure.passed

    @property
    def structure_p_value(self) -> float:
        """The p-value behind `structure_passed`, or NaN."""
        return self._record.structure.p_value

    def advice(self) -> pd.DataFrame:
        """Return the changes of the model that were fitted and found to help, in order. A pass gets none.

        They are fitted at the first call, and are part of the text, JSON and report of a failed diagnosis.

        Returns
        -------
        DataFrame
            The `kind` of each `change`, its `gain` (the fall in BIC under ML), and the `call` that fits it.

        Examples
        --------
        >>> import lmmresid as lr
        >>> fit = lr.fit("score ~ Machine + (1 | Worker)", lr.load_dataset("machines"))
        >>> lr.diagnose(fit, n_sim=199, rng=1).advice().loc[0, "change"]
        '(1 | Worker:Machine)'
        """
        from lmmresid.wording.advice import advice_table

        return advice_table(self._explanation)

    def does_it_matter(self) -> Sensitivity:
        """Whether a conclusion changes with robust errors, without the outliers, or in an advised model.

        It is worked out at the first call, and is part of the text, JSON and report of a failed diagnosis.

        Returns
        -------
        Sensitivity
            The `answer`, the intervals in `table`, and `summary()`, `plot()` and `to_dict()`.
        """
        return self._sensitivity

    def summary(self, *, verbose: bool = False) -> str:
        """Return the verdict, whether it matters, its likely causes, and what to try.

        Parameters
        ----------
        verbose : bool
            Add each check's p-value and finding, the outliers' residuals, the intervals, all advice and the
            model.

        Returns
        -------
        str
        """
        from lmmresid.report.text import diagnosis_summary

        return diagnosis_summary(explanation_of(self, in_full=verbose), verbose=verbose)

    def plot(self, *, layout: Literal["all", "paper"] = "all") -> "Figure":
        """Draw the checks.

        Parameters
        ----------
        layout : {"all", "paper"}
            Every panel under the verdict; or at most four lettered ones, 7 inches wide and without a verdict:
            the usual ones, and any that shows the cause. The report has their caption.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from lmmresid.plots.diagnosis import plot_diagnosis, plot_for_paper

        if chosen("layout", layout, {"all": False, "paper": True}):
            return plot_for_paper(self._explanation)
        return plot_diagnosis(self._record)

    def paragraph(self) -> str:
        """Return the methods and the result in plain prose for a paper, with the reference below it."""
        from lmmresid.wording.paper import diagnosis_paragraph

        return diagnosis_paragraph(self._explanation, record_of(self._sensitivity))

    def to_dict(self) -> dict[str, Any]:
        """Return the results as strict JSON values."""
        from lmmresid.report.json_output import diagnosis_json

        return diagnosis_json(explanation_of(self, in_full=True))

    def _html(self, *, standalone: bool) -> str:
        from lmmresid.report.html import diagnosis_page

        return diagnosis_page(self._explanation, standalone=standalone)

    @cached
    def _sensitivity(self) -> Sensitivity:
        return Sensitivity._of(self._explanation.sensitivity or answer_for_diagnosis(self._record, ()))

    @cached
    def _explanation(self) -> Explanation:
        return explain(self._record, self._known_advice)


def wrap_diagnosis(record: DiagnosisRecord, fit: Fit, advice: Advice | None = None) -> Diagnosis:
    """Return the public diagnosis for a record, whose public fit is at hand."""
    checks = {name: Check._of(check) for name, check in record.checks.items()}
    return Diagnosis._of(record, fit=fit, checks=checks, _known_advice=advice)


def explanation_of(result: Diagnosis, *, in_full: bool = False) -> Explanation:
    """Return the causes and the advice for a diagnosis. The first call fits the changed models.

    `in_full`, a pass too gets its verdict on the structure.
    """
    if in_full:
        return replace(result._explanation, structure=record_of(result).structure)
    return result._explanation
