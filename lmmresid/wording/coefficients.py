"""What the tables that set the coefficients of several analyses side by side have in common."""

from dataclasses import dataclass

import pandas as pd

CHANGED = "*"  # marks a term whose conclusion changes
SAME_MOVE_DECIMALS = 6  # in a balanced design many terms move alike, and rounding error must not rank them


@dataclass(frozen=True, eq=False)
class TermCells:
    """A table of text with a row for each term that is shown. `omitted` counts the other terms."""

    cells: pd.DataFrame
    omitted: int


def by_interest(changes: "pd.Series[bool]", moves: "pd.Series[float]") -> list[str]:
    """Return the terms whose conclusion `changes` and then the others, each by the size of its `moves`."""
    sizes = moves.abs().round(SAME_MOVE_DECIMALS)
    interest = pd.DataFrame({"changes": changes, "moves": sizes}, index=changes.index)
    return list(interest.sort_values(["changes", "moves"], ascending=False, kind="stable").index)


def terms_to_show(changes: "pd.Series[bool]", moves: "pd.Series[float]", most: int) -> list[str]:
    """Return the `most` terms that come first `by_interest`, in the model's order."""
    chosen = by_interest(changes, moves)[:most]
    return [term for term in changes.index if term in chosen]
