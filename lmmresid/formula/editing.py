"""Change a formula part by part. Nothing inside backticks or quotes is ever taken for its syntax."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from lmmresid.core.backticks import unquoted
from lmmresid.formula.syntax import QUOTED, Bar, parse_formula, sides_of, signed_terms, split

_TOKEN = re.compile(rf"(?P<name>(?=`)(?:{QUOTED})|[^\W\d][\w.]*)|{QUOTED}|[\w.]+|.", re.DOTALL)
_CALL_OR_OPTION = re.compile(r"\s*(\(|=(?!=))")


@dataclass(frozen=True)
class WrittenFormula:
    """A formula as its response and its terms, each with its sign, and spelled as the user did."""

    response: str
    terms: tuple[tuple[str, str], ...]

    @classmethod
    def parse(cls, text: str) -> "WrittenFormula":
        response, right = sides_of(text)
        return cls(response, tuple(signed_terms(right)))

    def __str__(self) -> str:
        right = " ".join(f"{sign} {term}" for sign, term in self.terms).removeprefix("+ ")
        return f"{self.response} ~ {right or '1'}"

    def with_response(self, response: str) -> "WrittenFormula":
        return replace(self, response=response)

    def with_term(self, term: str) -> "WrittenFormula":
        return replace(self, terms=(*self.terms, ("+", term)))

    @property
    def fixed_variables(self) -> list[str]:
        """What the fixed terms multiply, as written: `a * log(x)` has two. Brackets are not looked into."""
        return list(dict.fromkeys(piece for _, term in self.terms for piece in _fixed_pieces(term)[::2]))

    def with_variables_replaced(self, variables: Collection[str], new: str) -> "WrittenFormula":
        """Return it with `new` for each of these fixed variables, and as a term if none stood alone."""
        terms, stands_alone = [], False
        for sign, term in self.terms:
            pieces = _fixed_pieces(term)
            if set(pieces) & set(variables):
                term = "".join(
                    new if piece in variables else {"*": " * "}.get(piece, piece) for piece in pieces
                )
            stands_alone |= sign == "+" and new in split(term, r"\*")
            terms.append((sign, term))
        replaced = replace(self, terms=tuple(dict.fromkeys(terms)))
        return replaced if stands_alone else replaced.with_term(new)

    def with_slope(self, slope: str, group: str, centred: str = "") -> "WrittenFormula":
        """Return it with a random slope, which joins its group's intercept if that stands alone.

        Else it is uncorrelated with the rest, so that its origin matters, and has any `centred` spelling.
        """
        joined = f"({slope} | {group})"
        intercept = _bars(f"(1 | {group})")
        places = [at for at, (_, term) in enumerate(self.terms) if _bars(term) == intercept]
        if len(places) != 1:
            return self.with_term(f"(0 + {centred or slope} | {group})")
        at = places[0]
        return replace(self, terms=(*self.terms[:at], ("+", joined), *self.terms[at + 1 :]))

    def without_random_terms(self, group: str) -> "WrittenFormula":
        """Return it without the random terms of this group alone."""
        factors = {bar.factors for bar in _bars(f"(1 | {group})")}
        kept = [pair for pair in self.terms if {bar.factors for bar in _bars(pair[1])} != factors]
        return replace(self, terms=tuple(kept))


def with_columns_replaced(text: str, spellings: Mapping[str, str]) -> str:
    """Return a formula or a structure in which the columns with these headers are spelled otherwise.

    A grouping factor, which stands after a bar, is left as it is: any column serves there as labels.
    """
    pieces = []
    after_bar = [False]  # for each open bracket, whether a bar has been passed inside it
    for token in _TOKEN.finditer(text):
        word = token[0]
        if word in "([{":
            after_bar.append(after_bar[-1])
        elif word in ")]}":
            after_bar.pop()
        elif word == "|":
            after_bar[-1] = True
        elif token["name"] and not after_bar[-1] and not _CALL_OR_OPTION.match(text, token.end()):
            word = spellings.get(unquoted(word), word)
        pieces.append(word)
    return "".join(pieces)


def _fixed_pieces(term: str) -> list[str]:
    """Return a term's variables with the `*` or `:` between each two, or nothing for a bar or an offset."""
    formula = parse_formula(f"y ~ {term}")
    if formula.bars or formula.offsets:
        return []
    pieces: list[str] = []
    for product in split(term, r"\*"):
        for at, variable in enumerate(split(product, ":")):
            pieces += [":" if at else "*", variable]
    return pieces[1:]


def _bars(term: str) -> list[Bar]:
    """Return the random terms that a term stands for, with the backticks of their factors removed."""
    bars = parse_formula(f"y ~ {term}").bars
    return [replace(bar, factors=tuple(map(unquoted, bar.factors))) for bar in bars]
