"""The laboratories and cells to leave out: from the user's words to the results, and back."""

import re
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lmmresid.core.arguments import one_or_several
from lmmresid.core.array_types import Bools
from lmmresid.core.backticks import IN_BACKTICKS, in_backticks, unquoted
from lmmresid.core.shell import flag
from lmmresid.errors import LmmresidError, unknown_name
from lmmresid.interlaboratory.measurements import Label, Measurements


@dataclass(frozen=True)
class Exclusions:
    """The items of `exclude` that were `given`, and those that name the cells with a `censored` result."""

    labs: Sequence[Label]
    given: tuple[str, ...]
    censored: tuple[str, ...] = ()
    reasons: Mapping[str, str] = field(default_factory=dict)  # the organizer's, by item

    def item(self, lab: Hashable, material: Hashable) -> str:
        """Return the item that names this cell and no other: in backticks if a colon could mislead."""
        plain = f"{lab}:{material}"
        if next(_readings(self.labs, plain)) == (str(lab), str(material)):
            return plain
        return f"{in_backticks(str(lab))}:{in_backticks(str(material))}"

    def as_python(self, items: Iterable[str]) -> str:
        """Return the argument that leaves out these too. It replaces the one that was given."""
        reasons = {item: self.reasons.get(item, "") for item in [*self.given, *items]}
        return f"exclude={reasons if self.reasons else list(reasons)!r}"

    def as_flags(self, items: Iterable[str]) -> str:
        """Return the flags to add to the command."""
        return " ".join(flag("exclude", item) for item in items)

    def censoring_note(self) -> str:
        """Return the sentence that says how to get figures despite the censored results."""
        return (
            "To leave out the cells with a censored result, use "
            f"{self.as_python(self.censored)} / {self.as_flags(self.censored)}"
        )


def find_exclusions(results: Measurements, exclude: Any) -> tuple[Bools, Exclusions]:
    """Return which results `exclude` names, and the means to advise on more. A mapping has reasons."""
    items = one_or_several(exclude)
    reasons = {str(item): reason for item, reason in exclude.items()} if isinstance(exclude, Mapping) else {}
    are_reasons = all(
        isinstance(one, str) and not positions_of(results.materials, one) for one in reasons.values()
    )
    if not are_reasons or any(isinstance(item, tuple | list) for item in items):
        raise LmmresidError(
            'Name a cell to exclude as "LAB:MATERIAL", such as exclude=["L4:S1"], or with its reason as '
            '{"L4:S1": "sample spilt"}.'
        )
    given = tuple(map(str, items))
    excluded = np.zeros(len(results.value), dtype=bool)
    for item in given:
        excluded |= _named_by(results, item)
    spelling = Exclusions(results.labs, given)
    censored = tuple(
        spelling.item(results.labs[lab].label, results.materials[material].label)
        for material, lab in _censored_cells(results, ~excluded)
    )
    return excluded, Exclusions(results.labs, given, censored, reasons)


def reason_of_each(results: Measurements, exclusions: Exclusions) -> np.ndarray:
    """Return for each result the organizer's reason to leave it out, or an empty text."""
    found = np.full(len(results.value), "", dtype=object)
    for item, reason in exclusions.reasons.items():
        found[_named_by(results, item) & (found == "")] = reason
    return found


def _censored_cells(results: Measurements, kept: Bools) -> Iterator[tuple[int, int]]:
    """Yield the material and laboratory of each censored cell, unless its material would have none left."""
    censored = kept & np.isnan(results.value)
    for material in np.unique(results.material[censored]).tolist():
        own = kept & (results.material == material)
        labs = np.unique(results.lab[own & censored])
        if len(labs) < len(np.unique(results.lab[own])):
            yield from ((material, lab) for lab in labs.tolist())


def _named_by(results: Measurements, item: str) -> Bools:
    """Return which results one item of `exclude` names, or refuse it."""
    lab, material = next(_readings(results.labs, item), (item.partition(":")[0], None))
    if not (labs := positions_of(results.labs, lab)):
        error = unknown_name("laboratory", lab, [one.label for one in results.labs])
        raise LmmresidError(f"Cannot exclude {item!r}. {error} A cell is written LAB:MATERIAL.")
    found = np.isin(results.lab, labs)
    if material is None:
        return found
    if not (materials := positions_of(results.materials, material)):
        error = unknown_name("material", material, [one.label for one in results.materials])
        raise LmmresidError(f"Cannot exclude {item!r}. {error}")
    found &= np.isin(results.material, materials)
    if not found.any():
        raise LmmresidError(f"Cannot exclude {item!r}: laboratory {lab} has no result for {material}.")
    return found


def _readings(labs: Sequence[Label], item: str) -> Iterator[tuple[str, str | None]]:
    """Yield the laboratory and material that an item may name, the longest laboratory first."""
    if positions_of(labs, item):
        yield item, None
    if cell := re.fullmatch(f"({IN_BACKTICKS}):({IN_BACKTICKS})", item):
        yield unquoted(cell[1]), unquoted(cell[2])
    for at in reversed(range(len(item))):
        if item[at] == ":" and positions_of(labs, item[:at]):
            yield item[:at], item[at + 1 :]


def positions_of(labels: Sequence[Label], name: str) -> list[int]:
    """Return the positions of the labels that are printed as `name`, or else of those that go by it."""
    printed = [at for at, one in enumerate(labels) if str(one.label) == name]
    return printed or [at for at, one in enumerate(labels) if name in one.names]
