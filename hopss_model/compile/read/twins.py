"""Telling that two matrices hold the same data. CVXPY copies X each time that X @ w is written."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from ...base import Array
from ...form.maps import Data
from ...kernels import row_chunks
from .affine_terms import Term

_WHOLE = 2000  # so few entries are their own fingerprint
_SAMPLE_SIDE = 16  # of more, about this many rows and columns are
_COMPARED = 2**15  # entries at a time, so that a difference ends the comparison early


def fingerprint(data: Data) -> Hashable:
    """Equal for equal matrices, and seldom for others. Its cost does not grow with the data."""
    M, small = data.matrix, data.entries <= _WHOLE
    if data.sparse:
        return data.shape, data.entries, np.sort(M.data).tobytes() if small else b""
    steps = [1 if small else 1 + side // _SAMPLE_SIDE for side in data.shape]
    return data.shape, M[:: steps[0], :: steps[1]].tobytes()


def are_equal(a: Data, b: Data) -> bool:
    """For two matrices with the same fingerprint."""
    A, B = a.matrix, b.matrix
    if not a.sparse:
        return a.entries <= _WHOLE or _equal(A, B)
    B = B.asformat(A.format)
    return _equal(A.indptr, B.indptr) and _equal(A.indices, B.indices) and _equal(A.data, B.data)


def have_same_rounding(a: Term, b: Term) -> bool:
    """Whether the reader has computed their equal matrices in the same way, or neither of them."""
    if (a.lost is None, a.error is None) != (b.lost is None, b.error is None):
        return False
    if a.error is not None and not np.array_equal(a.error, np.asarray(b.error)):
        return False
    return not (a.lost and b.lost) or (
        fingerprint(a.lost) == fingerprint(b.lost) and are_equal(a.lost, b.lost)
    )


def _equal(A: Array, B: Array) -> bool:
    if A.__array_interface__ == B.__array_interface__:
        return True  # the same memory
    if A.flags.f_contiguous:
        A, B = A.T, B.T
    chunks = row_chunks(len(A), A.size // max(len(A), 1), _COMPARED)
    return all(np.array_equal(A[rows], B[rows]) for rows in chunks)
