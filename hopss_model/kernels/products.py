"""Products with one matrix, dense or sparse, which is held by reference and never written to."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base import Array, Matrix, ModelError
from ..base.sealing import fact
from .ball import UP
from .choice import Entries, Formula, native, readable
from .error_free import Wide
from .threads import thread_count

CHUNK = 2**17  # entries in a slice of rows that stays in cache
_RUN = 1024  # rows that are added at a time, where the error of a sum matters
_FLUSH = 8  # entries of data for each column that a run must hold, so that its end costs little

# A product with a sparse vector reads only the columns that it uses.
_LONG_VECTOR = 1000  # a shorter one is not searched for zeros
_SPARSE_VECTOR = 16  # it counts as sparse if under one entry in this many is used


def row_chunks(rows: int, width: int, entries: int = CHUNK) -> Iterator[slice]:
    step = max(entries // max(width, 1), 1)
    return (slice(start, start + step) for start in range(0, rows, step))


def products_of(matrix: Matrix, keep: Array | None = None) -> Products:
    """For the columns `keep` of a dense array, or for a whole one, or for a CSR or CSC array."""
    return (CompiledProducts if native and _is_plain(matrix) else Products)(matrix, keep)


def _is_plain(M: Matrix) -> bool:
    if isinstance(M, np.ndarray):
        return M.dtype == float and M.flags.aligned and not (M.strides[0] % 8 or M.strides[1] % 8)
    typed = M.dtype == float and M.indices.dtype == M.indptr.dtype in (np.int32, np.int64)
    return typed and all(a.flags.c_contiguous and a.flags.aligned for a in _arrays(M))


def _arrays(M: Matrix) -> tuple[Array, Array, Array]:
    return M.data, M.indices, M.indptr


def _malformed(M: Matrix, fault: object) -> ModelError:
    return ModelError(f"a sparse matrix of shape {M.shape} is malformed: {fault}")


def _support(v: Array) -> Array | None:
    if v.size > _LONG_VECTOR and np.count_nonzero(used := v != 0) < v.size // _SPARSE_VECTOR:
        return np.flatnonzero(used)
    return None


class Products:
    """By NumPy and SciPy."""

    def __init__(self, matrix: Matrix, keep: Array | None = None) -> None:
        self.matrix, self.keep, self.sparse = matrix, keep, not isinstance(matrix, np.ndarray)
        self.shape = (matrix.shape[0], matrix.shape[1] if keep is None else keep.size)
        self.by_columns = self.sparse and matrix.format == "csc"
        self._prepare()

    def __reduce__(self) -> tuple[Any, ...]:
        """The other side may have other kernels."""
        return products_of, (self.matrix, self.keep)

    def _prepare(self) -> None:
        """SciPy follows indices unchecked too."""
        if not self.sparse:
            return
        values, indices, starts = _arrays(self.matrix)
        count, limit = self.shape[::-1] if self.by_columns else self.shape
        ends = starts.size == count + 1 and starts[0] == 0
        ends = ends and starts[-1] <= min(values.size, indices.size)
        if not ends or np.any(starts[1:] < starts[:-1]):
            fault = "its index pointers do not rise from 0 to the number of its entries"
            raise _malformed(self.matrix, fault)
        if (used := indices[: starts[-1]]).size and not 0 <= used.min() <= used.max() < limit:
            raise _malformed(self.matrix, "an index is beyond its shape")

    def is_canonical(self) -> bool:
        """Whether a sparse matrix has its entries in order, and none twice."""
        return bool(self.matrix.has_canonical_format)

    def reoriented(self) -> Matrix:
        """CSR for CSC, and the reverse."""
        return self.matrix.tocsr() if self.by_columns else self.matrix.tocsc()

    def rows(self, index: slice | Array) -> Array:
        """Of a dense matrix."""
        rows = self.matrix[index]
        return rows if self.keep is None else rows.take(self.keep, axis=1)

    def dot(self, v: Array) -> Array:
        if self.keep is not None:
            padded = np.zeros(self.matrix.shape[1])
            padded[self.keep] = v
            v = padded
        if (self.by_columns or not self.sparse) and (used := _support(v)) is not None:
            return self.matrix[:, used] @ v[used]
        return self.matrix[:, 0] * v[0] if v.size == 1 and not self.sparse else self.matrix @ v

    @fact
    def _transposed(self) -> Matrix:
        return self.matrix.T

    def tdot(self, u: Array) -> Array:
        product = self._transposed @ u
        return product if self.keep is None else product[self.keep]

    def short_sums(self, u: Array) -> tuple[Array, int]:
        """Aᵀu, added up in runs, and the most roundings that any term meets."""
        M, height = self.matrix, self.shape[0]
        if height <= 2 * _RUN or (self.sparse and not self.by_columns):
            return self.tdot(u), height
        if self.sparse:
            runs, starts = self._runs
            return np.add.reduceat(runs @ u, starts), _RUN + height // _RUN + 1
        count = height // _RUN
        whole = count * _RUN
        parts = u[:whole].reshape(count, 1, _RUN) @ M[:whole].reshape(count, _RUN, -1)
        product = parts.sum(axis=0)[0] + u[whole:] @ M[whole:]
        return product if self.keep is None else product[self.keep], _RUN + count + 1

    def precise(self, v: Array, transposed: bool) -> Wide | None:
        """Av or Aᵀv in twice the digits, if that is quicker than `exact_product`."""
        return None

    @fact
    def _runs(self) -> tuple[Matrix, Array]:
        """Aᵀ with its long rows cut into runs, sharing A's entries, and each row's first run."""
        M = self.matrix
        counts = np.diff(M.indptr) // _RUN + 1
        starts = np.cumsum(counts) - counts
        within = np.arange(counts.sum()) - np.repeat(starts, counts)
        cuts = np.append(np.repeat(M.indptr[:-1], counts) + _RUN * within, M.indptr[-1])
        parts = (M.data, M.indices, cuts.astype(M.indptr.dtype))
        return sp.csr_array(parts, shape=(cuts.size - 1, self.shape[0])), starts

    def _with_entries(self, entries: Array) -> Matrix:
        M = self.matrix
        return type(M)((entries, M.indices, M.indptr), shape=M.shape)

    @fact
    def _squared(self) -> Matrix:
        return self._with_entries(self.matrix.data**2)

    def _dense_chunks(self) -> Iterator[tuple[slice, Array]]:
        return ((chunk, self.rows(chunk)) for chunk in row_chunks(*self.shape))

    def column_squares(self, weights: Array | float) -> Array:
        """Σᵢ wᵢ aᵢⱼ², for weights that are not negative."""
        weights = weights + np.zeros(self.shape[0])
        if self.sparse:
            sums = self._squared.T @ weights
            if np.isfinite(sums).all():
                return sums
            # A square overflowed, perhaps in a row of weight zero.
            return (sp.diags_array(np.sqrt(weights)) @ self.matrix).power(2).sum(axis=0)
        sums, root = np.zeros(self.shape[1]), np.sqrt(weights)
        for chunk, rows in self._dense_chunks():
            scaled = rows * root[chunk, None]
            sums += np.einsum("ij,ij->j", scaled, scaled)
        return sums

    def row_squares(self, weights: Array) -> Array:
        """Σⱼ wⱼ aᵢⱼ², of a sparse matrix."""
        return self._squared @ weights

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


class CompiledProducts(Products):
    """A CSC array is the CSR array of its transpose, so its two products change places."""

    def _prepare(self) -> None:
        M, self._unit = self.matrix, False
        self._own_shape = self.shape[::-1] if self.by_columns else self.shape
        if not self.sparse:
            keep = None if self.keep is None else readable(self.keep, np.int64)
            self.handle = native.dense_matrix(M, keep)
            return
        try:
            self.handle, self._unit, self._longest, self._rising = native.sparse_matrix(
                *_arrays(M), M.indices.itemsize == 8, *self._own_shape, thread_count()
            )
        except ValueError as fault:
            raise _malformed(M, fault) from None

    def is_canonical(self) -> bool:
        return bool(self._rising)

    def reoriented(self) -> Matrix:
        M = self.matrix
        values = None if self._unit else np.empty(M.nnz)  # ones can be shared
        indices = np.empty(M.nnz, M.indices.dtype)
        starts = np.empty(self._own_shape[1] + 1, M.indices.dtype)
        native.transposed(self.handle, values, indices, starts, thread_count())
        parts = (M.data[: M.nnz] if values is None else values, indices, starts)
        return (sp.csr_array if self.by_columns else sp.csc_array)(parts, shape=M.shape)

    def _product(self, v: Any, transposed: bool, entries: Entries, run: int = 0) -> Array:
        out, v = np.empty(self.shape[transposed]), readable(v)
        if transposed != self.by_columns:
            x, u, t, sums = None, v, None, out
        else:
            x = np.full(self._own_shape[1], v) if isinstance(v, float) else v
            u, t, sums = 0.0, out, None
        native.sweep(
            ((self.handle, 1.0),), self._own_shape[0], entries, Formula.IDENTITY, 0.0,
            x, u, 1.0, None, t, None, sums, run, thread_count(),
        )  # fmt: skip
        return out

    def dot(self, v: Array) -> Array:
        if not self.sparse and (used := _support(v)) is not None:
            keep = used if self.keep is None else self.keep[used]
            return CompiledProducts(self.matrix, keep)._product(v[used], False, Entries.PLAIN)
        return self._product(v, False, Entries.PLAIN)

    def tdot(self, u: Array) -> Array:
        return self._product(u, True, Entries.PLAIN) if u.ndim == 1 else super().tdot(u)

    def short_sums(self, u: Array) -> tuple[Array, int]:
        height, width = self.shape
        if self.by_columns:
            return self.tdot(u), min(self._longest, _RUN + self._longest // _RUN + 1)
        length = self.matrix.nnz / max(height, 1) if self.sparse else width
        run = _RUN * (1 + int(_FLUSH * width / (_RUN * (length + 1))))
        if height <= 2 * run:
            return self.tdot(u), height
        return self._product(u, True, Entries.PLAIN, run), run + height // run + thread_count()

    def precise(self, v: Array, transposed: bool) -> Wide:
        sums = np.zeros((self.shape[transposed], 3))
        native.precise(self.handle, transposed != self.by_columns, readable(v), sums)
        return Wide(sums[:, 0], sums[:, 1], UP * sums[:, 2])

    def column_squares(self, weights: Array | float) -> Array:
        return self._product(weights, True, Entries.SQUARES)

    def row_squares(self, weights: Array) -> Array:
        return self._product(weights, False, Entries.SQUARES)

    def absolute(self, v: Array, u: Array) -> tuple[Array, Array]:
        def product(own: Array, transposed: bool) -> Array:
            if not own.any():
                return np.zeros(self.shape[transposed])
            return self._product(own, transposed, Entries.MAGNITUDES)

        return product(v, False), product(u, True)
