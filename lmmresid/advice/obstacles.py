"""What no change of structure mends: skewed or heavy-tailed errors, and a discrete or bounded response."""

from dataclasses import dataclass

import numpy as np

from lmmresid.advice.normality import HEAVY_TAILS, SKEWED, ErrorShape
from lmmresid.diagnostics.data.rounding import discreteness
from lmmresid.model import FitRecord

# A bound holds a fair part of the rows, and several times as many as any of the next three values. Rounding
# alone gives ties too, but about as many at neighbouring values.
_SHARE_AT_BOUND, _FEWEST_AT_BOUND = 0.05, 5
_TIMES_NEIGHBOURS = 3

DISCRETE = "discrete"


@dataclass(frozen=True)
class Obstacle:
    """Why no normal model fits. `name` is "discrete", "bounded", "heavy tails" or "skewed"."""

    name: str
    words: str


def of_response(fit: FitRecord) -> Obstacle | None:
    """Return the obstacle, if the response is discrete or piles up at a bound."""
    design = fit.design
    if words := discreteness(design):
        return Obstacle(DISCRETE, words)
    values, counts = np.unique(design.y, return_counts=True)
    for end, inner, side in ((0, counts[1:4], "lowest"), (-1, counts[-4:-1], "highest")):
        if counts[end] >= max(_SHARE_AT_BOUND * fit.n_obs, _FEWEST_AT_BOUND, _TIMES_NEIGHBOURS * inner.max()):
            return Obstacle(
                "bounded",
                f"The response is bounded: {counts[end]:,} rows share its {side} value, {values[end]:g}. "
                "That calls for a censored or two-part model, which lmmresid does not fit.",
            )
    return None


def of_errors(shape: ErrorShape) -> Obstacle | None:
    """Return the obstacle, if errors of this shape are skewed or heavy-tailed."""
    if shape.departure == SKEWED:
        side = "right" if shape.skewness > 0 else "left"
        return Obstacle(SKEWED, f"The errors are skewed to the {side} (skewness {shape.skewness:.1f}).")
    if shape.departure == HEAVY_TAILS:
        words = f"large ones come too often throughout (excess kurtosis {shape.excess_kurtosis:.1f})"
        return Obstacle(HEAVY_TAILS, f"The errors are heavy-tailed: {words}.")
    return None
