"""The ways in which a model could be extended, read from its design."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Real
from typing import Literal

import numpy as np

from lmmresid.core.array_types import Floats, Ints
from lmmresid.core.backticks import quoted
from lmmresid.core.cache import cached
from lmmresid.core.structures import Grouping, crossed_codes
from lmmresid.covariance import CORRELATIONS
from lmmresid.design import Design
from lmmresid.diagnostics.data.evidence import has_common_start
from lmmresid.diagnostics.data.table_columns import clusters
from lmmresid.diagnostics.data.timeline import Timeline
from lmmresid.formula.editing import WrittenFormula
from lmmresid.formula.expressions import parse
from lmmresid.formula.syntax import names_in, quoted_label, split
from lmmresid.formula.values import spelled
from lmmresid.model import FitRecord

_MOST_VALUES_AS_LEVELS = 12  # a number with so few values, such as a dose or a visit, may act as a factor
_POWERS_OFFERED = 2  # beyond those of the model: a square finds a bend, and a cube an S
_HIGHEST_POWER = 5  # so that a cubic model is still offered both
_HIGHEST_NAMED_POWER = 3  # a higher one shows a bend, but is no term to add
_FEWEST_LEVELS_FOR_MEANS = 5  # with fewer, a trend between the levels cannot be told from their effects
_FEWEST_SPARE_DF = 2  # that an extension must leave to the errors, or it could not be told from them
SPANNED = 1e-10  # the share of a column's sum of squares that rounding error may leave beyond a basis


@dataclass(frozen=True, eq=False)
class Extension:
    """Further columns W, in which row i has `values[i]` in column `codes[i]`. `term` is how to write them.

    A random term has the `group` whose levels would differ in it, and either the `slope` along which they do,
    or the factors of the `cells` that get an intercept. It is not `writable` in a formula if it takes labels
    as numbers. A variance has the `column` along which it would change. All are as a formula writes them.
    A fixed term has its `form`. It and a slope have the `parts` that they are made of.
    """

    term: str
    codes: Ints
    values: Floats
    group: Grouping | None = None
    writable: bool = True
    column: str = ""
    slope: str = ""
    cells: str = ""
    form: Literal["", "curve", "product", "group mean"] = ""
    parts: tuple["Predictor", ...] = ()


@dataclass(frozen=True, eq=False)
class Predictor:
    """A number, scaled, in one column; or a factor's ones, in a column for each level."""

    text: str  # as a term of a formula, such as log(dose) or factor(block)
    column: str  # its column alone, as a formula writes it
    codes: Ints
    values: Floats
    source: str = "model"  # or "time", or the "levels" of a number
    writable: bool = True
    indicator: str = ""  # of a factor with two levels, the condition that a row has the second
    levels: tuple[str, ...] = ()  # of one of the model's factors, as R prints them

    @property
    def is_factor(self) -> bool:
        return bool(self.codes.any())


@dataclass(frozen=True, eq=False)
class Extensions:
    """The extensions of one fit, by kind. Nothing is worked out until a kind is asked for."""

    fit: FitRecord
    timeline: Timeline | None
    with_group_means: bool = True

    @cached
    def _predictors(self) -> list[Predictor]:
        return list(_list_predictors(self.fit, self.timeline))

    def random(self) -> Iterator[Extension]:
        """Yield intercepts, slopes and interactions for the model's grouping factors, factor by factor."""
        design = self.fit.design
        groups = clusters(design)
        taken = [design.terms[index].group for index in design.effect_terms]
        for group in groups:
            if len(group) <= 2:  # two levels say next to nothing of a variance
                continue
            effects = effects_within(design, group).shape[1]
            if not effects:
                yield random_intercepts(group.written, group.codes, group)
            if np.maximum(np.bincount(group.codes) - effects - 1, 0).sum() < _FEWEST_SPARE_DF:
                continue
            yield from self._slopes(group)
            partners = [(one.column, one.codes) for one in self._predictors if one.is_factor]
            partners += [(other.written, other.codes) for other in groups if len(other) <= len(group)]
            for written, codes in partners:
                cells = new_cells(group.codes, codes, taken, most=self.fit.n_obs - _FEWEST_SPARE_DF)
                if cells is not None:
                    taken.append(cells)
                    yield random_intercepts(f"{group.written}:{written}", cells.codes, group)

    def _slopes(self, group: Grouping) -> Iterator[Extension]:
        for one in self._predictors:
            if one.is_factor:
                continue
            term = f"(0 + {one.text} | {group.written})"
            if not one.writable:
                term = f"a slope along {one.text} for each {group.written}"
            yield Extension(
                term,
                group.codes,
                one.values,
                group=group,
                writable=one.writable,
                slope=one.text,
                parts=(one,),
            )

    def fixed(self) -> Iterator[Extension]:
        """Yield the next two powers of each number, the product of any two predictors, and group means."""
        for one in self._predictors:
            if one.source == "levels":
                continue
            if one.is_factor or not one.writable:  # a mean for each level, or for each labelled time
                codes = np.unique(one.values, return_inverse=True)[1] + one.codes
                yield Extension(one.text, codes, np.ones(len(codes)))
            else:
                yield from self._powers(one)
        own = [one for one in self._predictors if one.source == "model"]
        for first, second in itertools.combinations(own, 2):
            codes = crossed_codes(first.codes, second.codes)
            values = first.values * second.values
            if first.is_factor != second.is_factor:  # a slope for each level, about that level's mean
                values = values - (np.bincount(codes, values) / np.bincount(codes))[codes]
            if codes.max() + 1 <= len(codes) - _FEWEST_SPARE_DF:
                yield Extension(
                    f"{first.text}:{second.text}", codes, values, form="product", parts=(first, second)
                )
        if self.with_group_means:
            for one, group in itertools.product(own, clusters(self.fit.design)):
                yield from self._group_mean(one, group)

    def _group_mean(self, predictor: Predictor, group: Grouping) -> Iterator[Extension]:
        """Yield a predictor's mean in each level, which tells its effect between the levels from that within.

        Where all start at one time, the mean time only says who left early, and is no covariate.
        """
        time = self.timeline
        is_shared_time = time and time.name == predictor.column and has_common_start(time.values, time.group)
        if (
            is_shared_time
            or (predictor.is_factor and not predictor.indicator)
            or not group.written
            or len(group) < _FEWEST_LEVELS_FOR_MEANS
        ):
            return
        x = predictor.codes if predictor.is_factor else predictor.values
        means = (np.bincount(group.codes, x) / np.bincount(group.codes))[group.codes]
        if min(np.var(means), np.var(x - means)) > SPANNED * np.var(x):
            term = f"ave({predictor.indicator or predictor.text}, {', '.join(split(group.written, ':'))})"
            zeros = np.zeros(len(x), dtype=np.intp)
            yield Extension(
                term, zeros, means - means.mean(), group=group, form="group mean", parts=(predictor,)
            )

    def _powers(self, number: Predictor) -> Iterator[Extension]:
        """Yield the lowest powers that X lacks, each beyond the one before and written along with it."""
        problem = self.fit.problem
        basis = problem.X
        terms: list[str] = []
        for power in range(1, _HIGHEST_POWER + 1):
            column = number.values**power * problem.root_weights
            rest = column - basis @ (basis.T @ column)
            if len(terms) < _POWERS_OFFERED and rest @ rest > SPANNED * (column @ column):
                basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
                terms.append(number.text if power == 1 else f"I({number.text}^{power})")
                term = (
                    " + ".join(terms)
                    if power <= _HIGHEST_NAMED_POWER
                    else f"a further bend in {number.text} (degree {power})"
                )
                yield Extension(
                    term, number.codes, rest / problem.root_weights, form="curve", parts=(number,)
                )

    def variance(self) -> Iterator[Extension]:
        """Yield a variance for each level of a factor, and one that changes along a number."""
        for one in self._predictors:
            if 2 * (one.codes.max() + 1) <= len(one.codes):  # a variance needs two rows
                term = f"ident({one.column})" if one.is_factor else f"exp({one.text})"
                term = term if one.writable else f"a trend along {one.text}"
                yield Extension(term, one.codes, one.values, writable=one.writable, column=one.column)


def random_intercepts(written: str, codes: Ints, group: Grouping) -> Extension:
    """Return the extension by an intercept for each of the cells that are so written, within `group`."""
    return Extension(f"(1 | {written})", codes, np.ones(len(codes)), group=group, cells=written)


def new_cells(outer: Ints, inner: Ints, taken: list[Grouping], *, most: float) -> Grouping | None:
    """Return the cells into which the codes `inner` divide the levels of `outer`, if they make a new factor.

    They do not if they divide no level, number more than `most`, or group the rows as one of `taken` does.
    """
    cells = Grouping.from_codes(crossed_codes(outer, inner))
    is_new = outer.max() + 1 < len(cells) <= most and not any(map(cells.same_as, taken))
    return cells if is_new else None


def effects_within(design: Design, group: Grouping) -> Floats:
    """Return the columns (n, k) in which the levels of `group` already differ, through G or through R."""
    columns = [term.Z for term in design.terms if term.group.same_as(group)]
    errors = design.correlation
    if errors and errors.group.same_as(group):
        if errors.factor and CORRELATIONS[errors.kind].is_general:
            columns.append(np.eye(len(errors.factor))[errors.factor.codes])
        elif CORRELATIONS[errors.kind].is_constant:
            columns.append(np.ones((len(design.y), 1)))
    return np.hstack([np.empty((len(design.y), 0)), *columns])


def _list_predictors(fit: FitRecord, time: Timeline | None) -> Iterator[Predictor]:
    """Yield the model's predictors, and the time. A number with few values comes as a factor too."""
    design, ones = fit.design, np.ones(len(fit.design.y))
    no_predictors = _only_averaged_over(fit)
    factors = {one.written: one for one in design.factors if len(one) > 1 and one.name not in no_predictors}
    for column, factor in factors.items():
        is_coded = factor.name in fit.data.columns and fit.data[factor.name].dtype.kind in "iuf"
        indicator = f"{column} == {_literal(factor.levels[1])}" if len(factor) == 2 else ""
        text, names = f"factor({column})" if is_coded else column, tuple(map(spelled, factor.levels))
        yield Predictor(text, column, factor.codes, ones, indicator=indicator, levels=names)
    numbers = {quoted(name): _as_modelled(fit, name) for name in design.numeric}
    added = time if time and time.name not in (*numbers, "1") else None
    if added:
        numbers[added.name] = added.name, added.values
    for column, (text, x) in numbers.items():
        if np.ptp(x):
            number = Predictor(text, column, np.zeros(len(x), dtype=np.intp), (x - x.mean()) / x.std())
            if added and column == added.name:
                number = replace(number, source="time", writable=not added.labels)
            yield number
        if column not in factors:
            levels, codes = np.unique(x, return_inverse=True)
            if 2 < len(levels) <= _MOST_VALUES_AS_LEVELS:
                yield Predictor(f"factor({column})", column, codes, ones, source="levels")


def _only_averaged_over(fit: FitRecord) -> set[str]:
    """Return the names that the fixed part has only as the groups of a mean, as `id` in ave(x, id)."""
    groups: set[str] = set()
    others: set[str] = set()
    for variable in WrittenFormula.parse(fit.formula).fixed_variables:
        if variable.startswith("ave(") and (call := parse(variable)).function == "ave":
            _, averaged, *by = call.parts
            groups |= names_in(" ".join(part.text for part in by))
            others |= names_in(averaged.text)
        else:
            others |= names_in(variable)
    return groups - others


def _literal(level: object) -> str:
    """Return a level as a formula writes it in a comparison."""
    if isinstance(level, bool | np.bool_):
        return str(level).upper()
    return (
        repr(level.item() if isinstance(level, np.number) else level)
        if isinstance(level, Real)
        else quoted_label(str(level))
    )


def _as_modelled(fit: FitRecord, name: str) -> tuple[str, Floats]:
    """Return the text and the values of a column, or of its logarithm or root if the model has that."""
    design, text = fit.design, quoted(name)
    for function in ("", "log", "log10", "log2", "log1p", "sqrt"):
        if (written := f"{function}({name})" if function else name) in design.x_names:
            return (f"{function}({text})" if function else text), design.X[:, design.x_names.index(written)]
    return text, fit.column_numbers(name)
