"""Quadratic forms in each row of the design: the diagonals of P, V and their kin, without the matrices."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from lmmresid._arrays import Floats
from lmmresid._cache import cached
from lmmresid.design import RandomTerm
from lmmresid.reml.columns import GroupColumns, row_kronecker
from lmmresid.reml.crossproducts import Blocks
from lmmresid.reml.layout import Layout

_TABLE_ENTRIES = 30_000_000


class RowForms:
    def __init__(self, layout: Layout, terms: Sequence[RandomTerm]) -> None:
        self._layout, self._terms = layout, terms

    def fixed(self, covariance: Floats) -> Floats:
        """x'Σx for the covariance (p, p, B) of the fixed effects."""
        return self._X.sandwich(covariance)[0, 0]

    def random(self, G: Sequence[Floats]) -> Floats:
        """The diagonal of ZGZ': (n, B), or (1, B) where all rows have the same."""
        total: Floats = np.zeros((1, 1))
        for columns, own in zip(self._Z, G, strict=True):
            total = total + columns.sandwich(own)[0, 0]
        return total

    def joint(self, covariance: Blocks, fixed_part: Floats | None) -> Floats:
        """c'Σc over all coefficients, given the part `fixed` of the fixed effects alone, or None for zero."""
        layout, r = self._layout, self._layout.border.shape[1]
        total = np.zeros((layout.n, covariance.root.shape[-1])) if fixed_part is None else fixed_part.copy()
        for table, block in zip(self._level_tables, covariance.levels, strict=True):
            total += table @ block.reshape(-1, block.shape[-1])
        if r and self._border_table is not None:
            total += self._border_table @ covariance.root[:r].reshape(r * layout.m, -1)
        elif r:
            for b in range(total.shape[1]):
                spread = self._dense_border @ covariance.root[:r, :, b]
                total[:, b] += (spread[:, :r] * self._dense_border).sum(axis=1) + 2 * (
                    spread[:, r:] * layout.X
                ).sum(axis=1)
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
    def _level_tables(self) -> list[sparse.csr_array]:
        layout, tables = self._layout, []
        for index, level in enumerate(layout.levels):
            later = [*(2 * other.Z for other in layout.levels[index + 1 :]), 2 * layout.border, 2 * layout.X]
            columns = sparse.hstack([sparse.csr_array(part) for part in (level.Z, *later)], format="csr")
            tables.append(row_kronecker(columns, level.spread))
        return tables

    @cached
    def _border_table(self) -> sparse.csr_array | None:
        border, X = self._layout.border, self._layout.X
        per_row = np.diff(border.indptr).astype(np.int64)
        if per_row @ (per_row + X.shape[1]) > _TABLE_ENTRIES or per_row.mean() > 20:
            return None
        return row_kronecker(border, sparse.hstack([border, sparse.csr_array(2 * X)], format="csr"))

    @cached
    def _dense_border(self) -> Floats:
        dense: Floats = self._layout.border.toarray()
        return dense


def _by_row(matrix: Floats) -> GroupColumns:
    return GroupColumns(np.ascontiguousarray(matrix.T)[:, None, :, None], reused=True)
