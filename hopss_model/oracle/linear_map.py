"""The linear part of t = Ax + b, assembled from data matrices without copying them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base import Array, Matrix, dense, largest
from ..kernels import COMPILED, Descent, Fused, RowLoss, fused, pointwise, row_chunks
from .data import Data

WORTH_SAMPLING = 1.5  # rows are sampled only if they outnumber the sample by this factor
_WORTH_SELECTING = 0.7  # if a smaller share of the rows has weight, they are picked out
_GRAM_CHUNK = 2**19
_CHUNK_ROWS_PER_COLUMN = 4  # at least, or adding up the chunks' products takes the time

# Costs, in BLAS multiplications.
_SPARSE_COST = 15 if COMPILED else 150  # of one sparse multiplication
_COPY_COST = 40.0 if COMPILED else 60.0  # of scaling one entry into a dense chunk
# Of one entry, in A·x and Aᵀu together.
_SPARSE_PASS_COST, _DENSE_PASS_COST = (50, 15) if COMPILED else (120, 30)


@dataclass(frozen=True)
class Panel:
    """scale ∘ (data @ x[columns]), with no column repeated."""

    data: Data
    columns: Array
    scale: Array | float = 1.0

    @cached_property
    def span(self) -> slice | Array:
        return as_slice(self.columns)

    @cached_property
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
        self.rows, self.panels = rows, panels
        self.height = panels[0].data.shape[0]
        self.columns = np.concatenate([panel.columns for panel in panels])
        self.span = as_slice(self.columns)
        self.is_sparse = any(panel.data.sparse for panel in panels)

    @cached_property
    def by_rows(self) -> Fused | None:
        """It may take a copy of sparse data."""
        return fused([(p.data.by_row, p.scale) for p in self.panels]) if COMPILED else None

    @cached_property
    def streamed(self) -> Fused | None:
        """The same, unless the data are wide and held by columns, of which few may be used."""
        shapes = (p.data.shape for p in self.panels if p.data.products.by_columns)
        return None if any(width > height for height, width in shapes) else self.by_rows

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

    @cached_property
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
        chunk_entries = max(_GRAM_CHUNK, _CHUNK_ROWS_PER_COLUMN * width * width)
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

    @cached_property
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


class LinearMap:
    """A, as bands that share no row. Rows outside every band are zero."""

    def __init__(self, shape: tuple[int, int], bands: list[Band]) -> None:
        self.shape, self.bands = shape, bands
        self.entries = sum(panel.data.entries for _, panel in self.panels())
        self.pass_cost = sum(panel.pass_cost for _, panel in self.panels())

    @staticmethod
    def of_matrix(M: Matrix) -> LinearMap:
        panel = Panel(Data(M), np.arange(M.shape[1]))
        return LinearMap(M.shape, [Band(slice(0, M.shape[0]), [panel])] if M.shape[0] else [])

    @staticmethod
    def identity(n: int) -> LinearMap:
        return LinearMap.of_matrix(sp.eye_array(n, format="csr"))

    def widened(self, width: int) -> LinearMap:
        """With columns of zeros appended."""
        return self if width == self.shape[1] else LinearMap((self.shape[0], width), self.bands)

    @cached_property
    def overlap(self) -> int:
        """The most panels that add up to one entry."""
        shared = (np.bincount(band.columns).max() for band in self.bands if band.panels[1:])
        return int(max(shared, default=1))

    def sample(self, weights: Array, count: int) -> Array:
        """A mask of about `count` rows of each band, drawn by their part in the Gram matrix."""
        chosen = np.zeros(self.shape[0], bool)
        for band in self.bands:
            own = np.zeros(band.height, bool)
            own[band.sample(weights[band.rows], count)[0]] = True
            chosen[band.rows] = own
        return chosen

    def panels(self) -> Iterator[tuple[Band, Panel]]:
        return ((band, panel) for band in self.bands for panel in band.panels)

    @cached_property
    def _only_band(self) -> Band | None:
        """If it has all the rows, in their order."""
        whole = len(self.bands) == 1 and self.bands[0].height == self.shape[0]
        return self.bands[0] if whole else None

    def evaluate(
        self, x: Array, b: Array | float, loss: RowLoss
    ) -> tuple[Array, float, Array, Array | None]:
        """t = Ax + b, and the loss's value and gradient u there. Also Aᵀu, if it comes free."""
        if (band := self._only_band) and band.streamed and x.any():
            t, value, u, sums = band.streamed.evaluate(x[band.span], b, loss)
            return t, value, u, band.spread(sums, x.size)
        t = self.affine(x, b)
        return t, *loss.evaluate(t), None

    def curved(self, weights: Array, v: Array) -> Array:
        """Aᵀ diag(weights) Av."""
        if (band := self._only_band) and band.streamed:
            return band.spread(band.streamed.curved(weights, v[band.span]), v.size)
        return self.tdot(weights * self.dot(v))

    @property
    def is_one_band(self) -> bool:
        """With all the rows, and with each column once and in its order."""
        band = self._only_band
        return bool(band and isinstance(band.span, slice) and band.columns.size == self.shape[1])

    def dot(self, x: Array) -> Array:
        if self._only_band:
            return self._only_band.dot(x)
        t = np.zeros(self.shape[0])
        for band in self.bands:
            t[band.rows] = band.dot(x)
        return t

    def affine(self, x: Array, b: Array | float) -> Array:
        """Ax + b."""
        t = self.dot(x)
        if not isinstance(b, float) or b:
            t += b
        return t

    def tdot(self, u: Array) -> Array:
        if len(self.bands) == 1 and len(panels := self.bands[0].panels) == 1:
            [panel] = panels
            if isinstance(panel.span, slice) and panel.columns.size == self.shape[1]:
                return panel.data.products.tdot(panel.scaled(u[self.bands[0].rows]))
        s = np.zeros(self.shape[1])
        for band, panel in self.panels():
            s[panel.span] += panel.data.products.tdot(panel.scaled(u[band.rows]))
        return s

    def absolute(self, x: Array, u: Array) -> tuple[Array, Array]:
        """|A||x| and |A|ᵀ|u|."""
        forward, backward = np.zeros(self.shape[0]), np.zeros(self.shape[1])
        for band, panel in self.panels():
            sizes = panel.data.products.absolute(
                np.abs(x[panel.span]), np.abs(panel.scaled(u[band.rows]))
            )
            forward[band.rows] += np.abs(panel.scaled(sizes[0]))
            backward[panel.span] += sizes[1]
        return forward, backward

    def column_squares(self, weights: Array, rough: bool = False) -> Array:
        sums = np.zeros(self.shape[1])
        for band, panel in self.panels():
            scaled = panel.scaled(panel.scaled(weights[band.rows]))
            sums[panel.span] += panel.data.column_squares(scaled, rough)
        return sums

    def restricted(self, columns: Array | None) -> LinearMap:
        """The map of these columns alone."""
        if columns is None:
            return self
        position = np.full(self.shape[1], -1)
        position[columns] = np.arange(columns.size)
        bands = []
        for band in self.bands:
            panels = []
            for panel in band.panels:
                moved = position[panel.span]
                keep = np.flatnonzero(moved >= 0)
                if keep.size:
                    data = panel.data if keep.size == moved.size else panel.data.columns(keep)
                    panels.append(Panel(data, moved[keep], panel.scale))
            if panels:
                bands.append(Band(band.rows, panels))
        return LinearMap((self.shape[0], columns.size), bands)

    def gram(self, weights: Array, sample: int | None = None, dtype: Any = float) -> Array:
        """Aᵀ diag(weights) A, from about `sample` rows of each band if that is given."""
        n = self.shape[1]
        G = np.zeros((n, n))
        for band in self.bands:
            own, index = weights[band.rows], None
            if sample is not None and band.height > WORTH_SAMPLING * sample:
                index, own = band.sample(own, sample)
            elif not COMPILED and np.count_nonzero(own) < _WORTH_SELECTING * own.size:
                index = np.flatnonzero(own)
                own = own[index]
            part, span = band.gram(own, index, float if index is None else dtype), band.span
            if isinstance(span, slice) and part.shape == G.shape and not self.bands[1:]:
                return part
            if isinstance(span, slice):
                G[span, span] += part
            else:
                np.add.at(G.ravel(), np.add.outer(n * span, span).ravel(), part.ravel())
        return G

    def triangular(self, weights: Array) -> Array:
        """The R of a QR factorisation of diag(√weights)·A, taken chunk by chunk."""
        R: Any = np.zeros((0, self.shape[1]))
        for band in self.bands:
            root = np.sqrt(weights[band.rows])
            for chunk in row_chunks(band.height, self.shape[1], _GRAM_CHUNK):
                Z = np.zeros((root[chunk].size, self.shape[1]))
                np.add.at(Z.T, band.columns, band.dense_rows(chunk, root[chunk]).T)
                R = np.linalg.qr(np.vstack([R, Z]), mode="r")
        return R

    def explicit(self, rows: Array | None = None) -> Matrix:
        """A, or some of its rows, copied into one CSR matrix."""
        wanted = np.arange(self.shape[0]) if rows is None else rows
        A = sp.csr_array((wanted.size, self.shape[1]))
        for band in self.bands:
            inside = np.full(self.shape[0], -1)
            inside[band.rows] = np.arange(band.height)
            at = np.flatnonzero(inside[wanted] >= 0)
            M = band.sparse_rows(inside[wanted[at]], np.ones(at.size)).tocoo()
            A = A + sp.csr_array((M.data, (at[M.row], band.columns[M.col])), shape=A.shape)
        return A

    @cached_property
    def sparse(self) -> Matrix:
        """A copy of A that is kept; for maps whose Hessian is sparse."""
        return self.explicit()

    def premultiplied(self, V: Matrix) -> Array:
        """VᵀA as a dense array, for a sparse or dense V."""
        product = np.zeros((V.shape[1], self.shape[1]))
        for band, panel in self.panels():
            part = V[band.rows].T
            part = (
                sp.csr_array(part.multiply(panel.scale)) if sp.issparse(V) else part * panel.scale
            )
            data = panel.data
            piece = dense(part @ data.matrix)
            product[:, panel.span] += piece if data.keep is None else piece[:, data.keep]
        return product
