"""φ(t) = eᵗ and φ(t) = t eᵗ."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import lambertw

from ..base import TINY, Array
from .atom import Atom


@dataclass(frozen=True)
class Exp(Atom):
    slopes = (0.0, math.inf)

    def derivative(self, t: Array, k: int) -> Array:
        return np.exp(t)

    def value_and_slope(self, t: Array) -> tuple[Array, Array]:
        value = np.exp(t)
        return value, value

    def conjugate(self, u: Array) -> Array:
        return u * (np.log(np.maximum(u, TINY)) - 1)


@dataclass(frozen=True)
class XExp(Atom):
    """t eᵗ for t ≥ 0. To the left, where ψ keeps the answer out, its Taylor parabola t + t²."""

    def derivative(self, t: Array, k: int) -> Array:
        parabola = (t + t * t, 1 + 2 * t, 2.0)[k] if k < 3 else 0.0
        return np.where(t >= 0, (t + k) * np.exp(t), parabola)

    def conjugate(self, u: Array) -> Array:
        t = lambertw(math.e * np.maximum(u, 1)).real - 1
        return np.where(u >= 1, t * t * np.exp(t), (u - 1) ** 2 / 4)
