"""Rows of means, totals and the like among the data.

A word proves nothing: a laboratory may be called SD, a subject Max and a treatment Total. So a row is
left out only if its numbers are that statistic of other rows, or if it is one of a block of statistics
that are not shaped like the data. What only looks like a summary is kept, with a warning.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from decimal import Decimal
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lmmresid.core.array_types import Floats, Ints
from lmmresid.io.cells.missing import AMONG_NUMBERS
from lmmresid.io.layout.remarks import is_result
from lmmresid.io.sheet import SAMPLE_ROWS


def _sd(x: Floats) -> list[float]:
    """Return the standard deviation with the divisor n - 1, and with n."""
    return [x.std(ddof=1), x.std()]


# Each statistic's spellings, and the values that it may have.
_STATISTICS: dict[str, tuple[str, Callable[[Floats], list[Any]]]] = {
    "mean": ("means?|average|avg|mittelwert|mittel|mw|moyenne|media|promedio", lambda x: [x.mean()]),
    "total": ("totals?|sum|summe|gesamt|gesamtergebnis|ergebnis|somme", lambda x: [x.sum()]),
    "subtotal": ("sub ?totals?|zwischensumme|sous total", lambda x: [x.sum()]),
    "median": ("median|médiane", lambda x: [np.median(x)]),
    "sd": ("sd|s d|std|std? ?dev|(?:std|standard) deviation|stabw|standardabweichung|[ée]cart type", _sd),
    "se": ("sem?|s e|std ?err|(?:std|standard) error", lambda x: [sd / len(x) ** 0.5 for sd in _sd(x)]),
    "cv": ("cv|c v|rsd|vk", lambda x: [scale * sd / x.mean() for sd in _sd(x) for scale in (1, 100)]),
    "variance": ("var|variance|varianz", lambda x: [sd**2 for sd in _sd(x)]),
    "min": ("min|minimum", lambda x: [x.min()]),
    "max": ("max|maximum", lambda x: [x.max()]),
    "range": ("range|spannweite", lambda x: [np.ptp(x)]),
    "n": ("n|count|anzahl", lambda x: [len(x)]),
}
_UNMISTAKABLE = {"mean", "total", "subtotal", "median"}  # the others are as often codes and first names
_SPREADS = {"sd", "se", "cv", "variance"}  # which data hardly match by chance, as they do a min or an n
_ANY = "|".join(f"(?P<{name}>{spellings})" for name, (spellings, _) in _STATISTICS.items())
_ALONE = re.compile(rf"(?:grand |overall )?(?:{_ANY})")
_WITH_GROUP = [re.compile(rf".+ (?:{_ANY})"), re.compile(rf"(?:{_ANY}) .+")]  # as in "L1 Total"
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?")  # what Decimal can compute with

# The next three trade the time that a long table takes against how much of it is seen.
_HEAD_ROWS = 1000  # that show which labels are levels of the data
_OFTEN = 20  # a label that fails to match this often is a level of the data
_NEARBY_ROWS = 20  # on each side of a subtotal, in which the name of its group is looked for
# Digits of agreement beyond chance that prove a summary. More would keep more summaries as data, and fewer
# would delete more data. A row that is also shaped unlike the data needs fewer.
_PROVING_DIGITS = 2
_PROVING_DIGITS_IF_ODD = 1
_STATISTICS_IN_A_FOOTER = 3  # so many in successive rows with gaps are summaries, whatever their numbers
_FLOAT_ERROR = 1e-9  # relative; allows for another program's order of summing


class Summaries(NamedTuple):
    """The labels of summary rows, by position."""

    sure: dict[int, str]
    doubtful: dict[int, str]


class _Label(NamedTuple):
    """A text that names a statistic, with the rows of one column that hold it."""

    column: int
    rows: Ints
    text: str
    statistic: str


class _Evidence(IntEnum):
    """How well the rows that name one statistic in one column agree with it."""

    NONE = 0
    MOST_MATCH = 1
    ALL_MATCH = 2
    BEYOND_CHANCE = 3


@dataclass(frozen=True)
class _Mark:
    """A cell that names a statistic."""

    row: int
    column: int
    label: str
    statistic: str
    has_gap: bool  # the row lacks a cell that all data have
    is_among_numbers: bool
    is_unique: bool  # no other row has the label

    @property
    def is_odd(self) -> bool:
        """Whether the row is shaped unlike the data."""
        return self.has_gap or self.is_among_numbers

    @property
    def is_phrase(self) -> bool:
        """Whether the label has more words: a subtotal "L1 Total", or an analyte "Total protein"."""
        return not _ALONE.fullmatch(_plain_words(self.label))

    @property
    def kind(self) -> tuple[int, str]:
        """Its column and its statistic. Marks of one kind are judged together."""
        return self.column, self.statistic


def summary_rows(cells: NDArray[np.object_]) -> Summaries:
    """Return the sure and the doubtful summaries among `cells` (rows, columns)."""
    search = _Search(cells, _common_levels(cells[:_HEAD_ROWS]) if len(cells) > 2 * _HEAD_ROWS else set())
    if not (blocks := search.suspects()):
        return Summaries({}, {})
    evidence = search.evidence([mark for block in blocks for mark in block])
    sure = {mark.row: mark for block in blocks for mark in _sure_marks(block, evidence)}
    doubtful = search.stragglers(sure)
    for block in blocks:
        for mark in block:
            if mark.row not in sure and (_n_statistics(block) > 1 or _is_doubtful(mark, evidence[mark.kind])):
                doubtful[mark.row] = mark.label
    return Summaries({row: mark.label for row, mark in sure.items()}, doubtful)


def _n_statistics(block: list[_Mark]) -> int:
    """Return how many statistics a block names, or 0 if all could be codes."""
    statistics = {mark.statistic for mark in block if not mark.is_phrase}
    return len(statistics) if statistics & _UNMISTAKABLE else 0


def _sure_marks(block: list[_Mark], evidence: dict[tuple[int, str], _Evidence]) -> list[_Mark]:
    """Return the marks of a block whose rows are summaries for sure."""
    if _n_statistics(block) >= _STATISTICS_IN_A_FOOTER and all(
        mark.has_gap and not mark.is_phrase for mark in block
    ):
        return block
    matching = [mark for mark in block if evidence[mark.kind] >= _Evidence.ALL_MATCH]
    statistics = {mark.statistic for mark in matching}
    if len(statistics) > 1 and statistics & _UNMISTAKABLE:
        return matching
    return [mark for mark in block if evidence[mark.kind] == _Evidence.BEYOND_CHANCE]


def _is_doubtful(mark: _Mark, evidence: _Evidence) -> bool:
    """Whether a row that is no sure summary is enough like one for a warning."""
    matches = evidence >= _Evidence.MOST_MATCH
    if mark.statistic in _SPREADS:
        return matches or (mark.is_odd and mark.is_unique)
    if mark.statistic not in _UNMISTAKABLE:
        return matches and mark.is_odd
    if mark.is_phrase:
        return matches or (mark.is_odd and mark.is_unique)
    return matches or mark.is_odd or mark.is_unique or mark.statistic == "subtotal"


def _common_levels(head: NDArray[np.object_]) -> set[tuple[int, str]]:
    """Return the labels, with their columns, that the head of a long table shows to be data.

    That spares testing each of their rows.
    """
    search = _Search(head, set())
    digits = search.matching_digits([mark for block in search.suspects() for mark in block])
    misses = Counter((mark.column, mark.label) for mark, own in digits.items() if not (own or mark.is_odd))
    matches = {(mark.column, mark.label) for mark, own in digits.items() if own > _PROVING_DIGITS}
    return {label for label, times in misses.items() if times > _OFTEN} - matches


def _plain_words(text: str) -> str:
    """Return a label in lower case, without punctuation or a closing bracket such as (n=3)."""
    return " ".join(re.sub(r"\([^()]*\)$|[-_.:%=()]", " ", text.casefold()).split())


def statistic_named(text: str) -> str | None:
    """Return the statistic that a label names, or None."""
    words = _plain_words(text)
    if match := _ALONE.fullmatch(words):
        return match.lastgroup
    for form in _WITH_GROUP:
        if (match := form.fullmatch(words)) and match.lastgroup in _UNMISTAKABLE:
            return match.lastgroup
    return None


def _as_decimal(cell: Any) -> Decimal | None:
    """Return a cell's number with as many digits as it was written with, or None if it has none."""
    text = re.sub(r"[\s%$€£']", "", str(cell)).replace("−", "-")
    if "," in text and "." in text:
        text = text.replace(min(",.", key=text.rfind), "")
    text = text.replace(",", ".")
    return Decimal(text) if _NUMBER.fullmatch(text) else None


class _Search:
    """The cells of a table that name a statistic, and the tests of their rows against the data."""

    def __init__(self, cells: NDArray[np.object_], levels_of_data: set[tuple[int, str]]) -> None:
        self._cells = cells
        self._found: list[_Label] = []
        for column, values in enumerate(cells.T):
            codes, levels = pd.factorize(values)
            named = {
                code: statistic
                for code, level in enumerate(levels.tolist())
                # Most cells are numbers, or codes such as S0042, and a statistic is a word of its own.
                if isinstance(level, str)
                and (" " in level or not level[-1:].isdigit())
                and (column, level) not in levels_of_data
                and (statistic := statistic_named(level))
            }
            rows = np.flatnonzero(np.isin(codes, list(named)))
            rows = rows[np.argsort(codes[rows], kind="stable")]
            for own in np.split(rows, np.flatnonzero(np.diff(codes[rows])) + 1) if named else ():
                label = values[own[0]]
                self._found.append(_Label(column, own, label, named[codes[own[0]]]))

    @cached_property
    def _sample(self) -> NDArray[np.object_]:
        """Rows that are data for sure. A label that most rows have is no sign of a summary."""
        rare = [label.rows for label in self._found if 2 * len(label.rows) <= len(self._cells)]
        plain = np.setdiff1d(np.arange(len(self._cells)), np.concatenate([[-1], *rare]))
        return self._cells[plain[:: len(plain) // SAMPLE_ROWS + 1]]

    @cached_property
    def _numeric(self) -> NDArray[np.bool_]:
        """Which columns hold results in over nine tenths of their cells, which allows for a few remarks."""
        present = [[cell for cell in column if cell not in AMONG_NUMBERS] for column in self._sample.T]
        return np.array([10 * sum(map(is_result, column)) > 9 * len(column) for column in present])

    def _have_gaps(self, rows: Ints) -> NDArray[np.bool_]:
        """Return which of these rows lack a cell that all sure data have."""
        complete = (self._sample != "").all(axis=0)
        return np.asarray(((self._cells[rows] == "") & complete).any(axis=1))

    def suspects(self) -> list[list[_Mark]]:
        """Return blocks of marks that follow each other in one column, less those that are plainly levels."""
        if not self._found or not len(self._sample) or not self._numeric.any():
            return []
        words = {label.column for label in self._found if label.statistic in _UNMISTAKABLE}
        marks = []
        for column, rows, label, statistic in self._found:
            is_among_numbers = bool(self._numeric[column])
            is_unique = len(rows) == 1
            if not (is_unique or is_among_numbers or self._have_gaps(rows).all()):
                if statistic not in _UNMISTAKABLE and column not in words:
                    continue
                # Replicates follow each other, but two means of one block do not.
                alone = ~(np.isin(rows - 1, rows) | np.isin(rows + 1, rows))
                if statistic not in _UNMISTAKABLE or 2 * alone.sum() < len(rows):
                    rows = rows[alone]
            for row, has_gap in zip(rows.tolist(), self._have_gaps(rows).tolist(), strict=True):
                marks.append(
                    _Mark(
                        row,
                        column,
                        label,
                        statistic,
                        has_gap=has_gap,
                        is_among_numbers=is_among_numbers,
                        is_unique=is_unique,
                    )
                )
        blocks: list[list[_Mark]] = []
        for mark in sorted(marks, key=lambda mark: (mark.column, mark.row)):
            if not blocks or (blocks[-1][-1].column, blocks[-1][-1].row + 1) != (mark.column, mark.row):
                blocks.append([])
            blocks[-1].append(mark)
        return [
            [first, *rest]
            for first, *rest in blocks
            if rest or first.statistic in _UNMISTAKABLE or first.is_odd or first.is_unique
        ]

    def evidence(self, marks: list[_Mark]) -> dict[tuple[int, str], _Evidence]:
        """Return the evidence for each kind of mark."""
        digits = self.matching_digits(marks)
        kinds = defaultdict(list)
        for mark in marks:
            kinds[mark.kind].append(mark)
        found = {}
        for kind, own in kinds.items():
            matches = [digits[mark] for mark in own if digits[mark]]
            needed = _PROVING_DIGITS_IF_ODD if all(mark.is_odd for mark in own) else _PROVING_DIGITS
            if len(matches) < len(own):
                found[kind] = _Evidence.MOST_MATCH if 2 * len(matches) > len(own) else _Evidence.NONE
            elif sum(matches) >= needed and not any(map(self._may_be_level, own)):
                found[kind] = _Evidence.BEYOND_CHANCE
            else:
                found[kind] = _Evidence.ALL_MATCH
        return found

    def _may_be_level(self, mark: _Mark) -> bool:
        """Whether a match proves nothing. Total aflatoxins are a sum, and yet an analyte."""
        if mark.statistic != "total" or mark.is_among_numbers:
            return mark.statistic not in _UNMISTAKABLE
        if mark.is_phrase:  # a subtotal names its group
            words = _plain_words(mark.label)
            groups = {words.partition(" ")[2], words.rpartition(" ")[0]}
            neighbours = self._cells[max(mark.row - _NEARBY_ROWS, 0) : mark.row + _NEARBY_ROWS].ravel()
            return groups.isdisjoint(_plain_words(str(cell)) for cell in neighbours)
        has_group = sum(cell != "" for cell in self._cells[mark.row, ~self._numeric]) > 1
        return not mark.is_unique and (has_group or not mark.has_gap)

    def stragglers(self, sure: dict[int, _Mark]) -> dict[int, str]:
        """Return rows such as "Bias" or "95% CI", which continue a block of statistics under other names."""
        found = {}
        for mark in sure.values():
            column = self._cells[:, mark.column]
            row = mark.row + 1
            while row < len(column) and row not in sure and column[row] and not is_result(column[row]):
                if not (mark.is_among_numbers or self._have_gaps(np.array([row]))[0]):
                    break
                found[row] = column[row]
                row += 1
        return found

    def matching_digits(self, marks: list[_Mark]) -> dict[_Mark, float]:
        """Return to how many more digits than by chance each row is its statistic of some data rows.

        It is zero for a row that is not.
        """
        is_data = np.ones(len(self._cells), dtype=bool)
        is_data[[mark.row for mark in marks]] = False
        data, breaks = np.flatnonzero(is_data), np.flatnonzero(~is_data)
        values = {column: self._floats(column) for column in np.flatnonzero(self._numeric).tolist()}
        digits = dict.fromkeys(marks, 0.0)
        failures = Counter[tuple[int, str]]()
        for mark in marks:
            if failures[mark.kind] > _OFTEN:
                continue
            written = {at: _as_decimal(self._cells[mark.row, at]) for at in values if at != mark.column}
            stated = {at: number for at, number in written.items() if number is not None}
            for rows in self._scopes(mark, data, breaks):
                digits[mark] = self._agreeing_digits(
                    mark.statistic, stated, {at: values[at][rows] for at in stated}
                )
                if digits[mark]:
                    break
            if not digits[mark]:
                failures[mark.kind] += 1
        return digits

    def _floats(self, column: int) -> Floats:
        """Return a column as floats, with NaN for any other cell."""
        codes, levels = pd.factorize(self._cells[:, column])
        values: Floats = np.array(
            [np.nan if (one := _as_decimal(level)) is None else float(one) for level in levels]
        )
        return values[codes]

    def _scopes(self, mark: _Mark, data: Ints, breaks: Ints) -> Iterator[Ints]:
        """Yield the rows that a mark may summarize: the runs beside it, those with its labels, and all."""
        at = int(np.searchsorted(data, mark.row))
        for nearest in data[max(at - 1, 0) : at + 1]:
            after = int(np.searchsorted(breaks, nearest))
            start = breaks[after - 1] + 1 if after else 0
            stop = breaks[after] if after < len(breaks) else len(self._cells)
            yield np.arange(start, stop)
        shared = np.ones(len(data), dtype=bool)
        for column in np.flatnonzero(~self._numeric).tolist():
            label = self._cells[mark.row, column]
            if column != mark.column and label != "":
                shared &= self._cells[data, column] == label
        yield data[shared]
        yield data
        for column, label in enumerate(self._cells[mark.row]):  # a group that is numbered
            if self._numeric[column] and label != "":
                yield data[shared & (self._cells[data, column] == label)]

    @staticmethod
    def _agreeing_digits(statistic: str, stated: dict[int, Decimal], values: dict[int, Floats]) -> float:
        """Return the digits beyond chance to which the `stated` numbers are the statistic of `values`.

        Both are by column. One column that disagrees makes it zero.
        """
        _, possible_values = _STATISTICS[statistic]
        digits = 0.0
        for column, number in stated.items():
            x = values[column][np.isfinite(values[column])]
            if len(x) < 2 or (x == float(number)).all():  # a label of the group, not a result
                continue
            value, exponent = float(number), int(number.as_tuple().exponent)
            # Half of the last digit, and as much again for a statistic of values that are shown rounded.
            slack = (
                (10.0**exponent if exponent < 0 else 0.5) + _FLOAT_ERROR * abs(value) + np.finfo(float).tiny
            )
            with np.errstate(all="ignore"):
                if not any(abs(value - one) <= slack for one in possible_values(x)):
                    return 0
                digits += np.log10(1 + max(x.std(), abs(value - x.mean())) / slack)
        return digits
