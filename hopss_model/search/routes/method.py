"""The paper's method as a route: when it stops, its history, and its log."""

from __future__ import annotations

import time
import uuid
from dataclasses import replace
from typing import Any

from ...base import EPS
from ...check import Ending
from ...check.exponentiating import exponential, exponential_bound
from ...form.witness import Radius
from ..effort import Effort
from ..method.algorithms import State
from ..method.iterates import iterates
from ..method.problem import Step
from ..method.segment import PUT_OFF
from ..witnesses.proposal import Proposal, offer
from ..witnesses.tangents import Mean
from ..workspace import Attempt, Offers, Workspace
from .monitor import Monitor

_FIRST_RAY_SEARCH = 12  # an ordinary fit has ended by this step
_MOST_IDLE_STEPS, _MOST_IDLE_STALLS = 8, 3
_MOST_STALLS = 6  # in a row; each may still have found a better point
_PROGRESS = 4 * EPS  # of the value
_HEADER = f"{'step':>4} {'value':>19} {'bound':>19} {'gap':>9} {'H':>9} case inner seconds"


class Method:
    """One run, from the start that is set in the workspace.

    It pauses if the `effort` is overrun. Its steps go to the history and the log of `shown`, which
    is the workspace itself unless that is an auxiliary one.
    """

    def __init__(self, shown: Workspace, effort: Effort | None = None) -> None:
        self.shown, self.effort = shown, effort
        self.has_begun = self.is_paused = False

    def _begin(self, work: Workspace) -> None:
        assert work.problem and work.start
        self.work, self.problem, self.options = work, work.problem, work.options
        self.monitor = Monitor(work.problem, work.start.point, work)
        self.monitor.may_put_off = not work.options.asks_for_method
        self._states = iterates(work.problem, work.start.point, work.options)
        self._steps = iter(range(1, work.options.step_limit + 1))
        self._idle, self._stalls, self._ray_search = 0, 0, _FIRST_RAY_SEARCH
        self._knew_a_ray, self.has_begun = work.progress.escape is not None, True
        self._mean, self._A = Mean(uuid.uuid4().hex, ()), 0.0
        if work.options.verbose:
            print(_HEADER)

    def run(self, work: Workspace) -> Offers[Attempt | None]:
        """Begin, or go on after a pause. None at a pause."""
        if not self.has_begun:
            self._begin(work)
        ending, reason, self.is_paused = Ending.DONE, "", False
        try:
            ending, reason = yield from self._iterate()
            if not self.is_paused:
                yield from self._finish()
        finally:
            duals = self.monitor.duals
            work.latest = Attempt(self.monitor.best.x, ending, reason, duals.best, duals.latest)
        return None if self.is_paused else work.latest

    def _iterate(self) -> Offers[tuple[Ending, str]]:
        monitor, options = self.monitor, self.options
        for k in self._steps:
            if self.problem.out_of_time():
                return Ending.LIMIT, "time_limit was reached"
            state, before = next(self._states), monitor.value
            value = monitor.observe(state)
            self._idle = 0 if monitor.value < before - _PROGRESS * abs(before) else self._idle + 1
            put_off = state.stall == PUT_OFF  # since the gap should now close
            self._stalls = self._stalls + 1 if state.stall and not put_off else 0
            wanted = options.verbose or self._idle > 0 or self._stalls > 0
            if state.stall or (options.radius is None and (monitor.promising or wanted)):
                thorough = bool(state.stall) or self._idle > 1
                yield from monitor.tighten(thorough, only_to_close=not wanted)
            if state.segment:
                yield from self._within_radius(state)
                if self._record(state, value):
                    return Ending.LIMIT, "the callback asked to stop"
            if ended := self._ending(state):
                return ended
            del state  # its vectors need not outlast the next step
            if k >= self._ray_search or self._stalls or monitor.steps_grow:
                self._ray_search = max(k + k // 2, self._ray_search)
                if (yield from monitor.ray()):
                    return Ending.DONE, "there is no minimiser"
        limit = options.step_limit
        return Ending.LIMIT, f"max_iter = {limit} steps were taken; raise it to go on"

    def _ending(self, state: State) -> tuple[Ending, str] | None:
        if self.monitor.satisfied:
            return Ending.DONE, ""
        if self.work.progress.escape and not self._knew_a_ray:
            return Ending.DONE, "there is no minimiser"
        if self.problem.out_of_time():
            return Ending.LIMIT, "time_limit was reached"
        if self.effort:
            self.effort.subproblems += state.segment.inner if state.segment else 1
            self.is_paused = self.effort.is_overrun
            if self.is_paused:
                return Ending.DONE, ""
        most_idle = _MOST_IDLE_STALLS if self._stalls else _MOST_IDLE_STEPS
        if self._idle < most_idle and self._stalls < _MOST_STALLS:
            return None
        reason = state.stall or "the value no longer falls"
        return Ending.DONE, f"stalled before the gap met tol: {reason}"

    def _finish(self) -> Offers[None]:
        monitor = self.monitor
        if self.work.progress.escape:
            return
        if self.options.radius is not None:
            monitor.satisfied = False  # a bound that needs no radius is worth more
        yield from monitor.tighten(thorough=True)
        if not monitor.satisfied or (monitor.duals.may_escape and monitor.duals.escaping):
            yield from monitor.ray()

    def _within_radius(self, state: State) -> Offers[None]:
        """The paper's criteria. The lower model's covers the other two, which bound it."""
        radius, segment, Psi = self.options.radius, state.segment, state.Psi
        if radius is None or segment is None:
            return
        a, self._A = Psi.A - self._A, Psi.A
        pairs = zip(segment.weights, segment.found, strict=True)
        points = tuple((a * weight, found.pair.T) for weight, found in pairs)
        self._mean = replace(self._mean, points=self._mean.points + points)
        least, normal = Psi.least_over_ball(radius)
        g = least.simple_subgradient(-Psi.slope / Psi.A - normal)
        ball = Radius(Psi.x0, radius, self.problem.norm.B, normal)
        yield from offer(
            self.work, Proposal(least.z, self._mean, g, least.multipliers(), radius=ball)
        )
        self.monitor.ask()

    def _record(self, state: State, value: float) -> Any:
        """Add the step to the history and show it. True if the callback wants to stop."""
        segment, options, shown = state.segment, self.options, self.shown
        sense, bound = shown.compiled.reading.sense, shown.progress.bound_beside(value)
        if shown.form.logarithmic:
            value, bound = exponential(value, sense), exponential_bound(bound, sense)
        assert segment is not None
        step = brief = Step(
            value=sense * value,
            A=state.Psi.A,
            H=segment.H,
            case=segment.case,
            bisections=segment.bisections,
            inner=segment.inner,
            g=segment.g,
            seconds=time.perf_counter() - shown.began,
            bound=sense * bound,
        )
        if options.trace or options.callback:
            pairs = tuple(found.pair for found in segment.found)
            step = replace(brief, x=state.x.x.copy(), v=state.Psi.v.copy(), pairs=pairs)
            step.weights, step.taus = segment.weights, segment.taus
        shown.history.append(step if options.trace else brief)
        if options.verbose:
            print(
                f"{len(shown.history):4} {step.value:19.12g} {step.bound:19.12g} "
                f"{abs(step.value - step.bound):9.2e} {step.H:9.2e} {step.case:4} {step.inner:5} "
                f"{step.seconds:7.3f}"
            )
        try:
            return options.callback and options.callback(step)
        except StopIteration:
            return True
