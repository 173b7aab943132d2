"""The covariance terms of the R package mmrm, as in `y ~ arm * visit + us(visit | id)`.

They look like random terms, but describe the errors. `us` is fitted as mmrm fits it, and the others are
answered with the spelling that does.
"""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from lmmresid.core.structures import crossed_codes
from lmmresid.design import Specification
from lmmresid.design.columns import Columns
from lmmresid.errors import DataWarning, LmmresidError, warn
from lmmresid.formula.editing import WrittenFormula
from lmmresid.formula.roles import LABEL, PREDICTOR
from lmmresid.formula.syntax import as_call, split
from lmmresid.formula.values import Coded

# mmrm's name -> the correlation here, and whether each visit has a variance of its own
_STRUCTURES = {
    "us": ("us", True),
    "ad": ("ante", False),
    "adh": ("ante", True),
    "ar1": ("ar1", False),
    "ar1h": ("ar1", True),
    "cs": ("cs", False),
    "csh": ("cs", True),
    "toep": ("toeplitz", False),
    "toeph": ("toeplitz", True),
    "sp_exp": ("exp", False),
}
_ALSO_RANDOM_TERMS = ("us", "cs", "ar1")


@dataclass(frozen=True)
class _Term:
    """One of mmrm's terms. In `visit | arm / id`, each `group` has a covariance of its own."""

    text: str
    name: str
    visit: str
    subject: str
    group: str | None

    @property
    def correlation(self) -> str:
        kind = _STRUCTURES[self.name][0]
        covariates = "1" if kind == "cs" else " + ".join(split(self.visit, ","))
        return f"{kind}({covariates} | {self.subject}{f', by={self.group}' if self.group else ''})"

    @property
    def variance(self) -> str | None:
        levels = [self.visit if _STRUCTURES[self.name][1] else None, self.group]
        return f"ident({':'.join(filter(None, levels))})" if any(levels) else None

    @property
    def spelling(self) -> str:
        """The sentence on how to fit mmrm's model."""
        options = {"correlation": self.correlation, "variance": self.variance}
        given = " and ".join(f'{name}="{value}"' for name, value in options.items() if value)
        return (
            f"For mmrm's {self.text}, leave that term out and give {given} (on the command line, as flags)."
        )


def with_mmrm_terms(spec: Specification, data: pd.DataFrame) -> Specification:
    """Return the specification with mmrm's unstructured term moved to the errors, and answer its others."""
    formula = WrittenFormula.parse(spec.formula)
    for sign, text in formula.terms:
        term = _read(text) if sign == "+" else None
        if term is None:
            continue
        if term.name not in _ALSO_RANDOM_TERMS:
            raise LmmresidError(term.spelling)
        if not _has_a_row_per_visit(term, data):
            _warn_of_numbered_visits(term, spec.formula, data)
            continue
        if term.name == "cs" and not term.group:
            warn(
                f"{text} is taken as random effects, which is not mmrm's model. {term.spelling}", DataWarning
            )
        elif term.name != "us" or term.group or spec.correlation or spec.variance:
            raise LmmresidError(term.spelling)
        else:
            rest = replace(formula, terms=tuple(pair for pair in formula.terms if pair[1] != text))
            return replace(spec, formula=str(rest), correlation=term.correlation, variance=term.variance)
    return spec


def _warn_of_numbered_visits(term: _Term, formula: str, data: pd.DataFrame) -> None:
    """Warn if the term takes as a number what the rest of the formula takes as visits."""
    visits = replace(term, visit=f"factor({term.visit})")
    if visits.visit.replace(" ", "") in formula.replace(" ", "") and _has_a_row_per_visit(visits, data):
        warn(
            f"{term.text} is taken as a random intercept and slope, since {term.visit} is a number. "
            f"For mmrm's model, write {visits.visit} in that term too.",
            DataWarning,
        )


def _read(text: str) -> _Term | None:
    name, inside = as_call(text)
    sides = split(inside, r"\|") if name in _STRUCTURES else []
    if not name or len(sides) != 2 or not all(sides) or len(split(sides[0], r"[-+*:]")) > 1:
        return None
    *groups, subject = split(sides[1], "/")
    return _Term(text, name, sides[0], subject, groups[0] if groups else None) if len(groups) < 2 else None


def _has_a_row_per_visit(term: _Term, data: pd.DataFrame) -> bool:
    """Whether the visit is a factor whose levels never repeat within a subject, as mmrm requires."""
    columns = Columns(data)
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        try:
            visit = columns.protect(term.visit, PREDICTOR)
            subject = [columns.protect(one, LABEL) for one in split(term.subject, ":")]
            columns.select(
                np.flatnonzero(
                    ~np.any([np.zeros(len(data), dtype=bool), *columns.incomplete().values()], axis=0)
                )
            )
            if not len(columns.rows) or not isinstance(columns.value(visit), Coded):
                return False
            cells = crossed_codes(columns.grouping([visit]).codes, columns.grouping(subject).codes)
        except LmmresidError:  # the fit will say what is wrong
            return False
    return bool(cells.max() + 1 == len(cells))
