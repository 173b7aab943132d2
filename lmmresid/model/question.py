"""What the user wants to know of a model: some linear functions of its coefficients."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from lmmresid.core.arguments import one_or_several
from lmmresid.core.array_types import Floats
from lmmresid.core.backticks import unquoted
from lmmresid.core.cache import cached
from lmmresid.errors import LmmresidError, unknown_name
from lmmresid.formula.syntax import split
from lmmresid.formula.values import spelled
from lmmresid.model.inference.differences import ComparedCells
from lmmresid.model.like_with_like import carried, term_columns
from lmmresid.model.record import FitRecord
from lmmresid.model.reference_points import reference_points

Focus = str | Sequence[str] | None

LEVEL = 0.95  # the usual level of a reported interval, whatever alpha the checks had
_CONSTANT = 1e-6  # rounding error, in a t value or in what a contrast gains when the response rises by one


@dataclass(frozen=True)
class ArmComparison:
    """A focus on differences: of the levels of `factor` from its `reference`, within each level of `by`."""

    factor: str
    by: str | None
    reference: Any


@dataclass(frozen=True, eq=False)
class ByLevel:
    """The differences with these `names`, of `factor` within each level of `by`.

    `pairs` says which two levels each compares, and `cells` which rows.
    """

    factor: str
    by: str
    names: tuple[str, ...]
    pairs: tuple[str, ...]
    cells: ComparedCells

    def are_constant(self, table: pd.DataFrame) -> bool:
        """Whether a table of `Question.estimates` gives each pair one difference at all levels of `by`."""
        own = table.loc[list(self.names)]
        of_pair = (own["estimate"] / own["std_error"]).groupby(np.array(self.pairs))
        return bool(of_pair.count().max() > 1 and (of_pair.max() - of_pair.min()).max() < _CONSTANT)


@dataclass(frozen=True, eq=False)
class Question:
    """Quantities with these `names`: `weights` (count, p) times the coefficients of `fit`, plus an `offset`.

    Those with one entry in `judged_as` are tested together, as the levels of a factor are. `options` has the
    `focus` and the `reference`, if the user named them. `ratio_names` has, for each difference of the
    `comparisons`, its name where a logarithm is undone.
    """

    fit: FitRecord
    names: tuple[str, ...]
    weights: Floats
    offset: Floats
    judged_as: tuple[str, ...]
    options: Mapping[str, Any] = field(default_factory=dict)
    comparisons: tuple[ArmComparison, ...] = ()
    ratio_names: Mapping[str, str] = field(default_factory=dict)
    by_level: tuple[ByLevel, ...] = ()

    @property
    def only_compares(self) -> bool:
        """Whether all that is asked are the differences of the `comparisons`."""
        return bool(self.comparisons) and set(self.names) <= set(self.ratio_names)

    @property
    def is_chosen(self) -> bool:
        return bool(self.options)

    @cached
    def conditions(self) -> dict[str, list[str]]:
        """Where each coefficient holds whose term is also part of a product."""
        return reference_points(self.fit)

    def options_for(self, fit: FitRecord) -> dict[str, Any]:
        """Return the options that ask this of a changed model, or none if they mean something else there."""
        with suppress(LmmresidError):
            asked = (
                self
                if fit is self.fit
                else chosen_question(fit, self.options.get("focus"), self.options.get("reference"))
            )
            if asked and asked.names == self.names:
                return dict(self.options)
        return {}

    def estimates(self, fit: FitRecord, *, robust: bool = False) -> pd.DataFrame:
        """Return the quantities' intervals under a fit of the same data, with `judged_p_value`.

        After a transformation only contrasts are given: whether a mean is above zero is then another
        question.
        """
        index = pd.Index(self.names, name="term", dtype=object)
        by_level = [(index.get_indexer(pd.Index(one.names)), one.cells) for one in self.by_level]
        L = carried(self.weights, self.fit, fit, by_level)
        if fit.design.response != self.fit.design.response:
            ones = fit.problem.X.T @ fit.problem.root_weights
            L[np.abs(L @ ones) > _CONSTANT] = np.nan
        table = fit.inference.functions(L, index, LEVEL, robust, self.offset)
        judged_as = np.array(self.judged_as, dtype=object)
        p_values = table["p_value"].to_numpy(copy=True)
        for name in pd.unique(judged_as[pd.Index(judged_as).duplicated()]):
            own = judged_as == name
            p_values[own] = fit.inference.joint_p_value(L[own], robust)
        return table.assign(judged_as=judged_as, judged_p_value=p_values)


def every_term(fit: FitRecord, *, with_intercept: bool = False) -> Question:
    """Return the question of all coefficients, each term as a whole. A lone intercept always counts."""
    design = fit.design
    # statsmodels may name and order the columns otherwise, so they are known by their values.
    labels = {column.tobytes(): term.label for term in term_columns(fit, design.rows) for column in term.X.T}
    owners = [
        labels.get(column.tobytes(), name) for name, column in zip(design.x_names, design.X.T, strict=True)
    ]
    kept = [
        at
        for at, name in enumerate(design.x_names)
        if name != "Intercept" or with_intercept or len(owners) == 1
    ]
    names = tuple(design.x_names[at] for at in kept)
    judged_as = tuple(owners[at] if owners.count(owners[at]) > 1 else design.x_names[at] for at in kept)
    return Question(fit, names, np.eye(len(owners))[kept], np.zeros(len(kept)), judged_as)


def chosen_question(fit: FitRecord, focus: Focus, reference: Any = None) -> Question | None:
    """Return the question that the option `focus` names, or None if there is no focus."""
    entries = [] if focus is None else list(dict.fromkeys(_checked_entries(focus)))
    coefficients = every_term(fit, with_intercept=True) if entries else None
    parts = [_asked(fit, coefficients, entry, reference) for entry in entries if coefficients]
    if reference is not None and not any(is_difference for _, is_difference in parts):
        raise LmmresidError(
            'reference is the level that differences start from. Give it with a focus such as "arm | '
            'visit"; for codes, write factor(arm) in the formula.'
        )
    if not parts:
        return None
    names = [name for part, _ in parts for name in part.names]
    first = np.flatnonzero(~pd.Index(names).duplicated())
    judged_as = [name for part, _ in parts for name in part.judged_as]
    return Question(
        fit,
        names=tuple(names[at] for at in first),
        weights=np.vstack([part.weights for part, _ in parts])[first],
        offset=np.concatenate([part.offset for part, _ in parts])[first],
        judged_as=tuple(judged_as[at] for at in first),
        comparisons=tuple(one for part, _ in parts for one in part.comparisons),
        by_level=tuple(one for part, _ in parts for one in part.by_level),
        ratio_names={name: ratio for part, _ in parts for name, ratio in part.ratio_names.items()},
        options={"focus": focus if isinstance(focus, str) else entries}
        | ({} if reference is None else {"reference": spelled(reference)}),
    )


def factor_and_by(request: str, data: pd.DataFrame, option: str) -> tuple[str, str | None]:
    """Return the two sides of "arm | visit". A bar in a header or in brackets is no such bar."""
    factor, *by = [request] if request in data.columns else split(request, r"\|")
    if len(by) > 1 or not all([factor, *by]):
        raise LmmresidError(f'{option} takes a factor, as arm or "arm | visit", but got {request!r}.')
    return factor, by[0] if by else None


def _checked_entries(focus: str | Sequence[str]) -> list[str]:
    entries = one_or_several(focus)
    if not entries or not all(isinstance(entry, str) and entry.strip() for entry in entries):
        raise LmmresidError(
            f'focus must be a coefficient, a term, "arm | visit", or a list of them, but is {focus!r}.'
        )
    return entries


def _asked(fit: FitRecord, coefficients: Question, entry: str, reference: Any) -> tuple[Question, bool]:
    """Return what one entry of a focus stands for, and whether that is differences of means."""
    names = coefficients.names
    if entry in names:
        return _part(coefficients, [names.index(entry)], together=False), False
    if entry in fit.design.aliased:
        raise LmmresidError(f"The focus {entry} is aliased with other terms, so the data do not estimate it.")
    factors = {factor.name for factor in fit.design.factors}
    if unquoted(entry) not in factors and (own := _coefficients_of_term(fit, entry)):
        return _part(coefficients, [names.index(name) for name in own], together=True), False
    factor, by = factor_and_by(entry, fit.data, "focus")
    if by is None and unquoted(factor) not in (*factors, *fit.design.columns):
        raise unknown_name("focus", entry, dict.fromkeys([*names, *coefficients.judged_as, *sorted(factors)]))
    found, ratios, level, cells = fit.inference.against_reference(factor, by, reference)
    weights = found.L @ fit.problem.x_scaling
    if np.isnan(weights).all():
        raise LmmresidError(f"The data estimate none of the differences of {entry}.")
    titles = tuple(found.titles)
    question = Question(fit, titles, weights, found.offset, titles)
    if by and cells:
        pairs = found.index.get_level_values(-1)
        question = replace(question, by_level=(ByLevel(factor, by, titles, tuple(pairs), cells),))
    if level is None:
        return question, True
    asked = (ArmComparison(factor, by, level),)
    return replace(question, comparisons=asked, ratio_names=dict(zip(titles, ratios, strict=True))), True


def _coefficients_of_term(fit: FitRecord, entry: str) -> list[str]:
    """Return the coefficients of the term so written, in any order of its variables, or none."""
    wanted = sorted(unquoted(part).replace(" ", "") for part in split(entry, ":"))
    for term in term_columns(fit, fit.design.rows):
        spellings = [term.variables, *([list(map(str, term.sources))] if len(term.variables) > 1 else [])]
        if any(sorted(part.replace(" ", "") for part in parts) == wanted for parts in spellings):
            columns = {column.tobytes() for column in term.X.T}
            return [
                name
                for name, column in zip(fit.design.x_names, fit.design.X.T, strict=True)
                if column.tobytes() in columns
            ]
    return []


def _part(question: Question, rows: list[int], *, together: bool) -> Question:
    names = tuple(question.names[at] for at in rows)
    judged_as = tuple(question.judged_as[at] for at in rows) if together else names
    return Question(question.fit, names, question.weights[rows], question.offset[rows], judged_as)
