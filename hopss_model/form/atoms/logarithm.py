"""φ(t) = −log t, −log(1 + t), −log(1 − e⁻ᵗ) and t log t."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import Polynomial

from ...base import EPS, TINY, Array
from ...kernels import Formula
from .atom import Atom, DualRoom, Rounded


@dataclass(frozen=True)
class NegLog(Atom):
    edge = 0.0
    slopes = (-math.inf, 0.0)
    ulps = 2.0

    def derivative(self, t: Array, k: int) -> Array:
        if k == 0:
            return -np.log(t)
        return (-1) ** k * math.factorial(k - 1) / (t - self.edge) ** k

    def formula(self) -> tuple[Formula, float] | None:
        return None if self.edge else (Formula.NEG_LOG, 0.0)

    def conjugate(self, u: Array) -> Array:
        return self.edge * u - 1 - np.log(-u)

    def conjugate_error(self, u: Array, conjugate: Array) -> Array:
        # The logarithm cancels the rest where φ* crosses or touches zero.
        return 3 * EPS * (np.abs(conjugate) + np.abs(self.edge * u - 1))

    def fenchel_gap(self, t: Array, u: Array) -> Array:
        excess = -(t - self.edge) * u - 1
        return excess - np.log1p(excess)

    def tangent(self, t: Array, u: Array) -> Rounded:
        # φ less the Fenchel gap. The terms of tu − φ*(u) are near 1 even where φ is tiny.
        value, ratio = self.derivative(t, 0), -(t - self.edge) * u
        excess, logarithm = ratio - 1, np.log(ratio)
        height = value - (excess - logarithm)
        sizes = np.abs(value) + np.abs(logarithm) + np.abs(excess) + EPS
        return Rounded(height, 3 * EPS * sizes)

    def dual_room(self, u: Array) -> DualRoom:
        return DualRoom(u * u / 4, -u / 2)


@dataclass(frozen=True)
class NegLog1p(NegLog):
    """Its own atom, because adding the 1 first would round a small t away."""

    edge = -1.0

    def derivative(self, t: Array, k: int) -> Array:
        return super().derivative(t, k) if k else -np.log1p(t)


@cache
def _in_odds(k: int) -> Polynomial:
    """|φ⁽ᵏ⁾| as a polynomial in v = −φ', from v' = −v(1 + v). No coefficient is negative."""
    return Polynomial([0, 1]) if k == 1 else _in_odds(k - 1).deriv() * Polynomial([0, 1, 1])


@dataclass(frozen=True)
class NegLog1mExp(Atom):
    edge = 0.0
    slopes = (-math.inf, 0.0)
    ulps = 4.5

    def derivative(self, t: Array, k: int) -> Array:
        with np.errstate(over="ignore"):
            v = 1 / np.expm1(t)
        return (-1) ** k * _in_odds(k)(v) if k else np.log1p(v)

    def conjugate(self, u: Array) -> Array:
        return u * np.log1p(1 / np.maximum(-u, TINY)) - np.log1p(-u)

    def dual_room(self, u: Array) -> DualRoom:
        return DualRoom(-u / 2 * (1 - u / 2), -u / 2)


@dataclass(frozen=True)
class Entropy(Atom):
    edge = 0.0
    ulps = 2.5

    def derivative(self, t: Array, k: int) -> Array:
        if k < 2:
            return np.log(t) + 1 if k else t * np.log(t)
        return (-1) ** k * math.factorial(k - 2) / t ** (k - 1)

    def conjugate(self, u: Array) -> Array:
        return np.exp(u - 1)

    def conjugate_error(self, u: Array, conjugate: Array) -> Array:
        return EPS * (3 + np.abs(u) / 2) * conjugate

    def dual_room(self, u: Array) -> DualRoom:
        return DualRoom(np.exp(0.5 - u), 0.5)

    def value_at_edge(self) -> float:
        return 0.0
