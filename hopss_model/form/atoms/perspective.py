"""The loss σ·Σ wᵢ φ(tᵢ/σ), whose scale σ is its last row."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...base import EPS, TINY, Array
from ...kernels import UP, Ball, Wide, enclosed_sum, summing_error, two_product
from .exponential import Exp
from .huber import Huber
from .loss import DualMetric, Loss, Rigid, RowForm, Spread
from .power import Square
from .separable import Separable


class Scaled(NamedTuple):
    """What a `Match` holds in place of an atom."""

    atom: Square | Huber | Exp


class Perspective(Rigid):
    """A dual point is (v, s) with s + Σ wφ*(v) ≤ 0. Its slope is (wv, s), and its tangent has no
    constant."""

    edge, coupling = 0.0, 3.0

    def __init__(self, atom: Square | Huber | Exp, weights: Array, factor: float = 1.0) -> None:
        self.atom, self.weights, self.size = atom, weights, weights.size + 1
        self._rows, self._factor = Separable(atom, weights), factor
        self._units = factor * np.append(weights, 1.0)  # a dual point times these is its slope

    def times(self, factor: float) -> Perspective:
        return Perspective(self.atom, self.weights, factor * self._factor)

    def evaluate(self, t: Array) -> tuple[float, Array]:
        if not t[-1] > 0:
            return math.inf, t
        value, u = self._rows.evaluate(q := t[:-1] / t[-1])
        return float(self._factor * t[-1] * value), self._factor * np.append(u, value - u @ q)

    def curvature(self, t: Array, overshoots: Sequence[Array] = ()) -> RowForm:
        q = t[:-1] / t[-1]
        d = self._factor / t[-1] * self._rows.curvature(q).majorant()
        pair = np.zeros((self.size, 2))
        pair[:-1, 0], pair[-1, 1] = d * q, 1.0
        left, right = sp.csc_array(pair), sp.csc_array(pair[:, ::-1])
        return RowForm(np.append(d, d @ (q * q)), left=left, right=right)

    def cautious_curvature(self, t: Array) -> Array:
        """A diagonal, which is not flat along t as the Hessian is, nor in an atom's tails."""
        q = t[:-1] / t[-1]
        d = self.atom.curvature(q)
        d = self.atom.stiffened(q, -2 * q, d) if self.atom.peaked else d
        d = self._units[:-1] * d / t[-1]
        return np.append(d, d @ (q * q))

    def form(self, t: Array, s: Array, k: int) -> RowForm:
        assert k == 2, "the paper's higher orders see a perspective only as a part of psi"
        return self.curvature(t)

    def bound(self, k: int) -> tuple[float, RowForm]:
        return math.inf, RowForm(self._factor * np.append(self.weights, self.weights.sum()))

    def dual_point(self, t: Array, s: Array | None) -> Array:
        slope = self.evaluate(t)[1]
        slope = slope if s is None else slope + self.curvature(t).dot(s)
        return self.admitted(np.divide(slope, self._units, where=self._units > 0, out=0 * slope))

    def dual_at_rest(self, linear_term: Array | None) -> Array:
        return np.zeros(self.size)

    def _most_for_scale(self, v: Array) -> float:
        """At most −Σ wφ*(v)."""
        return self._rows.tangent(np.zeros(v.size), v, False).lower

    def admitted(self, v: Array) -> Array:
        own = self._rows.admitted(v[:-1])
        return np.append(own, min(v[-1], self._most_for_scale(own)))

    def slope(self, v: Array) -> Ball:
        u = self._units * v
        return Ball(u, summing_error(2) * np.abs(u))

    def exact_slope(self, v: Array) -> Wide:
        high, low = two_product(np.append(self.weights, 1.0), v)
        high, lost = two_product(self._factor, high)
        return Wide(high, lost + self._factor * low, 4 * EPS * EPS * np.abs(high))

    def tangent(self, t: Array, v: Array, precise: bool, roundings: float = 0.0) -> Ball:
        return enclosed_sum(self._units * v * t, 3 + roundings, precise)

    def dual_metric(self, v: Array, rho: float) -> DualMetric:
        """When v moves, s follows along the tangent of −Σ wφ*. A quarter of the room that s has
        goes to the bend of φ*, one to the rounding of that tangent, and one to s itself."""
        v, room = v[:-1], max(self._most_for_scale(v[:-1]) - v[-1], 0.0)
        tau = np.log(np.maximum(v, TINY)) if self.atom == Exp() else v / 2
        curvature, radius = self.atom.dual_room(v)
        K = np.minimum(self.weights * curvature * room / 2, np.square(self.weights * radius))
        K = np.where(np.isfinite(K) & (v > TINY if self.atom == Exp() else True), K, 0.0)
        K *= min(np.square(room / 4) / (float(K @ np.square(4 * EPS * tau)) or TINY), 1.0)
        last = sp.csr_array(np.append(-tau, 0.0)[:, None])
        last = sp.hstack([sp.csr_array((self.size, v.size)), last])
        K = np.append(K, np.square(room / 4)) * np.square(self._factor / rho) / UP
        return DualMetric(sp.csr_array(sp.eye_array(self.size) + last), K)

    def spread(self, t: Array, radius: Array | float, precise: bool) -> Spread:
        radius, scale, q = radius + np.zeros(self.size), t[-1], t[:-1] / t[-1]
        if not scale > 2 * radius[-1]:
            return Spread(Ball(math.inf), math.inf, np.zeros(self.size))
        reach = 2 * UP * (radius[:-1] + np.abs(q) * radius[-1]) / scale + EPS * np.abs(q)
        value, terms, steepest = self._rows.spread(q, reach, precise)
        swing = float(steepest @ (np.abs(q) + 2 * reach))
        error = UP * (value.radius + EPS * swing) + summing_error(2) * abs(value.mid)
        own = self._factor * scale
        slopes = UP * self._factor * np.append(steepest, terms + value.radius + swing)
        return Spread(Ball(own * value.mid, own * error), own * terms, slopes)

    def room(self, t: Array) -> Array:
        return np.append(np.full(self.size - 1, math.inf), t[-1])

    def without_edge_rows(self, rows: Array) -> tuple[Loss, float]:
        """No smooth loss is left at σ = 0, and no pole is there: the closure vanishes at t = 0."""
        return Separable(Square(), np.zeros(self.size)), 0.0
