"""The linear part of t = Ax + b, assembled from data matrices without copying them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...base import Array, Matrix, dense
from ...base.sealing import fact
from ...kernels import COMPILED, RowLoss, row_chunks
from .band import GRAM_CHUNK, Band, Panel
from .data import Data

WORTH_SAMPLING = 1.5  # rows are sampled only if they outnumber the sample by this factor
_WORTH_SELECTING = 0.7  # if a smaller share of the rows has weight, they are picked out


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

    @fact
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

    @fact
    def _only_band(self) -> Band | None:
        """If it has all the rows, in their order."""
        whole = len(self.bands) == 1 and self.bands[0].height == self.shape[0]
        return self.bands[0] if whole else None

    def in_one_pass(
        self, x: Array, b: Array | float, loss: RowLoss
    ) -> tuple[Array, float, Array] | None:
        """t = Ax + b, the loss's value there and its gradient in x, if they come together."""
        if not ((band := self._only_band) and band.streamed and x.any()):
            return None
        t, value, sums = band.streamed.evaluate(x[band.span], b, loss)
        return t, value, band.spread(sums, x.size)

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
            part, span = band.gram(own, index, dtype), band.span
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
            for chunk in row_chunks(band.height, self.shape[1], GRAM_CHUNK):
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

    @fact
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
