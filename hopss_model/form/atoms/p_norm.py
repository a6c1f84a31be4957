"""The loss w‖t‖ₚ for 1 < p < ∞, which is smooth wherever t is not zero."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...base import EPS, Array, largest
from ...kernels import UP, Ball, Wide, enclosed_sum, summing_error, two_product
from .loss import DualMetric, Rigid, RowForm, Spread

_POLE = 1e-8  # of the largest row, within which the curvature of a p below 2 is cut off
_POWER_ROUNDINGS = 6  # of a quotient and a power, beside what the exponent makes of them


class NormOfRows(NamedTuple):
    """What a `Match` holds in place of an atom."""

    p: float


def enclosed_norm(t: Array, p: float, precise: bool = False) -> Ball:
    """It also covers a few roundings of p."""
    if not (top := largest(t)):
        return Ball(0.0)
    total = enclosed_sum(np.abs(t / top) ** p, p + _POWER_ROUNDINGS, precise)
    norm = top * total.mid ** (1 / p)
    share = total.radius / total.mid + EPS * (_POWER_ROUNDINGS + 4 * math.log(t.size))
    return Ball(norm, UP * norm * share)


class PNorm(Rigid):
    """A dual point is a vector in the unit ball of the dual norm."""

    def __init__(self, p: float, weight: float, size: int) -> None:
        self.p, self.weight, self.size, self.coupling = p, weight, size, size
        self._q = p / (p - 1)

    def times(self, factor: float) -> PNorm:
        return PNorm(self.p, factor * self.weight, self.size)

    def _norm_and_slope(self, t: Array) -> tuple[float, Array]:
        top = largest(t)
        if not 0 < top < math.inf:
            return top, np.zeros(self.size)
        norm = top * float(np.linalg.norm(t / top, self.p))
        unit = t / norm
        return norm, unit if self.p == 2 else np.sign(unit) * np.abs(unit) ** (self.p - 1)

    def evaluate(self, t: Array) -> tuple[float, Array]:
        norm, slope = self._norm_and_slope(t)
        return self.weight * norm, self.weight * slope

    def curvature(self, t: Array, overshoots: Sequence[Array] = ()) -> RowForm:
        norm, slope = self._norm_and_slope(t)
        if not norm:
            return RowForm(np.full(self.size, self.weight))
        factor = self.weight * (self.p - 1) / norm
        diagonal = factor * (np.maximum(np.abs(t), _POLE * largest(t)) / norm) ** (self.p - 2)
        along = sp.csc_array(math.sqrt(factor) * slope[:, None])
        return RowForm(diagonal, left=along, right=along)

    def form(self, t: Array, s: Array, k: int) -> RowForm:
        assert k == 2, "the paper's higher orders see a norm only as a part of psi"
        return self.curvature(t)

    def bound(self, k: int) -> tuple[float, RowForm]:
        return 1.0 if k == 1 else math.inf, RowForm(np.full(self.size, self.weight))

    def dual_point(self, t: Array, s: Array | None) -> Array:
        v = self._norm_and_slope(t)[1]
        return self.admitted(v if s is None else v + self.curvature(t).dot(s) / self.weight)

    def dual_at_rest(self, linear_term: Array | None) -> Array:
        return np.zeros(self.size) if linear_term is None else -linear_term / self.weight

    def admitted(self, v: Array) -> Array:
        length = enclosed_norm(v, self._q).upper
        return v if length <= 1 else v / (length * (1 + 2 * EPS))

    def slope(self, v: Array) -> Ball:
        return Ball(self.weight * v, summing_error(1) * self.weight * np.abs(v))

    def exact_slope(self, v: Array) -> Wide:
        return Wide(*two_product(self.weight, v), np.zeros(self.size))

    def tangent(self, t: Array, v: Array, precise: bool, roundings: float = 0.0) -> Ball:
        return enclosed_sum(self.weight * v * t, 2 + roundings, precise)

    def dual_metric(self, v: Array, rho: float) -> DualMetric:
        # A correction's Euclidean length is at most ρ√K, and it must stay in the ball.
        room = max(1 - enclosed_norm(v, self._q).upper, 0.0)
        room *= self.size ** min(0.5 - 1 / self._q, 0.0)
        return DualMetric(None, np.full(self.size, (self.weight * room / rho) ** 2 / UP))

    def spread(self, t: Array, radius: Array | float, precise: bool) -> Spread:
        norm = enclosed_norm(t, self.p, precise)
        value = self.weight * norm.mid
        error = UP * self.weight * norm.radius + summing_error(1) * value
        return Spread(Ball(value, error), value, np.full(self.size, UP * self.weight))

    def bounded_below(self, linear_term: Array | None) -> bool:
        return linear_term is None
