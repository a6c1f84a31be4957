"""The estimating sequence Ψ_k(x) = ½‖x − x₀‖² + Σ aᵢ(ℓᵢ(x) + ψ(x))."""

from __future__ import annotations

import math

import numpy as np

from ...base import EPS, Array, SubproblemError
from ..penalties import Minorant, QuadraticModel
from .problem import Composite
from .segment import Segment

_MOST_TRIALS, _FASTEST_GROWTH = 30, 100.0  # of the ball's multiplier
_ON_SPHERE = 1e-4  # the bound's error is about the square of this
_NO_GAIN = 1e-14


class EstimatingSequence:
    """Σ aᵢℓᵢ(x) is kept as offset + ⟨slope, x − x₀⟩."""

    def __init__(self, problem: Composite, x0: Array) -> None:
        self.problem, self.x0, self.v = problem, x0, x0
        self.A, self.slope, self.offset = 0.0, np.zeros_like(x0), 0.0
        self._last: Minorant | None = None

    def add(self, a: float, segment: Segment) -> None:
        """Add a(ℓ + ψ) and find the new minimiser υ. If that fails, nothing changes."""
        slope, offset = self.slope.copy(), self.offset
        for weight, found in zip(segment.weights, segment.found, strict=True):
            T, value, gradient = found.point
            slope += a * weight * gradient
            offset += a * weight * (value + float(gradient @ (self.x0 - T)))
        if not (math.isfinite(a) and np.isfinite(slope).all()):
            raise SubproblemError("the estimating sequence overflowed")
        self._last = self._minimizer(slope / (self.A + a), self.A + a, self._last)
        self.A, self.slope, self.offset, self.v = self.A + a, slope, offset, self._last.z

    def _minimizer(self, slope: Array, A: float, hint: Minorant | None) -> Minorant:
        """Of ⟨slope, x⟩ + ψ(x) + ‖x − x₀‖²/2A."""
        norm = self.problem.norm
        Q, shift = norm.added_to(None, 1 / A)
        gradient = slope + norm.apply(self.v - self.x0) / A
        model = QuadraticModel(self.v, gradient, Q, shift, norm.diagonal, accuracy=EPS)
        return self.problem.psi.minimize(model, hint)

    def least_over_ball(self, radius: float) -> tuple[Minorant, Array]:
        """The minimiser of the model Σ aᵢ(ℓᵢ + ψ)/A_k over ‖x − x₀‖ ≤ R, and the ball's normal.

        By duality the minimum is the largest, over A > 0, of min model + (‖x − x₀‖² − R²)/2A. The
        search starts at A = A_k, which gives the paper's (Ψ_k* − R²/2)/A_k.
        """
        assert self._last is not None
        slope, best, found = self.slope / self.A, -math.inf, (self._last, self.A)
        A, low, high, hint = self.A, 0.0, math.inf, self._last
        for _ in range(_MOST_TRIALS):
            try:
                hint = self._minimizer(slope, A, hint)
            except SubproblemError:
                break
            distance = self.problem.norm(hint.z - self.x0)
            model = self.offset / self.A + slope @ (hint.z - self.x0)
            model += self.problem.psi.value(hint.z)
            gain = float(model) + (distance**2 - radius**2) / (2 * A) - best
            if gain > 0:
                best, found = float(model) + (distance**2 - radius**2) / (2 * A), (hint, A)
            if abs(distance - radius) <= _ON_SPHERE * radius or abs(gain) <= _NO_GAIN * abs(best):
                break
            low, high = (A, high) if distance < radius else (low, A)
            guess = A * min(radius / distance if distance else math.inf, _FASTEST_GROWTH)
            A = math.sqrt(low * high) if low and high < math.inf else max(guess, 2 * low)
        return found[0], self.problem.norm.apply(found[0].z - self.x0) / found[1]
