"""The extensions that the checks score, and those that only a failed model is worth searching for."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from lmmresid.core.array_types import Ints
from lmmresid.core.structures import Grouping
from lmmresid.diagnostics.data.table_columns import clusters, other_columns
from lmmresid.diagnostics.extensions import Extension, Extensions, new_cells
from lmmresid.errors import LmmresidError
from lmmresid.model import FitRecord

_MOST_COLUMNS = 20  # unused ones, from the left; this bounds the time on a wide table
_FEWEST_LEVELS = 5  # fewer say little of a variance, and are more likely a treatment
_MOST_CELLS_PER_ROW = 0.75  # with more, most cells have one row, whose effect is like its error
_PREDICTOR_P_VALUE = 0.001  # strict, since a label that is taken for a predictor is not offered as nested


@dataclass(frozen=True, eq=False)
class _Nest:
    """Cells within which a label could have intercepts. `written` is empty for the whole table."""

    group: Grouping
    codes: Ints
    written: str = ""
    needs: str = ""  # the term that gives these cells their own intercepts, if the model lacks it

    def term(self, labels: Grouping) -> str:
        """Return what must be added to the formula for the intercepts of `labels` in these cells."""
        cells = f"{self.written}:{labels.written}" if self.written else labels.written
        return f"{self.needs} + (1 | {cells})" if self.needs else f"(1 | {cells})"


class WiderExtensions(Extensions):
    """The checks' extensions, with groupings by unused labels, such as a batch."""

    def random(self) -> Iterator[Extension]:
        found = list(super().random())
        found += self._by_unused_labels([one for one in found if one.cells])
        # The statistic needs the candidates of one factor together.
        return iter(sorted(found, key=lambda one: one.group.name if one.group else ""))

    def _by_unused_labels(self, intercepts: list[Extension]) -> Iterator[Extension]:
        """Yield intercepts for each unused label: alone, in each grouping factor, and in the `intercepts`."""
        fit = self.fit
        taken = clusters(fit.design)
        nests = [_Nest(one, one.codes, one.written) for one in taken]
        nests += [_Nest(one.group, one.codes, one.cells, needs=one.term) for one in intercepts if one.group]
        for labels in self._unused_labels():
            alone = [_Nest(labels, np.zeros_like(labels.codes))] if len(labels) >= _FEWEST_LEVELS else []
            for nest in [*alone, *nests]:
                cells = new_cells(nest.codes, labels.codes, taken, most=_MOST_CELLS_PER_ROW * fit.n_obs)
                if cells is not None and not _is_predictor(fit, labels, cells):
                    taken.append(cells)
                    yield Extension(nest.term(labels), cells.codes, np.ones(fit.n_obs), group=nest.group)

    def _unused_labels(self) -> Iterator[Grouping]:
        """Yield the factors that the model lacks: text, or codes from one, but no classes of the response."""
        fit = self.fit
        if self.timeline and self.timeline.group.name not in ("", *fit.design.columns):
            yield self.timeline.group
        unused = [name for name in other_columns(self.fit) if name not in fit.design.columns]
        for name in unused[:_MOST_COLUMNS]:
            column = fit.data[name]
            if column.dtype.kind in "iuf" and not (column.min() == 1 and column.max() == column.nunique()):
                continue
            try:
                labels = fit.column_grouping(name)
            except LmmresidError:  # it has gaps
                continue
            # Classes of the response lie in one run each when the rows are sorted by it.
            runs = 1 + np.count_nonzero(np.diff(labels.codes[np.argsort(fit.design.y, kind="stable")]))
            if runs > len(labels):
                yield labels


def _is_predictor(fit: FitRecord, labels: Grouping, cells: Grouping) -> bool:
    """Whether a label acts alike in all its cells, as a treatment does and the number of a batch does not.

    This is the F test of the labels on the cells' mean residuals.
    """
    if len(cells) == len(labels):
        return False
    means = np.bincount(cells.codes, fit.batch.conditional[:, 0]) / np.bincount(cells.codes)
    own = cells.parents_in(labels)
    assert own is not None
    shared = (np.bincount(own, means) / np.bincount(own))[own]
    df = len(labels) - 1, len(cells) - len(labels)
    ratio = np.var(shared) / df[0] / (np.var(means - shared) / df[1])
    return bool(special.fdtrc(*df, ratio) < _PREDICTOR_P_VALUE)
