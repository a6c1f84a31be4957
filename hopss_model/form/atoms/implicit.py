"""Atoms whose conjugate has no formula. Tangents give it: φ*(φ'(s)) = sφ'(s) − φ(s)."""

from __future__ import annotations

import math
from abc import abstractmethod

import numpy as np

from ...base import EPS, Array
from .atom import Atom, Rounded

_MOST_STEPS = 60
_CLOSE = 1e-10  # of a slope. The conjugate's error is about its square.
_NEAR = 0.25  # of a point's scale, or twice that of its slope: beyond, a guess is the better start


class Implicit(Atom):
    def probe(self, s: Array, k: int) -> Array:
        """A derivative at points that may be far from any row, where NaN is no fault."""
        return self.derivative(s, k)

    @abstractmethod
    def excess(self, s: Array, u: Array, slope: Array) -> Array:
        """At least φ*(u) − (us − φ(s)), where φ'(s) was computed as `slope`."""

    def scale(self, s: Array) -> Array:
        """A length by which s can move either way."""
        return np.minimum(1 + np.abs(s), s - self.edge)

    @abstractmethod
    def guess(self, u: Array) -> Array:
        """A point whose slope is roughly u."""

    def preimage(self, u: Array, near: Array | None = None) -> tuple[Array, Array]:
        """s with φ'(s) about u, and its slope, by Newton's steps within a bracket."""
        s = self.guess(u) if near is None else near
        slope = self.probe(s, 1)
        if near is not None:  # one step from there is usually enough
            miss = u - slope
            step = np.divide(miss, self.probe(s, 2), out=np.zeros(s.size), where=miss != 0)
            short = np.abs(step) <= _NEAR * self.scale(s)
            far = ~(short & (np.abs(miss) <= 2 * _NEAR * np.abs(slope)))
            s = s + step
            if far.any():
                s[far] = self.guess(u[far])
            slope = self.probe(s, 1)
        if (at := np.flatnonzero(~(np.abs(u - slope) <= _CLOSE * np.abs(u)))).size:
            s[at], slope[at] = self._bracketed(u[at], s[at], slope[at])
        return s, slope

    def _bracketed(self, u: Array, s: Array, slope: Array) -> tuple[Array, Array]:
        low, high, at = np.full(s.size, self.edge), np.full(s.size, math.inf), np.arange(s.size)
        for _ in range(_MOST_STEPS):
            here, miss = s[at], u[at] - slope[at]
            below, above = np.where(miss > 0, here, low[at]), np.where(miss < 0, here, high[at])
            low[at], high[at] = below, above
            step, reach = miss / self.probe(here, 2), 1 + np.abs(here)
            trial = here + np.where(np.abs(step) <= reach, step, np.copysign(reach, miss))
            trial = np.where((below < trial) & (trial < above), trial, (below + above) / 2)
            moves = np.isfinite(trial) & ~(np.abs(step) <= 2 * EPS * np.abs(here))
            at, trial = at[moves], trial[moves]
            known = np.isfinite(found := self.probe(trial, 1))
            s[at[known]], slope[at[known]] = trial[known], found[known]
            # Beyond a point without a slope, none is sought.
            lost, stop = at[~known], trial[~known]
            high[lost] = np.where(stop > s[lost], stop, high[lost])
            low[lost] = np.where(stop < s[lost], stop, low[lost])
            if not (at := at[~(np.abs(u[at] - slope[at]) <= _CLOSE * np.abs(u[at]))]).size:
                break
        return s, slope

    def _height(self, t: Array | None, u: Array) -> Rounded:
        """Of the tangent with the slope u, at t or else at zero."""
        with np.errstate(all="ignore"):
            s, slope = self.preimage(u, t)
            value, rise = self.probe(s, 0), u * ((0.0 if t is None else t) - s)
            errors = self.value_error(s, value) + 2 * EPS * np.abs(rise) + EPS * np.abs(value)
            errors += self.excess(s, u, slope)
        known = np.isfinite(errors)
        return Rounded(np.where(known, value + rise, -math.inf), np.where(known, errors, math.inf))

    def tangent(self, t: Array, u: Array) -> Rounded:
        inside = np.isfinite(t) & (t > self.edge)
        if inside.all():
            return self._height(t, u)
        return super().tangent(t, u)

    def conjugate(self, u: Array) -> Array:
        return -self._height(None, u).values

    def conjugate_error(self, u: Array, conjugate: Array) -> Array:
        return self._height(None, u).errors
