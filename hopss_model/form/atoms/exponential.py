"""φ(t) = eᵗ and φ(t) = t eᵗ."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import lambertw

from ...base import EPS, TINY, Array
from ...kernels import Formula, pointwise
from .atom import Atom, DualRoom


@dataclass(frozen=True)
class Exp(Atom):
    slopes = (0.0, math.inf)
    ulps = 2.0

    def derivative(self, t: Array, k: int) -> Array:
        return pointwise.exp(t)

    def formula(self) -> tuple[Formula, float] | None:
        return Formula.EXP, 0.0

    def value_and_slope(self, t: Array) -> tuple[Array, Array]:
        value = pointwise.exp(t)
        return value, value

    def conjugate(self, u: Array) -> Array:
        return u * (-1 - pointwise.minus_log(np.maximum(u, TINY)))

    def conjugate_error(self, u: Array, conjugate: Array) -> Array:
        return EPS * (3 * np.abs(conjugate) + 2 * u)

    def steepest(self, t: Array, slope: Array, radius: Array | float) -> Array:
        if isinstance(radius, float) and radius < 1:
            return math.exp(radius) * slope
        return super().steepest(t, slope, radius)

    def dual_room(self, u: Array) -> DualRoom:
        return DualRoom(u / 2, u / 2)


@dataclass(frozen=True)
class XExp(Atom):
    """t eᵗ for t ≥ 0. To the left, where ψ keeps the answer out, its Taylor parabola t + t²."""

    def derivative(self, t: Array, k: int) -> Array:
        parabola = (t * (1 + t), 1 + 2 * t, 2.0)[k] if k < 3 else 0.0
        return np.where(t >= 0, (t + k) * np.exp(t), parabola)

    def conjugate(self, u: Array) -> Array:
        # ut − φ(t) is stationary at the t with φ'(t) = u, so an error in t counts only squared.
        t = lambertw(math.e * np.maximum(u, 1)).real - 1
        return np.where(u >= 1, t * (u - np.exp(t)), (u - 1) ** 2 / 4)

    def conjugate_error(self, u: Array, conjugate: Array) -> Array:
        return self.ulps * EPS * (np.abs(conjugate) + np.abs(u))

    def dual_room(self, u: Array) -> DualRoom:
        return DualRoom(2.0, math.inf)
