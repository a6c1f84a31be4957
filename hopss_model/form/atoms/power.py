"""Convex powers: t², |t|^q, max(t, 0)^q, and the decreasing ones −t^q and t^(−q)."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...base import EPS, TINY, Array, largest
from ...kernels import Formula
from .atom import Atom, DualRoom

_POLE = 1e-12  # within this share of the largest row, φ'' is cut off


def _falling(q: float, k: int) -> float:
    """q (q − 1) … (q − k + 1)."""
    return math.prod(q - j for j in range(k))


def _curvature_at_slope(q: float, size: Array) -> Array:
    """|φ''| of a power q, where |φ'| has this size."""
    return abs(q * (q - 1)) * (size / abs(q)) ** ((q - 2) / (q - 1))


def _conjugate_error(q: float, conjugate: Array) -> Array:
    """The base and the exponent q/(q − 1) are both rounded, and a power magnifies either."""
    size = np.abs(conjugate)
    logarithm = np.abs(np.log(np.maximum(size / abs(q - 1), TINY)))
    return EPS * (4 + abs(q / (q - 1)) + logarithm) * size


@dataclass(frozen=True)
class AbsPower(Atom):
    """|t|^q for q > 1."""

    q: float
    ulps = 2.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "peaked", self.q < 2)

    def derivative(self, t: Array, k: int) -> Array:
        factor = _falling(self.q, k)
        if factor == 0:
            return np.zeros_like(t)
        size = factor * np.abs(t) ** (self.q - k)
        return np.copysign(1.0, t) * size if k % 2 else size

    def curvature(self, t: Array) -> Array:
        if self.q >= 2:
            return self.derivative(t, 2)
        # φ'' has a pole at 0.
        floor = _POLE * largest(t) or 1.0
        return self.derivative(np.where(np.abs(t) < floor, floor, t), 2)

    def stiffened(self, t: Array, s: Array, curvature: Array) -> Array:
        # The chord from 0, which lands a row on 0 instead of far beyond it.
        return curvature * np.where(t * (t + s) < 0, max(1 / (self.q - 1), 1.0), 1.0)

    def conjugate(self, u: Array) -> Array:
        return (self.q - 1) * (np.abs(u) / self.q) ** (self.q / (self.q - 1))

    def conjugate_error(self, u: Array, conjugate: Array) -> Array:
        return _conjugate_error(self.q, conjugate)

    def dual_room(self, u: Array) -> DualRoom:
        size = np.abs(u)
        if self.q > 2:
            return DualRoom(_curvature_at_slope(self.q, size / 2), size / 2)
        # φ'' falls away from zero, so any radius will do.
        radius = size + (size.mean() or 1.0)
        return DualRoom(_curvature_at_slope(self.q, size + radius), radius)

    def bound(self, k: int) -> float:
        if k == self.q:
            return float(math.factorial(k))
        return 0.0 if k > self.q and self.q % 2 == 0 else math.inf


@dataclass(frozen=True)
class Square(AbsPower):
    q: float = 2.0
    ulps = 0.5

    def formula(self) -> tuple[Formula, float] | None:
        return Formula.SQUARE, 0.0

    def value_and_slope(self, t: Array) -> tuple[Array, Array]:
        return t * t, 2 * t

    def curvature(self, t: Array) -> Array:
        return np.full_like(t, 2.0)

    def conjugate(self, u: Array) -> Array:
        return u * u / 4

    def conjugate_error(self, u: Array, conjugate: Array) -> Array:
        return self.ulps * EPS * conjugate

    def fenchel_gap(self, t: Array, u: Array) -> Array:
        return (t - u / 2) ** 2

    def dual_room(self, u: Array) -> DualRoom:
        return DualRoom(2.0, math.inf)


@dataclass(frozen=True)
class PosPower(AbsPower):
    """max(t, 0)^q for q > 1."""

    slopes = (0.0, math.inf)
    reaches_slopes = True

    def formula(self) -> tuple[Formula, float] | None:
        return (Formula.SQUARED_HINGE, 0.0) if self.q == 2 else None

    def derivative(self, t: Array, k: int) -> Array:
        return np.where(t > 0, super().derivative(t, k), 0.0)

    def dual_room(self, u: Array) -> DualRoom:
        return DualRoom(_curvature_at_slope(self.q, u * (0.5 if self.q > 2 else 1.5)), u / 2)

    def bound(self, k: int) -> float:
        return super().bound(k) or math.inf


@dataclass(frozen=True)
class DecreasingPower(Atom):
    """−t^q for 0 < q < 1, and t^q for q < 0."""

    q: float
    edge = 0.0
    slopes = (-math.inf, 0.0)
    ulps = 2.0

    def derivative(self, t: Array, k: int) -> Array:
        return -math.copysign(1, self.q) * _falling(self.q, k) * t ** (self.q - k)

    def conjugate(self, u: Array) -> Array:
        q = self.q
        return math.copysign(1, q) * (1 - q) * np.abs(u / q) ** (q / (q - 1))

    def conjugate_error(self, u: Array, conjugate: Array) -> Array:
        return _conjugate_error(self.q, conjugate)

    def dual_room(self, u: Array) -> DualRoom:
        return DualRoom(_curvature_at_slope(self.q, -u / 2), -u / 2)

    def value_at_edge(self) -> float:
        return 0.0 if self.q > 0 else math.inf
