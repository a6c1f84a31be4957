"""What the paper's lower levels share: the choice of H, and what to do when a method fails."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from ....base import Array, SubproblemError
from ...oracle import Point
from ..problem import Composite, Found, Pair, Stalled
from .newton import minimize
from .objective import Objective, Pull, Regularised

FACTOR = 4.0  # by which an adaptive H falls after a step, and rises after a failure
ROUNDING = "rounding keeps the acceptance test from passing"
_MOST_RISES = 60  # for the first pair of a step
_MOST_LATER_RISES = 8  # a later y can be so near the edge of dom f that no H of use would do
_RESCUE_ACCURACY = 0.25  # of β, so that the pair passes the acceptance test with room to spare

# An acceptable pair at y for this H. A SubproblemError says that H is too small for the method.
Method = Callable[[Composite, Point, float], Found]


@dataclass(frozen=True, eq=False)
class LevelPair(Pair):
    path: tuple[Array, ...] = field(default=(), repr=False)  # z_1, z_2, … of Algorithm 4
    rescued: bool = False  # Newton steps found it, in place of the method that was asked for


def first_H(problem: Composite, x: Point) -> float:
    """The H at which the pull has curvature B after a gradient step, if that is below 1."""
    return max(problem.norm.dual(x.gradient), 1.0) ** (1 - problem.p)


class Level:
    """A method as a lower level. H is None to adapt it."""

    def __init__(self, problem: Composite, method: Method, H: float | None) -> None:
        self.problem, self.method, self.H = problem, method, H
        self._next = 0.0

    def __call__(self, y: Array, start: Point, H: float | None) -> Found:
        problem, first = self.problem, H is None
        H = H or self.H or self._next or first_H(problem, start)
        centre = problem.oracle.at(y)
        for rises in range(self._tries(centre, first)):
            try:
                found = self.method(problem, centre, H * FACTOR**rises)
            except SubproblemError:
                if problem.out_of_time():
                    raise Stalled(start, "time_limit was reached") from None
                continue
            if first:
                self._next = found.pair.H / (1 if rises else FACTOR)
            return found
        return self._rescue(y, start, H)

    def _tries(self, centre: Point, first: bool) -> int:
        """How many values of H the method is given."""
        if centre.value == math.inf:
            return 0  # outside dom f there is no Taylor model
        if self.H:
            return 1
        return _MOST_RISES if first else _MOST_LATER_RISES

    def _rescue(self, y: Array, start: Point, H: float) -> Found:
        """The proximal problem is well posed for every y and H, so Newton's method solves it."""
        problem = self.problem
        h = Regularised(Objective(problem.oracle), Pull(problem.norm, problem.p, H, y))
        T = minimize(problem, h, start.x, _RESCUE_ACCURACY * problem.beta)
        pair = LevelPair(y, T.x, T.g, H, T.steps, rescued=True)
        found = problem.found(pair, problem.oracle.at(T.x), T.minorant)
        if not problem.accepts(found):
            raise Stalled(found.point, ROUNDING)
        return found
