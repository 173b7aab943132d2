"""What no change of structure mends: skewed or heavy-tailed errors, and a discrete or bounded response."""

from dataclasses import dataclass

from lmmresid.advice.normality import HEAVY_TAILS, SKEWED, ErrorShape
from lmmresid.diagnostics import DiagnosisRecord

DISCRETE, BOUNDED = "discrete", "bounded"
NOT_TRIED = "Other scales, variances and weights are not tried for such a response."


@dataclass(frozen=True)
class Obstacle:
    """Why no normal model fits. `name` is "discrete", "bounded", "heavy tails" or "skewed"."""

    name: str
    words: str


def of_response(result: DiagnosisRecord) -> Obstacle | None:
    """Return the obstacle, if the response is discrete or piles up at a bound."""
    kind = result.response_kind
    if kind is None or not result.needs_other_model:
        return None
    name = DISCRETE if kind.is_discrete else BOUNDED
    return Obstacle(name, f"The response is {name}. {NOT_TRIED}")


def of_errors(shape: ErrorShape) -> Obstacle | None:
    """Return the obstacle, if errors of this shape are skewed or heavy-tailed."""
    if shape.departure == SKEWED:
        side = "right" if shape.skewness > 0 else "left"
        moments = f"skewness {shape.skewness:.1f}, excess kurtosis {shape.excess_kurtosis:.2f}"
        return Obstacle(SKEWED, f"The errors are skewed to the {side} ({moments}).")
    if shape.departure == HEAVY_TAILS:
        words = f"large ones come too often throughout (excess kurtosis {shape.excess_kurtosis:.2f})"
        return Obstacle(HEAVY_TAILS, f"The errors are heavy-tailed: {words}.")
    return None
