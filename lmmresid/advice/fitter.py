"""Fit changed models within a budget of counted work, so that no result depends on a clock."""

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from lmmresid.core import work
from lmmresid.design import Specification, build_design
from lmmresid.engine import Problem, expected_seconds
from lmmresid.engine.search import cost
from lmmresid.errors import ConvergenceWarning, LmmresidError
from lmmresid.model import FitRecord, fit_design
from lmmresid.model.cautions import warnings_about
from lmmresid.model.identification import undetermined

_SECONDS = 4.0  # the wait that the advice may add to a failed diagnosis; more would reach more candidates
_FEWEST_FITS = 5  # of a slow model, beside whose diagnosis they cost little
_MOST_FOR_ONE = 0.5  # of a budget, so that one search that does not converge leaves some for the others

# A rough model of one fit's time. It sizes the budget of a slow model, and says when too little is left.
_SECONDS_PER_CELL = 2e-7  # of building the design
_SECONDS_TO_BUILD = 0.01  # however small it is
_OVERHEAD_COLUMNS = 20  # what else is built for each row, counted as columns of X
_BASE_STEPS, _STEPS_PER_PARAMETER = 15, 8  # of the search
_EVALUATIONS_PER_STEP = 3


class Budget:
    """The counted seconds for some work, which is also charged to any `whole` budget that it is part of.

    `was_short` says that it has refused or stopped a piece of work.
    """

    def __init__(self, seconds: float, whole: "Budget | None" = None) -> None:
        self._size = self._left = seconds
        self._whole, self._kept_back = whole, 0.0
        self.was_short = False

    @property
    def _free(self) -> float:
        return min(self._left - self._kept_back, self._whole._free if self._whole else math.inf)

    def keep_back(self, share: float) -> None:
        """Hold this share of what is left for later work."""
        self._kept_back = share * self._left

    @contextmanager
    def spending(self, forecast: float = 0.0, *, limited: bool = True) -> Iterator[None]:
        """Charge the work inside. If `limited`, raise OverBudget where it, or its `forecast`, is too much."""
        limit = min(self._free, _MOST_FOR_ONE * self._size) if limited else sys.float_info.max
        with work.metered(limit) as meter:
            try:
                if forecast > limit:
                    raise work.OverBudget
                yield
            except work.OverBudget:
                meter.used = max(limit, 0) if forecast <= limit else 0  # whichever worker was stopped first
                self._fall_short()
                raise
            finally:
                self._charge(meter.used)

    def _charge(self, seconds: float) -> None:
        self._left -= seconds
        if self._whole:
            self._whole._charge(seconds)

    def _fall_short(self) -> None:
        self.was_short = True
        if self._whole and self._whole._free <= self._left:
            self._whole.was_short = True


class Fitter:
    """Fits changed models to the data of one fit, within a `budget` of its own and any of a whole search.

    `n_fitted` counts the models that were tried, and `n_too_slow` those that were not reached.
    """

    def __init__(self, fit: FitRecord, whole: Budget | None = None) -> None:
        self._fit = fit
        self._doubts = _count_doubts(fit)
        self._typical = _fit_seconds(fit.problem)
        self.budget = Budget(max(_SECONDS, _FEWEST_FITS * self._typical), whole)
        self.n_fitted = self.n_too_slow = 0

    def within_budget(self, spec: Specification) -> FitRecord | None:
        """Return a quick fit by ML, or None if the budget is spent or `fit` would give None."""
        try:
            with self.budget.spending(self._typical):
                fit = self._try_fit(replace(spec, method="ml"), quick=True)
        except work.OverBudget:
            self.n_too_slow += 1
            return None
        self.n_fitted += 1
        return fit

    def fit_within_budget(self, spec: Specification) -> FitRecord | None:
        """Return what `fit` gives, or None if the budget is spent first."""
        try:
            with self.budget.spending(self._typical):
                return self._try_fit(spec)
        except work.OverBudget:
            return None

    def fit(self, spec: Specification) -> FitRecord | None:
        """Return the fit, or None if it is refused, does not converge, loses rows, or raises a new doubt."""
        with self.budget.spending(limited=False):
            return self._try_fit(spec)

    def _try_fit(self, spec: Specification, *, quick: bool = False) -> FitRecord | None:
        spec = replace(spec, start={})  # a start names what a change may remove
        data = self._fit.data
        try:
            design = build_design(spec, data)
            problem = Problem(design, reml=spec.method == "reml")
            work.charge(_building_seconds(problem))
            fit = fit_design(spec, data, design, problem, warns=False, quick=quick)
            same_rows = np.array_equal(np.sort(design.rows), np.sort(self._fit.design.rows))
            return fit if fit.converged and same_rows and _count_doubts(fit) <= self._doubts else None
        except (LmmresidError, np.linalg.LinAlgError):
            return None


def diagnosis_seconds(fit: FitRecord, n_sim: int) -> float:
    """Return the forecast for a diagnosis."""
    return expected_seconds(fit.batch, n_sim).total(n_sim)


def _count_doubts(fit: FitRecord) -> int:
    """Return the number of a fit's convergence warnings and undetermined parameters."""
    warned = [category for category, _ in warnings_about(fit.spec, fit.design, fit.batch)]
    return warned.count(ConvergenceWarning) + len(undetermined(fit.problem))


def _building_seconds(problem: Problem) -> float:
    return _SECONDS_TO_BUILD + problem.n * (_OVERHEAD_COLUMNS + problem.p) * _SECONDS_PER_CELL


def _fit_seconds(problem: Problem) -> float:
    """Return the forecast for one fit, to within a factor of about three."""
    likelihood = problem.likelihood
    steps = _BASE_STEPS + _STEPS_PER_PARAMETER * likelihood.size
    return _building_seconds(problem) + steps * (
        cost.CALL + _EVALUATIONS_PER_STEP * cost.evaluation(likelihood)
    )
