"""The loss Σ wᵢ φ(tᵢ) of one univariate atom."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...base import TINY, Array, Matrix, filled, stored
from ...kernels import UP, Ball, RowLoss, Wide, enclosed_sum, row_chunks, summing_error, two_product
from .atom import Atom
from .loss import ESCAPING, DualMetric, Loss, RowForm, Spread, Tail
from .power import Square

_CHUNK = 2**15  # rows whose temporaries stay in cache
_CANCELLED = 1e-11  # a Newton step that leaves this share of a slope was meant to leave none


class Separable(Loss):
    """Rows of weight zero are idle: whatever they hold never reaches the atom."""

    def __init__(self, atom: Atom, weights: Array) -> None:
        self.atom, self.weights, self.size = atom, weights, weights.size
        self.quadratic, self.edge = isinstance(atom, Square), atom.edge
        self.peaked, self._inside = atom.peaked, max(2 * atom.edge, 0.0) + 1
        own = stored(weights)
        self._common = float(own[0]) if own.min() == own.max() else 0.0
        self._idle = None if own.all() else weights == 0
        if formula := atom.formula():
            self.compiled = RowLoss(*formula, self._common or weights)

    def times(self, factor: float) -> Separable:
        return Separable(self.atom, factor * self.weights)

    def _clean(self, t: Array, filler: float | None = None) -> Array:
        if self._idle is None:
            return t
        return np.where(self._idle, self._inside if filler is None else filler, t)

    def _weighted_sum(self, values: Array, rows: slice) -> float:
        return float(self._common * values.sum() if self._common else self.weights[rows] @ values)

    def evaluate(self, t: Array) -> tuple[float, Array]:
        t = self._clean(t)
        if self.atom.edge > -math.inf and not t.min() > self.atom.edge:
            return math.inf, t
        total, gradient = 0.0, np.empty(self.size)
        for rows in row_chunks(self.size, 1, _CHUNK):
            (value, slope), weights = self.atom.value_and_slope(t[rows]), self.weights[rows]
            # NumPy's sum is pairwise; a dot product would lose digits on long data.
            total += self._common * value.sum() if self._common else (weights * value).sum()
            np.multiply(self._common or weights, slope, out=gradient[rows])
        return float(total), gradient

    def curvature(self, t: Array, overshoots: Sequence[Array] = ()) -> RowForm:
        t = self._clean(t)
        curvature = self.atom.curvature(t)
        for s in overshoots:
            curvature = self.atom.stiffened(t, self._clean(s), curvature)
        return RowForm(self.weights * curvature)

    def form(self, t: Array, s: Array, k: int) -> RowForm:
        derivative = self.atom.derivative(self._clean(t), k)
        return RowForm(self.weights * derivative * self._clean(s) ** (k - 2))

    def bound(self, k: int) -> tuple[float, RowForm]:
        return self.atom.bound(k), RowForm(self.weights)

    def dual_point(self, t: Array, s: Array | None) -> Array:
        t, atom = self._clean(t), self.atom
        v = slope = atom.derivative(t, 1)
        if s is not None:
            v = slope + atom.curvature(t) * self._clean(s, 0.0)
            v[np.abs(v) <= _CANCELLED * np.abs(slope)] = 0.0
        return self.admitted(v)

    def dual_at_rest(self, linear_term: Array | None) -> Array:
        return (
            filled(self.size, 0.0)
            if linear_term is None
            else self._clean(-linear_term / self.weights, 0.0)
        )

    def escaping(self, t: Array, v: Array) -> int:
        ends = [] if self.atom.reaches_slopes else self._finite_ends()
        slope = self.atom.derivative(self._clean(t), 1) if ends else v
        nearer = (np.abs(limit - v) <= ESCAPING * np.abs(limit - slope) for _, limit in ends)
        return sum(int(np.count_nonzero(self._clean(rows, False))) for rows in nearer)

    def admitted(self, v: Array) -> Array:
        v, ends = self._clean(v, self._idle_slope), self.atom.attained
        return np.clip(v, *ends) if any(map(math.isfinite, ends)) else v

    @cached_property
    def _idle_slope(self) -> float:
        return float(self.atom.derivative(np.full(1, self._inside), 1)[0])

    def slope(self, v: Array) -> Ball:
        u = self.weights * v
        return Ball(u, summing_error(1) * np.abs(u))

    def exact_slope(self, v: Array) -> Wide:
        return Wide(*two_product(self.weights, v), np.zeros(self.size))

    def tangent(self, t: Array, v: Array, precise: bool, roundings: float = 0.0) -> Ball:
        t, terms, error = self._clean(t), np.empty(self.size), 0.0
        for rows in row_chunks(self.size, 1, _CHUNK):
            heights, errors = self.atom.tangent(t[rows], v[rows])
            np.multiply(self.weights[rows], heights, out=terms[rows])
            error += self._weighted_sum(errors, rows)
        return enclosed_sum(terms, 1 + roundings, precise).widened(UP * error)

    def dual_metric(self, v: Array, rho: float) -> DualMetric:
        # A row's correction is at most ρ√K, which must stay within its weight times its radius.
        curvature, radius = self.atom.dual_room(v)
        K = np.minimum(self.weights * curvature, np.square(self.weights * radius / rho)) / UP
        return DualMetric(None, np.where(np.isfinite(K), K, 0.0))

    def spread(self, t: Array, radius: Array | float, precise: bool) -> Spread:
        t, by_row = self._clean(t), isinstance(radius, np.ndarray)
        radii: Any = self._clean(np.asarray(radius), 0.0) if by_row else radius
        terms, steepest, error, size = np.empty(self.size), np.empty(self.size), 0.0, 0.0
        for rows in row_chunks(self.size, 1, _CHUNK):
            values, errors, slopes = self._near(t[rows], radii[rows] if by_row else radii)
            weights = self._common or self.weights[rows]
            np.multiply(weights, values, out=terms[rows])
            np.multiply(UP * weights, slopes, out=steepest[rows])
            error += self._weighted_sum(errors, rows)
            size += float(np.abs(terms[rows]).sum())
        return Spread(enclosed_sum(terms, 1, precise).widened(UP * error), size, steepest)

    def _near(self, t: Array, radius: Array | float) -> tuple[Array, Array, Array]:
        """The atom's values, their errors, and its steepest slopes within the radius."""
        atom = self.atom
        values, slopes = atom.value_and_slope(t)
        steepest = atom.steepest(t, slopes, radius)
        errors = atom.value_error(t, values)
        if self.edge > -math.inf and (near := ~(t - self.edge > 2 * radius)).any():
            # Between the edge and `far`, φ lies under its chord and over its tangent at `far`.
            far = np.maximum(t + radius, self.edge + TINY)
            swing = np.abs(atom.derivative(far, 0) - atom.value_at_edge())
            swing += np.abs(atom.derivative(far, 1)) * (far - self.edge)
            values = np.where(t == self.edge, atom.value_at_edge(), values)
            values = np.where(t < self.edge, math.inf, values)
            errors = np.where(near, np.where(far > self.edge + TINY, swing, 0.0), errors)
            steepest = np.where(near, 0.0, steepest)
        return values, errors, steepest

    def _finite_ends(self) -> list[tuple[int, float]]:
        ends = zip((-1, 1), self.atom.slopes, strict=True)
        return [(sign, limit) for sign, limit in ends if math.isfinite(limit)]

    def tied(self, earlier: Array, t: Array, tries: Sequence[Array]) -> RowForm:
        before, now = (self.atom.derivative(self._clean(v), 1) for v in (earlier, t))
        running = np.zeros(self.size, bool)
        for sign, limit in self._finite_ends():
            towards = np.abs(limit - now) <= 0.5 * np.abs(limit - before)
            for s in tries:
                towards &= sign * s >= 0
            running |= towards
        return RowForm(self._clean(np.where(running, 0.0, 1.0), 0.0))

    def _ends_along(self, s: Array, noise: Array) -> list[tuple[Array, float]]:
        s = self._clean(s, 0.0)
        ends = zip((s < -noise, s > noise), self.atom.slopes, strict=True)
        return [(rows, limit) for rows, limit in ends if rows.any()]

    def _intercept(self, limit: float) -> float:
        """The limit of φ(t) − limit·t at the end where φ' → limit."""
        return -float(self.atom.conjugate(np.array([limit]))[0])

    def tail(self, s: Array, noise: Array, linear_term: Array | None) -> Tail:
        sinking, settling = 0, 0
        for rows, limit in self._ends_along(s, noise):
            if not math.isfinite(limit):
                return Tail(None)
            if self._intercept(limit) == -math.inf:
                sinking += int(rows.sum())
            elif not self.atom.reaches_slopes:
                settling += int(rows.sum())
        return Tail(self.finite_slopes(s, noise), sinking, settling)

    def ties(self, s: Array, noise: Array) -> Matrix:
        still = self._clean((np.abs(s) <= noise) & (noise > 0), False)
        return sp.eye_array(self.size, format="csr")[still]

    def finite_slopes(self, s: Array, noise: Array) -> Array:
        slopes = np.zeros(self.size)
        for rows, limit in self._ends_along(s, noise):
            slopes[rows] = limit if math.isfinite(limit) else 0.0
        return self.weights * slopes

    def at_infinity(self, s: Array, noise: Array) -> tuple[Loss, Array, float]:
        weights, constant = self.weights.copy(), 0.0
        for rows, limit in self._ends_along(s, noise):
            constant += self._intercept(limit) * weights[rows].sum()
            weights[rows] = 0.0
        return Separable(self.atom, weights), self.finite_slopes(s, noise), constant

    def with_limits(self, v: Array, s: Array, noise: Array) -> Array:
        v = v.copy()
        for rows, limit in self._ends_along(s, noise):
            v[rows] = limit
        return v

    def idle(self) -> Array:
        return self.weights == 0

    def room(self, t: Array) -> Array:
        return self._clean(t - self.edge, math.inf)

    def without_edge_rows(self, rows: Array) -> tuple[Loss, float]:
        weights = self.weights.copy()
        weights[rows] = 0.0
        return Separable(self.atom, weights), self.atom.value_at_edge() * self.weights[rows].sum()

    def bounded_below(self, linear_term: Array | None) -> bool:
        v, (least, most) = self.dual_at_rest(linear_term), self.atom.slopes
        if linear_term is not None and self._idle is not None and linear_term[self._idle].any():
            return False
        ends = np.array([v.min(), v.max()])
        inside = least <= ends[0] and ends[1] <= most
        return bool(inside and np.isfinite(self.atom.conjugate(ends)).all())
