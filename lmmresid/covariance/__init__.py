"""From parameters to the pieces of G and R, and their derivatives."""

import numpy as np

from lmmresid._arrays import Floats
from lmmresid.covariance.blocks import BlockResidual
from lmmresid.covariance.correlations import CORRELATIONS
from lmmresid.covariance.markov import MarkovResidual
from lmmresid.covariance.random import ZERO_SD, RandomStructure, random_structure
from lmmresid.covariance.residual import Precision, Residual
from lmmresid.covariance.variance import VarianceFunction
from lmmresid.design import Design
from lmmresid.errors import LmmresidError, unknown_name

__all__ = [
    "ZERO_SD",
    "Precision",
    "RandomStructure",
    "Residual",
    "independent_errors",
    "random_structure",
    "residual_structure",
]


def residual_structure(design: Design, rough_residuals: Floats) -> Residual:
    variance = VarianceFunction(design.variance, rough_residuals)
    spec = design.correlation
    if spec is None:
        return Residual(variance)
    if spec.kind not in CORRELATIONS:
        raise unknown_name("correlation structure", spec.kind, CORRELATIONS)
    if np.bincount(spec.group.codes).max() < 2:
        raise LmmresidError(f"In {spec.text} every group has a single row, so nothing can be correlated.")
    correlation = CORRELATIONS[spec.kind](spec)
    return (MarkovResidual if correlation.markov else BlockResidual)(variance, correlation)


def independent_errors(rows: int) -> Residual:
    return Residual(VarianceFunction((), np.zeros(rows)))
