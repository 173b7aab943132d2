"""Split formulas and structure strings into their parts. The parts stay text."""

import ast
import re
from dataclasses import dataclass
from typing import Any

from lmmresid.core.backticks import IN_BACKTICKS, quoted, unquoted
from lmmresid.core.structures import DEFAULT_STRUCTURE, PRODUCT
from lmmresid.covariance import RANDOM_STRUCTURES
from lmmresid.covariance.correlations.separable import AXIS_KINDS
from lmmresid.errors import LmmresidError

QUOTED = rf"""{IN_BACKTICKS}|"[^"]*"|'[^']*'"""
_EXAMPLES = {"variance": "ident(lab)", "correlation": "ar1(visit | subject)"}
_SIGNS = r"(?<!\b\d[eE])[+-][\s+-]*"  # between terms, and not in 1e-3
_FITTED = re.compile(r"(?<![\w.`])fitted\s*\(\s*\.?\s*\)")
_BY = re.compile(r"by\s*=\s*(.+)", re.DOTALL)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_R_CONSTANTS = {"TRUE": True, "FALSE": False, "T": True, "F": False, "true": True, "false": False}


@dataclass(frozen=True)
class Bar:
    """A random term `(effects | factors)`, where several factors mean their combinations."""

    effects: str
    factors: tuple[str, ...]
    structure: str = DEFAULT_STRUCTURE
    uncorrelated: bool = False


@dataclass(frozen=True)
class Formula:
    """The parts of a model's formula, each as text."""

    response: str
    fixed: str
    offsets: tuple[str, ...]
    bars: tuple[Bar, ...]


@dataclass(frozen=True)
class Call:
    """A structure `kind(covariates | factors, by=by, options)`, or a product of the kinds `axes`."""

    text: str
    kind: str
    covariates: tuple[str, ...]
    factors: tuple[str, ...]
    options: dict[str, Any]
    by: tuple[str, ...] = ()
    axes: tuple[str, ...] = ()
    of_mean: bool = False


def quoted_label(label: str) -> str:
    """Return a label as a formula writes it. A quote inside it is given by its code."""
    return "'" + "".join(r"\x27" if character == "'" else repr(character)[1:-1] for character in label) + "'"


def sides_of(text: str) -> tuple[str, str]:
    """Return the left and the right side of a formula. A bare `1 | group` gets its parentheses."""
    sides = split(text, "~") if isinstance(text, str) else []
    if len(sides) != 2 or not all(sides):
        raise LmmresidError(
            f"A formula reads like 'y ~ x + (1 | group)', with one '~'. This one is {text!r}."
        )
    is_one_bar = re.fullmatch(r"1\s*\|[^|+-]*", _outline(sides[1]))
    return sides[0], f"({sides[1]})" if is_one_bar else sides[1]


def parse_formula(text: str) -> Formula:
    """Return a formula's response, fixed part, offsets and random terms."""
    response, right = sides_of(text)
    fixed, bars = [], []
    offsets: list[str] = []
    for sign, term in signed_terms(right):
        name, inside = as_call(term)
        if name == "offset":
            if "-" in sign:
                raise LmmresidError(f"R adds an offset whatever its sign. Write + offset(-({inside})).")
            if "".join(inside.split()) not in ("".join(other.split()) for other in offsets):
                offsets.append(inside)
        elif (
            name in ("", *RANDOM_STRUCTURES) and "|" in _outline(_without_parentheses(inside)) and sign == "+"
        ):
            bars += _parse_bar(_without_parentheses(inside), name, term)
        elif _has_loose_bar(term):
            raise LmmresidError(
                f"Cannot read {term!r}. Add each random term on its own and in parentheses: + (1 | group)."
            )
        else:
            fixed.append(f"{sign} {term}")
    return Formula(response, " ".join(fixed).removeprefix("+ ") or "1", tuple(offsets), tuple(bars))


def parse_calls(text: str | None, argument: str) -> list[Call]:
    """Return the factors of a product such as `ident(sex) * power(age)`."""
    if text is None:
        return []
    # A bar outside the calls gives them all one group, as in ar1(row) * ar1(col) | block.
    whole, *shared = split(text, r"\|") if isinstance(text, str) and argument == "correlation" else [text]
    parts = split(whole, r"\*") if isinstance(whole, str) and len(shared) < 2 else [""]
    calls = []
    for part in parts:
        kind, inside = as_call(part)
        first, *options = split(inside, ",")
        sides = [*split(first.removeprefix("~"), r"\|"), *shared]
        if not kind or len(sides) > 2 or not all(sides):
            raise LmmresidError(
                f"Cannot read {argument}={text!r}. It should look like {_EXAMPLES[argument]!r}."
            )
        covariates = tuple(name for name in split(sides[0], r"\+") if name != "1")
        factors = tuple(split(sides[1], "[:/]")) if len(sides) == 2 else ()
        by = [match[1] for one in options if (match := _BY.fullmatch(one))]
        if by and argument == "variance":
            raise LmmresidError(
                f"A variance takes its levels after a bar, as in {kind}({sides[0]} | {by[0]})."
            )
        named = dict(_parse_option(one, part) for one in options if not _BY.fullmatch(one))
        of_mean = argument == "variance" and bool(_FITTED.fullmatch(sides[0]))
        if _FITTED.search(re.sub(QUOTED, "_", first)) and not of_mean:
            raise LmmresidError(
                f"Cannot read {part}: fitted() stands alone, as in variance='power(fitted())'."
            )
        levels = tuple(_column_of_by(name) for one in by for name in split(one, "[:*]"))
        written = text.strip() if shared else part
        calls.append(
            Call(
                written,
                kind,
                covariates=() if of_mean else covariates,
                factors=factors,
                options=named,
                by=levels,
                of_mean=of_mean,
            )
        )
    return calls


def parse_correlation(text: str | None) -> Call | None:
    """Return the one call of `correlation=`, which a product becomes too.

    The group and the options of a product may be written in either factor.
    """
    calls = parse_calls(text, "correlation")
    if len(calls) < 2:
        return calls[0] if calls else None
    example = "as in ar1(row) * ar1(col)"
    if len(calls) > 2 or not all(call.kind in AXIS_KINDS for call in calls):
        raise LmmresidError(
            f"correlation takes one structure, or the product of two that are ar1 or car1, {example}. "
            f"{text!r} is neither."
        )
    first, second = calls
    if len(first.covariates) != 1 or len(second.covariates) != 1:
        raise LmmresidError(f"Each factor of {text} takes one column, {example}.")
    both = [(first.factors, second.factors), (first.by, second.by), (first.options, second.options)]
    if any(one and other and one != other for one, other in both):
        raise LmmresidError(f"The factors of {text} differ in their group or options. Give those once.")
    return Call(
        str(text).strip(),
        PRODUCT,
        covariates=first.covariates + second.covariates,
        factors=first.factors or second.factors,
        options=first.options or second.options,
        by=first.by or second.by,
        axes=(first.kind, second.kind),
    )


def _column_of_by(text: str) -> str:
    """Return the value of `by=` as an expression, in which a name in quotes is a column."""
    return quoted(text[1:-1]) if re.fullmatch(QUOTED, text) and text[0] != "`" else text


def names_in(text: str) -> set[str]:
    """Return all that could be a column's name in the text, the whole of it included."""
    return {text, *map(unquoted, re.findall(rf"{IN_BACKTICKS}|[^\W\d][\w.]*", text))}


def split(text: str, separator: str) -> list[str]:
    """Return the trimmed parts between the matches of a pattern that are outside quotes and brackets."""
    parts = []
    start = 0
    for match in re.finditer(separator, _outline(text)):
        parts.append(text[start : match.start()].strip())
        start = match.end()
    return [*parts, text[start:].strip()]


def _outline(text: str) -> str:
    """Return the text with all that is inside quotes or brackets blanked out."""
    bare = re.sub(QUOTED, lambda match: "_" * len(match[0]), text)
    if re.search("[`\"']", bare):
        raise LmmresidError(f"A quote or backtick is not closed in {text!r}.")
    outline: list[str] = []
    expected: list[str] = []
    for character in bare:
        if character in ")]}" and (not expected or expected.pop() != character):
            raise LmmresidError(f"The parentheses do not match in {text!r}.")
        outline.append("_" if expected else character)
        if character in _CLOSERS:
            expected.append(_CLOSERS[character])
    if expected:
        raise LmmresidError(f"A parenthesis is not closed in {text!r}.")
    return "".join(outline)


def as_call(text: str) -> tuple[str | None, str]:
    """Return ("f", "x") for `f(x)`, ("", "x") for `(x)`, and otherwise None and the text itself."""
    match = re.fullmatch(r"([A-Za-z][\w.]*|)\s*\((_*)\)", _outline(text))
    return (match[1], text[slice(*match.span(2))].strip()) if match else (None, text)


def _without_parentheses(text: str) -> str:
    name, inside = as_call(text)
    return _without_parentheses(inside) if name == "" else text


def signed_terms(text: str) -> list[tuple[str, str]]:
    """Return the terms of a formula's right side, each with its sign."""
    signs = ["+", *("".join(run.split()) for run in re.findall(_SIGNS, _outline(text)))]
    terms = split(text, _SIGNS)
    if not terms[-1]:
        raise LmmresidError(f"A term is missing at the end of {text!r}.")
    return [(sign if "-" in sign else "+", term) for sign, term in zip(signs, terms, strict=True) if term]


def _has_loose_bar(term: str) -> bool:
    """Whether a `|` stands outside every function call."""
    outline = _outline(term)
    inner = (term[slice(*match.span(1))] for match in re.finditer(r"(?<![\w.])\((_*)\)", outline))
    return "|" in outline or any(map(_has_loose_bar, inner))


def _parse_bar(inside: str, structure: str, term: str) -> list[Bar]:
    """Return the bars that the `inside` of a random term stands for: one for each level of nesting."""
    sides = split(inside, r"\|\|?")
    uncorrelated = "||" in _outline(inside)
    if (
        len(sides) != 2
        or not all(sides)
        or re.search("[-+*,]|%in%", _outline(_without_parentheses(sides[1])))
        or (structure and uncorrelated)
    ):
        raise LmmresidError(
            f"Cannot read the random term {term!r}. Write (effects | group), where the group is one "
            "factor, a:b for combinations, or a/b for nesting. Give crossed factors a term each."
        )
    return [
        Bar(sides[0], factors, structure or DEFAULT_STRUCTURE, uncorrelated)
        for factors in _nested_groups(sides[1])
    ]


def _nested_groups(text: str) -> list[tuple[str, ...]]:
    """Return the factors of each group that the right of a bar names: (a,) and (a, b) for `a/b`."""
    text = _without_parentheses(text)
    parts = split(text, "/")
    if len(parts) == 1:
        pieces = split(text, ":")
        if len(pieces) == 1:
            return [(text,)]
        innermost = [_nested_groups(piece)[-1] for piece in pieces]
        return [tuple(name for group in innermost for name in group)]
    groups: list[tuple[str, ...]] = []
    for part in parts:
        outer = groups[-1] if groups else ()
        groups += [outer + inner for inner in _nested_groups(part)]
    return groups


def _parse_option(text: str, call: str) -> tuple[str, Any]:
    """Return the name and the value of an option such as `p=1`."""
    name, _, value = (part.strip() for part in text.partition("="))
    if value in _R_CONSTANTS:
        return name, _R_CONSTANTS[value]
    function, inside = as_call(value)
    try:
        return name, ast.literal_eval(f"[{inside}]" if function == "c" else value)
    except (ValueError, SyntaxError):
        raise LmmresidError(
            f"Cannot read the option {text!r} in {call}. Options look like p=1, nugget=True or "
            "separate=['A', 'B'], with level names in quotes."
        ) from None
