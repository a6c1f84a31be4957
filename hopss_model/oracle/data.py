"""A data matrix, dense or sparse, held by reference and never written to."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..base import FAINT, TINY, Array, Matrix

CHUNK = 2**17  # entries in a slice of rows that stays in cache
_NARROW, _SMALL = 16, 2**18
_RUN = 1024  # rows that are added at a time, where the error of a sum matters
_COPY_LIMIT = 2**21  # a larger choice of dense columns stays a view

# A product with a sparse vector reads only the columns that it uses.
_LONG_VECTOR = 1000  # a shorter one is not searched for zeros
_SPARSE_VECTOR = 16  # it counts as sparse if under one entry in this many is used
_FEW_COLUMNS = 8  # a choice of under one column in this many is kept for such products

_ROUGH_ROWS = 2048  # from which rough sums are taken
_LONG_DATA = 4 * _ROUGH_ROWS  # with fewer rows, sampling saves too little

SPARSE_PAIRS = 30  # multiplications in AᵀA for each entry of A, up to which it may stay sparse
_SHORT_ROWS = 2  # up to this mean length they are always counted, as AᵀA may be diagonal
_UNEVEN_ROWS = 1.3  # a guess at what rows of unequal length add to those multiplications


def row_chunks(rows: int, width: int, entries: int = CHUNK) -> Iterator[slice]:
    step = max(entries // max(width, 1), 1)
    return (slice(start, start + step) for start in range(0, rows, step))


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
            matrix = np.asfortranarray(matrix)  # NumPy and BLAS are slow along very short rows
        self.matrix, self.keep = matrix, keep
        self._support: tuple[Array, Data | None] = (np.zeros(0, int), None)
        self.shape = (matrix.shape[0], matrix.shape[1] if keep is None else keep.size)
        self.entries = matrix.nnz if self.sparse else self.shape[0] * self.shape[1]

    @cached_property
    def _transposed(self) -> Matrix:
        return self.matrix.T

    @cached_property
    def _by_row(self) -> Matrix:
        return self.matrix.tocsr()

    @cached_property
    def _by_column(self) -> Matrix:
        return self.matrix.tocsc()

    @cached_property
    def _squared(self) -> Matrix:
        return self._with_entries(self.matrix.data**2)

    def _with_entries(self, entries: Array) -> Matrix:
        M = self.matrix
        return type(M)((entries, M.indices, M.indptr), shape=M.shape)

    def dot(self, v: Array) -> Array:
        if not v.any():
            return np.zeros(self.shape[0])
        if self.keep is not None:
            padded = np.zeros(self.matrix.shape[1])
            padded[self.keep] = v
            return self.matrix @ padded
        if v.size > _LONG_VECTOR and np.count_nonzero(used := v != 0) < v.size // _SPARSE_VECTOR:
            kept, data = self._of_support(used)
            return data.dot(v[kept])
        if self.shape[1] == 1 and not self.sparse:
            return self.matrix[:, 0] * v[0]
        return self.matrix @ v

    def _of_support(self, used: Array) -> tuple[Array, Data]:
        """Some columns that include the used ones. The last choice serves while it does."""
        kept, data = self._support
        if data is None or np.count_nonzero(used[kept]) < np.count_nonzero(used):
            kept = np.flatnonzero(used)
            data = self.columns(kept)
        return kept, data

    def tdot(self, u: Array) -> Array:
        product = self._transposed @ u
        return product if self.keep is None else product[self.keep]

    def short_sums(self, u: Array) -> tuple[Array, int]:
        """Aᵀu, added up in runs, and the most roundings that any term meets."""
        M, height = self.matrix, self.shape[0]
        if height <= 2 * _RUN or (self.sparse and M.format != "csc"):
            return self.tdot(u), height
        if self.sparse:
            runs, starts = self._runs
            return np.add.reduceat(runs @ u, starts), _RUN + height // _RUN + 1
        count = height // _RUN
        whole = count * _RUN
        parts = u[:whole].reshape(count, 1, _RUN) @ M[:whole].reshape(count, _RUN, -1)
        product = parts.sum(axis=0)[0] + u[whole:] @ M[whole:]
        return product if self.keep is None else product[self.keep], _RUN + count + 1

    @cached_property
    def _runs(self) -> tuple[Matrix, Array]:
        """Aᵀ with its long rows cut into runs, sharing A's entries, and each row's first run."""
        M = self.matrix
        counts = np.diff(M.indptr) // _RUN + 1
        starts = np.cumsum(counts) - counts
        within = np.arange(counts.sum()) - np.repeat(starts, counts)
        cuts = np.append(np.repeat(M.indptr[:-1], counts) + _RUN * within, M.indptr[-1])
        parts = (M.data, M.indices, cuts.astype(M.indptr.dtype))
        return sp.csr_array(parts, shape=(cuts.size - 1, self.shape[0])), starts

    @cached_property
    def column_norms(self) -> Array:
        """Where the squares underflow, the sum of the magnitudes stands in: it is no less."""
        ones = np.ones(self.shape[0])
        if self.sparse:
            norms = np.sqrt(self._squared.T @ ones)
        else:
            norms = np.sqrt(np.einsum("ij,ij->j", self.matrix, self.matrix))
            norms = norms if self.keep is None else norms[self.keep]
        faint = np.flatnonzero(norms < FAINT)
        if faint.size and not (self.sparse and self._squared.data.min(initial=1.0) >= TINY):
            norms[faint] = self.columns(faint).absolute(np.zeros(faint.size), ones)[1]
        return norms

    def rows(self, index: slice | Array) -> Matrix:
        """Some rows, as CSR or as a dense array that may be a view."""
        if self.sparse:
            whole = isinstance(index, slice) and index == slice(None)
            return self._by_row if whole else self._by_row[index]
        rows = self.matrix[index]
        return rows if self.keep is None else rows.take(self.keep, axis=1)

    def columns(self, keep: Array) -> Data:
        chosen = keep if self.keep is None else self.keep[keep]
        if self.sparse:
            data = Data(self._by_column[:, chosen])
        elif self.shape[0] * keep.size > _COPY_LIMIT:
            data = Data(self.matrix, chosen)
        else:
            data = Data(self.matrix[:, chosen])
        if _FEW_COLUMNS * keep.size < self.shape[1]:
            self._support = (keep, data)
        return data

    def _dense_chunks(self) -> Iterator[tuple[slice, Array]]:
        return ((chunk, self.rows(chunk)) for chunk in row_chunks(*self.shape))

    def column_squares(self, weights: Array, rough: bool = False) -> Array:
        """Σᵢ wᵢ aᵢⱼ². If `rough`, long dense data is judged from evenly spaced rows."""
        if self.sparse:
            sums = self._squared.T @ weights
            if np.isfinite(sums).all():
                return sums
            # A square overflowed, perhaps in a row of weight zero.
            return (sp.diags_array(np.sqrt(weights)) @ self.matrix).power(2).sum(axis=0)
        if rough and self.shape[0] > _LONG_DATA:
            index = np.linspace(0, self.shape[0] - 1, _ROUGH_ROWS).astype(int)
            sampled = Data(self.rows(index)).column_squares(weights[index])
            sums = sampled * self.shape[0] / _ROUGH_ROWS
            missed = np.flatnonzero(sums == 0)
            if missed.size:
                sums[missed] = self.columns(missed).column_squares(weights)
            return sums
        sums, root = np.zeros(self.shape[1]), np.sqrt(weights)
        for chunk, rows in self._dense_chunks():
            scaled = rows * root[chunk, None]
            sums += np.einsum("ij,ij->j", scaled, scaled)
        return sums

    @cached_property
    def leverage(self) -> Array | None:
        """For sparse data, each row's share of the columns' squared norms: high in rare rows."""
        if not self.sparse:
            return None
        norms = self.column_norms**2
        return np.nan_to_num(self._squared @ (1 / np.where(norms > 0, norms, 1.0)), posinf=0.0)

    def absolute(self, v: Array, u: Array) -> tuple[Array, Array]:
        """|A|v and |A|ᵀu: the sizes that rounding errors are relative to."""
        if self.sparse:
            M = self.matrix
            M = M if M.data.min(initial=0.0) >= 0 else self._with_entries(np.abs(M.data))
            return M @ v, M.T @ u
        forward, backward = np.empty(self.shape[0]), np.zeros(self.shape[1])
        for chunk, rows in self._dense_chunks():
            rows = np.abs(rows)
            forward[chunk] = rows @ v
            backward += u[chunk] @ rows
        return forward, backward

    @cached_property
    def pairs(self) -> float:
        """The multiplications in AᵀA."""
        if not self.sparse:
            return float(self.shape[0]) * self.shape[1] ** 2
        M = self.matrix
        least = self.entries**2 / self.shape[0]  # if all rows are equally long
        most_if_sparse = min(self.shape[1] ** 2, SPARSE_PAIRS * self.entries)
        if least > max(most_if_sparse, _SHORT_ROWS * self.entries):
            return _UNEVEN_ROWS * least  # AᵀA is dense anyway, so a guess will do
        counts = np.diff(M.indptr) if M.format == "csr" else np.bincount(M.indices)
        return float(np.square(counts, dtype=float).sum())
