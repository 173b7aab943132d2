"""Other scales for the response, each with the Jacobian that makes its likelihood comparable."""

from collections.abc import Iterator

import numpy as np

from lmmresid.advice import changes
from lmmresid.core.array_types import Floats
from lmmresid.design.response import template_scale
from lmmresid.design.scale import SQRT, ResponseScale
from lmmresid.formula.expressions import parse
from lmmresid.formula.syntax import parse_formula
from lmmresid.model import FitRecord

_LOGARITHMS = ("log({})", "log1p({})")
_FROM_A_ROOT = ("log({})", "I({}^2)")  # these are the logarithm of what was measured, and that itself
# Each scale is first tried at the parameters in hand, which costs no fit. The gain changes smoothly with the
# power, so the best is among the first two. A loss of this much for each row is not made up by refitting.
_MOST_FITTED, _HOPELESS = 2, 0.1
_SAME_SHAPE = 1e-9  # slopes in a constant ratio, but for rounding error, are those of one model


def transforms(
    fit: FitRecord, *, step_given: bool, steps_on: ResponseScale | None
) -> Iterator[changes.Change]:
    """Yield the promising scales that the records allow. With a given step, only logarithms and roots.

    `steps_on` is the scale on which the values have even steps. It may show that the column holds roots or
    logarithms already, which are not transformed a second time.
    """
    formula = parse_formula(fit.formula)
    present = fit.design.scale
    if present.is_linear and present.operations:  # the user chose this unit and zero, as in y / 100
        present, x = ResponseScale(written=formula.response), fit.design.y
    elif present.column is not None:
        x = fit.column_numbers(present.column)
    else:
        x = present.recorded(fit.design.y)
    with np.errstate(all="ignore"):
        own = present.log_slope(x)
    if formula.offsets or x.min() < 0 or not np.isfinite(own).all():
        return
    templates = ["log({})", "sqrt({})"] if x.min() > 0 else ["log1p({})"]
    if x.min() > 0 and not step_given:
        # The reciprocal is negated, so that effects keep their signs.
        templates += ["I(-1 / {})", "I({}^2)"]
        if x.max() < 1:
            templates.append("qlogis({})")
    if steps_on and steps_on.operations and fit.design.scale.is_linear and not steps_on.is_linear:
        templates = [one for one in templates if steps_on.operations == (SQRT,) and one in _FROM_A_ROOT]
    is_name = parse(present.written).kind == "name"
    found = {}
    for template in (*templates, "{}"):
        change = template_scale(template).log_slope(x) - own
        if np.ptp(change) > _SAME_SHAPE:
            inner = present.written if is_name or not template.startswith("I(") else f"({present.written})"
            # The power counts as one parameter.
            charge = np.log(len(x)) - 2 * float(change.sum())
            one = changes.transform(template.format(inner), charge, is_logarithm=template in _LOGARITHMS)
            found[one] = _least_gain(fit, template_scale(template).modelled(x)) - charge
    for place, one in enumerate(sorted(found, key=lambda one: -found[one])):
        if found[one] > -_HOPELESS * fit.n_obs and (place < _MOST_FITTED or one.is_logarithm):
            yield one


def _least_gain(fit: FitRecord, y: Floats) -> float:
    """Return how far the deviance falls for another response (n,), with the covariance parameters held."""
    problem = fit.problem
    other = fit.batch.at_same_parameters(problem.without_fixed(problem.weighted(y[:, None]))[1])
    return float(2 * problem.n * np.log(fit.batch.sigma[0] / other.sigma[0]))
