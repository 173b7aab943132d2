"""Which of the things that tell results apart are samples, and which only replicates."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from lmmresid.core.array_types import Floats, Ints
from lmmresid.errors import LmmresidError
from lmmresid.interlaboratory.layout.levels import (
    Difference,
    codes_of,
    difference,
    labs_agree_with_themselves,
)
from lmmresid.interlaboratory.layout.stacking import Stacked
from lmmresid.interlaboratory.layout.tables import is_series, stem, without_unit
from lmmresid.io.layout.summaries import statistic_named


@dataclass(frozen=True)
class Roles:
    """What is known of the columns of a `Stacked`. `columns` are the file's that hold results, if not all."""

    material: str | None = None
    analyte: str | None = None
    replicates: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()


@dataclass(frozen=True)
class Reading:
    """One way to read a file: the `roles` that say it, and all the columns that tell `samples` apart."""

    roles: Roles
    samples: tuple[str, ...]
    columns: tuple[str, ...]

    def analyte(self, stacked: Stacked) -> str | None:
        """Return the factor that is the analyte: as the user said, or else the columns of results."""
        is_free = stacked.header in self.samples and stacked.header != self.roles.material
        return self.roles.analyte or (stacked.header if is_free else None)


def readings(stacked: Stacked, values: Floats, given: Roles) -> Iterator[Reading]:
    """Yield each reading that the values allow. Its roles, if given, allow no other."""
    headers = stacked.cells[stacked.header]
    columns = given.columns or tuple(headers.unique())
    study = _Study(stacked, values, columns)
    samples = study.samples(given)
    if not given.columns and (subsets := study.subsets(samples)):
        if len(subsets) == 1 and is_series(list(subsets[0])):
            for reading in readings(stacked, values, replace(given, columns=subsets[0])):
                header_is_said = stacked.header in _said(reading.roles)
                yield replace(reading, roles=replace(reading.roles, columns=subsets[0] * header_is_said))
            return
        for subset in subsets:
            said = replace(given, columns=subset, replicates=(*given.replicates, stacked.header))
            yield from readings(stacked, values, said)
        doubt: str | None = stacked.header
    else:
        subsets = []
        doubt = study.doubt(samples, given)
    if doubt is None:
        study.require_named_samples(samples, given)
        yield Reading(given, tuple(samples), columns)
        return
    if doubt == stacked.header:
        given = replace(given, columns=columns)
    if not subsets:
        yield from readings(stacked, values, replace(given, replicates=(*given.replicates, doubt)))
    if given.analyte is None and (doubt == stacked.header or given.material is not None):
        yield from readings(stacked, values, replace(given, analyte=doubt))
    elif given.material is None:
        yield from readings(stacked, values, replace(given, material=doubt))


def _said(roles: Roles) -> list[str]:
    return [name for name in (roles.analyte, roles.material, *roles.replicates) if name is not None]


class _Study:
    """The results of some `columns`, and the factors that may tell their samples apart."""

    def __init__(self, stacked: Stacked, values: Floats, columns: tuple[str, ...]) -> None:
        cells = stacked.cells
        kept = (cells[stacked.header].isin(columns) & (cells[stacked.lab] != "")).to_numpy()
        kept = kept & (cells[stacked.result] != "").to_numpy()
        self._stacked, self._columns = stacked, columns
        self._cells, self._values = cells[kept], values[kept]
        if np.isnan(self._values).all():
            raise LmmresidError(f"No row has both a number and a laboratory in {stacked.lab!r}.")
        self._labs = self._codes([stacked.lab])
        # The coarser comes first, so that a running number is not taken for the samples that it runs through.
        labels = sorted(filter(self._is_shared, stacked.labels), key=lambda name: self._cells[name].nunique())
        self._factors = [*stacked.places, *labels, stacked.header]

    def samples(self, given: Roles) -> list[str]:
        """Return the factors that the user named as samples, and those whose levels lie plainly apart."""
        found = [name for name in (given.analyte, given.material) if name is not None]
        free = [name for name in self._factors if name not in _said(given)]
        while new := next((one for one in free if one not in found and self._is_plain(one, found)), None):
            found.append(new)
        for name in [one for one in found if one in free]:  # such as a unit, which the analyte implies
            others = [one for one in found if one != name]
            if self._codes(others).max() == self._codes(found).max():
                found = others
        return found

    def subsets(self, samples: list[str]) -> list[tuple[str, ...]]:
        """Return the sets of columns that may be the only results, beside an uncertainty or a stale mean."""
        header, names = self._stacked.header, list(self._columns)
        others = [name for name in samples if name != header]
        if is_series(names) or len(names) < 2:
            return []
        runs = [tuple(one for one in names if stem(one) == stem(name)) for name in names]
        runs = [run for run in dict.fromkeys(runs) if len(run) > 1]
        plain = tuple(
            name for name in names if statistic_named(without_unit(name)) not in ("mean", "median", "sd")
        )
        if not runs and header in samples and not self._repeats(samples):
            runs = [tuple(names[:end]) for end in range(len(names) - 1, 1, -1)]
        if (header in samples) < len(plain) < len(names):  # a lone column must be at its mean's level
            runs.append(plain)
        for run in runs:
            rows = self._cells[header].isin(run).to_numpy()
            values, labs, within = self._values[rows], self._labs[rows], self._codes(others)[rows]
            if difference(values, labs, self._codes([header])[rows], within) == Difference.NONE:
                return [run]
        if header not in samples:
            return []
        # A score or a temperature does not follow the samples, as a result does.
        following = [name for name in names if others and self._follows(name, others)]
        alone = following if len(following) == 1 else names if len(names) == 2 else []
        return [(name,) for name in alone]

    def doubt(self, samples: list[str], given: Roles) -> str | None:
        """Return a factor that may tell samples apart as well as replicates, if there is one."""
        known, places = [*samples, *given.replicates], self._stacked.places
        cells = self._codes([self._stacked.lab, *known]).max()
        free = [name for name in self._factors if name not in known]
        splitting = [name for name in free if self._codes([self._stacked.lab, *known, name]).max() > cells]
        for name in free:
            if (name in splitting or name in places) and self._difference(name, samples):
                return name
        # What changes slowest from one result to the next is the least like a replicate.
        for name in sorted(splitting, key=lambda name: np.count_nonzero(np.diff(self._codes([name])))):
            if name in places or self._repeats([*known, name]):
                return name
            is_alike = labs_agree_with_themselves(self._values, self._labs, self._codes(samples))
            if not (is_alike or self._is_numbered(name)):
                return name
        return None

    def require_named_samples(self, samples: list[str], given: Roles) -> None:
        """Refuse rows that lie at different levels, in one order in all laboratories, without a label."""
        cells = self._codes([self._stacked.lab, *samples, self._stacked.header])
        order = np.asarray(pd.Series(cells).groupby(cells).cumcount(), dtype=np.intp)
        found = difference(self._values, self._labs, order, self._codes(samples))
        if found == Difference.PLAIN and not set(given.replicates) - {self._stacked.header}:
            raise LmmresidError(
                "The rows of each laboratory lie at different levels, as samples do, but no column names the "
                "samples alike for all. Add one, or name the columns with --response and --material."
            )

    def _codes(self, names: list[str]) -> Ints:
        return codes_of(self._cells, names)

    def _difference(self, name: str, samples: list[str]) -> Difference:
        return difference(self._values, self._labs, self._codes([name]), self._codes(samples))

    def _is_plain(self, name: str, samples: list[str]) -> bool:
        return self._difference(name, samples) == Difference.PLAIN

    def _follows(self, column: str, samples: list[str]) -> bool:
        rows = (self._cells[self._stacked.header] == column).to_numpy()
        levels, pooled = self._codes(samples)[rows], self._codes([])[rows]
        return difference(self._values[rows], self._labs[rows], levels, pooled) == Difference.PLAIN

    def _is_numbered(self, name: str) -> bool:
        return is_series([str(level) for level in self._cells[name].unique()])

    def _repeats(self, names: list[str]) -> bool:
        """Whether a laboratory mostly has several results for one level of these factors."""
        return bool(np.median(np.bincount(self._codes([self._stacked.lab, *names]))) > 1)

    def _is_shared(self, name: str) -> bool:
        """Whether most rows have a label that many laboratories use, unlike a remark or a bottle's number."""
        users = pd.Series(self._labs).groupby(self._codes([name])).transform("nunique").to_numpy()
        is_common = (3 * users > self._labs.max() + 1) & (users > 1) & (self._cells[name] != "").to_numpy()
        return bool(2 * is_common.sum() > len(users))
