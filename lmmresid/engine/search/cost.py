"""Rough seconds on one ordinary core, counted from the design, so that no choice depends on a clock."""

from dataclasses import dataclass

import numpy as np

from lmmresid.covariance.block_residual import BlockResidual
from lmmresid.covariance.separable_residual import GridResidual
from lmmresid.engine.equations.likelihood import Likelihood
from lmmresid.engine.problem import Problem
from lmmresid.engine.search.dense_block import DenseBlock

FLOP = 1 / 25e9  # in a matrix product
CELL = 1e-8  # for the few NumPy operations that one entry of an array goes through
CALL = 1e-3  # Python's part in one evaluation, however small

# The factors here and in `choice` are rough counts of passes over arrays and of operations in products. They
# decide which solver a run gets, so changing one can change the last digits that a seed gives.
#
# One evaluation of the deviance and its gradient:
_EQUATION_PASSES = 1.5  # over the cells of the equations
ROOT_FLOPS = 6  # times m³: to factor and invert a root of width m, and multiply by the result
_PRODUCT_FLOPS = 4  # for each cell and column of the root, if R changes: the products and their derivative
_ROW_PASSES = 3  # over the rows, if R changes: R⁻¹y, the residuals and their products
_DENSE_FLOPS = 3  # times n³: to factor and invert a dense V
_SEPARATION_PASSES = 3  # over the distinct separations, for the correlation and again for each parameter
_BLOCK_PASSES = 2  # over the entries of dense blocks, and over R⁻¹C: once each for the value and the gradient
_BLOCK_FLOPS = 7  # for each entry and row of a block: its inverse, and the two products of the gradient
_GRID_SOLVES = 3  # of each column and of y: one for the value and two for the gradient
_GRID_ENTRY_PASSES = 3  # over the factors of a separable R
_ALONG_THE_MEAN = 2  # times as long, where each row of each replicate has a variance of its own
# R⁻¹ times one column on a grid:
_ROTATION_FLOPS = 4  # a multiplication and an addition, on the way there and back
_PLOT_PASSES = 2.5  # to lay the plots out, scale them and gather them
# The checks, in seconds:
_START = 0.02  # to set them up
_PER_ROW = 1.5e-7  # of a replicate: its draw, and its residuals' curves
_SET_UP_REPLICATES = 20  # the work on the data's own rows, in replicates
_PER_RANKED_POINT = 5e-8  # of a replicate's curves, for the bands
_MOST_RANKED_POINTS = 1000  # counted for one curve, since long curves are thinned
_ROW_CURVES = 3  # with a point for each row, if there are random terms; otherwise one


@dataclass(frozen=True)
class Seconds:
    """The time that a run takes: once to set up, and then for each replicate."""

    set_up: float
    replicate: float

    def __add__(self, other: "Seconds") -> "Seconds":
        return Seconds(self.set_up + other.set_up, self.replicate + other.replicate)

    def total(self, n_sim: int) -> float:
        return self.set_up + n_sim * self.replicate


def evaluation(likelihood: Likelihood) -> float:
    """Return the seconds for one replicate's deviance and gradient."""
    ordering, residual = likelihood.ordering, likelihood.residual
    if isinstance(likelihood, DenseBlock):
        values = len(likelihood.separations) * (1 + residual.size)
        return float(_DENSE_FLOPS * ordering.n**3 * FLOP + values * _SEPARATION_PASSES * CELL)
    seconds = _EQUATION_PASSES * likelihood.cells * CELL + ROOT_FLOPS * ordering.m**3 * FLOP
    if residual.size:
        seconds += ordering.cells * ordering.m * _PRODUCT_FLOPS * FLOP + _ROW_PASSES * ordering.n * CELL
    residual = residual.unscaled
    if isinstance(residual, BlockResidual):
        assert residual.correlation is not None
        largest = np.bincount(residual.correlation.spec.group.codes).max()
        per_entry = _BLOCK_PASSES * CELL + _BLOCK_FLOPS * largest * FLOP
        seconds += residual.n_entries * per_entry + ordering.n * ordering.width * _BLOCK_PASSES * CELL
    if isinstance(residual, GridResidual):
        solving = _GRID_SOLVES * (ordering.width + 1) * grid_column(residual)
        seconds += solving + residual.n_entries * _GRID_ENTRY_PASSES * CELL
    return float(seconds)


def of_step(likelihood: Likelihood, count: int) -> float:
    """Return the seconds for one evaluation of `count` replicates at once."""
    passes = _ALONG_THE_MEAN if likelihood.residual.variance.follows_mean else 1
    return passes * (CALL + count * evaluation(likelihood))


def grid_column(residual: GridResidual) -> float:
    """Return the seconds for R⁻¹ times one column."""
    return sum(
        _ROTATION_FLOPS * (len(field.cells) * sum(field.shape) + field.n_entries) * FLOP
        + _PLOT_PASSES * len(field.cells) * CELL
        for field in residual.fields
    )


def checks(problem: Problem) -> Seconds:
    """Return the time for the draws, the default checks' curves and their bands."""
    curves = [problem.n] * (_ROW_CURVES if problem.terms else 1)
    curves += [len(term.group) for term in problem.terms for _ in term.effects]
    ranked = sum(min(points, _MOST_RANKED_POINTS) for points in curves)
    return Seconds(
        _START + _SET_UP_REPLICATES * problem.n * _PER_ROW, problem.n * _PER_ROW + ranked * _PER_RANKED_POINT
    )
