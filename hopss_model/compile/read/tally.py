"""Sums of linear terms and constants, with a bound on their rounding: zero if none occurs."""

from __future__ import annotations

from operator import itemgetter

import numpy as np
import scipy.sparse as sp

from ...base import Array, dense, filled, is_filled, is_zero, times
from ...form.maps import Data
from ...kernels import Ball, exact_product, exact_sums, row_chunks, summing_error
from ...kernels.ball import UP
from ...kernels.error_free import two_sum
from .affine import Affine
from .extended import Extended, is_power_of_two, magnitudes_of

_EXACT_ENTRIES = 1e6  # a fold through more data than this is done in floating point
_LONG, _RECENT = 1000, 8  # a share of this length is first held against the last few, to cancel


class Tally:
    """A vector that is the sum of shares. They are added only once, exactly, and then rounded."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._shares: list[tuple[Array | None, Array]] = []
        self._radius: Array | float = 0.0

    def add(self, at: Array | None, terms: Array, radius: Array | float = 0.0) -> None:
        """Add terms ± radius to the entries `at`, which may repeat; None stands for all of them."""
        if isinstance(radius, np.ndarray):
            self.widen(radius if at is None else np.bincount(at, radius, self.size))
        if terms.size >= _LONG:
            for k, (other_at, other) in list(enumerate(self._shares))[-_RECENT:]:
                same_places = at is other_at or np.array_equal(np.asarray(other_at), np.asarray(at))
                if same_places and np.array_equal(other, -terms):
                    del self._shares[k]
                    return
        self._shares.append((at, terms))

    def add_extended(self, at: Array | None, terms: Extended) -> None:
        self.add(at, terms.high, terms.radius)
        if isinstance(terms.low, np.ndarray):
            self.add(at, terms.low)

    def add_products(self, at: Array, weights: Extended, values: Extended) -> None:
        self.add_extended(at, weights.times(values))

    def add_sum(self, terms: Extended) -> None:
        """Add all of them to the first entry."""
        if not terms.is_zero:
            self.add_extended(np.zeros(terms.high.size, int), terms)

    def add_dot(self, weights: Extended, values: Extended) -> None:
        self.add_sum(values.times(weights))

    def add_plain_terms(self, rows: Affine, weights: Extended) -> None:
        """Add the slope of ⟨weights, rows⟩, without the terms that have data."""
        for term in rows.terms:
            if term.data is None:
                self.add_products(term.rows, weights.mapped(itemgetter(term.span)), term.factor)

    def add_all(self, other: Tally) -> None:
        for at, terms in other._shares:
            self.add(at, terms)
        if isinstance(other._radius, np.ndarray):
            self.widen(other._radius)

    def add_unless_cancelled(self, other: Tally, radius: Array) -> None:
        """Add other ± radius, but for the entries in which its shares add up to zero."""
        if not is_zero(left := other._sum().mid != 0):
            self._shares += other._shares
            self.widen(left * (radius + other._radius))

    def widen(self, radius: Array | float) -> None:
        own = times(np.atleast_1d(radius), UP)
        self._radius = own if isinstance(self._radius, float) else self._radius + own

    def total(self) -> Ball:
        """Its radius is an array, or 0.0 if nothing was rounded."""
        total = self._sum()
        if isinstance(total.radius, float) and isinstance(self._radius, float):
            return total
        radius = self._radius if is_zero(total.radius) else total.radius + self._radius
        return Ball(total.mid, 0.0 if is_zero(radius) else radius)

    def _sum(self) -> Ball:
        if not self._shares:
            return Ball(filled(self.size, 0.0))
        if len(self._shares) == 1 and self._shares[0][0] is None:
            return Ball(self._shares[0][1])
        everywhere = np.arange(self.size)
        index = np.concatenate([everywhere if at is None else at for at, _ in self._shares])
        terms = np.concatenate([terms for _, terms in self._shares])
        used = np.flatnonzero(terms != 0)
        index, terms = index[used], terms[used]
        counts = np.bincount(index, minlength=self.size)
        plain = np.bincount(index, terms, self.size).astype(float, copy=False)
        if counts.max(initial=0) <= 1:
            return Ball(plain)
        if _is_known(exact := exact_sums(index, terms, self.size).rounded()):
            return exact
        return Ball(plain, summing_error(counts) * np.bincount(index, np.abs(terms), self.size))


def added(a: Ball, b: Ball) -> Ball:
    """a + b, which unlike `Ball`'s own sum gains no radius where it is exact."""
    mid, lost = two_sum(a.mid, b.mid)
    return Ball(mid, a.radius).widened(b.radius + np.abs(lost))


def scaled(weights: Ball, values: Array, divides: bool = False) -> Ball:
    """The weights times these values, or divided by them."""
    own, by = Extended(weights.mid, 0.0, weights.radius), Extended(values)
    operation = Extended.over if divides else Extended.times
    if values.size > _LONG and not (is_filled(values) and is_filled(weights.mid)):
        # If the first entries are rounded, it does not pay to find out which of the others are.
        start = np.arange(_LONG)
        if not operation(Extended(weights.mid[start]), by.picked(start)).exact:
            mid = weights.mid / values if divides else weights.mid * values
            return Ball(mid, Extended.within(mid, own.roundings + 1).radius)
    high, low, radius = operation(own, by)
    if isinstance(low, float):
        return Ball(high, radius)
    if is_filled(low) and (isinstance(radius, float) or is_filled(radius)):
        return Ball(high, filled(high.size, abs(low[0]) + np.ravel(radius)[0]))
    return Ball(high, magnitudes_of(low) + radius)


def folded(data: Data, weights: Array, radius: Array | float = 0.0) -> Ball:
    """dataᵀ·(weights ± radius), for a vector or a matrix of weights."""
    height, total = data.shape[0], Ball(np.nan)
    if height == 1:  # nothing is added up
        total = Ball(data.products.tdot(weights))
        if not is_power_of_two(weights.ravel()):
            row = np.ravel(dense(data.rows(slice(None))))
            pairs = np.repeat(row, weights.size), np.tile(weights.ravel(), row.size)
            errors = scaled(Ball(pairs[0]), pairs[1]).radius
            total = Ball(total.mid, errors if is_zero(errors) else errors.reshape(total.mid.shape))
    elif np.count_nonzero(weights) * data.entries <= _EXACT_ENTRIES * height:
        total = _exactly_folded(data, weights)
    if height > 1 and not _is_known(total):
        total = Ball(data.products.tdot(weights))
        radius = radius + summing_error(height) * np.abs(weights)
    if is_zero(radius):
        return total
    return total.widened(UP * _absolutely_folded(data, np.asarray(radius)))


def _exactly_folded(data: Data, weights: Array) -> Ball:
    """Each row that has a weight is laid out in the place of that weight's column."""
    W, width = weights.reshape(len(weights), -1), data.shape[1]
    rows, columns = np.nonzero(W)
    M = sp.coo_array(data.rows(rows))
    places = M.col.astype(int) * W.shape[1] + columns[M.row]
    laid_out = sp.coo_array((M.data, (places, M.row)), (width * W.shape[1], rows.size))
    total = exact_product(laid_out, W[rows, columns]).rounded()
    shape = (width, *weights.shape[1:])
    return Ball(total.mid.reshape(shape), total.radius.reshape(shape))


def _absolutely_folded(data: Data, weights: Array) -> Array:
    if data.sparse:
        return abs(data.matrix).T @ weights
    parts = (np.abs(data.rows(rows)).T @ weights[rows] for rows in row_chunks(*data.shape))
    return sum(parts, np.zeros(()))


def _is_known(ball: Ball) -> bool:
    """Extended precision gives NaN near overflow."""
    return bool(np.isfinite(ball.mid + ball.radius).all())
