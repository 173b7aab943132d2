"""Results that are known only to lie beyond a limit, such as <0.05, and what each way to treat them costs."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from lmmresid.core.backticks import quoted
from lmmresid.errors import listing
from lmmresid.io.cells.missing import AMONG_NUMBERS
from lmmresid.io.cells.numerals import LOOSE_NUMBER
from lmmresid.io.conventions import Conventions, option
from lmmresid.io.notes import Notes

_LIMIT = r"(?:[lu]?l?o[dq]|[mr]?[dq]l|rl)"  # LOD, LLOQ, MDL and the like
_BEYOND = re.compile(
    rf"(?:[<>]=?|[≤≥])\s*(?:{LOOSE_NUMBER}[^<>]*|{_LIMIT}\b.*)|[ab]?[lu]?lo[dq]|[ab]lq|b[dq]l|tntc"
    rf"|(?:below|above) (?:the )?(?:{_LIMIT}\b|det|quant|lim|range).*"
    r"|(?:not |non-?|un)(?:detect|quantifi)\w*",
    re.IGNORECASE,
)
_UNCLEAR = re.compile(r"n[./ ]*d\.?", re.IGNORECASE)  # not detected, or not determined
_PLAIN = r"-?\d*\.?\d+"
_PLAIN_LIMIT = re.compile(rf"(?P<side>[<>≤≥])=? ?(?P<limit>{_PLAIN})")

_COST_OF_LEAVING_OUT = "biases the means of a response and tends to flatten its effects"


def is_censored(value: object) -> bool:
    """Return whether the value is text for a result beyond a limit. "ND" counts, though it may be none."""
    return isinstance(value, str) and bool(
        _BEYOND.fullmatch(value.strip()) or _UNCLEAR.fullmatch(value.strip())
    )


def censoring_advice(name: str, rows: Mapping[object, int], conventions: Conventions) -> str:
    """Return how many results are censored, and the choices. `rows` counts each value that is not missing."""
    censored = {str(value): count for value, count in rows.items() if is_censored(value)}
    texts = list(censored)
    others = ", and likewise for the others" if len(texts) > 1 else ""
    no_result = " That is harmless only where nothing was measured." if _unclear(texts) else ""
    return (
        f"{_how_many(censored, sum(rows.values()))} A censored (Tobit) mixed model would suit such a "
        "response, which lmmresid does not fit. Putting the limit in their place, or half of a lower limit, "
        "keeps the rows, but distorts the spread and can bias effects, the more so the more are censored: "
        f"{_how_to_replace(name, texts, rows, conventions)}. Leaving them out "
        f"({option('missing', texts[0].strip())}{others}) {_COST_OF_LEAVING_OUT}.{no_result}"
    )


def note_left_out(columns: Iterable[tuple[str, Any]], missing: Sequence[str] | None, notes: Notes) -> None:
    """Warn, once for all the named columns of cells, of censored results that are read as `missing`."""
    texts = list(filter(is_censored, missing or []))
    if not texts:
        return
    names, n_results, censored = [], 0, Counter[str]()
    for name, cells in columns:
        rows = Counter(cell.strip() if isinstance(cell, str) else cell for cell in pd.Series(cells).dropna())
        if found := {text: rows[text] for text in texts if rows[text]}:
            names.append(name)
            censored.update(found)
            gaps = AMONG_NUMBERS.union(missing or []).difference(texts)
            n_results += sum(count for cell, count in rows.items() if cell not in gaps)
    if names:
        notes.caution(
            f"In {listing(map(repr, names), 4)}, {_how_many(censored, n_results)} Reading such results as "
            f"missing {_COST_OF_LEAVING_OUT}, and the checks may not show it."
        )


def _how_many(censored: Mapping[str, int], n_results: int) -> str:
    count, unclear = sum(censored.values()), _unclear(list(censored))
    condition = f", if {unclear[0]!r} means not detected" if unclear else ""
    return (
        f"{count:,} of {n_results:,} results {'is' if count == 1 else 'are'} censored "
        f"({listing(map(repr, censored), 3)}){condition}: known only to lie beyond a limit."
    )


def _unclear(texts: list[str]) -> list[str]:
    return [text for text in texts if _UNCLEAR.fullmatch(text.strip())]


def _how_to_replace(name: str, texts: list[str], rows: Mapping[object, int], conventions: Conventions) -> str:
    """Return a formula's expression if one limit stands among plain numbers, or else point to the data."""
    match = _PLAIN_LIMIT.fullmatch(texts[0])
    is_plain = all(re.fullmatch(_PLAIN, str(value)) for value in rows if value != texts[0])
    has_points = conventions.point_implies == "." and conventions.decimal != "," and not conventions.thousands
    if not (match and is_plain and has_points):
        return "write that number in the data"
    limit, column = float(match["limit"]), quoted(name)
    number = limit / 2 if match["side"] in "<≤" and limit > 0 else limit
    return f'write as.numeric(ifelse({column} == "{texts[0]}", "{number:.15g}", {column})) in the formula'
