"""The loss Σ wᵢ φ(tᵢ) of one univariate atom."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..base import Array
from .atom import Atom
from .loss import Dual, Loss, RowForm, Tail
from .power import Square

_CHUNK = 2**16  # rows whose temporaries stay in cache


class Separable(Loss):
    """Rows of weight zero are idle: whatever they hold never reaches the atom."""

    def __init__(self, atom: Atom, weights: Array) -> None:
        self.atom, self.weights, self.size = atom, weights, weights.size
        self.quadratic, self.edge = isinstance(atom, Square), atom.edge
        self.peaked = atom.peaked
        self._common = float(weights[0]) if weights.min() == weights.max() else 0.0
        self._idle = None if weights.all() else weights == 0

    def _clean(self, t: Array, filler: float = 1.0) -> Array:
        return t if self._idle is None else np.where(self._idle, filler, t)

    def evaluate(self, t: Array) -> tuple[float, Array]:
        t = self._clean(t)
        if self.atom.edge > -math.inf and not t.min() > self.atom.edge:
            return math.inf, t
        total, gradient = 0.0, np.empty(self.size)
        for start in range(0, self.size, _CHUNK):
            rows = slice(start, start + _CHUNK)
            (value, slope), weights = self.atom.value_and_slope(t[rows]), self.weights[rows]
            # NumPy's sum is pairwise; a dot product would lose digits on long data.
            total += self._common * value.sum() if self._common else (weights * value).sum()
            np.multiply(self._common or weights, slope, out=gradient[rows])
        return float(total), gradient

    def magnitude(self, t: Array) -> float:
        return float((self.weights * np.abs(self.atom.derivative(self._clean(t), 0))).sum())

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

    def dual(self, t: Array, s: Array | None, theta: float) -> Dual:
        t, atom = self._clean(t), self.atom
        slope, escaping = atom.value_and_slope(t)[1], 0
        change = np.zeros(self.size) if s is None else atom.curvature(t) * self._clean(s, 0.0)
        for sign, limit in self._finite_ends():
            spare, move = sign * (limit - slope), sign * change
            change = sign * np.minimum(move, spare)
            if not atom.reaches_slopes:
                escaping += int(np.count_nonzero(move + (theta < 0.9) * spare >= 0.1 * spare))
        u = theta * np.clip(slope + change, *atom.slopes)
        gap = float((self.weights * atom.fenchel_gap(t, u)).sum())
        return Dual(self.weights * change, gap, escaping)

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

    def tail(self, s: Array, noise: Array) -> Tail:
        slope, size, sinking, settling = 0.0, 0.0, 0, 0
        for rows, limit in self._ends_along(s, noise):
            if not math.isfinite(limit):
                return Tail(math.inf, 0.0, 0, 0)
            rate = limit * float(self.weights[rows] @ s[rows])
            slope, size = slope + rate, size + abs(rate)
            if self._intercept(limit) == -math.inf:
                sinking += int(rows.sum())
            elif not self.atom.reaches_slopes:
                settling += int(rows.sum())
        return Tail(slope, size, sinking, settling)

    def tail_slopes(self, s: Array, noise: Array) -> Array:
        slopes = np.zeros(self.size)
        for rows, limit in self._ends_along(s, noise):
            slopes[rows] = limit if math.isfinite(limit) else 0.0
        return self.weights * slopes

    def at_infinity(self, s: Array, noise: Array) -> tuple[Loss, Array, float]:
        weights, constant = self.weights.copy(), 0.0
        for rows, limit in self._ends_along(s, noise):
            constant += self._intercept(limit) * weights[rows].sum()
            weights[rows] = 0.0
        return Separable(self.atom, weights), self.tail_slopes(s, noise), constant

    def gradient_size(self, t: Array, gradient: Array) -> Array:
        # A slope near zero still moves by φ''·t·ε when t is rounded.
        t = self._clean(t)
        return np.abs(gradient) + self.weights * self.atom.curvature(t) * np.abs(t)

    def room(self, t: Array) -> Array:
        return self._clean(t - self.edge, math.inf)

    def without_edge_rows(self, rows: Array) -> tuple[Loss, float]:
        weights = self.weights.copy()
        weights[rows] = 0.0
        return Separable(self.atom, weights), self.atom.value_at_edge() * self.weights[rows].sum()

    def bounded_below(self) -> bool:
        return self.atom.slopes[0] <= 0 <= self.atom.slopes[1] and self._intercept(0.0) > -math.inf
