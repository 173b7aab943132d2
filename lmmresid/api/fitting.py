"""`fit`, and the fitted model."""

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Literal, overload

import numpy as np
import pandas as pd

from lmmresid import io
from lmmresid.api.result import Result, record_of
from lmmresid.core.option_types import Method
from lmmresid.model import FitRecord, fit_model, residuals, specification
from lmmresid.model.influence import influence_table
from lmmresid.model.precision.estimation import precision_table
from lmmresid.model.simulation import simulated_responses
from lmmresid.model.statsmodels import StatsmodelsResult, from_statsmodels


def fit(
    formula: str,
    data: io.TableLike,
    *,
    variance: str | None = None,
    correlation: str | None = None,
    weights: str | None = None,
    method: Method = "reml",
    kinship: Mapping[str, pd.DataFrame | str | os.PathLike[str]] | None = None,
    start: Mapping[str, float] | None = None,
) -> "Fit":
    """Fit a linear mixed model, or a linear one.

    Parameters
    ----------
    formula : str
        As in lme4, such as "y ~ x + (x | subject)". It can call Python, so do not run one that you do not
        trust.
    data : DataFrame
        A pandas or polars frame, or a dict of columns. Its index labels the rows in all results. Incomplete
        rows are left out.
    variance : str, optional
        How the variance of the errors differs, such as "ident(lab)" or "power(fitted())".
    correlation : str, optional
        How the errors are correlated, such as "ar1(visit | subject)" or "ar1(row) * ar1(col)".
    weights : str, optional
        A column of known inverse variances.
    method : {"reml", "ml"}
        Restricted or full maximum likelihood. Only "ml" can `compare` different fixed effects.
    kinship : mapping, optional
        From a grouping factor to its relationship matrix: a DataFrame or file, labelled on both sides.
    start : mapping, optional
        Values by the names in `Fit.variance_components`. The search then begins there alone.

    Returns
    -------
    Fit
        Print it for a summary, and pass it to `diagnose`.

    Examples
    --------
    >>> import lmmresid as lr
    >>> fit = lr.fit("Reaction ~ Days + (Days | Subject)", lr.load_dataset("sleepstudy"))
    >>> fit.fixed_effects["estimate"].round(1).to_dict()
    {'Intercept': 251.4, 'Days': 10.5}
    """
    table = io.as_frame(data).copy()
    spec = specification(formula, table, variance, correlation, weights, method, kinship, start)
    return Fit(fit_model(spec, table))


class Fit(Result[FitRecord]):
    """A fitted model, made by `lmmresid.fit`. It never changes: the remedies return a new one.

    Values by row have the index of the data, with NaN for a row that was left out.
    """

    # Numbers

    @property
    def formula(self) -> str:
        """The formula that was fitted."""
        return self._record.formula

    @property
    def method(self) -> str:
        """Either "reml" or "ml"."""
        return self._record.method

    @property
    def n_obs(self) -> int:
        """The number of rows in the fit."""
        return self._record.n_obs

    @property
    def n_parameters(self) -> int:
        """The number of fixed effects and covariance parameters, σ included."""
        return self._record.n_parameters

    @property
    def loglik(self) -> float:
        """The log-likelihood, restricted under REML, with the constant that lme4 and nlme use."""
        return self._record.loglik

    @property
    def aic(self) -> float:
        """Akaike's information criterion; smaller is better."""
        return self._record.aic

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, counting `n_obs` rows; smaller is better."""
        return self._record.bic

    @property
    def sigma(self) -> float:
        """The residual standard deviation; under `ident`, that of the first level."""
        return self._record.sigma

    @property
    def converged(self) -> bool:
        """Whether the search reached a maximum of the likelihood."""
        return self._record.converged

    @property
    def singular(self) -> bool:
        """Whether a variance is estimated as zero, or a correlation as ±1. That is a valid fit."""
        return self._record.singular

    # Tables

    @property
    def fixed_effects(self) -> pd.DataFrame:
        """By term: `estimate`, `std_error` and `t_value`. `coefficients` adds intervals."""
        return self._record.fixed_effects

    @property
    def variance_components(self) -> pd.DataFrame:
        """One row per parameter: `group`, `term`, `parameter`, `estimate`, and its `sd` or `correlation`."""
        return self._record.variance_components

    @property
    def left_out(self) -> "pd.Series[str]":
        """The reason for each row that is not in the fit."""
        return self._record.left_out

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader of the results should know, in sentences."""
        return self._record.notes

    def fitted(self, kind: Literal["conditional", "marginal"] = "conditional") -> "pd.Series[float]":
        """Return the fitted values.

        Parameters
        ----------
        kind : {"conditional", "marginal"}
            With the random effects, Xβ + Zb; or without them, Xβ.

        Returns
        -------
        Series
            By row.
        """
        return residuals.fitted_values(self._record, kind)

    def residuals(
        self,
        kind: Literal["conditional", "marginal", "random", "deletion"] = "conditional",
        *,
        scale: Literal["raw", "pearson", "studentized", "whitened"] = "raw",
    ) -> "pd.Series[float]":
        """Return the residuals.

        Parameters
        ----------
        kind : {"conditional", "marginal", "random", "deletion"}
            The response less the fitted value with the random effects (y - Xβ - Zb) or without them
            (y - Xβ); the random part Zb; or the row less what all other rows predict for it.
        scale : {"raw", "pearson", "studentized", "whitened"}
            In the response's units; over the model's standard deviation; over the residual's own; or freed of
            the model's correlation, too. Zb cannot be whitened, and a deletion residual is raw or
            studentized.

        Returns
        -------
        Series
            By row.

        Examples
        --------
        >>> import lmmresid as lr
        >>> fit = lr.fit("distance ~ Sex * age + (age | Subject)", lr.load_dataset("orthodont"))
        >>> fit.residuals(scale="studentized").idxmax()
        'M09.3'
        """
        return residuals.residuals(self._record, kind, scale)

    def random_effects(
        self, *, scale: Literal["raw", "standardized", "studentized"] = "raw"
    ) -> dict[str, pd.DataFrame]:
        """Return the predicted random effects.

        Parameters
        ----------
        scale : {"raw", "standardized", "studentized"}
            In their own units; over their standard deviation in G; or over the prediction's own.

        Returns
        -------
        dict of DataFrame
            For each grouping factor, a table of levels by effects.
        """
        return residuals.random_effects(self._record, scale)

    def precision(
        self,
        *,
        lab: str | Iterable[str] | None = None,
        within: str | Iterable[str] | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Return repeatability, within-laboratory precision and reproducibility.

        Where variances differ by level, each level has rows of its own.

        Parameters
        ----------
        lab : str or list of str, optional
            The factor for the laboratory. Its terms, and those nested in it, count towards reproducibility.
            If neither `lab` nor `within` is given, every random term does.
        within : str or list of str, optional
            Factors that vary within a laboratory, such as day and run, for the row "within-laboratory".
        level : float
            Of the confidence limits.

        Returns
        -------
        DataFrame
            By measure: `variance`, `sd`, `limit` (2.8 sd), Satterthwaite's `df`, `sd_lower`, `sd_upper`,
            `cv` in percent with `cv_lower` and `cv_upper`, and `units`. `attrs["notes"]` says what was
            counted and pooled; a note that a figure may mislead is also a `DataWarning`.

        Examples
        --------
        >>> import lmmresid as lr
        >>> model = lr.fit("strength ~ 1 + (1 | batch/cask)", lr.load_dataset("pastes"))
        >>> model.precision(within="batch")["sd"].round(2).head(2).to_dict()
        {'repeatability': 0.82, 'within-laboratory': 3.28}
        """
        return precision_table(self._record, lab, within, level)

    def influence(self, by: str | None = None) -> pd.DataFrame:
        """Return leverage and Cook's distance, with G and R held.

        Parameters
        ----------
        by : str, optional
            A factor, to delete whole levels and not single rows.

        Returns
        -------
        DataFrame
            By row or level: `leverage`, `fixed_leverage` and `cooks_distance`. For a level, `change[term]` is
            how far each coefficient moves without it. If a row or level has a fixed effect of its own, a last
            column `note` says why numbers are missing.
        """
        return influence_table(self._record, by)

    def least_confounded_residuals(self) -> pd.DataFrame:
        """Return uncorrelated residuals of variance one, which belong to no single row. Up to 5,000 rows.

        For a linear model they are the orthogonal residuals.

        Returns
        -------
        DataFrame
            n - p values of `residual`, by rising `confounding`: the share that is due to random effects.
        """
        return residuals.least_confounded_residuals(self._record)

    # Inference

    @property
    def coefficient_covariance(self) -> pd.DataFrame:
        """The covariance of the fixed effects under the model, labelled by term on both sides."""
        return self._record.inference.covariance()

    def coefficients(self, *, level: float = 0.95, robust: bool = False) -> pd.DataFrame:
        """Return the fixed effects with intervals and p-values, on Satterthwaite's degrees of freedom.

        Parameters
        ----------
        level : float
            The coverage of the intervals.
        robust : bool
            Use cluster-robust (CR2) errors, by the outermost grouping factor. They hold under a wrong
            covariance, and are refused where no factor has independent levels.

        Returns
        -------
        DataFrame
            By term: `estimate`, `std_error`, `df`, `t_value`, `p_value`, `lower`, `upper` and `note`.

        Examples
        --------
        >>> import lmmresid as lr
        >>> fit = lr.fit("Reaction ~ Days + (Days | Subject)", lr.load_dataset("sleepstudy"))
        >>> fit.coefficients().loc[["Days"], ["estimate", "df", "lower", "upper"]].round(1).to_numpy()
        array([[10.5, 17. ,  7.2, 13.7]])
        """
        return self._record.coefficients(level=level, robust=robust)

    def anova(self, *, robust: bool = False) -> pd.DataFrame:
        """Return type III F tests: each term averaged over the factors it interacts with, numbers at zero.

        Parameters
        ----------
        robust : bool
            As in `coefficients`.

        Returns
        -------
        DataFrame
            By term, without the intercept: `f_value`, `df`, `den_df`, `p_value` and `note`.
        """
        return self._record.inference.anova(robust)

    def contrast(
        self, weights: Mapping[str, float], *, level: float = 0.95, robust: bool = False
    ) -> pd.DataFrame:
        """Return a weighted sum of coefficients.

        Parameters
        ----------
        weights : mapping
            From the names of coefficients to their weights. The others get zero.
        level, robust
            As in `coefficients`.

        Returns
        -------
        DataFrame
            One row like those of `coefficients`, with NaN and a `note` if it is not estimable.
        """
        return self._record.inference.contrast(weights, level, robust)

    def means(
        self,
        factor: str | Sequence[str],
        *,
        by: str | Sequence[str] | None = None,
        at: Mapping[Hashable, Any] | None = None,
        scale: Literal["model", "response"] = "model",
        level: float = 0.95,
        robust: bool = False,
    ) -> pd.DataFrame:
        """Return marginal means: other factors' levels count equally, and numbers are held at their mean.

        Parameters
        ----------
        factor, by : str or list of str
            Columns among the fixed effects, or factors that the formula makes, such as "I(x > 0)". A numeric
            column gives a mean at each of its values.
        at : dict, optional
            Values or levels at which to hold other columns, as {"age": 60}. A list gives means at each.
        scale : {"model", "response"}
            "response" undoes a transformation, which for a logarithm gives geometric means.
        level, robust
            As in `coefficients`.

        Returns
        -------
        DataFrame
            By the levels of `by` and `factor`: `estimate`, `std_error`, `df`, `lower`, `upper` and `note`.
            A mean that is not estimable is NaN.

        Examples
        --------
        >>> import lmmresid as lr
        >>> fit = lr.fit("score ~ Machine + (1 | Worker/Machine)", lr.load_dataset("machines"))
        >>> fit.means("Machine")["estimate"].round(1).to_dict()
        {'A': 52.4, 'B': 60.3, 'C': 66.3}
        """
        return self._record.inference.means(factor, by, level, robust, at=at, scale=scale)

    def differences(
        self,
        factor: str | Sequence[str],
        *,
        by: str | Sequence[str] | None = None,
        reference: Hashable | None = None,
        at: Mapping[Hashable, Any] | None = None,
        scale: Literal["model", "response"] = "model",
        level: float = 0.95,
        robust: bool = False,
    ) -> pd.DataFrame:
        """Return the differences of `means` within each level of `by`: of all pairs, or from a reference.

        Parameters
        ----------
        factor, by, at, level, robust
            As in `means`.
        reference : optional
            A level of `factor`. Each other level is then given less this one.
        scale : {"model", "response"}
            "response" gives ratios such as "A / B" for a logarithm, and else differences of the means taken
            back.

        Returns
        -------
        DataFrame
            By the levels of `by` and pairs such as "A - B": the columns of `coefficients`, which hold for
            one pair alone, and `p_tukey`, which allows for all pairs of the levels.
        """
        return self._record.inference.differences(
            factor, by, level, robust, reference=reference, at=at, scale=scale
        )

    def slopes(
        self,
        along: str,
        *,
        by: str | Sequence[str] | None = None,
        at: Mapping[Hashable, Any] | None = None,
        level: float = 0.95,
        robust: bool = False,
    ) -> pd.DataFrame:
        """Return the slope of the `means` along a number, within each level of `by`.

        Parameters
        ----------
        along : str
            A numeric column among the fixed effects. A curve has its slope at the column's mean, or at its
            value in `at`.
        by, at, level, robust
            As in `means`.

        Returns
        -------
        DataFrame
            By the levels of `by`: the columns of `coefficients`, on the model's scale.

        Examples
        --------
        >>> import lmmresid as lr
        >>> fit = lr.fit("distance ~ Sex * age + (age | Subject)", lr.load_dataset("orthodont"))
        >>> fit.slopes("age", by="Sex")["estimate"].round(2).to_dict()
        {'Female': 0.48, 'Male': 0.78}
        """
        return self._record.inference.slopes(along, by, level, robust, at=at)

    @overload
    def predict(
        self,
        data: io.TableLike,
        kind: Literal["conditional", "marginal"] = ...,
        *,
        std_error: Literal[False] = ...,
    ) -> "pd.Series[float]": ...

    @overload
    def predict(
        self, data: io.TableLike, kind: Literal["conditional", "marginal"] = ..., *, std_error: Literal[True]
    ) -> pd.DataFrame: ...

    def predict(
        self,
        data: io.TableLike,
        kind: Literal["conditional", "marginal"] = "conditional",
        *,
        std_error: bool = False,
    ) -> "pd.Series[float] | pd.DataFrame":
        """Return the expected response of new rows. Splines and scaling keep the basis of the fit.

        Parameters
        ----------
        data : DataFrame
            The predictors. A row with a missing one, or that is not estimable, gets NaN.
        kind : {"conditional", "marginal"}
            With the random effects, which are zero for a new level; or without them.
        std_error : bool
            Add the standard error of the expected response. It leaves out the error of a single measurement.

        Returns
        -------
        Series or DataFrame
            With the index of `data`. With `std_error`, the columns `estimate`, `std_error` and `note`.

        Examples
        --------
        >>> import lmmresid as lr, pandas as pd
        >>> fit = lr.fit("Reaction ~ Days + (Days | Subject)", lr.load_dataset("sleepstudy"))
        >>> fit.predict(pd.DataFrame({"Days": 10, "Subject": [308, 999]})).round().tolist()
        [450.0, 356.0]
        """
        return self._record.inference.predict(io.as_frame(data), kind, std_error=std_error)

    def simulate(self, n: int, *, rng: int | np.random.Generator | None = None) -> pd.DataFrame:
        """Return synthetic responses from the fitted model, each with new random effects and errors.

        Parameters
        ----------
        n : int
            How many.
        rng : int or Generator, optional
            A seed makes them repeatable.

        Returns
        -------
        DataFrame
            One column for each, on the scale of the formula's left side, with NaN in rows left out.
        """
        return simulated_responses(self._record, n, rng)

    # Remedies

    def drop(self, rows: Iterable[Hashable]) -> "Fit":
        """Refit without some rows.

        Parameters
        ----------
        rows : list of labels
            From the index of the data.

        Returns
        -------
        Fit
            The new fit.

        Examples
        --------
        >>> import lmmresid as lr
        >>> fit = lr.fit("distance ~ Sex * age + (age | Subject)", lr.load_dataset("orthodont"))
        >>> fit.n_obs, fit.drop(["M09.3"]).n_obs
        (108, 107)
        """
        return Fit(self._record.drop(rows))

    def downweight(
        self, rows: Iterable[Hashable] = (), *, levels: Mapping[str, Iterable[Hashable]] | None = None
    ) -> "Fit":
        """Refit with an extra variance for each extreme row or level: the variance-shift outlier model.

        Parameters
        ----------
        rows : list of labels
            From the index of the data.
        levels : mapping, optional
            From a factor to its levels, as in ``{"lab": ["L4"]}``. Their effects get the extra variance.

        Returns
        -------
        Fit
            The new fit, which keeps every row.
        """
        return Fit(self._record.downweight(rows, levels or {}))

    def as_fixed(self) -> "Fit":
        """Refit with the random effects taken as fixed ones.

        Returns
        -------
        Fit
            The new fit.
        """
        return Fit(self._record.refit(effects_as_fixed=True))

    # Display

    def summary(self) -> str:
        """Return the fit as text, which `print` shows too.

        Returns
        -------
        str
            The model, its estimates and its notes.
        """
        from lmmresid.report.text import fit_summary

        return fit_summary(self._record)

    def to_dict(self) -> dict[str, Any]:
        """Return the fit as strict JSON values.

        Returns
        -------
        dict
            What ``lmmresid fit --json`` prints.
        """
        from lmmresid.report.json_output import fit_json

        return fit_json(self._record)


FitLike = Fit | StatsmodelsResult


def as_fit(model: FitLike) -> Fit:
    """Return a fit as it is, and a statsmodels result as a fit of the same model."""
    return model if isinstance(model, Fit) else Fit(from_statsmodels(model))


def fit_record(model: FitLike) -> FitRecord:
    """Return the record of a fit, or of the same model as a statsmodels result."""
    return record_of(as_fit(model))


def same_or_new(given: Fit, record: FitRecord) -> Fit:
    """Return the user's own object where a search ended at that fit, and otherwise a new one."""
    return given if record is record_of(given) else Fit(record)
