"""The warnings about a fit whose estimates may mislead. Its notes repeat them."""

from collections.abc import Iterator

from lmmresid.design import Design, Specification
from lmmresid.engine import Batch, Problem
from lmmresid.errors import ConvergenceWarning, DataWarning, LmmresidWarning, listing
from lmmresid.model.estimates import largest_variance_ratio
from lmmresid.model.identification import undetermined
from lmmresid.model.refusals import SUSPECT_RATIO

# At this variance ratio, cancellation takes about ten of a float's sixteen digits.
_HUGE_RATIO = 1e10
# Where nothing cancels in the equations, only the rounding of the data is left, so the limit is higher.
_HUGE_RATIO_WITHOUT_CANCELLATION = 1e13


def warnings_about(
    spec: Specification, design: Design, batch: Batch
) -> list[tuple[type[LmmresidWarning], str]]:
    """Return the category and message of each warning that a fit deserves. None is raised here."""
    return [
        *((DataWarning, message) for message in _doubts_of_design(spec, design, batch.problem)),
        *((ConvergenceWarning, message) for message in _doubts_of_estimates(batch)),
    ]


def _doubts_of_design(spec: Specification, design: Design, problem: Problem) -> Iterator[str]:
    if design.aliased and not spec.effects_as_fixed:
        yield f"Dropped as aliased (empty, or a combination of other columns): {listing(design.aliased)}."
    errors = design.correlation
    if (
        errors
        and errors.kind == "us"
        and errors.factor
        and not any(part.factor and part.factor.is_within(errors.factor) for part in design.variance)
    ):
        visit = errors.written[0] if errors.written else "VISIT"
        yield (
            f"{errors.text} frees the correlations, but not the variance of each visit. For the unstructured "
            f'covariance of mmrm or SAS, add variance="ident({visit})" (--variance).'
        )
    if names := [quantity.name for quantity in undetermined(problem)]:
        yield (
            f"These data cannot {'separate' if len(names) > 1 else 'determine'} {listing(names, 6)}: other "
            "values fit just as well, so those shown are arbitrary. Simplify that part of the model."
        )


def _doubts_of_estimates(batch: Batch) -> Iterator[str]:
    if not batch.converged[0]:
        yield "The fit did not converge, so its estimates may be wrong. Try a simpler model."
    elif largest_variance_ratio(batch) > _highest_accurate_ratio(batch):
        yield "The errors are so small beside the random effects that rounding affects the estimates."
    elif batch.problem.saturated and largest_variance_ratio(batch) > SUSPECT_RATIO:
        yield "The residual variance is estimated as zero: the random effects explain every row."
    residual = batch.problem.likelihood.residual
    of_variance, of_correlation = residual.split(batch.params[batch.problem.likelihood.of_residual, 0])
    yield from residual.variance.troubles(of_variance)
    if residual.correlation and (runaway := residual.correlation.trouble(of_correlation)):
        yield runaway


def _highest_accurate_ratio(batch: Batch) -> float:
    """Return the variance ratio up to which rounding leaves the estimates alone."""
    likelihood = batch.problem.likelihood
    ordering = likelihood.ordering
    # Nothing cancels if all effects are in the one level that is reduced straight from the rows.
    if len(ordering.chain) == 1 and not ordering.placements and not likelihood.residual.size:
        return _HUGE_RATIO_WITHOUT_CANCELLATION
    return _HUGE_RATIO
