"""The best point and the best bound of a run, and when it pays to look for a better bound."""

from __future__ import annotations

import math
from collections import deque
from functools import partial

from ..base import EPS, Array
from ..oracle import Point
from ..penalties import Minorant
from ..proof import Bound, OnePass, Ray, find_ray, newton_bound, rounding_level, zero_bound
from ..solver.algorithms import State
from ..solver.problem import Composite


class Judge:
    def __init__(self, problem: Composite, start: Point, tol: float) -> None:
        self.problem, self.tol = problem, tol
        self.best, self.value, self.bound = start, problem.F(start), Bound()
        self.latest = Bound()  # its multipliers are the nearest to optimal
        self._start, self._start_value = start, self.value
        self._recent = deque([start.x], maxlen=4)
        self._one_pass = OnePass(problem.oracle, problem.psi, problem.norm.diagonal)
        # An optimum of exactly 0 has no relative gap: F has vanished once it is this small.
        self._vanished, self._floor = min(EPS**1.5 * abs(self.value), 1e-12), 0.0
        self._error, self._optimism = math.inf, 1.0  # an estimate of F − F*, and how low it runs
        self.racing, self._length = False, math.inf  # each step is far longer than the last
        self._linear_gap: float | None = None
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
        # The allowance counts too, or rounding in the value could close the gap by luck.
        return max(self.gap, self.bound.allowance) <= self.target < math.inf

    @property
    def promising(self) -> bool:
        """Whether a bound computed now is likely to end the run."""
        if (self._linear_gap or 0.0) > self.target and not self._overdue:
            return False
        reach = max(self.target, self._vanished, 1e3 * EPS * abs(self.best.value))
        return self._error * self._optimism <= reach

    @property
    def _overdue(self) -> bool:
        """Far below the target, the cheap bound's lag is no longer worth waiting for."""
        return self._error <= 1e-11 * self.target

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
            # On a parabola, a proximal step that gains `drop` leaves this much.
            length = self.problem.norm(found.pair.T - found.pair.y)
            work, self.racing, self._length = (
                found.size * length,
                length > 10 * self._length,
                length,
            )
            self._error = work * work / (4 * max(drop - work, work / 100)) if work else 0.0
            self._hint, self._linear_gap = found.minorant, self._one_pass.linear_gap(self.best)
            self._wish(self._error * self._optimism)
        return value

    def _wish(self, gap: float) -> None:
        """Tell the lower level how much further ‖G‖* has to fall."""
        cuts = [math.sqrt(self.target / gap)] if gap else []
        cuts += [self.target / self._linear_gap] if self._linear_gap else []
        self.problem.wish.cut = 0.3 * min(cuts, default=0.0)

    def tighten(self, thorough: bool) -> None:
        """Bound F* from the best point: cheaply if that may do, by a Newton step otherwise."""
        if self.best is self._examined or self.satisfied:
            return
        at = (self.problem.oracle, self.problem.psi, self.best)
        self._take(cheap := self._one_pass.bound(self.best))
        if not self.satisfied and (cheap.value == -math.inf or thorough or self._overdue):
            enough = self.value - self.target
            newton = partial(newton_bound, *at, self.problem.norm.diagonal, enough, self._hint)
            self._take(newton())
            if thorough and self.latest.value == -math.inf and not self.latest.escaping:
                self._take(newton(careful=True))
            self._examined = self.best if thorough else None
            if not self.satisfied:
                self._take(zero_bound(*at))
                self._floor = rounding_level(*at)
                if abs(self.value) <= self._vanished:
                    self._floor = self.floor
        if self._error:
            self._optimism = min(max(self.gap / self._error / 10, 1.0), 1e3)
        self._wish(self.gap)

    def _take(self, bound: Bound) -> None:
        if bound.minorant:
            self.latest = bound
        if bound.value > self.bound.value:
            self.bound = bound

    def settle(self) -> None:
        """At a stall, accept a tiny bracket around 0: no gap can be small relative to that."""
        if abs(self.value) <= self.gap:
            scale = abs(self._start_value) + self.problem.norm.dual(self._start.gradient) ** 2
            self._floor = max(self._floor, min(1e-11 * scale, 1e-10))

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
        origins += [self._start.x] * (self._start.x is not origins[0])
        rays = (find_ray(problem.oracle, problem.psi, x, self.best.x, metric) for x in origins)
        return next(filter(None, rays), None)
