"""CVXPY's Huber function: t² for |t| ≤ M, and 2M|t| − M² beyond."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...base import Array
from ...kernels import Formula
from .atom import Atom, DualRoom


@dataclass(frozen=True)
class Huber(Atom):
    M: float
    reaches_slopes = True
    peaked = True
    ulps = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "slopes", (-2 * self.M, 2 * self.M))

    def derivative(self, t: Array, k: int) -> Array:
        clipped = np.clip(t, -self.M, self.M)
        if k < 2:
            return 2 * clipped if k else clipped * (2 * t - clipped)
        return 2.0 * (clipped == t) if k == 2 else np.zeros_like(t)

    def formula(self) -> tuple[Formula, float] | None:
        return Formula.HUBER, float(self.M)

    def stiffened(self, t: Array, s: Array, curvature: Array) -> Array:
        # The chord from 0, for a row that the step carries from a tail across the middle.
        return np.where(t * (t + s) < 0, 2 * self.M / np.maximum(np.abs(t), self.M), curvature)

    def conjugate(self, u: Array) -> Array:
        return u * u / 4

    def dual_room(self, u: Array) -> DualRoom:
        return DualRoom(2.0, 2 * self.M - np.abs(u))

    def bound(self, k: int) -> float:
        return {1: 2 * self.M, 2: 2.0}.get(k, math.inf)


@dataclass(frozen=True)
class PosHuber(Atom):
    """Huber's function of max(t, 0)."""

    M: float
    reaches_slopes = True
    peaked = True
    ulps = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "slopes", (0.0, 2 * self.M))

    def derivative(self, t: Array, k: int) -> Array:
        clipped = np.clip(t, 0.0, self.M)
        if k < 2:
            return 2 * clipped if k else clipped * (2 * np.maximum(t, 0.0) - clipped)
        return 2.0 * (clipped == t) if k == 2 else np.zeros_like(t)

    def stiffened(self, t: Array, s: Array, curvature: Array) -> Array:
        # As for Huber's function, about the middle of the part that bends.
        return Huber(self.M / 2).stiffened(t - self.M / 2, s, curvature)

    def conjugate(self, u: Array) -> Array:
        return u * u / 4

    def dual_room(self, u: Array) -> DualRoom:
        return DualRoom(2.0, np.minimum(u, 2 * self.M - u))

    def bound(self, k: int) -> float:
        return {1: 2 * self.M, 2: 2.0}.get(k, math.inf)
