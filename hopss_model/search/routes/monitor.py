"""The best point of a run, and when it pays to look for a bound."""

from __future__ import annotations

import math
from collections import deque

from ...base import EPS
from ...check import Escape
from ..method.algorithms import State
from ..method.problem import Composite
from ..oracle import Point
from ..penalties import Minorant
from ..witnesses.directions import find_ray
from ..witnesses.duals import CheapGap, DualSearch, mask_of
from ..workspace import Offers, Workspace

_TIE = 8 * EPS  # of the value: a smaller rise is rounding
_BLURRED = 1e3 * EPS  # of f: below this, an estimate of the error means nothing
_VANISHING = EPS**1.5  # of the first value: F may be heading for zero
_OVERDUE = 1e-11  # of the target: the cheap bound's lag is no longer worth waiting for
_GROWTH = 10  # each step is this many times longer than the last
_LEAST_GAIN = 0.01  # of a step's work, that is taken to be beyond the linear model
_USUAL_LAG = 10  # of a cheap bound behind the true error
_MOST_OPTIMISM = 1e3
_HOPELESS = 10  # times the target, that a Newton step would still gain
_SAFETY = 0.3  # on the cut that the lower level is asked for


class Monitor:
    def __init__(self, problem: Composite, start: Point, work: Workspace) -> None:
        self.problem, self.work, self.progress = problem, work, work.progress
        self.duals = DualSearch(work, problem.psi, problem.norm.diagonal)
        self.best, self.value = start, problem.F(start)
        self.satisfied = False  # the gap at the best point is proved closed
        self.steps_grow = self._has_stepped = False
        self._start, self._recent = start, deque([start.x], maxlen=4)
        self._vanished, self._level = _VANISHING * abs(self.value), 0.0
        self._error, self._optimism = math.inf, 1.0  # an estimate of F − F*, and how low it runs
        self._length = math.inf  # of the last step
        self._size, self.may_put_off = 0.0, False  # ‖G‖* of the last step
        self._cheap_gap = CheapGap()
        self._hint: Minorant | None = None
        self._examined: Point | None = None

    @property
    def gap(self) -> float:
        return abs(self.value - self.progress.bound)

    @property
    def target(self) -> float:
        return max(self.progress.allowance(self.value), self._level)

    @property
    def promising(self) -> bool:
        """Whether a bound computed now is likely to end the run."""
        if sum(self._cheap_gap) > self.target and not self._overdue:
            return False
        reach = max(self.target, self._vanished, _BLURRED * abs(self.best.value))
        return self._error * self._optimism <= reach

    @property
    def _overdue(self) -> bool:
        return self._error <= _OVERDUE * self.target

    def observe(self, state: State) -> float:
        """Take note of a new iterate, and return F there."""
        value = self.problem.F(state.x)
        drop = self.value - value
        self._recent.append(state.x.x)
        if self._adopt(state.x, value) and self.gap <= self.target:
            self.ask()
        if state.stall:
            self.may_put_off, self.problem.target.size = False, 0.0
        if segment := state.segment:
            found = segment.found[0]
            length = self.problem.norm(found.pair.T - found.pair.y)
            self.steps_grow, self._length = length > _GROWTH * self._length, length
            # On a parabola, a proximal step that gains `drop` leaves this much.
            work, self._size = found.size * length, found.size
            self._error = work * work / (4 * max(drop - work, _LEAST_GAIN * work)) if work else 0.0
            self._hint, self._cheap_gap = found.minorant, self.duals.cheap_gap(self.best)
            self._set_target(self._error * self._optimism)
        return value

    def _adopt(self, point: Point, value: float) -> bool:
        # Where the values tie in rounding, the later point has the smaller gradient.
        better = value - self.value <= max(_TIE * abs(self.value), self._level / 4)
        if better:
            self.best, self.value, self.satisfied = point, value, False
        return better

    def ask(self) -> bool:
        self.satisfied = self.progress.bound > -math.inf and self.progress.closes(self.best.x)
        return self.satisfied

    def _set_target(self, gap: float) -> None:
        """Tell the lower level how much further ‖G‖* has to fall."""
        cuts = [math.sqrt(self.target / gap)] if gap else []
        cuts += [self._cheap_gap.cut(self.target)] if any(self._cheap_gap) else []
        target, cut = self.problem.target, min(cuts, default=0.0)
        target.cut, target.size = _SAFETY * cut, cut * self._size * self.may_put_off

    def tighten(self, thorough: bool, only_to_close: bool = False) -> Offers[None]:
        """Bound F* from the best point: cheaply if that may do, by a Newton step otherwise.

        With `only_to_close`, a bound that would leave the gap open is of no interest.
        """
        if self.best is self._examined or self.satisfied:
            return
        cheap = (yield from self.duals.by_gradient(self.best, self.value)).bound
        insist = (thorough or self._overdue) and not self.problem.out_of_time()
        if not self.ask() and (cheap == -math.inf or insist):
            point = self.best
            # An ordinary fit ends with its first Newton step, far above the rounding level.
            if thorough or self._has_stepped:
                self._level = self.progress.level(point.x)
            self._has_stepped = True
            if not (yield from self._by_newton(thorough, only_to_close)):
                self._set_target(self._error)
                return
            self._examined = point if thorough else None
            if not self.satisfied:
                yield from self.duals.at_rest(self.best.x)
                self.ask()
        if self._error:
            self._optimism = min(max(self.gap / self._error / _USUAL_LAG, 1.0), _MOST_OPTIMISM)
        self._set_target(self.gap)

    def _by_newton(self, thorough: bool, only_to_close: bool) -> Offers[bool]:
        """False if no bound was tried, since the step shows that none would close the gap."""
        problem, duals, (x, _, gradient) = self.problem, self.duals, self.best
        columns = problem.psi.working_set(x, gradient, problem.norm.diagonal)
        model, balanced, dual, leap = duals.model(self.best, columns), None, None, False
        for tangents, step, slope in duals.newton_steps(model, self._hint):
            if balanced is None:
                balanced = mask_of(columns, problem.oracle)
                gain = problem.psi.value(x) - problem.psi.value(step.z)
                gain -= float((gradient + slope) @ step.d) / 2
                leap = gain <= self.target
                if only_to_close and gain > _HOPELESS * self.target:
                    self._error = gain
                    return False
            if leap:
                # The step's end has twice the digits, and ψ's multipliers belong to it.
                point = problem.oracle.at(step.z)
                self._adopt(point, problem.F(point))
            dual = duals.proposal(self.best.x, self.value, tangents, step, slope, balanced)
            bound, ideal = (yield from duals.offer_sampled(dual, self.value))[:2]
            # The Fenchel gap is the point's own error, and no refinement lowers it.
            far = self.value - ideal > self.target
            if self.ask() or (far and (bound > -math.inf or not thorough)):
                break
        if dual and not (self.satisfied and self.progress.closes_rigorously(self.best.x)):
            # Where rows are running off, a ray is cheaper to find than more digits.
            if duals.may_escape and duals.escaping and (yield from self.ray()):
                return True
            yield from duals.offer_with_care(dual, self.value, insist=thorough)
            self.ask()
        return True

    def ray(self) -> Offers[Escape | None]:
        """Along the last few steps, or else along the whole run."""
        recent, first, x = self._recent[0], self._start.x, self.best.x
        escape = yield from find_ray(self.work, self.problem, recent, x)
        if escape or recent is first:
            return escape
        return (yield from find_ray(self.work, self.problem, first, x))
