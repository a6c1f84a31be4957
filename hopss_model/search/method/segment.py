"""The segment search: the three cases of Algorithm 2, and the bisection of Algorithm 3."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from ...base import Array
from ..oracle import Point
from .problem import Composite, Found, Lower, Stalled

_MOST_BISECTIONS = 60  # beyond this, τ no longer changes y
PUT_OFF = "the search on the segment was put off"


@dataclass(frozen=True)
class Segment:
    """The outcome of a search on [x_k, υ_k]: one pair, or two with the weights α_k and 1 − α_k."""

    found: tuple[Found, ...]
    weights: tuple[float, ...]
    taus: tuple[float, ...]
    case: int
    g: float
    H: float
    inner: int
    bisections: int = 0

    @staticmethod
    def of_one(found: Found, tau: float, inner: int) -> Segment:
        case = 1 if tau == 0 else 2 if tau == 1 else 3
        return Segment((found,), (1.0,), (tau,), case, found.size, found.pair.H, inner)

    def point(self, problem: Composite) -> Point:
        """x_{k+1}. Of two pairs, either T will do if it is better than their mean."""
        points = [found.point for found in self.found]
        if len(points) == 1:
            return points[0]
        mean = points[1].x + self.weights[0] * (points[0].x - points[1].x)
        return min(problem.oracle.at(mean), *points, key=problem.F)


class _End(NamedTuple):
    tau: float
    found: Found
    slope: float  # ⟨∇f(T) + g, u_k⟩, the paper's β_k


def inexact_search(problem: Composite, lower: Lower, x: Point, v: Array) -> Segment:
    u, inner = v - x.x, 0

    def probe(tau: float, start: Point, H: float | None) -> _End:
        nonlocal inner
        found = lower(v if tau == 1 else x.x + tau * u, start, H)
        inner += found.pair.inner
        return _End(tau, found, float(found.G @ u))

    left = probe(0.0, x, None)
    if left.slope >= 0:
        return Segment.of_one(left.found, 0.0, inner)
    H, near, p = left.found.pair.H, left.found.point, problem.p
    if left.found.size <= problem.target.size:
        # A bisection from so near the optimum takes dozens of pairs, and none may be needed.
        raise Stalled(near, PUT_OFF)
    try:
        right = probe(1.0, near, H)
        if right.slope <= 0:
            return Segment.of_one(right.found, 1.0, inner)
        for i in range(_MOST_BISECTIONS):
            alpha = right.slope / (right.slope - left.slope)
            power = alpha * left.found.size ** (1 + 1 / p) + (1 - alpha) * right.found.size ** (
                1 + 1 / p
            )
            kept = max(left.found.pair.H, right.found.pair.H)
            if alpha * (left.tau - right.tau) * left.slope <= problem.c(kept) * power / 2:
                found, taus = (left.found, right.found), (left.tau, right.tau)
                return Segment(
                    found, (alpha, 1 - alpha), taus, 3, power ** (p / (p + 1)), kept, inner, i
                )
            middle = probe((left.tau + right.tau) / 2, left.found.point, H)
            left, right = (middle, right) if middle.slope <= 0 else (left, middle)
    except Stalled as stall:
        raise Stalled(min(near, stall.point, key=problem.F), str(stall)) from None
    raise Stalled(near, "the bisection reached the limit of floating point")
