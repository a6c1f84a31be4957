"""Rows of A that are made of the same data matrices, side by side."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...base import Array, Matrix, largest
from ...base.sealing import Sealed, fact, read_only
from ...kernels import COMPILED, Descent, Fused, fused, pointwise, row_chunks
from .data import Data

GRAM_CHUNK = 2**19
_CACHED_ROWS = 2**16
_CHUNK_ROWS_PER_COLUMN = 4  # at least, or adding up the chunks' products takes the time

# Costs, in BLAS multiplications.
_SPARSE_COST = 15 if COMPILED else 150  # of one sparse multiplication
_COPY_COST = 40.0 if COMPILED else 60.0  # of scaling one entry into a dense chunk
# Of one entry, in A·x and Aᵀu together.
_SPARSE_PASS_COST, _DENSE_PASS_COST = (50, 15) if COMPILED else (120, 30)


@dataclass(frozen=True)
class Panel(Sealed):
    """scale ∘ (data @ x[columns]), with no column repeated."""

    data: Data
    columns: Array
    scale: Array | float = 1.0

    @fact
    def span(self) -> slice | Array:
        return as_slice(self.columns)

    @fact
    def largest_scale(self) -> float:
        return largest(self.scale)

    @property
    def pass_cost(self) -> int:
        """Of A·x and Aᵀu together, in BLAS multiplications."""
        return self.data.entries * (_SPARSE_PASS_COST if self.data.sparse else _DENSE_PASS_COST)

    def scaled(self, u: Array) -> Array:
        return u if isinstance(self.scale, float) and self.scale == 1 else self.scale * u

    def factor(self, index: slice | Array, root: Array) -> Array:
        return root * (self.scale if isinstance(self.scale, float) else self.scale[index])


def as_slice(index: Array) -> Any:
    """A slice if the indices are consecutive, since NumPy then makes views."""
    if index.size and index[-1] - index[0] == index.size - 1 and (index[1:] > index[:-1]).all():
        return slice(int(index[0]), int(index[-1]) + 1)
    return index


class Band:
    """Some rows of A: a sum of panels."""

    def __init__(self, rows: slice | Array, panels: list[Panel]) -> None:
        self.rows, self.panels = read_only(rows), panels
        self.height = panels[0].data.shape[0]
        columns = [panel.columns for panel in panels]
        self.columns = read_only(np.concatenate(columns)) if panels[1:] else columns[0]
        self.span = as_slice(self.columns)
        self.is_sparse = any(panel.data.sparse for panel in panels)

    @fact
    def by_rows(self) -> Fused | None:
        """It may take a copy of sparse data."""
        return fused([(p.data.by_row, p.scale) for p in self.panels]) if COMPILED else None

    @fact
    def streamed(self) -> Fused | None:
        """The same, unless data that are held by columns are read as fast that way: they are wide,
        or a vector of their rows stays in cache."""
        shapes = (p.data.shape for p in self.panels if p.data.products.by_columns)
        return None if any(max(n, _CACHED_ROWS) > m for m, n in shapes) else self.by_rows

    def spread(self, own: Array, n: int) -> Array:
        """From the panels' columns, one after the other, to all n."""
        if isinstance(self.span, slice) and own.size == n:
            return own
        return np.bincount(self.columns, own, n)

    def dot(self, x: Array) -> Array:
        if self.panels[1:] and self.streamed:
            return self.streamed.dot(x[self.span])
        first, *others = (panel.scaled(panel.data.dot(x[panel.span])) for panel in self.panels)
        for other in others:
            first += other
        return first

    @fact
    def pairs(self) -> float:
        """The multiplications in a sparse AᵀA."""
        return float(round(sum(panel.data.pairs**0.5 for panel in self.panels) ** 2))

    @property
    def gram_cost(self) -> float:
        """In BLAS multiplications."""
        width = self.columns.size
        by_blas = self.height * width * (width + _COPY_COST)
        return min(_SPARSE_COST * self.pairs, by_blas) if self.is_sparse else by_blas

    def sparse_rows(self, index: slice | Array, root: Array) -> Matrix:
        """diag(root)·A[index] on the band's own columns."""
        parts = []
        for panel in self.panels:
            M = sp.csr_array(panel.data.rows(index))
            entries = M.data * np.repeat(panel.factor(index, root), np.diff(M.indptr))
            parts.append(sp.csr_array((entries, M.indices, M.indptr), shape=M.shape))
        return parts[0] if len(parts) == 1 else sp.hstack(parts, format="csr")

    def dense_rows(self, index: slice | Array, root: Array, dtype: Any = float) -> Array:
        by_column = all(not p.data.sparse and p.data.matrix.flags.f_contiguous for p in self.panels)
        Z, start = np.empty((root.size, self.columns.size), dtype, "F" if by_column else "C"), 0
        for panel in self.panels:
            stop = start + panel.columns.size
            M, factor = panel.data.rows(index), panel.factor(index, root)
            if panel.data.sparse:
                entries = (M.data * np.repeat(factor, np.diff(M.indptr))).astype(dtype, copy=False)
                M = sp.csr_array((entries, M.indices, M.indptr), shape=M.shape)
                if len(self.panels) == 1:
                    return M.toarray(out=Z)
                Z[:, start:stop] = M.toarray()
            else:
                np.multiply(M, factor[:, None], out=Z[:, start:stop], casting="same_kind")
            start = stop
        return Z

    def gram(self, weights: Array, index: Array | None = None, dtype: Any = float) -> Array:
        """Σ wᵢ aᵢaᵢᵀ over the rows `index`, whose weights are given, on the band's columns."""
        if weights.min(initial=0.0) < 0:
            positive, negative = np.maximum(weights, 0), np.maximum(-weights, 0)
            return self.gram(positive, index) - self.gram(negative, index)
        width = self.columns.size
        by_pairs = self.gram_cost == _SPARSE_COST * self.pairs
        if self.by_rows:
            return self.by_rows.gram(weights, index, by_pairs, dtype is not float)
        root = np.sqrt(weights)
        if by_pairs:
            Z = self.sparse_rows(slice(None) if index is None else index, root)
            return (Z.T @ Z).toarray()
        G = np.zeros((width, width))
        chunk_entries = max(GRAM_CHUNK, _CHUNK_ROWS_PER_COLUMN * width * width)
        for chunk in row_chunks(root.size, width, chunk_entries):
            Z = self.dense_rows(chunk if index is None else index[chunk], root[chunk], dtype)
            G += Z.T @ Z
        return G

    def sample(self, weights: Array, count: int) -> tuple[Array, Array]:
        """About `count` rows, drawn in proportion to their part in the Gram matrix."""
        importance = weights if self._prominence is None else weights * self._prominence
        factor = count / (float(importance.sum()) or 1.0)
        index = pointwise.drawn(importance, factor)
        return index, weights[index] / np.minimum(factor * importance[index], 1.0)

    @fact
    def _prominence(self) -> Array | None:
        panel = max(self.panels, key=lambda panel: panel.data.entries)
        leverage = panel.data.leverage
        own = None if leverage is None else leverage + leverage.mean()
        if isinstance(panel.scale, float) or panel.largest_scale == np.abs(panel.scale).min():
            return own
        return panel.scale**2 * (1.0 if own is None else own)

    def descent(self, weights: Array, diagonal: Array, budget: float) -> Descent:
        """On Aᵀ diag(weights) A by the columns of A, where the panels have them in their order."""
        root = np.sqrt(weights)
        if not self.is_sparse and self.by_rows:
            return Descent.on_factor(
                self.by_rows.columns(root, np.sqrt(diagonal)), diagonal, budget
            )
        parts = []
        for panel in self.panels:
            M = panel.data.by_column
            entries = M.data * panel.scaled(root)[M.indices]
            parts.append(sp.csr_array((entries, M.indices, M.indptr), shape=M.shape[::-1]))
        return Descent.on_factor(
            sp.vstack(parts, "csr") if parts[1:] else parts[0], diagonal, budget
        )
