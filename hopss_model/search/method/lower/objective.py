"""The smooth functions of which the paper's subproblems are made."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ....base import Array, dense
from ...oracle import Oracle, Point
from ..norm import Norm


class Function(Protocol):
    def at(self, x: Array) -> Point: ...

    def hessian(self, x: Array) -> Array: ...


@dataclass(frozen=True)
class Pull:
    """H·d_{p+1}(x − y), or with u its least value over the segment y + τu, 0 ≤ τ ≤ 1."""

    norm: Norm
    p: int
    H: float
    y: Array
    u: Array | None = None

    def nearest(self, x: Array) -> tuple[float, Array]:
        """τ and the point y + τu that is nearest to x."""
        if self.u is None or not (length := self.norm(self.u)):
            return 0.0, self.y
        tau = min(max(float(self.norm.apply(self.u) @ (x - self.y)) / length**2, 0.0), 1.0)
        return tau, self.y + tau * self.u

    def _offset(self, x: Array) -> tuple[Array, np.float64]:
        """B(x − y) and ‖x − y‖; a NumPy number, whose powers overflow without an error."""
        d = x - self.nearest(x)[1]
        return self.norm.apply(d), np.float64(self.norm(d))

    def at(self, x: Array) -> Point:
        Bd, r = self._offset(x)
        weight = self.H * r ** (self.p - 1)
        return Point(x, float(weight * r * r) / (self.p + 1), weight * Bd)

    def relative(self, residual: float, x: Array) -> float:
        """A residual over H‖x − y‖^p, which is ‖∇f(x) + g‖* at a proximal point."""
        size = float(self.H * self._offset(x)[1] ** self.p)
        return residual / size if size else math.inf if residual else 0.0

    def hessian(self, x: Array) -> Array:
        (Bd, r), Q = self._offset(x), self.norm.matrix()
        if self.u is not None and 0 < self.nearest(x)[0] < 1:
            along = self.norm.apply(self.u) / self.norm(self.u)
            Q = Q - np.outer(along, along)
        if r:
            Q = Q + (self.p - 1) * np.outer(Bd / r, Bd / r)
        return self.H * r ** (self.p - 1) * Q


@dataclass(frozen=True)
class Polynomial:
    """⟨slope, x − y⟩ + scale·Σ Dᵏf(y)[x − y]ᵏ/k!, over k = 2 and the higher `orders`.

    Those above the second are applied row by row, and never stored.
    """

    oracle: Oracle
    y: Array
    Q: Array  # ∇²f(y)
    orders: range
    slope: Array | float = 0.0
    scale: float = 1.0

    def at(self, x: Array) -> Point:
        h = x - self.y
        terms = {k: self.oracle.contraction(self.y, h, k) for k in self.orders} | {2: self.Q @ h}
        mean = self.slope + self.scale * sum(v / math.factorial(k) for k, v in terms.items())
        gradient = self.scale * sum(v / math.factorial(k - 1) for k, v in terms.items())
        return Point(x, float(np.dot(mean, h)), np.asarray(self.slope + gradient))

    def hessian(self, x: Array) -> Array:
        forms = (
            self.oracle.form(self.y, x - self.y, k) / math.factorial(k - 2) for k in self.orders
        )
        return self.scale * sum(forms, self.Q)


@dataclass(frozen=True)
class Regularised:
    """base + pull, such as the paper's f_{y,H} and ρ_{y,H}."""

    base: Function
    pull: Pull

    def at(self, x: Array) -> Point:
        base, pull = self.base.at(x), self.pull.at(x)
        value, gradient = base.value + pull.value, base.gradient + pull.gradient
        finite = math.isfinite(value) and np.isfinite(gradient).all()
        return Point(x, value if finite else math.inf, gradient)

    def hessian(self, x: Array) -> Array:
        return self.base.hessian(x) + self.pull.hessian(x)


@dataclass(frozen=True)
class Objective:
    """f itself, with a curvature that is finite even where φ'' has a pole."""

    oracle: Oracle

    def at(self, x: Array) -> Point:
        return self.oracle.at(x)

    def hessian(self, x: Array) -> Array:
        Q = self.oracle.hessian(x)
        return Q if np.isfinite(Q).all() else dense(self.oracle.curvature(x).matrix())
