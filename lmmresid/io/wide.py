"""A table with one column per laboratory or visit, stacked to one row per value."""

from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any, Self

import numpy as np
import pandas as pd

from lmmresid.errors import LmmresidError, listing, unknown_name
from lmmresid.io import file_limits
from lmmresid.io.conventions import option


@dataclass(frozen=True)
class Stacking:
    """Which columns of a wide table are stacked, and the names of the two new ones.

    Rows keep their order, and the values of one row follow each other.
    """

    names: list[str]  # of the wide table
    stacked: list[int]
    variable: str
    value: str

    @classmethod
    def plan(
        cls, names: list[str], wide: str | Sequence[str], wide_names: str | Sequence[str] | None
    ) -> Self:
        """Return the stacking that `wide` and `wide_names` ask for, in a table with these column names."""
        stacked = select_columns(wide, names)
        if len(stacked) < 2:
            raise LmmresidError(f"Name at least two columns to stack, as in {option('wide', 'first:last')}.")
        if repeated := sorted({names[at] for at in stacked if names.count(names[at]) > 1}):
            raise LmmresidError(f"Cannot stack columns with a duplicated name: {listing(repeated)}.")
        new = _items(("variable", "value") if wide_names is None else wide_names)
        others = [name for at, name in enumerate(names) if at not in stacked]
        if len(new) != 2 or new[0] == new[1] or set(new) & set(others):
            raise LmmresidError(
                f"Stacking needs two new column names, not {listing(map(repr, new))}. "
                f"Give them as in {option('wide_names', 'lab,result')}."
            )
        return cls(names, stacked, *new)

    @property
    def kept(self) -> list[int]:
        """The positions of the columns that are not stacked."""
        return [at for at in range(len(self.names)) if at not in self.stacked]

    @property
    def headers(self) -> list[str]:
        """The names of the stacked columns."""
        return [self.names[at] for at in self.stacked]

    def stack(self, columns: Sequence[Any]) -> Any:
        """Return the values of the stacked ones among all `columns`, row by row."""
        file_limits.require_cells(len(columns[0]) * len(self.stacked), len(self.kept) + 2)
        return np.column_stack([np.asarray(columns[at]) for at in self.stacked]).ravel()

    def long_table(self, kept: pd.DataFrame, headers: pd.Series, values: pd.Series) -> pd.DataFrame:
        """Return the stacked table. `headers` has one entry per stacked column; `values` is from `stack`."""
        n_rows, n_stacked = len(kept), len(self.stacked)
        if headers.dtype.kind not in "ifM" or headers.isna().any():
            headers = pd.Series(pd.Categorical(self.headers, categories=self.headers))
        frame = kept.iloc[np.repeat(np.arange(n_rows), n_stacked)].copy()
        frame.index = pd.Index([f"{row}.{header}" for row in kept.index for header in self.headers])
        frame[self.variable] = headers.array.take(np.tile(np.arange(n_stacked), n_rows))
        frame[self.value] = values.array
        return frame


def select_columns(spec: str | Sequence[str], names: list[str]) -> list[int]:
    """Return the positions of names, ranges and patterns."""
    items = [spec] if isinstance(spec, str) and spec in names else _items(spec)
    return list(dict.fromkeys(at for item in items for at in _select(item, names)))


def as_selection(names: Sequence[str]) -> str:
    """Return the text that selects these columns. A wildcard stands in for a comma in a name."""
    return ",".join(name.replace(",", "?") for name in names)


def _items(spec: str | Sequence[str]) -> list[str]:
    """Return the names in a list, or in one text with commas."""
    items = spec.split(",") if isinstance(spec, str) else spec
    if not hasattr(items, "__iter__"):
        raise LmmresidError(f"Name the columns, as in {option('wide', 'first:last')}, not {spec!r}.")
    return [str(item).strip() for item in items if str(item).strip()]


def _select(item: str, names: list[str]) -> list[int]:
    """Return the positions of a name, a pattern such as Lab*, or a range such as LabA:LabF.

    Headers hold brackets and colons, as "Cu [mg/kg]" and "PC 34:1" do, so these stand for themselves first.
    """
    if item in names:
        return [names.index(item)]
    for pattern in (item.replace("[", "[[]"), item):
        if matches := [at for at, name in enumerate(names) if fnmatchcase(name, pattern)]:
            return matches
    if item.count(":") != 1:
        raise unknown_name("column", item, names)
    ends = [_select(end.strip(), names)[0] for end in item.split(":")]
    return list(range(min(ends), max(ends) + 1))
