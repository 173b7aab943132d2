"""Fit changed models within a budget of counted time, so that no result depends on a clock."""

import math
from dataclasses import replace

import numpy as np

from lmmresid.design import Specification, build_design
from lmmresid.engine import Problem, expected_seconds
from lmmresid.engine.solvers import cost
from lmmresid.errors import ConvergenceWarning, LmmresidError
from lmmresid.model import FitRecord, fit_design
from lmmresid.model.cautions import warnings_about
from lmmresid.model.identification import undetermined

_SECONDS = 4.0  # the wait that the advice may add to a failed diagnosis; more would reach more candidates
_FEWEST_FITS = 5  # of a slow model, beside whose diagnosis they cost little

# A rough model of one fit's time. It decides only how many candidates the budget reaches.
_SECONDS_PER_CELL = 2e-7  # of building the design
_OVERHEAD_COLUMNS = 20  # what else is built for each row, counted as columns of X
_BASE_STEPS, _STEPS_PER_PARAMETER = 15, 8  # of the search
_EVALUATIONS_PER_STEP = 3
_ROUNDS_ALONG_MEAN = 3  # a variance that follows the mean repeats the search
_STARTS_PER_TERM = 3  # a rough count of the further searches where a random term competes with a dense R
_BOTH_VERDICTS = 2  # the second costs about as much as the first does in a search


class Budget:
    """The counted seconds that a whole search may take. `was_short` says that it has refused some work."""

    def __init__(self, seconds: float) -> None:
        self._left = seconds
        self._kept_back = 0.0
        self.was_short = False

    def affords(self, seconds: float) -> bool:
        enough = seconds <= self._left - self._kept_back
        self.was_short |= not enough
        return enough

    def charge(self, seconds: float) -> None:
        self._left -= seconds

    def keep_back(self, share: float) -> None:
        """Hold this share of what is left for later work."""
        self._kept_back = share * self._left


class Fitter:
    """Fits changed models to the data of one fit, within an allowance of its own and a search's `budget`.

    `n_fitted` counts the models that were tried, and `n_too_slow` those that were not reached.
    """

    def __init__(self, fit: FitRecord, budget: Budget | None = None) -> None:
        self._fit = fit
        self._doubts = _count_doubts(fit)
        self._typical = _fit_seconds(fit.problem)
        self._left = max(_SECONDS, _FEWEST_FITS * self._typical)
        self._budget = budget or Budget(math.inf)
        self.n_fitted = self.n_too_slow = 0

    def within_budget(self, spec: Specification) -> FitRecord | None:
        """Return the fit by ML, or None if the budget is spent or `fit` would give None."""
        if self._left < self._typical or not self._budget.affords(self._typical):
            self.n_too_slow += 1
            return None
        return self._try_fit(replace(spec, method="ml"), budgeted=True)

    def fit(self, spec: Specification) -> FitRecord | None:
        """Return the fit, or None if it is refused, does not converge, loses rows, or raises a new doubt."""
        return self._try_fit(spec, budgeted=False)

    def _try_fit(self, spec: Specification, *, budgeted: bool) -> FitRecord | None:
        spec = replace(spec, start={})  # a start names what a change may remove
        data = self._fit.data
        try:
            design = build_design(spec, data)
            problem = Problem(design, reml=spec.method == "reml")
            seconds = _fit_seconds(problem)
            if not budgeted:
                self._budget.charge(seconds)
            elif self.spend(seconds):
                self.n_fitted += 1
            else:
                self._left -= self._typical  # its design was built all the same
                return None
            fit = fit_design(spec, data, design, problem, warns=False)
            same_rows = np.array_equal(np.sort(design.rows), np.sort(self._fit.design.rows))
            return fit if fit.converged and same_rows and _count_doubts(fit) <= self._doubts else None
        except (LmmresidError, np.linalg.LinAlgError):
            return None

    def spend(self, seconds: float) -> bool:
        """Take the time of some work from the budget, and return whether there was that much."""
        if seconds > self._left or not self._budget.affords(seconds):
            self.n_too_slow += 1
            return False
        self._left -= seconds
        self._budget.charge(seconds)
        return True


def diagnosis_seconds(fit: FitRecord, n_sim: int) -> float:
    """Return the time of a diagnosis with both its verdicts.

    Where G and a dense R compete for the same scatter, refits need many starts.
    """
    correlation, terms = fit.correlation, len(fit.design.effect_terms)
    starts = 1 + _STARTS_PER_TERM * terms if correlation and correlation.has_range else 1
    return _BOTH_VERDICTS * starts * expected_seconds(fit.batch, n_sim).total(n_sim)


def _count_doubts(fit: FitRecord) -> int:
    """Return the number of a fit's convergence warnings and undetermined parameters."""
    warned = [category for category, _ in warnings_about(fit.spec, fit.design, fit.batch)]
    return warned.count(ConvergenceWarning) + len(undetermined(fit.problem))


def _fit_seconds(problem: Problem) -> float:
    """Return the time of one fit, to within a factor of about three."""
    likelihood = problem.likelihood
    steps = _BASE_STEPS + _STEPS_PER_PARAMETER * likelihood.size
    if problem.variance.follows_mean:
        steps *= _ROUNDS_ALONG_MEAN
    building = problem.n * (_OVERHEAD_COLUMNS + problem.p) * _SECONDS_PER_CELL
    return float(building + steps * (cost.CALL + _EVALUATIONS_PER_STEP * cost.evaluation(likelihood)))
