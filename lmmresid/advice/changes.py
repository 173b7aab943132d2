"""One change of a model, as an edit of its specification that can be made again on another."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, get_args

from lmmresid.design import Shift, Specification
from lmmresid.formula.editing import WrittenFormula
from lmmresid.formula.syntax import parse_calls

Kind = Literal["transform", "fixed", "random", "variance", "correlation", "outlier"]
KINDS: tuple[Kind, ...] = get_args(Kind)
OF_THE_COVARIANCE = ("random", "variance", "correlation")
_SHOW_FIXED = ("missing_fixed", "linearity", "autocorrelation")
_SHOW_RANDOM = ("missing_random", "visit_covariance", "autocorrelation", "spatial_correlation")


@dataclass(frozen=True, eq=False)
class Change:
    """One edit of a model, with its `term` for tables and its `words` for sentences.

    `shown_by` has the checks that its fault fails, the most telling first. `charge` is added to BIC. Changes
    of one kind that are `about` the same are alternatives.
    """

    kind: Kind
    term: str
    words: str
    shown_by: tuple[str, ...]
    apply: Callable[[Specification], Specification]
    charge: float = 0.0
    about: str = ""
    is_logarithm: bool = False
    is_within_groups: bool = False  # it makes a coefficient stand for the effect within groups
    is_by_group: bool = False  # it gives each level of a grouping factor its own variance
    is_unchecked: bool = False  # it uses a column that no check looks at

    @property
    def heading(self) -> str:
        """What the changed model is called."""
        return {"outlier": "less weight to ", "variance": "variance "}.get(self.kind, "") + self.term

    @property
    def picks_cells(self) -> bool:
        """Whether it gives a variance of their own to a few levels."""
        return self.kind == "variance" and self.singles_out

    @property
    def singles_out(self) -> bool:
        """Whether it treats a few rows or levels apart from the rest."""
        return self.kind != "transform" and self.charge > 0


def transform(response: str, charge: float, *, is_logarithm: bool) -> Change:
    """Return the change to another response. `charge` has its Jacobian and the cost of its parameter."""
    shown_by = ("variance_trend", "shape", "linearity", "missing_fixed", "unequal_variance")
    edit = partial(_with_response, response)
    return Change(
        "transform", response, f"Model {response}", shown_by, edit, charge, is_logarithm=is_logarithm
    )


def fixed(term: str, centred: str | None = None, *, about: str = "") -> Change:
    """Return the change that adds a fixed term, which the formula gets in its `centred` spelling."""
    written = centred or term
    words = f"Add {term} to the formula{'' if written == term else ', centred'}"
    return Change("fixed", term, words, _SHOW_FIXED, partial(_with_term, written), about=about or term)


def curve(term: str, replaced: Sequence[str], *, about: str) -> Change:
    """Return the change that writes a spline or a factor for these variables of the fixed part."""
    words = f"Let the mean bend, as {term}"
    return Change("fixed", term, words, _SHOW_FIXED, partial(_with_curve, term, tuple(replaced)), about=about)


def group_mean(term: str, predictor: str, group: str) -> Change:
    """Return the change that adds a predictor's mean in each level of a grouping factor."""
    words = f"Add {term} to the formula, so that {predictor} stands for its effect within a level of {group}"
    return Change(
        "fixed", term, words, _SHOW_FIXED[:2], partial(_with_term, term), about=term, is_within_groups=True
    )


def random(term: str, *, is_unchecked: bool) -> Change:
    """Return the change that adds a random term."""
    words = f"Add {term} to the formula"
    return Change(
        "random", term, words, _SHOW_RANDOM, partial(_with_term, term), about=term, is_unchecked=is_unchecked
    )


def slope(along: str, group: str, centred: str = "") -> Change:
    """Return the change that adds a random slope. All arguments are as a formula writes them."""
    term, words = f"(0 + {along} | {group})", f"Give each {group} its own slope along {along}"
    return Change(
        "random", term, words, _SHOW_RANDOM, partial(_with_slope, along, group, centred), about=term
    )


def variance(
    term: str, shown_by: tuple[str, ...], *, about: str, charge: float = 0.0, is_by_group: bool = False
) -> Change:
    """Return the change that adds a variance function."""
    words, edit = f"Let the variance differ, as {term}", partial(_with_variance, term)
    return Change("variance", term, words, shown_by, edit, charge, about=about, is_by_group=is_by_group)


def correlation(term: str, shown_by: tuple[str, ...], *, replaces: str = "", variance: str = "") -> Change:
    """Return the change to another correlation, with any `variance` that belongs to it.

    It `replaces` the random terms of the factor so written.
    """
    words = f"Let the errors correlate, as {term}" + (f" with the variance {variance}" if variance else "")
    if replaces:
        words += f", in place of the random terms of {replaces}"
    return Change("correlation", term, words, shown_by, partial(_with_correlation, term, replaces, variance))


def outlier(term: str, shifts: Sequence[Shift], shown_by: tuple[str, ...], charge: float) -> Change:
    """Return the change that gives some rows or levels an extra variance."""
    return Change(
        "outlier",
        term,
        f"Give less weight to {term}",
        shown_by,
        partial(_with_shifts, shifts),
        charge,
        about=shown_by[0],
    )


def applied(made: Sequence[Change], spec: Specification) -> Specification:
    """Return the model with all these changes, made in turn."""
    for change in made:
        spec = change.apply(spec)
    return spec


def key(spec: Specification) -> Hashable:
    """Return what is equal for two changes of one model if they lead to the same."""
    texts = (spec.formula, spec.variance, spec.correlation)
    return tuple("".join((text or "").split()) for text in texts), spec.shifts


def _with_response(response: str, spec: Specification) -> Specification:
    return replace(spec, formula=str(WrittenFormula.parse(spec.formula).with_response(response)))


def _with_term(term: str, spec: Specification) -> Specification:
    return replace(spec, formula=str(WrittenFormula.parse(spec.formula).with_term(term)))


def _with_curve(term: str, replaced: Sequence[str], spec: Specification) -> Specification:
    return replace(
        spec, formula=str(WrittenFormula.parse(spec.formula).with_variables_replaced(replaced, term))
    )


def _with_slope(along: str, group: str, centred: str, spec: Specification) -> Specification:
    return replace(spec, formula=str(WrittenFormula.parse(spec.formula).with_slope(along, group, centred)))


def _with_variance(term: str, spec: Specification) -> Specification:
    """Return the model with this variance function in place of any other by the same column."""
    new = parse_calls(term, "variance")[0]
    kept = [
        call.text
        for call in parse_calls(spec.variance, "variance")
        if (call.covariates, call.of_mean) != (new.covariates, new.of_mean)
    ]
    return replace(spec, variance=" * ".join([*kept, term]))


def _with_correlation(term: str, replaces: str, variance: str, spec: Specification) -> Specification:
    spec = _with_variance(variance, spec) if variance else spec
    if not replaces:
        return replace(spec, correlation=term)
    formula = WrittenFormula.parse(spec.formula).without_random_terms(replaces)
    return replace(spec, formula=str(formula), correlation=term)


def _with_shifts(shifts: Sequence[Shift], spec: Specification) -> Specification:
    """Return the model with these shifts too.

    Rows come before levels, as on the command line, so that a seed gives the same draws there.
    """
    ordered = sorted(dict.fromkeys([*spec.shifts, *shifts]), key=lambda one: one.factor is not None)
    return replace(spec, shifts=tuple(ordered))
