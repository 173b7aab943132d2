"""Record the replicates as coarsely as the data were."""

from dataclasses import dataclass

import numpy as np

from lmmresid.core.arguments import checked_number
from lmmresid.core.array_types import Floats
from lmmresid.design import Design
from lmmresid.diagnostics.data.recorded_step import Lattice, find_lattice, given_lattice
from lmmresid.engine import Batch, Problem
from lmmresid.errors import LmmresidError

# A QQ band is about 1/√n standard deviations wide, and does not see steps of a fraction of that.
_UNSEEN = 0.2
_MOST_TAKEN_OUT = 0.75  # of an error's variance; steps of three standard deviations reach it


@dataclass(frozen=True, eq=False)
class Rounding:
    """How to round the replicates of one fit. `precision` holds the entries of its R⁻¹."""

    lattice: Lattice
    precision: Floats

    def response(
        self, problem: Problem, params: Floats, beta: Floats, sigma: float, errors: Floats, effects: Floats
    ) -> Floats:
        """Return what `Problem.response` does, but rounded."""
        errors = sigma * errors
        mean = problem.X @ beta
        centre = mean + sigma * effects
        widths = self.lattice.widths(problem.unweighted(centre)) * problem.root_weights[:, None] / sigma
        ratio = problem.sd_ratio(params, centre)
        variance = (widths / ratio) ** 2 / 12  # of a uniform error over one step
        y = problem.unweighted(centre + ratio * self._narrow_errors(problem, errors, variance))
        return np.asarray(problem.weighted(self.lattice.rounded(y)) - mean)

    def _narrow_errors(self, problem: Problem, errors: Floats, variance: Floats) -> Floats:
        """Return the errors less the rounding's own `variance`, which the fitted R already holds.

        Rounding would add it a second time. Each error gives it up from the part that the others do not
        predict, which is exact for a diagonal R.
        """
        residual = problem.likelihood.residual
        diagonal = residual.inverse_diagonal(self.precision)
        own = residual.solve(self.precision, errors[:, None])[:, 0] if residual.size else errors
        result: Floats = errors - own * (
            (1 - np.sqrt(1 - np.minimum(variance * diagonal, _MOST_TAKEN_OUT))) / diagonal
        )
        return result

    @property
    def step(self) -> float:
        """The finest step, on the scale of the records."""
        return float(self.lattice.step.min())

    def __str__(self) -> str:
        lattice = self.lattice
        words = f"{self.step:.4g}" + (f" to {lattice.step.max():.4g}" if np.ptp(lattice.step) else "")
        words += f" and {lattice.digits} significant digits" if lattice.digits else ""
        return f"steps of {words}" + (f" before the {lattice.scale.name}" if lattice.scale.name else "")


def check_rounding(asked: str | float | None) -> None:
    """Refuse all but "auto", None and a positive step."""
    if asked is None or (isinstance(asked, str) and asked == "auto"):
        return
    if isinstance(asked, str) or not 0 < checked_number("rounding", asked) < np.inf:
        raise LmmresidError(
            f'rounding must be "auto", the step of the records such as 0.5, or None, but is {asked!r}.'
        )


def rounding_of(design: Design, fit: Batch, asked: str | float | None) -> Rounding | None:
    """Return how to round the replicates. With "auto", None also where no check could see the steps."""
    if asked is None:
        return None
    factors = [*design.groupings.values(), *design.factors]
    scale = design.scale
    lattice = find_lattice(design.y, (factor.codes for factor in factors), scale)
    if not isinstance(asked, str):
        if not scale.is_recorded:
            raise LmmresidError(
                f"A rounding step of {asked:g} cannot be applied, because the recorded values cannot be "
                f"recovered from {design.response}. Leave the step out, or compute the response as a column "
                "and give the step of that."
            )
        if lattice and not scale.operations:  # the column may hold logarithms already
            scale = lattice.scale
        return Rounding(given_lattice(design.y, float(asked), scale), fit.error_precision)
    if lattice is None:
        return None
    precision = fit.problem.likelihood.residual.inverse_diagonal(fit.error_precision) / fit.sigma**2
    squares = lattice.widths(design.y[:, None]) ** 2 * precision * design.weights[:, None]
    return Rounding(lattice, fit.error_precision) if squares.sum() > _UNSEEN**2 else None
