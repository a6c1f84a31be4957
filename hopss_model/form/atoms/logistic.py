"""φ(t) = log(1 + eᵗ)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import Polynomial

from ...base import Array
from ...kernels import Formula, pointwise
from .atom import Atom, DualRoom


@cache
def _in_sigmoid(k: int) -> Polynomial:
    """The k-th derivative as a polynomial in σ = φ', from σ' = σ(1 − σ)."""
    if k == 1:
        return Polynomial([0, 1])
    return _in_sigmoid(k - 1).deriv() * Polynomial([0, 1, -1])


@cache
def _largest_derivative(k: int) -> float:
    polynomial = _in_sigmoid(k)
    extrema = np.append(polynomial.deriv().roots().real, 1.0)
    return float(np.abs(polynomial(np.clip(extrema, 0, 1))).max())


@dataclass(frozen=True)
class Logistic(Atom):
    slopes = (0.0, 1.0)

    def formula(self) -> tuple[Formula, float] | None:
        return Formula.LOGISTIC, 0.0

    def value_and_slope(self, t: Array) -> tuple[Array, Array]:
        return pointwise.logistic(t)

    def derivative(self, t: Array, k: int) -> Array:
        if k < 3:
            return pointwise.logistic_curvature(t) if k == 2 else self.value_and_slope(t)[k]
        # φ'' is even. At −|t| the sigmoid is small, so the polynomial does not cancel.
        mirrored = _in_sigmoid(k)(self.value_and_slope(-np.abs(t))[1])
        return np.where(t > 0, -mirrored, mirrored) if k % 2 else mirrored

    def conjugate(self, u: Array) -> Array:
        return pointwise.logistic_conjugate(u)

    def dual_room(self, u: Array) -> DualRoom:
        half = u * (1 - u) / 2
        return DualRoom(half, half)

    def bound(self, k: int) -> float:
        return _largest_derivative(k)
