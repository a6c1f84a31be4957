"""An atom that a user has written: asked only inside its domain, and checked where its rows are."""

from __future__ import annotations

import math
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from ...base import EPS, Array, ModelError
from .atom import DualRoom
from .audit import Audit, spread_over
from .implicit import Implicit

_IN_A_STEP, _IN_A_PROOF = 64, 20_000  # rows that are audited
_REACH = 0.25  # of a point's scale, within which a dual value may be corrected
_MOST_WIDENINGS = 40


class MissingDerivative(ModelError):
    """An order beyond the second was asked of an atom that has none."""


class Supplied(Implicit):
    ulps = 16.0

    def __init__(self, own: Any) -> None:
        self.own, self.name = own, type(own).__name__
        edge = -math.inf if own.edge is None else own.edge
        if not (isinstance(edge, Real) and -math.inf <= float(edge) < math.inf):
            raise ModelError(f"the edge of the atom {self.name} must be a number, not {edge!r}")
        self.edge = float(edge)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Supplied) and other.own is self.own

    def __hash__(self) -> int:
        return id(self.own)

    def _asked(self, t: Array, k: int) -> Array:
        t = t.view()
        t.flags.writeable = False
        try:
            with np.errstate(all="ignore"):
                found = self.own.derivative(t, k)
        except (LookupError, NotImplementedError, ValueError, AssertionError):
            if k < 3:
                raise
            found = None
        if found is None or found is NotImplemented:
            need = "these options need it, and the default ones do not" if k > 2 else "it must"
            raise (MissingDerivative if k > 2 else ModelError)(
                f"the atom {self.name} gives no derivative of order {k}; {need}"
            )
        found = np.asarray(found)
        constant = k >= 2 and not found.ndim
        if found.dtype.kind not in "fiub" or not (constant or found.shape == t.shape):
            raise ModelError(
                f"{self.name}.derivative(t, {k}) must return real numbers in the shape of t, "
                f"{t.shape}, and it returned {found.dtype} in the shape {found.shape}"
            )
        return found + np.zeros(t.shape)

    def probe(self, s: Array, k: int) -> Array:
        inside = (s > self.edge) & (s < math.inf)
        if inside.all() and s.size:
            return self._asked(s.ravel(), k).reshape(s.shape)
        found = np.where(s <= self.edge, (-1) ** k * math.inf, math.nan)
        if inside.any():
            found[inside] = self._asked(s[inside], k)
        return found

    def derivative(self, t: Array, k: int) -> Array:
        found = self.probe(t, k)
        if math.isnan(found.sum()):
            where = t[np.isnan(found) & np.isfinite(t)]
            where = where[self.probe(where, 0) != math.inf]  # an overflow only ends a step
            if where.size:
                raise ModelError(
                    f"{self.name}.derivative(t, {k}) returned NaN at t = {where[0]:.6g}; "
                    "if the atom's domain is a half-line, set its edge"
                )
        if k > 2:
            self._audit.of_order(spread_over(t, _IN_A_STEP), k)
        return found

    @cached_property
    def _audit(self) -> Audit:
        return Audit(self, self.name)

    def curvature(self, t: Array) -> Array:
        curvature = self._audit.convex(t, self.derivative(t, 2))
        self._audit.consistent(spread_over(t, _IN_A_STEP))
        return np.where(np.isfinite(curvature), curvature, 0.0)

    def steepest(self, t: Array, slope: Array, radius: Array | float) -> Array:
        """A proof asks for this at every point that it values."""
        self._audit.convex(t, self.derivative(t, 2))
        self._audit.consistent(spread_over(t, _IN_A_PROOF))
        reach = radius + EPS * np.abs(t)
        return np.maximum(*(np.abs(self.probe(t + side * reach, 1)) for side in (-1, 1)))

    def bound(self, k: int) -> float:
        M = self.own.bound(k)
        if not (M is None or (isinstance(M, Real) and float(M) >= 0)):
            raise ModelError(f"{self.name}.bound({k}) must be a number of at least 0, not {M!r}")
        return math.inf if M is None else float(M)

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        """Points over the whole domain, and their slopes, which rise."""
        grid = np.linspace(-25, 25, 1001)
        s = np.sinh(grid) if self.edge == -math.inf else self.edge + np.exp(grid)
        with np.errstate(all="ignore"):
            slopes = self.probe(s, 1)
        known = np.isfinite(slopes)
        s, slopes, middle = s[known], slopes[known], np.count_nonzero(known[: grid.size // 2])
        # From the middle outwards, since a formula's rounding is worst in its tails.
        left = np.minimum.accumulate(slopes[: middle + 1][::-1])[::-1]
        return s, np.r_[left[:middle], np.maximum.accumulate(slopes[middle:])]

    def guess(self, u: Array) -> Array:
        """Where the slope is flat, the point nearest to the middle, whose terms are smallest."""
        s, slopes = self._table
        first, last = (slopes[1:] > slopes[0]).argmax(), (slopes == slopes[-1]).argmax()
        return (
            np.interp(u, slopes[first : last + 1], s[first : last + 1])
            if last
            else s[s.size // 2] + 0 * u
        )

    @cached_property
    def attained(self) -> tuple[float, float]:
        """Where the table's slopes level off, none beyond is likely to be found. A limit that is
        only approached is kept clear of, so that `excess` finds slopes beyond."""
        s, slopes = self._table
        if slopes.size < 2:
            return self.slopes
        level = np.abs(slopes[[1, -2]] - slopes[[0, -1]]) <= 4 * EPS * np.abs(slopes[[0, -1]])
        ends = slopes[[0, -1]]
        room = 4 * self.ulps * EPS * np.abs(ends) * (self.probe(s[[0, -1]], 2) != 0)
        least, most = np.where(level, ends + [1, -1] * room, [-math.inf, math.inf])
        return least, most

    @cached_property
    def peaked(self) -> bool:  # type: ignore[override]
        return all(map(math.isfinite, self.attained))

    def stiffened(self, t: Array, s: Array, curvature: Array) -> Array:
        chord = (self.probe(t + s, 1) - self.probe(t, 1)) / s
        chord = np.where(np.isfinite(chord), chord, 0.0)
        return np.maximum(super().stiffened(t, s, curvature), chord)

    def excess(self, s: Array, u: Array, slope: Array) -> Array:
        """By convexity, the miss times the distance to any point whose slope is beyond u.

        A miss that the slope's own error hides counts too: at the limit of the slopes there is no
        such point, and the conjugate may be infinite.
        """
        excess, doubt, bend = np.zeros(s.size), self.ulps * EPS * np.abs(u), self.probe(s, 2)
        for side in (-1.0, 1.0):
            miss = side * (u - slope) + doubt
            at = np.flatnonzero(~(miss <= 0))
            scale = self.scale(s[at])
            width = np.fmin(2 * np.abs((miss + doubt)[at] / bend[at]), scale)
            width = np.where(bend[at] == 0, 0.0, width) + 4 * EPS * (scale + np.abs(s[at]))
            for _ in range(_MOST_WIDENINGS):
                if not at.size:
                    break
                beyond = self._is_beyond(s[at] + side * width, u[at], side)
                excess[at[beyond]] += 2 * (miss[at] * width)[beyond]
                at, width = at[~beyond], 4 * width[~beyond]
            excess[at] = math.inf
        return excess

    def _is_beyond(self, s: Array, u: Array, side: float) -> Array:
        """Whether the slope at s has reached u from this side. On a straight piece it is exact."""
        ahead = side * (self.probe(s, 1) - u)
        beyond = ahead >= self.ulps * EPS * np.abs(u)
        if (at := np.flatnonzero((ahead >= 0) & ~beyond)).size:
            beyond[at] = self.probe(s[at], 2) == 0
        return beyond

    def dual_room(self, u: Array) -> DualRoom:
        """Convexity gives the radius. The curvature is half the least that is seen within it."""
        with np.errstate(all="ignore"):
            s = self.preimage(u)[0]
            reach = _REACH * self.scale(s)
            radius = np.minimum(self.probe(s + reach, 1) - u, u - self.probe(s - reach, 1))
            seen = np.min([self.probe(s + side * reach, 2) for side in (-1, 0, 1)], axis=0)
            # Beside a straight piece, only the curvature at s itself is of use.
            curvature = np.minimum(np.where(seen > 0, seen, self.probe(s, 2)), radius / reach) / 2
        usable = (radius > 0) & (curvature > 0)
        return DualRoom(np.where(usable, curvature, 0.0), np.where(usable, radius / 2, 0.0))
