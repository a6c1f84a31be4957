"""A line search on f + ψ + (λ/2)‖· − y‖² that reads the data once, whatever it tries."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

from ....base import EPS, Array, frozen
from ...oracle import Point
from ..problem import Composite

# Shares of the slope at z.
_ARMIJO = 1e-4  # the decrease that the full step must bring
_TOO_SHORT = 0.15  # more than this is left at the end of the step
_TOO_LONG = 0.5  # the end of the step climbs more steeply than this
_CLOSE = 0.1  # flat enough to end the search for a shorter step
_FLAT = 0.02  # flat enough to end the search for a longer one

# The search for a shorter step. Each try cuts the bracket at a share of its width.
_MOST_TRIES = 60
_LEAST_SHARE, _MOST_SHARE = 0.3, 0.8  # a secant alone may creep along one end
_PATIENT_TRIES = 4  # if all of these overshoot, the root is far nearer to z
_HASTY_SHARE = 0.1  # the least share from then on
_NARROW = 0.7  # the ratio of the bracket's ends at which the shorter will do

# The search for a longer step.
_LONGEST = 1e3  # in steps of the model
_OVERREACH = 1.5  # the slope flattens as it goes, so a secant falls short of its root
_LEAST_GROWTH, _MOST_GROWTH = 1.3, 3  # of the length, in one try

# What may be rounding.
_VALUE_ROUNDING = 16 * EPS  # of |f|, in one value
_LEAST_GAIN = 1e3 * EPS  # of |f|; a longer step must gain more
_HARMLESS_RISE = 1e-12  # of |f|; a step whose slope is noise may lose this much
_HARMLESS_NOISES = 10  # and this many times that noise
_SLOPE_ROUNDING = 100 * EPS  # of the slope's terms
_CANCELLATION = 100  # by which the terms of ⟨∇f, d⟩ are taken to exceed their sum


class _Probe(NamedTuple):
    length: float
    slope: float


class Line:
    """From z towards the minimiser of a model. Along the line, ψ is replaced by its chord."""

    def __init__(
        self,
        problem: Composite,
        pull: Array,
        weight: float,
        z: Point,
        end: Array,
        columns: Array | None = None,
    ) -> None:
        """`pull` is B(z − y). If only some columns move, B is diagonal."""
        self.problem, self.z, self.end = problem, z, frozen(end)
        self._psi, span = problem.psi.value(z.x), slice(None) if columns is None else columns
        self._chord = problem.psi.value(end) - self._psi
        d = end[span] - z.x[span]
        Bd = problem.norm.apply(d) if columns is None else problem.norm.diagonal[span] * d
        self._pull, self._stiffness = weight * float(pull[span] @ d), weight * float(Bd @ d)
        self._first = float(z.gradient[span] @ d)
        self.slope = self._first + self._pull + self._chord
        self._full = self._at(1.0)

    @cached_property
    def d(self) -> Array:
        return self.end - self.z.x

    @property
    def leaves_domain(self) -> bool:
        return self._full[0] == math.inf

    @property
    def too_long(self) -> bool:
        change, slope = self._full
        return change > _ARMIJO * self.slope or slope > -_TOO_LONG * self.slope

    def _at(self, length: float) -> tuple[float, float]:
        """The change from z, and the slope."""
        value, slope = self.problem.oracle.along(self.z.x, self.end, length)
        if value == math.inf:
            return math.inf, math.inf
        grown, least, most = value - self.z.value, length * self._first, length * slope
        if not least <= grown <= most or most - least <= _VALUE_ROUNDING * abs(value):
            # Convexity puts the change between the two slopes, so this one is rounding.
            grown = (least + most) / 2
        rest = self._pull + self._chord
        change = grown + length * (rest + length * self._stiffness / 2)
        return change, slope + rest + length * self._stiffness

    def length(self) -> float:
        """1 if the model's own step is good, a better length if not, and 0 if there is none."""
        change, slope = self._full
        noise = _SLOPE_ROUNDING * (abs(self._psi) + _CANCELLATION * abs(self._first))
        if abs(self.slope) <= noise or self.slope > 0:
            harmless = _HARMLESS_NOISES * noise + _HARMLESS_RISE * abs(self.z.value)
            return 1.0 if change <= harmless else 0.0
        if self.too_long:
            return self._between(_Probe(0.0, self.slope), _Probe(1.0, slope))
        return self._beyond(change, slope) if slope < _TOO_SHORT * self.slope else 1.0

    def _between(self, low: _Probe, high: _Probe) -> float:
        """Near the root of the slope, given a probe on either side of it."""
        for tries in range(_MOST_TRIES):
            secant = low.slope / (low.slope - high.slope) if high.slope < math.inf else 0.0
            hasty = tries >= _PATIENT_TRIES and not low.length
            least_share = _HASTY_SHARE if hasty else _LEAST_SHARE
            share = min(max(secant, least_share), _MOST_SHARE)
            length = low.length + share * (high.length - low.length)
            change, slope = self._at(length)
            if change < 0 and abs(slope) <= -_CLOSE * self.slope:
                return length
            if slope < 0:
                low = _Probe(length, slope)
            else:
                high = _Probe(length, slope)
            if low.length > _NARROW * high.length:
                break
        return low.length

    def _beyond(self, change: float, slope: float) -> float:
        """Newton's step is far too short on the steep side of exp and of high powers."""
        psi = self.problem.psi
        before, best = _Probe(0.0, self.slope), _Probe(1.0, slope)
        while best.length < _LONGEST:
            further = _extrapolated(before, best)
            x = self.z.x + further * self.d
            if not psi.contains(x):
                break
            new_change, new_slope = self._at(further)
            # Past its end the chord is below ψ, so ψ itself takes its place.
            new_change += psi.value(x) - self._psi - further * self._chord
            if not new_change < change - _LEAST_GAIN * abs(self.z.value):
                break
            before, best = best, _Probe(further, new_slope)
            change = new_change
            if best.slope > _FLAT * self.slope:
                break
        return best.length

    def point(self, length: float) -> Point:
        if not length:
            return self.z
        x = self.end if length == 1 else frozen(self.z.x + length * self.d)
        return self.problem.oracle.at(x)


def _extrapolated(before: _Probe, last: _Probe) -> float:
    """The next length to try, past two probes at which the line still falls."""
    rate = (last.slope - before.slope) / (last.length - before.length)
    root = last.length - last.slope / rate if rate > 0 else math.inf
    aim = last.length + _OVERREACH * (root - last.length)
    return min(max(aim, _LEAST_GROWTH * last.length), _MOST_GROWTH * last.length)
