"""Arithmetic on a model's constants in about twice the digits, with a bound on what is lost.

Where nothing is rounded, a vector is just its floats: `low` and `radius` are the number 0.0.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...base import EPS, Array, filled, is_filled, is_uniform, is_zero, picked, stored, times
from ...form.maps import Band, Data, LinearMap, Panel
from ...form.maps.enclosed import precise_rows
from ...kernels import UP, exact_sums, summing_error, two_product
from ...kernels.error_free import two_sum


class Extended(NamedTuple):
    """high + low ± radius, entry by entry. `high` is the nearest float."""

    high: Array
    low: Array | float = 0.0
    radius: Array | float = 0.0

    @property
    def exact(self) -> bool:
        """Whether `high` is all of it."""
        return isinstance(self.low, float) and isinstance(self.radius, float)

    @property
    def error(self) -> Array | float:
        """At least the distance from `high`."""
        return 0.0 if self.exact else UP * (np.abs(self.low) + self.radius)

    @property
    def roundings(self) -> float:
        """The most that an entry of `high` is off by. What has cancelled to zero stays zero."""
        if self.exact:
            return 0.0
        errors, sizes = self.mapped(stored).error, np.abs(stored(self.high))
        errors, sizes = np.broadcast_arrays(errors, sizes)
        shares = np.divide(errors, sizes, out=np.zeros(sizes.size), where=sizes > 0)
        return float(shares.max(initial=0.0)) / (EPS / 2)

    @staticmethod
    def within(values: Array, roundings: float) -> Extended:
        if not roundings:
            return Extended(values)
        return Extended(
            values, 0.0, _or_zero(times(magnitudes_of(values), summing_error(roundings)))
        )

    def widened(self, radius: Array | float) -> Extended:
        if is_zero(radius):
            return self
        return self._replace(radius=UP * (self.radius + radius + np.zeros(self.high.size)))

    def mapped(self, move: Callable[[Array], Array]) -> Extended:
        """Under a function that only moves entries about, or changes their signs or exponents."""
        if self.exact:
            return Extended(move(self.high))
        low = self.low if isinstance(self.low, float) else move(self.low)
        radius = self.radius if isinstance(self.radius, float) else magnitudes_of(move(self.radius))
        return Extended(move(self.high), _or_zero(low), _or_zero(radius))

    def picked(self, index: Array) -> Extended:
        return self.mapped(lambda part: picked(part, index))

    def negated(self) -> Extended:
        return self.mapped(lambda part: times(part, -1.0))

    @staticmethod
    def joined(parts: Sequence[Extended]) -> Extended:
        high = np.concatenate([part.high for part in parts])
        if all(part.exact for part in parts):
            return Extended(high)
        low = np.concatenate([part.low + np.zeros(part.high.size) for part in parts])
        radius = np.concatenate([part.radius + np.zeros(part.high.size) for part in parts])
        return Extended(high, _or_zero(low), _or_zero(radius))

    def plus(self, other: Extended) -> Extended:
        if other.is_zero:
            return self
        if self.is_zero:
            return other
        return _entrywise(_sum, self, other)

    def minus(self, other: Extended) -> Extended:
        return self.plus(other.negated())

    def times(self, other: Extended) -> Extended:
        if self.is_zero:
            return self
        # A long vector is looked through only if the other is no single power of two.
        first, second = (self, other) if is_filled(self.high) else (other, self)
        if first.exact and is_power_of_two(first.high):
            return second.mapped(lambda part: times(part, first.high))
        if second.exact and is_power_of_two(second.high):
            return first.mapped(lambda part: times(part, second.high))
        return _entrywise(_product, self, other)

    def over(self, other: Extended) -> Extended:
        if self.is_zero:
            return self
        return _entrywise(_quotient, self, other)

    def summed(self, index: Array, size: int) -> Extended:
        """For each k < size, the sum of the entries whose index is k."""
        radius = 0.0 if isinstance(self.radius, float) else np.bincount(index, self.radius, size)
        terms = self.high
        if isinstance(self.low, np.ndarray):
            index, terms = np.concatenate([index, index]), np.concatenate([terms, self.low])
        with np.errstate(all="ignore"):
            total = exact_sums(index, terms, size)
            if np.isfinite(total.high + total.low + total.radius).all():
                return _normalised(total.high, total.low, total.radius + radius)
            sizes = np.bincount(index, summing_error(terms.size) * np.abs(terms), size)
            return _normalised(np.bincount(index, terms, size), 0.0, sizes + radius)

    def where(self, chosen: Array, other: Extended) -> Extended:
        """These entries where `chosen`, and the other's elsewhere."""
        if chosen.all() or not chosen.any():
            return self if chosen.all() else other
        high, low, radius = (np.where(chosen, *pair) for pair in zip(self, other, strict=True))
        return Extended(high, _or_zero(low), _or_zero(radius))

    def larger(self, other: Extended) -> Extended:
        ahead = (self.high > other.high) | ((self.high == other.high) & (self.low >= other.low))
        return self.where(ahead, other).widened(self.radius + other.radius)

    def premultiplied(self, data: Data) -> Extended:
        """data @ self."""
        (height, width), zeros = data.shape, filled(data.shape[0], 0.0)
        if self.is_zero or not data.entries:
            return Extended(zeros)
        A = LinearMap(data.shape, [Band(slice(0, height), [Panel(data, np.arange(width))])])
        with np.errstate(all="ignore"):
            rows = precise_rows(A, self.high, 0.0)
            if not np.isfinite(rows.high + rows.low + rows.radius).all():  # near overflow
                sizes = A.absolute(summing_error(width) * np.abs(self.high) + self.error, zeros)[0]
                return _normalised(data.matrix @ self.high, 0.0, sizes)
            total = _normalised(rows.high, rows.low, rows.radius)
            if self.exact:
                return total
            low = self.low + np.zeros(width)
            radius = A.absolute(summing_error(width) * np.abs(low) + self.radius, zeros)[0]
            return total.plus(_normalised(A.dot(low), 0.0, radius))

    @property
    def is_zero(self) -> bool:
        return self.exact and is_zero(self.high)


def is_power_of_two(values: Array) -> bool:
    """Whether every entry is ±2ᵏ or zero, so that a product with it is exact."""
    if values.size and is_uniform(values):
        return abs(math.frexp(values[0])[0]) in (0.5, 0.0)
    mantissas = np.abs(np.frexp(values)[0])
    return bool(((mantissas == 0.5) | (mantissas == 0)).all())


def magnitudes_of(values: Array) -> Array:
    return filled(values.size, abs(values[0])) if is_filled(values) else np.abs(values)


def _or_zero(part: Array | float) -> Array | float:
    return 0.0 if is_zero(part) else part


def _entrywise(
    operation: Callable[[Extended, Extended], Extended], a: Extended, b: Extended
) -> Extended:
    """Two vectors that each repeat one number give a third."""
    with np.errstate(all="ignore"):
        if not all(isinstance(part, float) or is_filled(part) for part in (*a, *b)):
            return operation(a, b)
        one = operation(a.mapped(stored), b.mapped(stored))
        low, radius = (p if isinstance(p, float) else filled(a.high.size, p[0]) for p in one[1:])
    return Extended(filled(a.high.size, one.high[0]), low, radius)


def _checked(high: Array, low: Array | float, radius: Array | float) -> Extended:
    """An infinite entry stands for itself. Near overflow the remainder is unknown, and small."""
    if not (known := np.isfinite(high + low + radius)).all():
        radius = np.where(known, radius, np.fmax(radius, 0.0) + 4 * EPS * np.abs(high))
        low, radius = np.where(known, low, 0.0), np.where(np.isfinite(high), radius, 0.0)
    return Extended(high, _or_zero(low), _or_zero(radius))


def _normalised(high: Array, low: Array | float, radius: Array | float) -> Extended:
    """The same, where `high` need not be the nearest float."""
    found = _checked(high, low, UP * radius)
    if isinstance(found.low, float):
        return found
    high, low = two_sum(found.high, found.low)
    return Extended(high, _or_zero(np.where(np.isfinite(high), low, 0.0)), found.radius)


def _sum(a: Extended, b: Extended) -> Extended:
    high, carry = two_sum(a.high, b.high)
    if a.exact and b.exact:
        return _checked(high, carry, 0.0)
    low, lost = two_sum(a.low, b.low)
    low, more = two_sum(low, carry)
    return _normalised(high, low, a.radius + b.radius + np.abs(lost) + np.abs(more))


def _product(a: Extended, b: Extended) -> Extended:
    high, lost = two_product(a.high, b.high)
    if a.exact and b.exact:
        return _checked(high, lost, 0.0)
    crossed = a.high * b.low, a.low * b.high
    radius = a.radius * np.abs(b.high) + np.abs(a.high) * b.radius + a.error * b.error
    sizes = np.abs(crossed[0]) + np.abs(crossed[1])
    radius = radius + np.where(sizes > 0, summing_error(3) * (sizes + np.abs(lost)), 0.0)
    return _normalised(high, lost + (crossed[0] + crossed[1]), radius)


def _quotient(a: Extended, b: Extended) -> Extended:
    """a/b = q + (a − qb)/b for any q, and the remainder of a rounded quotient is a float."""
    high = a.high / b.high
    product, lost = two_product(high, b.high)
    remainder = (a.high - product) - lost
    if a.exact and b.exact:
        low = remainder / b.high
        return _checked(high, low, summing_error(1) * np.abs(low))
    moved = high * b.low
    sizes = np.abs(remainder) + np.abs(a.low) + np.abs(moved)
    radius = a.radius + np.abs(high) * b.radius
    radius = radius + (summing_error(4) + b.error / np.abs(b.high)) * sizes
    least = np.maximum(np.abs(b.high) - b.error, 0.0)
    return _normalised(high, (remainder + a.low - moved) / b.high, radius / least)
