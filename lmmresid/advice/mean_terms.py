"""Further fixed terms as a statistician would write them: centred, and bent by no high raw power."""

from collections.abc import Iterator

import numpy as np

from lmmresid.advice import changes
from lmmresid.advice.changes import Change
from lmmresid.core.backticks import unquoted
from lmmresid.design.schedule import holds_time
from lmmresid.diagnostics.data.table_columns import headers_in
from lmmresid.diagnostics.extensions import Extension, Predictor
from lmmresid.errors import LmmresidError
from lmmresid.formula.editing import WrittenFormula
from lmmresid.formula.expressions import parse
from lmmresid.formula.syntax import quoted_label
from lmmresid.model import FitRecord
from lmmresid.model.like_with_like import term_columns

_MOST_VISITS_AS_LEVELS = 8  # a mean for each of more values costs more than a spline, and reads no better
_SPLINE_DF = (3, 6)  # for a curve that levels off, and for a wave; the second has all knots of the first
_SPLINES = ("ns", "bs")
_VALUES_PER_DF = 2  # with fewer distinct values, a spline is nearly a mean for each
_CENTRE_DIGITS = 2  # of the standard deviation: near enough to the mean, and short to read
_SHARE_DIGITS = 3  # of a level's share of the rows; the errors of several levels add up
_STRAIGHT = 1e-10  # a variable whose correlation with x is this near one is x in other units


def changes_for(fit: FitRecord, extension: Extension) -> Iterator[Change]:
    """Yield the ways to write what an extension of the mean stands for."""
    if extension.form == "curve":
        yield from _curves(fit, extension.parts[0])
    elif extension.form == "product":
        first, second = extension.parts
        if first.is_factor or not _is_straight(fit, first.text, second):  # or it is a square by another name
            yield changes.fixed(extension.term, _product(fit, first, second))
    elif extension.form == "group mean":
        assert extension.group is not None
        yield changes.group_mean(extension.term, unquoted(extension.parts[0].column), extension.group.name)
    else:
        yield changes.fixed(extension.term)


def _curves(fit: FitRecord, number: Predictor) -> Iterator[Change]:
    """Yield a straight line if the model lacks even that, and else a power, a factor or splines."""
    x, column = _as_number(fit, number), number.column
    if not _has(fit, number.values):
        yield changes.fixed(number.text, about=column)
        return
    variables = WrittenFormula.parse(fit.formula).fixed_variables
    own = [one for one in variables if headers_in(fit, one) == {unquoted(column)}]
    power = next((power for power in (2, 3) if not _has(fit, number.values**power)), None)
    if power and not any(parse(one).function in _SPLINES for one in own):
        yield changes.fixed(f"I({number.text}^{power})", f"I({_centred(fit, number)}^{power})", about=column)
    count = len(np.unique(number.values))
    # With three values a square is a mean for each already, but only a factor also enters the products.
    fewest = 3 if _is_in_a_product(fit, unquoted(column)) else 4
    if fewest <= count <= _MOST_VISITS_AS_LEVELS:
        yield changes.curve(f"factor({column})", own, about=column)
    straight = [one for one in own if _is_straight(fit, one, number)]
    for df in _SPLINE_DF:
        if count > _VALUES_PER_DF * df:
            yield changes.curve(f"ns({x}, {df})", straight, about=column)


def _is_in_a_product(fit: FitRecord, header: str) -> bool:
    terms = term_columns(fit, fit.design.rows)
    return any(len(term.variables) > 1 and header in map(str, term.sources) for term in terms)


def _product(fit: FitRecord, first: Predictor, second: Predictor) -> str:
    """Return the product with each side centred, so that the terms which it joins keep their meaning.

    Two factors of over two levels stay as they are: their terms are read as wholes, or through their means.
    """
    columns = [_centred(fit, one) for one in (first, second) if one.indicator or not one.is_factor]
    if len(columns) == 2:
        return f"I({' * '.join(columns)})"
    if not columns:
        return f"{first.text}:{second.text}"
    factor = first if first.is_factor and not first.indicator else second
    # The levels and their shares are spelled out, as the table may have rows and levels that the fit has not.
    levels = ", ".join(map(quoted_label, factor.levels[1:]))
    shares = ", ".join(f"{share:.{_SHARE_DIGITS}g}" for share in np.bincount(factor.codes)[1:] / fit.n_obs)
    return f"I({columns[0]} * scale(dummy({factor.column}, c({levels})), c({shares}), FALSE))"


def centred_variable(fit: FitRecord, number: Predictor) -> str:
    """Return a number less its rounded mean, as a variable of a formula."""
    text = _centred(fit, number)
    return f"I{text}" if text.startswith("(") else text


def _centred(fit: FitRecord, predictor: Predictor) -> str:
    """Return a number, or a factor of two levels as 0 and 1, less its rounded mean."""
    text = f"({predictor.indicator})" if predictor.is_factor else _as_number(fit, predictor)
    values = predictor.codes if predictor.is_factor else fit.covariate(text)
    centre = round(float(values.mean()), _CENTRE_DIGITS - 1 - int(np.floor(np.log10(values.std()))))
    return f"({text} {'-' if centre > 0 else '+'} {abs(centre):.12g})" if centre else text


def _as_number(fit: FitRecord, number: Predictor) -> str:
    header = unquoted(number.text)
    is_date = header in fit.data.columns and holds_time(fit.data, header)
    return f"as.numeric({number.text})" if is_date else number.text


def _has(fit: FitRecord, values: np.ndarray) -> bool:
    """Whether the fixed effects span a column."""
    column = (values * fit.problem.root_weights)[:, None]
    return bool((fit.problem.without_fixed(column)[1] ** 2).sum() <= _STRAIGHT * (column**2).sum())


def _is_straight(fit: FitRecord, variable: str, number: Predictor) -> bool:
    try:
        values = fit.covariate(variable)
    except LmmresidError:  # it is a factor, or has several columns
        return False
    return bool(
        np.ptp(values)
        and not number.is_factor
        and 1 - abs(np.corrcoef(values, number.values)[0, 1]) < _STRAIGHT
    )
