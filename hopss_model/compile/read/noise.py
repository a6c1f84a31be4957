"""Rows of an equality that are only rounding, such as the sines of a Fourier matrix at Nyquist.

Taken literally, such a row is a constraint in a random direction, or one that nothing meets.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ...base import EPS, Array, Matrix, dense, largest
from ..compiling import compiled
from .copies import rebuilt
from .layout import Layout

_ENTRY_ROUNDING = 8 * EPS  # for each entry of a row: the error of sin(πj) grows in step with j
_NEGLIGIBLE = 1e-9  # the tolerance on constraints: answers would not meet a larger row by chance


class Noise(NamedTuple):
    """Which entries of a constraint are set aside, as flat masks. A real one has no `imag`."""

    real: Array
    imag: Array | None = None

    @property
    def entries(self) -> Array:
        return np.flatnonzero(self.real if self.imag is None else self.real | self.imag)

    def removed_from(self, copy: Any) -> Any:
        """The constraint with 0 = 0 in these rows, so that it keeps its shape."""
        return rebuilt(copy, [self._masked(side, copy.shape) for side in copy.args])

    def _masked(self, side: cp.Expression, shape: tuple[int, ...]) -> cp.Expression:
        def kept(mask: Array, part: cp.Expression) -> cp.Expression:
            return cp.multiply(1.0 - mask.reshape(shape, order="F"), part)

        if self.imag is None or side.is_real():
            return kept(self.real, side)
        return kept(self.real, cp.real(side)) + 1j * kept(self.imag, cp.imag(side))

    def zeroed(self, dual: Array) -> Array:
        """A solver may return anything as the multiplier of 0 = 0."""
        values = np.ravel(dual, order="F")
        kept = np.where(self.real, 0.0, values.real)
        if self.imag is not None:
            kept = kept + 1j * np.where(self.imag, 0.0, values.imag)
        return kept.reshape(np.shape(dual), order="F")


def noise_in(A: Matrix, b: Array) -> Array:
    """Which rows of Ax = b are rounding beside the others.

    Size alone does not tell, since a row may be in other units than its neighbours. Noise is also
    negligible by itself, and is what is left of numbers in the other rows' columns: it has no
    column to itself, and most of its entries are rounding beside their own column.
    """
    A, b = sp.csr_array(abs(A)), np.abs(b)
    counts = np.diff(A.indptr)
    level = _ENTRY_ROUNDING * max(counts.max(), 1)
    sizes = np.maximum(dense(A.max(axis=1)).ravel(), b)
    tiny = (sizes > 0) & (sizes <= min(level * largest(sizes), _NEGLIGIBLE))
    if not tiny.any():
        return tiny
    beside = dense(A[~tiny].max(axis=0)).ravel()[A.indices]
    row = np.repeat(np.arange(b.size), counts)
    own_columns = np.bincount(row, beside == 0, b.size)
    rounding = np.bincount(row, A.data <= level * beside, b.size)
    return tiny & (own_columns == 0) & ((2 * rounding > counts) | (counts == 0))


def compiled_noise(x: cp.Variable, expression: cp.Expression, layout: Layout) -> Noise:
    """The noise in `expression` = 0, where it takes CVXPY to find the rows, as for complex data."""
    entries = cp.vec(expression, order="F")
    parts = [entries] if entries.is_real() else [cp.real(entries), cp.imag(entries)]
    data = compiled(x, cp.Constant(0), [part == 0 for part in parts]).data
    A = sp.csr_array(data["A"])
    if A.shape != (len(parts) * entries.size, x.size):
        return Noise(np.zeros(entries.size, bool))  # CVXPY has added variables and rows
    A = A @ _mirroring(layout)
    A.eliminate_zeros()
    return Noise(*np.split(noise_in(A, data["b"]), len(parts)))


def _mirroring(layout: Layout) -> Matrix:
    """x from the upper triangles of its Hermitian variables.

    Only in those terms is the imaginary part of trace(AX) small, for a nearly Hermitian A.
    """
    source, sign = np.arange(layout.n), np.ones(layout.n)
    for variable in layout.variables:
        if variable.ndim == 2 and variable.is_hermitian() and variable.id not in layout.patterns:
            i, j = np.tril_indices(variable.shape[0])
            for part in range(1 + variable.is_complex()):
                columns = layout.columns(variable, part).reshape(variable.shape, order="F")
                source[columns[i, j]] = columns[j, i]
                sign[columns[i, j]] = np.where(i == j, 0.0, -1.0) if part else 1.0
    return sp.csr_array((sign, source, np.arange(layout.n + 1)), (layout.n, layout.n))
