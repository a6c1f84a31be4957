"""The loss ⟨Pt, t⟩, for a symmetric positive semidefinite P."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..base import Array, Matrix
from .loss import Dual, Loss, RowForm, Tail


class QuadraticForm(Loss):
    quadratic = True

    def __init__(self, P: Matrix) -> None:
        self.size, self.coupling = P.shape[0], max(P.size / P.shape[0], 2.0)
        self._hessian = RowForm(matrix=2 * P)

    def evaluate(self, t: Array) -> tuple[float, Array]:
        gradient = self._hessian.dot(t)
        return float(gradient @ t) / 2, gradient

    def magnitude(self, t: Array) -> float:
        return float(self.gradient_size(t, t) @ np.abs(t)) / 8

    def gradient_size(self, t: Array, gradient: Array) -> Array:
        return abs(self._hessian.matrix) @ np.abs(t)

    def curvature(self, t: Array, overshoots: Sequence[Array] = ()) -> RowForm:
        return self._hessian

    def form(self, t: Array, s: Array, k: int) -> RowForm:
        return self._hessian if k == 2 else RowForm(np.zeros(self.size))

    def bound(self, k: int) -> tuple[float, RowForm]:
        return {1: math.inf, 2: 1.0}.get(k, 0.0), self._hessian

    def dual(self, t: Array, s: Array | None, theta: float) -> Dual:
        s = np.zeros(self.size) if s is None else s
        move = (theta - 1) * t + theta * s
        return Dual(self._hessian.dot(s), float(self._hessian.dot(move) @ move) / 2, 0)

    def tied(self, earlier: Array, t: Array, tries: Sequence[Array]) -> RowForm:
        return self._hessian

    def tail(self, s: Array, noise: Array) -> Tail:
        flat = np.all(np.abs(self._hessian.dot(s)) <= abs(self._hessian.matrix) @ noise)
        return Tail(0.0 if flat else math.inf, 0.0, 0, 0)

    def bounded_below(self) -> bool:
        return True
