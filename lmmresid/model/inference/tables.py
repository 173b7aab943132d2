"""The tables of one fit. What they share is worked out when first needed, and kept."""

import math
import warnings
from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from lmmresid.core.arguments import chosen
from lmmresid.core.array_types import Floats
from lmmresid.core.blas import SMALL_MATRIX, one_blas_thread
from lmmresid.core.cache import cached
from lmmresid.core.rank import spans
from lmmresid.core.structures import Grouping
from lmmresid.design import Specification, build_design
from lmmresid.design.matrices import terms_of
from lmmresid.design.predictors import Predictors
from lmmresid.engine import Batch
from lmmresid.errors import DataWarning, LmmresidError, unknown_name
from lmmresid.formula.terms import Term
from lmmresid.model.estimates import coefficient_unscaling
from lmmresid.model.inference.axes import Names, axes_of
from lmmresid.model.inference.chosen_means import At, in_reading_order, means_at, slopes_at
from lmmresid.model.inference.clusters import cluster_factor
from lmmresid.model.inference.differences import (
    ComparedCells,
    Differences,
    Pairs,
    all_pairs,
    differences_of,
    pairs_with_reference,
)
from lmmresid.model.inference.estimable import Estimable
from lmmresid.model.inference.marginal_means import MarginalMeans
from lmmresid.model.inference.nested_coding import nested_columns
from lmmresid.model.inference.prediction import predictions
from lmmresid.model.inference.response_scale import (
    as_ratios,
    differences_taken_back,
    means_taken_back,
    scale_to_undo,
)
from lmmresid.model.inference.robust import Robust
from lmmresid.model.inference.satterthwaite import Satterthwaite
from lmmresid.model.inference.tukey import tukey_p_values
from lmmresid.model.inference.uncertainty import NOT_ESTIMABLE, JointTest, Uncertainty, interval_table

_ANOVA_COLUMNS = ["f_value", "df", "den_df", "p_value", "note"]
_PARTLY = "some combinations are empty or aliased, so only the estimable part is tested"
_NOTHING = "adds nothing to the other terms"

# With hardly more clusters than contrasts, the robust test finds no effect of any size. F has no mean below.
_FEWEST_ROBUST_DF = 2


class Inference:
    """The intervals, tests, means and predictions of one fit. `Fit` explains each table's columns.

    Each table is made of linear functions L of the coefficients of the problem's orthonormal X. An
    `Uncertainty`, the model's own or the robust one, gives their variances and tests.
    """

    def __init__(self, spec: Specification, data: pd.DataFrame, batch: Batch) -> None:
        self._spec = spec
        self._data = data
        self._batch = batch
        self._problem = batch.problem
        self._design = batch.problem.design

    @cached
    def cluster(self) -> Grouping:
        """The factor of the robust standard errors. Raises LmmresidError if there is none."""
        return cluster_factor(self._design)

    @cached
    def _model_based(self) -> Satterthwaite:
        with one_blas_thread(self._problem.likelihood.ordering.m < SMALL_MATRIX):
            return Satterthwaite(self._batch)

    @cached
    def _robust(self) -> Robust:
        with one_blas_thread(self._problem.p < SMALL_MATRIX):
            return Robust(self._batch, self.cluster)

    def _uncertainty(self, robust: bool) -> Uncertainty:
        if not isinstance(robust, bool | np.bool_):
            raise LmmresidError(
                f"robust must be True or False, but is {robust!r}. The model sets the clusters."
            )
        return self._robust if robust else self._model_based

    def _predictors(self, *, with_bars: bool = False) -> Predictors:
        return Predictors(self._spec, self._data, self._design.rows, with_bars=with_bars)

    @cached
    def _all_columns(self) -> tuple[list[str], Estimable]:
        """The names of all columns, the aliased ones too, and which functions of them are estimable."""
        if not self._design.aliased:
            return list(self._design.x_names), Estimable(self._problem, self._design.X)
        fixed = self._predictors().fixed_columns()
        return fixed.names, Estimable(self._problem, fixed.X)

    @property
    def _unscaling(self) -> Floats:
        """The user's coefficients as functions of those of the orthonormal X."""
        return coefficient_unscaling(self._problem)

    def covariance(self) -> pd.DataFrame:
        """Return the covariance matrix of the coefficients under the model."""
        names = pd.Index(self._design.x_names, name="term")
        root = (
            self._unscaling @ np.linalg.cholesky(self._batch.beta_covariance[..., 0]) * self._batch.sigma[0]
        )
        return pd.DataFrame(root @ root.T, index=names, columns=names)

    def coefficients(self, level: float, robust: bool) -> pd.DataFrame:
        """Return the test and interval of each coefficient."""
        names = pd.Index(self._design.x_names, name="term")
        table = interval_table(self._uncertainty(robust), self._unscaling, names, level)
        if self._design.aliased:
            _, estimable = self._all_columns
            tied = np.isnan(estimable(np.eye(len(estimable.kept))[estimable.kept])[:, 0])
            table.loc[(table["note"] == "") & tied, "note"] = "includes the effect of an aliased column"
        return table

    def functions(
        self, L: Floats, index: "pd.Index[Any]", level: float, robust: bool, offset: Floats
    ) -> pd.DataFrame:
        """Return the test and interval of each row of L, plus its offset."""
        return interval_table(self._uncertainty(robust), L, index, level, offset)

    def joint_p_value(self, L: Floats, robust: bool) -> float:
        """Return the p-value of the test that all rows of L are zero, or NaN if the data cannot tell."""
        if np.isnan(L).any():
            return math.nan
        test = self._uncertainty(robust).test(L)
        if robust and test.den_df < _FEWEST_ROBUST_DF:
            return math.nan
        return float(special.fdtrc(len(L), test.den_df, test.f_value))

    def contrast(self, weights: Mapping[str, float], level: float, robust: bool) -> pd.DataFrame:
        """Return the test and interval of one weighted sum of coefficients."""
        if not isinstance(weights, Mapping | pd.Series):
            raise LmmresidError('A contrast maps coefficients to weights, as in {"arm[T.drug]": 1}.')
        names, estimable = self._all_columns
        row = np.zeros((1, len(names)))
        label = ""
        for name, weight in weights.items():
            if name not in names:
                raise unknown_name("coefficient", name, names)
            if not isinstance(weight, Real) or not math.isfinite(weight):
                raise LmmresidError(f"The weight of {name} must be a finite number, but is {weight!r}.")
            row[0, names.index(name)] = weight
            times = "" if abs(weight) == 1 else f"{abs(float(weight)):g} "
            label += f" {'-' if weight < 0 else '+'} {times}{name}" if weight else ""
        if not row.any():
            raise LmmresidError("A contrast needs a weight other than zero.")
        index = pd.Index([label.removeprefix(" +").strip()], name="contrast")
        return interval_table(self._uncertainty(robust), estimable(row), index, level)

    def anova(self, robust: bool) -> pd.DataFrame:
        """Return the type III F test of each term."""
        _require_terms(self._spec, "Tests of terms")
        uncertainty = self._uncertainty(robust)
        predictors = self._predictors()
        X, owners = self._columns_for_tests(predictors)
        estimable = Estimable(self._problem, X)
        rows = {}
        terms = [term for term in terms_of(predictors.fixed, predictors.columns) if term]
        for term in terms:
            columns = [at for at, owner in enumerate(owners) if owner == term]
            L = estimable.part(columns)
            if len(terms) == 1 and columns and len(L) == len(columns):
                # The same hypothesis in lmerTest's basis for a lone term, which shapes `den_df` a little.
                triangle = np.asarray(np.linalg.qr(X[:, : columns[-1] + 1], mode="r"))
                triangle = triangle[columns][:, columns]
                L = triangle / np.diag(triangle)[:, None] @ L
            test = uncertainty.test(L) if len(L) else JointTest(note=NOT_ESTIMABLE if columns else _NOTHING)
            p_value = special.fdtrc(len(L), test.den_df, test.f_value)
            name = ":".join(map(predictors.columns.label, term))
            partly = _PARTLY if len(L) < len(columns) else ""
            rows[name] = (test.f_value, len(L), test.den_df, p_value, test.note or partly)
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="term"), _ANOVA_COLUMNS)

    def _columns_for_tests(self, predictors: Predictors) -> tuple[Floats, list[Term]]:
        """Return columns with the span of X in which a type III test drops a term, and the term of each."""
        # Without aliased columns every combination occurs, and it makes no difference what is nested.
        nested = nested_columns(predictors) if self._design.aliased else None
        # The span differs if the formula gives a factor fewer contrasts than it has levels for.
        if nested:
            X, owners = nested
            if spans(self._design.X, X) and spans(X, self._design.X):
                return X, owners
        fixed = predictors.fixed_columns(centred=True)
        return fixed.X, fixed.owners

    def means(
        self,
        factor: Names,
        by: Names | None,
        level: float,
        robust: bool,
        *,
        at: At = None,
        scale: str = "model",
    ) -> pd.DataFrame:
        """Return the marginal mean of each level of `factor`, within each level of `by`."""
        undone = scale_to_undo(self._design, scale)
        means = self._means("Means", factor, by, at, needs_factor=not at)
        table = self._table_of(in_reading_order(means, means.index.nlevels), level, robust)
        table = table.drop(columns=["t_value", "p_value"])
        return _with_how_averaged(means_taken_back(table, undone) if undone else table, means)

    def slopes(
        self, along: Hashable, by: Names | None, level: float, robust: bool, *, at: At
    ) -> pd.DataFrame:
        """Return the slope of the marginal means along a number, within each level of `by`."""
        _require_terms(self._spec, "Slopes")
        slopes = slopes_at(self._predictors(), self._design.offset, along, by, at)
        return _with_how_averaged(
            self._table_of(in_reading_order(slopes, slopes.index.nlevels), level, robust), slopes
        )

    def differences(
        self,
        factor: Names,
        by: Names | None,
        level: float,
        robust: bool,
        *,
        reference: Any = None,
        at: At = None,
        scale: str = "model",
    ) -> pd.DataFrame:
        """Return the differences of the means within each level of `by`: all, or from a reference."""
        undone = scale_to_undo(self._design, scale)
        means = self._means("Differences of means", factor, by, at)
        if reference is not None:  # among all pairs, the order of the levels sets the signs, and so it stays
            means = in_reading_order(means, means.index.nlevels)
        pairs = all_pairs(means) if reference is None else pairs_with_reference(means, reference)
        estimable = Estimable(self._problem, means.X)
        is_ratio = bool(undone and undone.log_base)
        found = differences_of(means, estimable, pairs, "/" if is_ratio else "-")
        if undone and not is_ratio:
            L, beta = estimable(means.weights), self._batch.beta[:, 0]
            found = differences_taken_back(found, pairs, L, L @ beta + means.offset, beta, undone)
        table = self.functions(found.L, found.index, level, robust, found.offset)
        adjusted = np.empty(len(table))
        for size in np.unique(pairs.family_sizes):
            own = pairs.family_sizes == size
            adjusted[own] = tukey_p_values(
                table["t_value"].to_numpy()[own], table["df"].to_numpy()[own], size
            )
        table.insert(len(table.columns) - 1, "p_tukey", adjusted)
        return _with_how_averaged(as_ratios(table, undone) if undone and is_ratio else table, means)

    def against_reference(
        self, factor: Names, by: Names | None, reference: Any
    ) -> tuple[Differences, list[str], Any, ComparedCells | None]:
        """Return each mean less that of the `reference`, their titles as ratios, and that level.

        By default it is the first level. With `by`, the last value says which rows each difference compares.
        """
        means = self._means("Differences of means", factor, by, None)
        means = in_reading_order(means, means.index.nlevels)
        pairs = pairs_with_reference(means, reference)
        level = (
            means.index.get_level_values(-1)[pairs.second[0]]
            if means.index.nlevels == means.n_by + 1
            else None
        )
        estimable = Estimable(self._problem, means.X)
        found, ratios = (differences_of(means, estimable, pairs, sign) for sign in "-/")
        return found, ratios.titles, level, self._cells_compared(factor, by, means, pairs) if by else None

    def _cells_compared(self, factor: Names, by: Names, means: MarginalMeans, pairs: Pairs) -> ComparedCells:
        axes, n_by, n_named = axes_of(self._predictors(), factor, by)
        of_rows = pd.MultiIndex.from_arrays([one.factor.levels[one.factor.codes] for one in axes[:n_named]])
        return ComparedCells(
            codes=means.index.get_indexer(of_rows),
            first=pairs.first,
            second=pairs.second,
            sources=frozenset(source for axis in axes[n_by:n_named] for source in axis.sources),
        )

    def _means(
        self, results: str, factor: Names, by: Names | None, at: At, *, needs_factor: bool = True
    ) -> MarginalMeans:
        _require_terms(self._spec, results)
        means = means_at(self._predictors(), self._design.offset, factor, by, at)
        if needs_factor and (means.index.nlevels == means.n_by or means.index.names == [None]):
            raise LmmresidError('Name a factor, and each only once, as in means("arm", by="visit").')
        return in_reading_order(means, means.n_by)

    def _table_of(self, means: MarginalMeans, level: float, robust: bool) -> pd.DataFrame:
        L = Estimable(self._problem, means.X)(means.weights)
        return self.functions(L, means.index, level, robust, means.offset)

    def predict(self, data: pd.DataFrame, kind: str, *, std_error: bool) -> "pd.Series[float] | pd.DataFrame":
        """Return the expected response of new rows, alone or in a table with its standard error."""
        conditional = chosen("kind", kind, {"conditional": True, "marginal": False})
        table = self._predictions(data, conditional=conditional, std_error=std_error)
        return table if std_error else table["estimate"].rename(f"{kind} prediction")

    def _predictions(self, new: pd.DataFrame, *, conditional: bool, std_error: bool) -> pd.DataFrame:
        _require_terms(self._spec, "Predictions")
        predictors = self._predictors(with_bars=conditional)
        return predictions(self._batch, predictors, new, conditional=conditional, std_error=std_error)


def require_means(spec: Specification, data: pd.DataFrame, factor: Names, by: Names | None = None) -> None:
    """Raise, without fitting the model, what its means and differences would raise for these factors."""
    _require_terms(spec, "Means")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # the fit will give them
        design = build_design(spec, data)
    all_pairs(means_at(Predictors(spec, data, design.rows), design.offset, factor, by, None))


def _require_terms(spec: Specification, results: str) -> None:
    """Refuse to give these `results` for a fit whose formula only lists columns."""
    if not spec.has_terms:
        raise LmmresidError(
            f"{results} need the model's terms, but this fit was rebuilt from bare columns, which do not say "
            "what belongs to a factor or an interaction. Write the model with lmmresid.fit(formula, data)."
        )


def _with_how_averaged(table: pd.DataFrame, means: MarginalMeans) -> pd.DataFrame:
    """Return the table with attrs that say what its means are averaged over and held at."""
    table.attrs = {"averaged_over": means.averaged, "held_at": means.held}
    return table
