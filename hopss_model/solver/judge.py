"""The best point and the best bound of a run, and when it pays to look for a better bound."""

from __future__ import annotations

import math
from collections import deque

from .._base import EPS, Array
from ..certificate import (
    Bound,
    Ray,
    find_ray,
    newton_bound,
    one_pass_bound,
    rounding_level,
    zero_bound,
)
from ..oracle import Point
from ..penalties import Minorant
from .algorithms import State
from .problem import Composite


class Judge:
    def __init__(self, problem: Composite, start: Point, tol: float, eager: bool = False) -> None:
        """If `eager`, bounds are computed even when they cannot end the run."""
        self.problem, self.tol, self._eager = problem, tol, eager
        self.best, self.value, self.bound = start, problem.F(start), Bound()
        self.latest = Bound()  # its multipliers are the nearest to optimal
        self._first, self._recent = start.x, deque([start.x], maxlen=4)
        # An optimum of exactly 0 has no relative gap: F has vanished once it is this small.
        self._vanished = min(EPS**1.5 * abs(self.value), 1e-12)
        self._floor, self._scale = 0.0, abs(self.value) + problem.norm.dual(start.gradient) ** 2
        self._estimate, self._optimism = math.inf, 1.0
        self._hint: Minorant | None = None
        self._examined: Point | None = None

    @property
    def gap(self) -> float:
        return abs(self.value - self.bound.value)

    @property
    def target(self) -> float:
        return max(self.tol * abs(self.value), self._floor)

    @property
    def floor(self) -> float:
        """The rounding level of F, as far as it has been needed."""
        return max(self._floor, 2 * self._vanished)

    @property
    def satisfied(self) -> bool:
        return self.gap <= self.target < math.inf

    def observe(self, state: State) -> float:
        """Take note of a new iterate, and return F there."""
        value = self.problem.F(state.x)
        drop = self.value - value
        self._recent.append(state.x.x)
        # Where the values tie in rounding, the later point has the smaller gradient.
        if drop >= -max(8 * EPS * abs(self.value), self.bound.allowance):
            self.best, self.value = state.x, value
        if self.value < self.bound.value - self.target:
            self.bound = Bound()  # refuted: the optimum lay further away than its allowance covered
        if segment := state.segment:
            found = segment.found[0]
            self._hint = found.minorant
            # On a parabola, a proximal step that gains `drop` leaves this much.
            work = found.size * self.problem.norm(found.pair.T - found.pair.y)
            self._estimate = work**2 / (4 * max(drop - work, work / 100)) if work else 0.0
            if self._estimate and self.target:
                self.problem.wish.cut = 0.3 * math.sqrt(self.target / self._expected)
        return value

    @property
    def _expected(self) -> float:
        return self._estimate * self._optimism

    @property
    def promising(self) -> bool:
        """Whether a bound computed now is likely to end the run."""
        return self._expected <= max(self.target, self._vanished, 1e3 * EPS * abs(self.best.value))

    def tighten(self, thorough: bool) -> None:
        """Bound F* from the best point: cheaply if that may do, by a Newton step otherwise."""
        if self.best is self._examined or self.satisfied:
            return
        arguments = (self.problem.oracle, self.problem.psi, self.best, self.problem.norm.diagonal)
        enough = self.value - self.target
        cheap = one_pass_bound(*arguments, -math.inf if thorough or self._eager else enough)
        self._take(cheap)
        near = -math.inf if cheap is None else max(cheap.value, cheap.hope)
        # Far below the target, the cheap bound's lag is no longer worth waiting for.
        overdue = self._estimate <= 1e-11 * self.target
        if not self.satisfied and (near == -math.inf or thorough or overdue):
            self._take(newton_bound(*arguments, enough, self._hint))
            self._examined = self.best
            if not self.satisfied:
                self._take(zero_bound(*arguments[:3]), keep_multipliers=False)
                self._floor = rounding_level(*arguments[:3], self.best.gradient)
                if abs(self.value) <= self._vanished:
                    self._floor = max(self._floor, 2 * self._vanished)
        if 0 < (gap := min(self.gap, abs(self.value - near))) < math.inf:
            self.problem.wish.cut = 0.3 * self.target / gap
        if self._estimate:
            self._optimism = min(max(gap / self._estimate / 10, 1.0), 1e3)

    def _take(self, bound: Bound | None, keep_multipliers: bool = True) -> None:
        if bound is None:
            return
        if keep_multipliers:
            self.latest = bound
        if bound.value > self.bound.value:
            self.bound = bound

    def settle(self) -> None:
        """At a stall, accept a tiny bracket around 0: no gap can be small relative to that."""
        if abs(self.value) <= self.gap:
            self._floor = max(self._floor, min(1e-11 * self._scale, 1e-10))

    def polish(self) -> None:
        """Move to the certificate's Newton point if it is better: it has twice the digits."""
        minorant = self.latest.minorant
        if minorant is not None and minorant.d.any():
            point = self.problem.oracle.at(minorant.z)
            value = self.problem.F(point)
            tie = value <= self.value + self.bound.allowance
            if tie and abs(value - self.bound.value) <= max(self.gap, self.target):
                self.best, self.value = point, value

    def ray(self) -> Ray | None:
        problem, metric = self.problem, self.problem.norm.diagonal
        origins: list[Array] = [self._recent[0]]
        origins += [self._first] * (self._first is not origins[0])
        rays = (find_ray(problem.oracle, problem.psi, x, self.best.x, metric) for x in origins)
        return next(filter(None, rays), None)
