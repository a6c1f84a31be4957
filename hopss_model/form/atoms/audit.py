"""Checks that an atom's derivatives belong to one convex function, at given points."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ...base import Array, ModelError, largest
from .implicit import Implicit

_STEPS = (1e-2, 1e-5)  # of a point's scale
# A formula's rounding: beside its own size, and beside a typical one, where it cancels in a tail.
_OWN_NOISE, _COMMON_NOISE = 1e-11, 1e-13
_NODES = np.linspace(0, 1, 17) ** 1.1
_UNEXPLAINED = np.eye(17) - np.vander(_NODES, 5) @ np.linalg.pinv(np.vander(_NODES, 5))
_LEEWAY = 0.01  # of a derivative, by which its secant may lie outside the values that were seen


def spread_over(t: Array, count: int) -> Array:
    """About so many of the values, with the least and the greatest."""
    t = t.ravel()
    return t if t.size <= count else np.r_[t[:: t.size // count], t.min(), t.max()]


class Audit:
    def __init__(self, atom: Implicit, name: str) -> None:
        self.atom, self.name = atom, name
        self._middle = np.array([-1.0, 1.0]) if atom.edge == -math.inf else atom.edge + np.r_[1, 2]
        self._typical: dict[int, float] = {}

    def _noise(self, k: int, *values: Array) -> Array | float:
        if k not in self._typical:
            self._typical[k] = largest(
                np.nan_to_num(self.atom.probe(self._middle, k), posinf=0, neginf=0)
            )
        return _OWN_NOISE * sum(map(np.abs, values)) + _COMMON_NOISE * self._typical[k]

    def convex(self, t: Array, curvature: Array) -> Array:
        """The curvature, without what is negative by rounding."""
        if not np.any(negative := curvature < 0):
            return curvature
        t, own = t[negative], curvature[negative]
        noise = self._noise(2) + self._noise(1, self.atom.probe(t, 1)) / self.atom.scale(t)
        if np.any(own < -noise):
            at = np.nanargmin(own + noise)
            raise ModelError(
                f"the atom {self.name} is not convex at t = {t[at]:.6g}: "
                f"its second derivative is {own[at]:.3g}"
            )
        return np.maximum(curvature, 0.0)

    def consistent(self, t: Array) -> None:
        """Beside each point, and from each to the next."""
        t = np.unique(self._inside(t))
        self.of_order(t, 2)
        with np.errstate(all="ignore"):
            jet = t, self.atom.probe(t, 0), self.atom.probe(t, 1)
            for share in (*_STEPS, -_STEPS[-1]):
                end = t + share * self.atom.scale(t)
                self._between(jet, (end, self.atom.probe(end, 0), self.atom.probe(end, 1)))
            self._between([part[:-1] for part in jet], [part[1:] for part in jet])

    def _between(self, start: Sequence[Array], finish: Sequence[Array]) -> None:
        """A convex function's secant lies between the slopes at its ends, however long it is."""
        (t, value, slope), (end, there, steeper) = start, finish
        h, rise = end - t, there - value
        noise = self._noise(0, value, there, t * slope) + self._noise(1, slope, steeper) * np.abs(h)
        beyond = np.maximum(slope * h - rise, rise - steeper * h) - noise
        at = np.flatnonzero((beyond > 0) & np.isfinite(rise))
        for point in (t[at], end[at]) if at.size else ():
            beyond[at] -= self._roughness(point, 0) + self._roughness(point, 1) * np.abs(h[at])
        self._refuse(beyond[at] > 0, t[at], 1, slope[at], (rise / h)[at])

    def _roughness(self, t: Array, k: int) -> Array:
        """A formula's rounding where it cancels: what no polynomial explains, on either side."""
        offsets = _STEPS[0] * self.atom.scale(t)[:, None] * _NODES
        sides = (self.atom.probe(t[:, None] + side * offsets, k) for side in (-1, 1))
        return 4 * np.fmin(*(np.abs(values @ _UNEXPLAINED).max(axis=1) for values in sides))

    def of_order(self, t: Array, k: int) -> None:
        """This derivative may jump, or peak between samples. So only secants of every length, on
        both sides, can tell against it."""
        t, probe = self._inside(t), self.atom.probe
        lower, own, wrong = probe(t, k - 1), probe(t, k), np.ones(t.size, bool)
        shown = own.copy()
        with np.errstate(all="ignore"):
            for share in (sign * step for step in _STEPS for sign in (1, -1)):
                if not (at := np.flatnonzero(wrong)).size:
                    return
                h = (end := t[at] + share * self.atom.scale(t[at])) - t[at]
                there, ends = probe(end, k - 1), np.array([own[at], probe(end, k)])
                shown[at] = secant = (there - lower[at]) / h
                slack = self._noise(k - 1, there, lower[at], t[at] * own[at]) / np.abs(h)
                slack += _LEEWAY * np.abs(ends).max(axis=0) + self._noise(k)
                wrong[at] = (secant < ends.min(axis=0) - slack) | (
                    secant > ends.max(axis=0) + slack
                )
            if wrong.any():
                least = _STEPS[0] * self.atom.scale(t[wrong])
                wrong[wrong] = (
                    np.abs(shown - own)[wrong] > 2 * self._roughness(t[wrong], k - 1) / least
                )
        self._refuse(wrong, t, k, own, shown)

    def _inside(self, t: Array) -> Array:
        """And far enough from the edge for differences to mean something."""
        t = t[np.isfinite(t) & (t > self.atom.edge)]
        return t[self.atom.scale(t) > _STEPS[-1] * np.abs(t)]

    def _refuse(self, wrong: Array, t: Array, k: int, stated: Array, secant: Array) -> None:
        if wrong.any():
            at = wrong.argmax()
            raise ModelError(
                f"the derivatives of the atom {self.name} disagree at t = {t[at]:.6g}, or it is "
                f"not convex there, or its formula cancels: derivative(t, {k}) is "
                f"{stated[at]:.6g}, but derivative(t, {k - 1}) changes at the rate {secant[at]:.6g}"
            )
