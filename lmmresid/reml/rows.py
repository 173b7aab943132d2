"""Quadratic forms in each row of the design: the diagonals of P, V and their kin, without the matrices."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from lmmresid._arrays import Floats
from lmmresid._cache import cached
from lmmresid._stacks import dot, side_by_side
from lmmresid.design import RandomTerm
from lmmresid.reml.columns import GroupColumns, row_kronecker
from lmmresid.reml.crossproducts import Blocks
from lmmresid.reml.layout import Layout

_MOST_SPARSE_PER_ROW = 12


class RowForms:
    def __init__(self, layout: Layout, terms: Sequence[RandomTerm]) -> None:
        self._layout, self._terms = layout, terms

    def fixed(self, covariance: Floats) -> Floats:
        """x'Σx for the covariance (p, p, B) of the fixed effects."""
        return np.asarray(self._X.sandwich(covariance)[0, 0])

    def random(self, G: Sequence[Floats]) -> Floats:
        """The diagonal of ZGZ': (n, B), or (1, B) where all rows have the same."""
        total: Floats = np.zeros((1, 1))
        for columns, own in zip(self._Z, G, strict=True):
            total = total + columns.sandwich(own)[0, 0]
        return total

    def joint(self, covariance: Blocks, fixed_part: Floats | None) -> Floats:
        """c'Σc over all coefficients, given the part `fixed` of the fixed effects alone, or None for zero."""
        layout, r = self._layout, self._layout.border.shape[1]
        count = covariance.root.shape[-1]
        entries = [block.reshape(-1, count) for block in covariance.levels]
        if self._border_is_sparse:
            entries.append(covariance.root[:r].reshape(r * layout.m, count))
        total: Floats = self._table @ np.vstack([np.empty((0, count)), *entries])
        if fixed_part is not None:
            total += fixed_part
        if not self._border_is_sparse:
            border = self._dense_border
            for b in range(count):
                spread = border @ covariance.root[:r, :, b]
                total[:, b] += dot(spread[:, :r].T, border.T) + 2 * dot(spread[:, r:].T, layout.X.T)
        return total

    @cached
    def _X(self) -> GroupColumns:
        return _by_row(self._layout.X)

    @cached
    def _Z(self) -> list[GroupColumns]:
        columns = []
        for term in self._terms:
            Z = (
                term.Z
                if term.kinship is None
                else term.Z * np.linalg.norm(term.kinship, axis=1)[term.group.codes, None]
            )
            columns.append(_by_row(Z[:1] if np.allclose(Z, Z[0], rtol=1e-13, atol=0) else Z))
        return columns

    @cached
    def _table(self) -> sparse.csr_array:
        """From the entries of Σ that involve a random effect to their sum in each row."""
        layout = self._layout
        parts = [*((level.Z, level.spread) for level in layout.levels), (layout.border, layout.border)]
        tables = []
        for index, (local, spread) in enumerate(parts):
            if not local.shape[1] or (local is layout.border and not self._border_is_sparse):
                continue
            later = [2 * other for other, _ in parts[index + 1 :] if other.shape[1]]
            columns = side_by_side(layout.n, [local, *later, 2 * layout.X])
            # A level's block has its own effects on the second axis, and the root's on the first.
            tables.append(
                row_kronecker(spread, columns) if local is layout.border else row_kronecker(columns, spread)
            )
        return side_by_side(layout.n, tables)

    @cached
    def _border_is_sparse(self) -> bool:
        return bool(self._layout.border.nnz <= _MOST_SPARSE_PER_ROW * self._layout.n)

    @cached
    def _dense_border(self) -> Floats:
        dense: Floats = self._layout.border.toarray()
        return dense


def _by_row(matrix: Floats) -> GroupColumns:
    return GroupColumns(np.ascontiguousarray(matrix.T)[:, None, :, None], reused=True)
