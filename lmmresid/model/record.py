"""A fitted model, and the steps that make one.

`fit_model` turns a `Specification` and a table into a `Design` of arrays, and that into the engine's
`Problem`. The engine returns the estimates as a `Batch`, and `FitRecord` holds them all together.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lmmresid.core.array_types import Bools, Floats, Ints
from lmmresid.core.blas import SMALL_MATRIX, one_blas_thread
from lmmresid.core.cache import cached
from lmmresid.core.structures import Grouping
from lmmresid.covariance import Correlation
from lmmresid.covariance.variance import Part
from lmmresid.design import Design, Specification, build_design
from lmmresid.engine import Batch, Problem, estimate
from lmmresid.errors import warn
from lmmresid.formula.roles import NUMBER
from lmmresid.model import cautions, estimates, labels, starts
from lmmresid.model.inference import Inference
from lmmresid.model.notes import notes_about
from lmmresid.model.refusals import require_estimable, require_residual_variance


@dataclass(frozen=True, eq=False)
class FitRecord:
    """One fitted model: what was asked for, the data, and the estimates. It never changes.

    The checks, the advice and the reports all start from it. The public `Fit` wraps it, and its docstrings
    explain the tables to the user.

    Rows are referred to in three ways. A *label* is an entry of `data.index`, which is all that the user
    sees. A *position* counts the rows of `data`. A *row* with no further word counts those of the design,
    which lacks the rows left out and is sorted for the engine. Arrays (n,) are in the design's order;
    `design.rows` has the position of each row, and `row_labels` and `by_row` lead back to the user's table.

    Attributes
    ----------
    spec
        What the user said about the model.
    data
        The user's table, with all its rows and columns.
    design
        The model as arrays: y, X, the random terms, and the structures of the errors.
    batch
        The estimates and residuals, as a batch of one fit: the last axis of its arrays has length one.
    """

    spec: Specification
    data: pd.DataFrame
    design: Design
    batch: Batch

    # The model

    @property
    def formula(self) -> str:
        return self.spec.formula

    @property
    def method(self) -> str:
        """Either "reml" or "ml"."""
        return self.spec.method

    @property
    def problem(self) -> Problem:
        """The design as the engine solves it, which fits of other responses can share."""
        return self.batch.problem

    @property
    def variance_parts(self) -> Sequence[Part]:
        """The factors of the errors' variance function, one for each call in `variance=`."""
        return self.problem.likelihood.residual.variance.parts

    @property
    def correlation(self) -> Correlation | None:
        """The errors' correlation structure, or None if they are independent."""
        return self.problem.likelihood.residual.correlation

    @property
    def n_covariance_parameters(self) -> int:
        """The number of parameters of G and R, without σ."""
        return len(self.batch.params)

    @property
    def n_parameters(self) -> int:
        """The number that AIC and BIC charge for: the coefficients, the covariance parameters and σ."""
        return self.problem.p + self.n_covariance_parameters + 1

    # The estimates

    @property
    def converged(self) -> bool:
        return bool(self.batch.converged[0])

    @property
    def singular(self) -> bool:
        """Whether a variance is estimated as zero, or a correlation as 1 or -1."""
        return bool(self.batch.singular[0])

    @property
    def loglik(self) -> float:
        """The log-likelihood at the estimates, which under REML is the restricted one."""
        return float(self.batch.loglik[0])

    @property
    def aic(self) -> float:
        return 2 * self.n_parameters - 2 * self.loglik

    @property
    def bic(self) -> float:
        return float(np.log(self.n_obs)) * self.n_parameters - 2 * self.loglik

    @property
    def sigma(self) -> float:
        """The residual standard deviation as it is reported. With `variance=` it is not `batch.sigma`."""
        return estimates.reference_sigma(self.batch)

    @property
    def fixed_effects(self) -> pd.DataFrame:
        """The coefficients with their standard errors. It is quick, as it has no degrees of freedom."""
        return estimates.fixed_effects(self.design, self.batch)

    @property
    def variance_components(self) -> pd.DataFrame:
        """The parameters of G and R on their natural scale, one to a row."""
        return estimates.variance_components(self.batch)

    @cached
    def inference(self) -> Inference:
        """The maker of intervals, tests, means and predictions, which keeps what they share."""
        return Inference(self.spec, self.data, self.batch)

    def coefficients(self, *, level: float = 0.95, robust: bool = False) -> pd.DataFrame:
        """Return the coefficients with their degrees of freedom, p-values and intervals."""
        return self.inference.coefficients(level, robust)

    @cached
    def notes(self) -> tuple[str, ...]:
        """What a reader should know, as sentences."""
        return notes_about(self.spec, self.data, self.design, self.batch)

    # The rows

    @property
    def n_obs(self) -> int:
        """The number n of rows that were fitted."""
        return len(self.design.y)

    @property
    def left_out(self) -> "pd.Series[str]":
        """The reason why each other row of the table was not fitted, by its label."""
        return labels.left_out(self.spec, self.data, self.design)

    @property
    def leverage_one(self) -> Bools:
        """Which rows (n,) the fixed effects fit exactly, so that they have no residual to check."""
        return self.problem.leverage_one

    @property
    def usable_positions(self) -> Ints:
        """The rows of the design that have a residual: all but those of leverage one."""
        return self.problem.usable_positions

    @property
    def usable_rows(self) -> Ints | slice:
        """The same rows as an index, which is a slice and copies nothing if they are all."""
        return self.problem.usable_rows

    def row_labels(self, rows: Ints) -> "pd.Index[Any]":
        """Return the user's labels of these rows of the design."""
        return self.data.index[self.design.rows[rows]]

    def by_row(self, values: Floats, name: str) -> "pd.Series[float]":
        """Return values in the design's order as a column of the user's table, with NaN in rows left out."""
        full = np.full(len(self.data), np.nan)
        full[self.design.rows] = values
        return pd.Series(full, index=self.data.index, name=name)

    # The table's columns, in the design's order. What the user wrote is parsed, and a header never is.

    def covariate(self, expression: str, role: str = NUMBER) -> Floats:
        """Return a numeric column or expression that the user wrote."""
        return labels.covariate(self.data, self.design, expression, role)

    def grouping(self, name: str) -> Grouping:
        """Return a factor of the model, or any column or `a:b` of the table, that the user wrote."""
        return labels.grouping(self.data, self.design, name)

    def column_numbers(self, header: Hashable, role: str = NUMBER) -> Floats:
        """Return the column with this header as numbers. Use it for any column that the user did not name."""
        return labels.column_numbers(self.data, self.design, header, role)

    def column_grouping(self, *headers: Hashable) -> Grouping:
        """Return the combinations of the columns with these headers as one factor."""
        return labels.column_grouping(self.data, self.design, headers)

    @property
    def added_columns(self) -> list[str]:
        """The columns of a model from statsmodels that the user's own table lacks."""
        added = self.data.attrs.get(labels.ADDED_COLUMNS, ())
        return [name for name in map(str, self.design.columns) if name in added]

    @property
    def is_synthetic(self) -> bool:
        """Whether the table is marked as made up, which every output must say."""
        return bool(self.data.attrs.get("synthetic"))

    # Other fits of the same table

    def refit(self, **changes: Any) -> "FitRecord":
        """Return the fit with these fields of the specification changed."""
        return fit_model(replace(self.spec, **changes), self.data)

    def drop(self, rows: Iterable[Hashable]) -> "FitRecord":
        """Return the fit without the rows that have these labels."""
        dropped = {*self.spec.dropped, *labels.row_positions(self.data, rows)}
        return self.refit(dropped=tuple(sorted(dropped)))

    def downweight(self, rows: Iterable[Hashable], levels: Mapping[str, Iterable[Hashable]]) -> "FitRecord":
        """Return the fit with an extra variance for each row and each level that has one of these labels."""
        shifts = labels.shifts(self.data, self.design, rows, levels)
        return self.refit(shifts=tuple(dict.fromkeys([*self.spec.shifts, *shifts])))

    def without_rows(self, rows: Ints) -> "FitRecord":
        """Return the fit without these rows of the design. Unlike `drop`, it keeps knots and scaling."""
        # A row without a weight is left out, but still counts for the knots and the scaling.
        header = "weights of the rows kept"
        weights = np.full(len(self.data), np.nan)
        weights[np.delete(self.design.rows, rows)] = np.delete(self.design.weights, rows)
        return fit_model(replace(self.spec, weights=header), self.data.assign(**{header: weights}))

    def with_response(self, y: Floats, *, warns: bool = True) -> "FitRecord":
        """Return the same model fitted to other values (n,) of the response, in the design's order."""
        return fit_design(self.spec, self.data, replace(self.design, y=y), self.problem, warns=warns)


def fit_model(spec: Specification, data: pd.DataFrame) -> FitRecord:
    """Return the fit of a model to a table."""
    design = build_design(spec, data)
    return fit_design(spec, data, design, Problem(design, reml=spec.method == "reml"))


def fit_design(
    spec: Specification,
    data: pd.DataFrame,
    design: Design,
    problem: Problem,
    *,
    warns: bool = True,
    quick: bool = False,
) -> FitRecord:
    """Return the fit of a design whose `problem` is at hand, perhaps from another response.

    Without `warns`, what would be a warning is only among the fit's notes. `quick` is as in `estimate`.
    """
    if (renamed := labels.with_known_coefficients(data, design)) is not design:
        design, problem = renamed, Problem(renamed, reml=spec.method == "reml")
    require_estimable(design, problem)
    with one_blas_thread(problem.likelihood.ordering.m < SMALL_MATRIX):
        batch = estimate(problem, design.y, starts.start_finder(spec), quick=quick)
    require_residual_variance(design, batch)
    if warns:
        for category, message in cautions.warnings_about(spec, design, batch):
            warn(message, category)
    return FitRecord(spec, data, design, batch)
