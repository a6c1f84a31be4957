"""The exact segment search of Algorithm 1. With τ eliminated, it is one convex problem in x."""

from __future__ import annotations

from ....base import Array
from ...oracle import Point
from ..problem import Composite, Pair, Stalled
from ..segment import Segment
from .level import FACTOR, first_H
from .newton import Minimizer, minimize
from .objective import Objective, Pull, Regularised

EXACT = 1e-6  # a step counts as exact if its optimality conditions hold to this, relatively
_POLISHED = 1e-13  # Newton steps aim for the level of rounding
_RISE = FACTOR**3  # of H after a failure: a much shorter step, which rounding disturbs less


def polish(problem: Composite, pull: Pull, x: Array) -> Minimizer:
    """The minimiser of F + pull, by Newton steps from x."""
    return minimize(problem, Regularised(Objective(problem.oracle), pull), x, _POLISHED)


class ExactSearch:
    """H is None to adapt it. Every H gives an exact step, so it falls until rounding interferes."""

    def __init__(self, problem: Composite, H: float | None) -> None:
        self.problem, self.H = problem, H
        self._next = 0.0

    def __call__(self, x: Point, v: Array) -> Segment:
        problem = self.problem
        H = self.H or self._next or first_H(problem, x)
        self._next = H * _RISE  # in case this step fails
        pull = Pull(problem.norm, problem.p, H, x.x, v - x.x)
        T = polish(problem, pull, x.x)
        tau, y = pull.nearest(T.x)
        found = problem.found(Pair(y, T.x, T.g, H, T.steps), problem.oracle.at(T.x), T.minorant)
        if not T.residual < EXACT / 2 * found.size:
            raise Stalled(found.point, "rounding keeps the proximal step from being exact")
        self._next = H / FACTOR
        return Segment.of_one(found, tau, T.steps)
