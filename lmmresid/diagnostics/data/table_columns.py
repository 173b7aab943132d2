"""The columns of a fit's table, as the searches for a time, a place or a further factor read them."""

import re

import numpy as np

from lmmresid.core.array_types import Floats
from lmmresid.core.backticks import quoted
from lmmresid.core.structures import Grouping
from lmmresid.design import Design
from lmmresid.diagnostics.data import evidence
from lmmresid.errors import LmmresidError
from lmmresid.formula.roles import TIME
from lmmresid.formula.syntax import names_in, parse_formula
from lmmresid.model import FitRecord


def clusters(design: Design) -> list[Grouping]:
    """Return the factors within whose levels the model lets rows correlate."""
    groups = [design.terms[index].group for index in design.effect_terms]
    groups += [design.correlation.group] if design.correlation else []
    return list({group.name: group for group in groups if len(group) > 1}.values())


def words_of(name: object) -> list[str]:
    """Return the words of a header such as "visitDate" or "day_2", in lower case."""
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", str(name))]


def other_columns(fit: FitRecord) -> list[str]:
    """Return the headers of all columns but those of the response and the weights."""
    taken = names_in(parse_formula(fit.formula).response) | {fit.spec.weights}
    names = fit.data.columns
    return [
        name for name in names[~names.duplicated(keep=False)] if isinstance(name, str) and name not in taken
    ]


def positions_along(fit: FitRecord, header: str) -> Floats | None:
    """Return a column as numbers, or None if it has gaps, no order, or is the response in another form."""
    design = fit.design
    try:
        values = fit.column_numbers(header, TIME)
    except LmmresidError:
        return None
    if header not in design.columns and evidence.is_monotone(
        values, design.y, Grouping.whole_table(len(values))
    ):
        return None
    return values if np.ptp(values) else None


def as_written(fit: FitRecord, text: str) -> str:
    """Return a header or an expression that the user gave, as a formula writes it."""
    return quoted(text) if text in fit.data.columns else text


def refuse_response(fit: FitRecord, written: str, role: str) -> None:
    """Raise an error if a time, a subject or a coordinate is made of the response."""
    response = headers_in(fit, parse_formula(fit.formula).response)
    if response and response <= headers_in(fit, written):
        raise LmmresidError(
            f"The response cannot be {role}, but {written} is given as that. Along the response itself, "
            "even the residuals of a correct model correlate."
        )


def headers_in(fit: FitRecord, written: str) -> set[str]:
    """Return the columns of the table that an expression uses."""
    return names_in(written).intersection(map(str, fit.data.columns))


def label_columns(design: Design) -> set[str]:
    """Return the headers that say where a row belongs: those of the grouping factors and the fixed ones."""
    return {*design.group_columns, *(factor.name for factor in design.factors)}
