"""Sums of products in extended precision, from float64 operations that make no error.

A product is split into its rounded value and the exact remainder (Dekker, 1971). A sum is cut into
slices on ever finer grids, each of which adds up exactly (Rump, Ogita and Oishi, 2008). So a result
is right to its last digit however much cancels, and a sum that is zero comes out as zero. Numbers
beyond 10³⁰⁰ give NaN, and underflow is left aside.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base import EPS, Array, Matrix
from .ball import UP, Ball, summing_error
from .choice import native, readable

_SPLITTER = 2.0**27 + 1
_MOST_SLICES = 50  # enough for the whole range of float64


def two_sum(a: Any, b: Any) -> tuple[Array, Array]:
    """a + b, rounded, and what the rounding lost."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def _halves(a: Any) -> tuple[Array, Array]:
    scaled = _SPLITTER * a
    high = scaled - (scaled - a)
    return high, a - high


def two_product(a: Any, b: Any) -> tuple[Array, Array]:
    """a·b, rounded, and what the rounding lost."""
    product = a * b
    a_high, a_low = _halves(a)
    b_high, b_low = _halves(b)
    lost = ((a_high * b_high - product) + a_high * b_low + a_low * b_high) + a_low * b_low
    return product, lost


@dataclass(frozen=True, slots=True)
class Wide:
    """high + low ± radius, entry by entry: about twice the digits of a float."""

    high: Array
    low: Array
    radius: Array

    @staticmethod
    def of(values: Array, radius: Array | float = 0.0) -> Wide:
        zeros = np.zeros_like(values)
        return Wide(values, zeros, zeros + radius)

    def __add__(self, other: Wide) -> Wide:
        high, carry = two_sum(self.high, other.high)
        low, lost = two_sum(self.low, other.low)
        low, more = two_sum(low, carry)
        radius = self.radius + other.radius + np.abs(lost) + np.abs(more)
        return Wide(high, low, radius * (1 + 4 * EPS))

    def __getitem__(self, index: Any) -> Wide:
        return Wide(self.high[index], self.low[index], self.radius[index])

    def normalised(self) -> Wide:
        """The same, with `high` the nearest float."""
        return Wide(*two_sum(self.high, self.low), self.radius.copy())

    def rounded(self) -> Ball:
        mid, lost = two_sum(self.high, self.low)
        return Ball(mid, (np.abs(lost) + self.radius) * (1 + 2 * EPS))


def exact_sums(index: Array, terms: Array, size: int) -> Wide:
    """For each k < size, the sum of the terms whose index is k."""
    total, rest, left, counts = (_compiled_slices if native else _slices)(index, terms, size)
    # k terms take k − 1 additions, so a lone term comes back exact.
    return Wide(total, rest, summing_error(np.maximum(counts - 1, 0)) * left)


def _compiled_slices(index: Array, terms: Array, size: int) -> tuple[Array, ...]:
    out = np.zeros((5, size))
    native.sum_exactly(readable(index, np.int64), np.array(terms, float), out)
    return tuple(out[:4])


def _slices(index: Array, terms: Array, size: int) -> tuple[Array, ...]:
    """The exact totals of the slices, the sums and the sizes of what is left, and the counts."""
    total, grid = np.zeros(size), np.full(size, np.inf)
    counts, left = np.bincount(index, minlength=size), _sums(index, np.abs(terms), size)
    for _ in range(_MOST_SLICES):
        # A power of two above twice all that is to be added: every partial sum is then exact.
        grid = np.minimum(grid, np.ldexp(2.0, np.frexp(np.abs(total) + left)[1]))
        shift = grid[index]
        slices = (shift + terms) - shift
        total += _sums(index, slices, size)
        terms = terms - slices
        left = _sums(index, np.abs(terms), size)
        if not np.any(counts * left > np.abs(total)):
            break
    return total, _sums(index, terms, size), left, counts


def _sums(index: Array, terms: Array, size: int) -> Array:
    return np.bincount(index, terms, size).astype(float, copy=False)


def triplets(M: Matrix) -> tuple[Array, Array, Array]:
    """The rows, columns and values of a matrix's stored entries."""
    if not sp.issparse(M):
        i, j = np.nonzero(M)
        return i, j, M[i, j]
    M = M.tocsr()
    return np.repeat(np.arange(M.shape[0]), np.diff(M.indptr)), M.indices, M.data


def exact_product(M: Matrix, v: Array, offset: Array | None = None) -> Wide:
    """M·v + offset, for a dense or sparse M."""
    i, j, values = triplets(M)
    used, size = v[j] != 0, M.shape[0]
    index, terms = [i[used], i[used]], [*two_product(values[used], v[j[used]])]
    if offset is not None:
        index.append(np.arange(size))
        terms.append(offset)
    return exact_sums(np.concatenate(index), np.concatenate(terms), size)


def exact_dot(pairs: list[tuple[Wide, Wide]]) -> Wide:
    """Σ⟨a, b⟩ as an array of one entry. Where a is zero, b may hold anything."""
    terms, radius = [np.zeros(0)], 0.0
    for a, b in pairs:
        used = (a.high != 0) | (a.low != 0) | (a.radius != 0)
        a, b = a[used], b[used]
        for left, right in itertools.product((a.high, a.low), (b.high, b.low)):
            terms += two_product(left, right)
        radius += UP * float(a.radius @ b.rounded().size + a.rounded().size @ b.radius)
    joined = np.concatenate(terms)
    total = exact_sums(np.zeros(joined.size, int), joined, 1)
    return Wide(total.high, total.low, total.radius + radius)
