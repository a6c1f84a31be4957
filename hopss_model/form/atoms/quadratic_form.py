"""The loss w⟨Pt, t⟩, for a symmetric positive semidefinite P."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ...base import Array, Matrix
from ...base.sealing import fact
from ...kernels import UP, Ball, Wide, enclosed_sum, exact_product, summing_error, two_product
from .loss import DualMetric, Loss, RowForm, Spread, Tail


class QuadraticForm(Loss):
    """The weight stays a factor: rounded into P, it would move the small eigenvalues.

    `low` is what P lacks of a matrix that no floats hold, such as the mean of two.
    """

    quadratic = True

    def __init__(self, P: Matrix, weight: float = 1.0, low: Matrix = None) -> None:
        self.size, self.coupling = P.shape[0], max(P.size / P.shape[0], 2.0)
        self.P, self.weight, self.low = P, weight, low
        self.matrix = 2 * weight * P  # the Hessian, to two roundings
        self._hessian = RowForm(matrix=self.matrix)

    def times(self, factor: float) -> QuadraticForm:
        return QuadraticForm(self.P, factor * self.weight, self.low)

    @fact
    def _magnitudes(self) -> Matrix:
        return abs(self.matrix)

    def evaluate(self, t: Array) -> tuple[float, Array]:
        gradient = self._hessian.dot(t)
        return float(gradient @ t) / 2, gradient

    def curvature(self, t: Array, overshoots: Sequence[Array] = ()) -> RowForm:
        return self._hessian

    def form(self, t: Array, s: Array, k: int) -> RowForm:
        return self._hessian if k == 2 else RowForm(np.zeros(self.size))

    def bound(self, k: int) -> tuple[float, RowForm]:
        return {1: math.inf, 2: 1.0}.get(k, 0.0), self._hessian

    # A dual point is the point at which the tangent touches.

    def dual_point(self, t: Array, s: Array | None) -> Array:
        return t if s is None else t + s

    def dual_at_rest(self, linear_term: Array | None) -> Array:
        return np.zeros(self.size)

    def admitted(self, v: Array) -> Array:
        return v

    def slope(self, v: Array) -> Ball:
        sizes = self._magnitudes @ np.abs(v)
        return Ball(self.matrix @ v, summing_error(self.size + 2) * sizes)

    def exact_slope(self, v: Array) -> Wide:
        image = exact_product(self.P, v)
        if self.low is not None:
            image += exact_product(self.low, v)
        (high, lost), (low, rest) = (
            two_product(2 * self.weight, p) for p in (image.high, image.low)
        )
        return Wide(high, lost, UP * 2 * self.weight * image.radius) + Wide(low, rest, 0 * rest)

    def _form(self, left: Array, right: Array, precise: bool) -> Ball:
        """⟨left, 2wP·right⟩."""
        image = self.exact_slope(right).rounded() if precise else self.slope(right)
        total = enclosed_sum(left * image.mid, 1, precise)
        return total.widened(UP * float(np.abs(left) @ image.radius))

    def tangent(self, t: Array, v: Array, precise: bool, roundings: float = 0.0) -> Ball:
        height = self._form(t, v, precise) - self._form(v / 2, v, precise)
        return height.widened(summing_error(roundings) * height.size)

    def dual_metric(self, v: Array, rho: float) -> DualMetric:
        # Any share of the Hessian will do, and a power of two keeps P's null space.
        share, exponent = math.frexp(self.weight)
        return DualMetric(None, self.matrix if share == 0.5 else math.ldexp(1.0, exponent) * self.P)

    def spread(self, t: Array, radius: Array | float, precise: bool) -> Spread:
        slope = self.exact_slope(t).rounded() if precise else self.slope(t)
        steepest = slope.size + UP * (self._magnitudes @ (radius + np.zeros(self.size)))
        terms = float(np.abs(t) @ np.abs(slope.mid)) / 2
        return Spread(self._form(t / 2, t, precise), terms, steepest)

    def tail(self, s: Array, noise: Array, linear_term: Array | None) -> Tail:
        flat = np.all(np.abs(self.exact_slope(s).rounded().mid) <= self._magnitudes @ noise)
        return Tail(np.zeros(self.size) if flat else None)

    def ties(self, s: Array, noise: Array) -> Matrix:
        return sp.csr_array(self.P)

    def tied(self, earlier: Array, t: Array, tries: Sequence[Array]) -> RowForm:
        return self._hessian

    def bounded_below(self, linear_term: Array | None) -> bool:
        return linear_term is None
