"""A data matrix, dense or sparse, held by reference and never written to."""

from __future__ import annotations

from copy import copy

import numpy as np
import scipy.sparse as sp

from ...base import FAINT, Array, Matrix
from ...base.sealing import fact, read_only
from ...kernels import Products, products_of

_NARROW, _SMALL = 16, 2**18
_COPY_LIMIT = 2**21  # a larger choice of dense columns stays a view

_ROUGH_ROWS = 2048  # from which rough sums are taken
_LONG_DATA = 4 * _ROUGH_ROWS  # with fewer rows, sampling saves too little

SPARSE_PAIRS = 30  # multiplications in AᵀA for each entry of A, up to which it may stay sparse
_SHORT_ROWS = 2  # up to this mean length they are always counted, as AᵀA may be diagonal
_UNEVEN_ROWS = 1.3  # a guess at what rows of unequal length add to those multiplications


class Data:
    """The columns `keep` of `matrix`; all of them by default."""

    def __init__(self, matrix: Matrix, keep: Array | None = None) -> None:
        self.sparse = sp.issparse(matrix)
        if self.sparse and not (isinstance(matrix, sp.csr_array | sp.csc_array)):
            matrix = (sp.csr_array if matrix.format == "csr" else sp.csc_array)(matrix)
        if (
            not self.sparse
            and matrix.shape[1] <= _NARROW < matrix.shape[0]
            and matrix.size <= _SMALL
        ):
            matrix = np.asfortranarray(matrix)  # very short rows do not fill vector instructions
        self.products = _products(matrix, read_only(keep))
        self.matrix, self.keep = self.products.matrix, self.products.keep
        self.shape = self.products.shape
        self.entries = matrix.nnz if self.sparse else self.shape[0] * self.shape[1]

    @fact
    def _reoriented(self) -> Products:
        return _products(self.products.reoriented(), None)

    @property
    def by_row(self) -> Products:
        """Not in CSC. That may take a copy, which is kept."""
        return self._reoriented if self.products.by_columns else self.products

    @property
    def by_column(self) -> Matrix:
        """In CSC."""
        if not self.sparse:
            return sp.csc_array(self.rows(slice(None)))
        return (self.products if self.products.by_columns else self._reoriented).matrix

    def dot(self, v: Array) -> Array:
        return self.products.dot(v) if v.any() else np.zeros(self.shape[0])

    @fact
    def column_norms(self) -> Array:
        """Where the squares underflow, the sum of the magnitudes stands in: it is no less."""
        norms = np.sqrt(self.products.column_squares(1.0))
        faint = norms < FAINT
        if self.products.by_columns:
            faint &= self.matrix.indptr[1:] > self.matrix.indptr[:-1]
        if faint.any():
            own = self.columns(np.flatnonzero(faint))
            norms[faint] = own.products.absolute(np.zeros(own.shape[1]), np.ones(own.shape[0]))[1]
        return norms

    def rows(self, index: slice | Array) -> Matrix:
        """Some rows, as CSR or as a dense array that may be a view."""
        if not self.sparse:
            return self.products.rows(index)
        whole = isinstance(index, slice) and index == slice(None)
        return self.by_row.matrix if whole else self.by_row.matrix[index]

    def columns(self, keep: Array) -> Data:
        chosen = keep if self.keep is None else self.keep[keep]
        if self.sparse:
            return Data(self.by_column[:, chosen])
        if self.shape[0] * keep.size > _COPY_LIMIT:
            return Data(self.matrix, chosen)
        M = self.matrix
        return Data(M.take(chosen, axis=1) if M.flags.c_contiguous else M[:, chosen])

    def column_squares(self, weights: Array, rough: bool = False) -> Array:
        """Σᵢ wᵢ aᵢⱼ². If `rough`, long dense data is judged from evenly spaced rows."""
        if self.sparse or not rough or self.shape[0] <= _LONG_DATA:
            return self.products.column_squares(weights)
        index = np.linspace(0, self.shape[0] - 1, _ROUGH_ROWS).astype(int)
        sampled = products_of(self.rows(index)).column_squares(weights[index])
        sums = sampled * self.shape[0] / _ROUGH_ROWS
        missed = np.flatnonzero(sums == 0)
        if missed.size:
            sums[missed] = self.columns(missed).column_squares(weights)
        return sums

    @fact
    def leverage(self) -> Array | None:
        """For sparse data, each row's share of the columns' squared norms: high in rare rows."""
        if not self.sparse:
            return None
        norms = self.column_norms**2
        shares = self.products.row_squares(1 / np.where(norms > 0, norms, 1.0))
        return shares if np.isfinite(shares.sum()) else np.nan_to_num(shares, posinf=0.0)

    @fact
    def pairs(self) -> float:
        """The multiplications in AᵀA."""
        if not self.sparse:
            return float(self.shape[0]) * self.shape[1] ** 2
        least = self.entries**2 / max(self.shape[0], 1)  # if all rows are equally long
        most_if_sparse = min(self.shape[1] ** 2, SPARSE_PAIRS * self.entries)
        if least > max(most_if_sparse, _SHORT_ROWS * self.entries):
            return _UNEVEN_ROWS * least  # AᵀA is dense anyway, so a guess will do
        counts = np.diff(self.by_row.matrix.indptr).astype(float)
        return float(counts @ counts)


def _products(matrix: Matrix, keep: Array | None) -> Products:
    """Through views that cannot be written to. The matrix itself may be the user's."""
    if not sp.issparse(matrix):
        return products_of(read_only(matrix), keep)
    own = copy(matrix)
    own.data, own.indices, own.indptr = map(read_only, (own.data, own.indices, own.indptr))
    products = products_of(own)
    if not products.is_canonical():
        # SciPy would sort it in place, and an entry in two parts would have the wrong square.
        return products_of(read_only(matrix.copy()))
    own.has_canonical_format = True
    return products
