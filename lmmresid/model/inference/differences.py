"""Differences of marginal means: of all pairs, or of each level from a reference."""

import math
import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lmmresid.core import limits
from lmmresid.core.array_types import Floats, Ints
from lmmresid.errors import LmmresidError, unknown_name
from lmmresid.formula.values import spelled
from lmmresid.model.inference.estimable import Estimable
from lmmresid.model.inference.marginal_means import MarginalMeans


@dataclass(frozen=True, eq=False)
class Pairs:
    """The positions of the means in each difference `first` - `second`, and how many means its family has."""

    first: Ints
    second: Ints
    family_sizes: Ints


@dataclass(frozen=True, eq=False)
class ComparedCells:
    """The cell of each row of the design in `codes`, and the two cells of each difference `first` - `second`.

    `sources` has the headers of the factor whose levels are compared.
    """

    codes: Ints
    first: Ints
    second: Ints
    sources: frozenset[Hashable]

    def differences_in(self, columns: Floats) -> Floats:
        """Return each difference (count, k) of the means of columns (n, k), or NaN where a cell is empty."""
        means = pd.DataFrame(columns).groupby(self.codes).mean()
        return np.asarray(means.reindex(self.first).to_numpy() - means.reindex(self.second).to_numpy())


@dataclass(frozen=True, eq=False)
class Differences:
    """Functions L of the coefficients of the problem's orthonormal X, each with an offset and a label."""

    index: "pd.Index[Any]"
    L: Floats
    offset: Floats
    prefix: str  # the factor's name, where its levels say nothing without it

    @property
    def titles(self) -> list[str]:
        """The labels as one text each, such as "drug - placebo at week 4"."""
        if self.index.nlevels == 1:
            return [f"{self.prefix}{pair}" for pair in self.index]
        names = self.index.names[:-1]
        return [f"{self.prefix}{pair} at {', '.join(map(_place, names, by))}" for *by, pair in self.index]


def all_pairs(means: MarginalMeans) -> Pairs:
    """Return every pair within each level of `by`. Too many are refused."""
    families = _families(means)
    weights = sum(math.comb(len(family), 2) for family in families) * means.weights.shape[1]
    limits.require_at_most(limits.PAIR_CELLS, weights, "pairs times coefficients", "Use contrast().")
    sides = [family[np.array(np.triu_indices(len(family), 1))] for family in families]
    return _joined(sides, families)


def pairs_with_reference(means: MarginalMeans, reference: Any) -> Pairs:
    """Return each level paired with the `reference`, by default the first, within each level of `by`."""
    labels = _level_labels(means)
    if reference is None:
        chosen = labels == labels[0]
    else:
        levels = means.index.get_level_values(-1)
        chosen = (labels == str(reference)) | np.array(
            [str(spelled(one)) == str(spelled(reference)) for one in levels]
        )
        if not chosen.any():
            raise unknown_name(f"level of {_factor_name(means)}", reference, dict.fromkeys(labels))
    families = [family for family in _families(means) if chosen[family].any()]
    sides = [
        np.array(np.broadcast_arrays(family[~chosen[family]], family[chosen[family]][0]))
        for family in families
    ]
    pairs = _joined(sides, families)
    if not len(pairs.first):
        raise LmmresidError(f"No other level of {_factor_name(means)} occurs beside {labels[chosen][0]}.")
    return pairs


def differences_of(means: MarginalMeans, estimable: Estimable, pairs: Pairs, sign: str = "-") -> Differences:
    """Return the differences of these pairs. One can be estimable where its two means are not."""
    first, second, labels = pairs.first, pairs.second, _level_labels(means)
    names = [f"{one} {sign} {other}" for one, other in zip(labels[first], labels[second], strict=True)]
    index: pd.Index[Any] = pd.Index(names, name=_factor_name(means))
    if means.n_by:
        index = pd.MultiIndex.from_arrays(
            [*(means.index.get_level_values(at)[first] for at in range(means.n_by)), index]
        )
    L = estimable(means.weights[first] - means.weights[second])
    are_words = all(
        isinstance(level, str) and not level.isdigit() for level in means.index.get_level_values(-1)
    )
    return Differences(
        index, L, means.offset[first] - means.offset[second], "" if are_words else f"{_factor_name(means)} "
    )


def _place(name: object, level: object) -> str:
    """Return a level after its factor's name. A label such as "Week 4" or "V2" says enough alone."""
    text = str(spelled(level))
    return text if re.search(r"^[^\W\d].*\d", text) else f"{name} {text}"


def _families(means: MarginalMeans) -> list[Ints]:
    """Return the positions of the means within each level of `by`."""
    outer = means.index.to_frame(index=False).iloc[:, : means.n_by]
    starts: list[int] = np.flatnonzero(~outer.duplicated())[1:].tolist() if means.n_by else []
    return np.split(np.arange(len(outer)), starts)


def _joined(sides: list[Ints], families: list[Ints]) -> Pairs:
    """Return the pairs of all families, from the positions (2, count) of each one's."""
    first, second = np.hstack(sides)
    return Pairs(first, second, np.repeat(list(map(len, families)), [one.shape[1] for one in sides]))


def _level_labels(means: MarginalMeans) -> np.ndarray:
    cells = means.index.to_frame(index=False).iloc[:, means.n_by :]
    return np.array([":".join(map(str, one)) for one in cells.to_numpy(object)])


def _factor_name(means: MarginalMeans) -> str:
    return ":".join(map(str, means.index.names[means.n_by :]))
