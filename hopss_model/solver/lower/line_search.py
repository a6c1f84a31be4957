"""A line search on f + ψ + (λ/2)‖· − y‖² that reads the data once, whatever it tries."""

from __future__ import annotations

import math

from ...base import EPS, Array
from ...oracle import Point
from ..problem import Composite

_TOO_SHORT = 0.15  # the share of the first slope that is left at the end of the step
_TOO_LONG = 0.5
_CLOSE = 0.1


class Line:
    """From z towards the minimiser of a model. Along the line, ψ is replaced by its chord."""

    def __init__(self, problem: Composite, y: Array, weight: float, z: Point, end: Array) -> None:
        self.problem, self.z, self.end = problem, z, end
        self.d = d = end - z.x
        Bd, self._psi = problem.norm.apply(d), problem.psi.value(z.x)
        self._chord = problem.psi.value(end) - self._psi
        self._pull, self._stiffness = weight * float(Bd @ (z.x - y)), weight * float(Bd @ d)
        self._first = float(z.gradient @ d)
        self.slope = self._first + self._pull + self._chord
        self._full = self._at(1.0)

    @property
    def leaves_domain(self) -> bool:
        return self._full[0] == math.inf

    @property
    def too_long(self) -> bool:
        change, slope = self._full
        return change > 1e-4 * self.slope or slope > -_TOO_LONG * self.slope

    def _at(self, length: float) -> tuple[float, float]:
        """The change from z, and the slope."""
        value, slope = self.problem.oracle.along(self.z.x, self.end, length)
        if value == math.inf:
            return math.inf, math.inf
        grown, least, most = value - self.z.value, length * self._first, length * slope
        if not least <= grown <= most or most - least <= 16 * EPS * abs(value):
            # Convexity puts the change between the two slopes, so this one is rounding.
            grown = (least + most) / 2
        rest = self._pull + self._chord
        change = grown + length * (rest + length * self._stiffness / 2)
        return change, slope + rest + length * self._stiffness

    def length(self) -> float:
        """1 if the model's own step is good, a better length if not, and 0 if there is none."""
        change, slope = self._full
        noise = 100 * EPS * (abs(self._psi) + 100 * abs(self._first))
        if abs(self.slope) <= noise or self.slope > 0:
            return float(change <= 10 * noise + 1e-12 * abs(self.z.value))
        if self.too_long:
            return self._between((0.0, self.slope), (1.0, slope))
        return self._beyond(change, slope) if slope < _TOO_SHORT * self.slope else 1.0

    def _between(self, low: tuple[float, float], high: tuple[float, float]) -> float:
        """Near the root of the slope, given (length, slope) on either side of it."""
        for tries in range(60):
            share = low[1] / (low[1] - high[1]) if high[1] < math.inf else 0.0
            share = min(max(share, 0.1 if tries > 3 and not low[0] else 0.3), 0.8)
            length = low[0] + share * (high[0] - low[0])
            change, slope = self._at(length)
            if change < 0 and abs(slope) <= -_CLOSE * self.slope:
                return length
            low, high = ((length, slope), high) if slope < 0 else (low, (length, slope))
            if low[0] > 0.7 * high[0]:
                break
        return low[0]

    def _beyond(self, change: float, slope: float) -> float:
        """Newton's step is far too short on the steep side of exp and of high powers."""
        psi, length, before = self.problem.psi, 1.0, (0.0, self.slope)
        while length < 1e3:
            rate = (slope - before[1]) / (length - before[0])
            root = length - slope / rate if rate > 0 else math.inf
            further = min(max(length + 1.5 * (root - length), 1.3 * length), 3 * length)
            x = self.z.x + further * self.d
            if not psi.contains(x):
                break
            lower, ahead = self._at(further)
            lower += psi.value(x) - self._psi - further * self._chord
            if not lower < change - 1e3 * EPS * abs(self.z.value):
                break
            before, length, change, slope = (length, slope), further, lower, ahead
            if slope > 0.02 * self.slope:
                break
        return length

    def point(self, length: float) -> Point:
        if not length:
            return self.z
        return self.problem.oracle.at(self.end if length == 1 else self.z.x + length * self.d)
