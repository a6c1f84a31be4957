"""One driver for every algorithm: stopping, history and log."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from ..base import EPS, Array
from ..oracle import Point
from ..proof import Bound, Ray
from ..solver.algorithms import State
from ..solver.options import Options
from ..solver.problem import Composite, Step
from .scout import Judge

_FIRST_RAY_SEARCH = 12  # an ordinary fit has ended by this step
_MOST_IDLE_STEPS = 8
_MOST_STALLS = 6  # in a row; each may still have found a better point
_HEADER = f"{'step':>4} {'value':>19} {'bound':>19} {'gap':>9} {'H':>9} case inner seconds"


@dataclass
class Outcome:
    """How a run ended, in the sense of minimisation. A ray overrides the status."""

    status: str
    message: str
    x: Array | None = None
    value: float = math.inf
    bound: float = -math.inf
    history: list[Step] = field(default_factory=list)
    ray: Ray | None = None
    multipliers: Bound = field(default_factory=Bound)
    floor: float = 0.0  # a smaller gap cannot be told from zero


class Driver:
    """One run from `start`. Values are shown and recorded times `sense`."""

    def __init__(
        self, problem: Composite, start: Point, options: Options, sense: int = 1, began: float = 0
    ) -> None:
        self.problem, self.options, self.sense, self.began = problem, options, sense, began
        self.judge, self.history = Judge(problem, start, options.tol), list[Step]()
        self._ray: Ray | None = None
        self._by_radius = -math.inf  # the bound from the paper's criteria

    def run(self, states: Iterator[State]) -> Outcome:
        if self.options.verbose:
            print(_HEADER)
        try:
            status, message = self._iterate(states)
            self._conclude(stalled=status == "inaccurate")
        except KeyboardInterrupt:
            status, message = "interrupted", "interrupted; this is the best point so far"
        return self._outcome(status, message)

    def certify(self) -> Outcome:
        """No steps: only the certificate's own Newton step, judged as any other point."""
        self.judge.tighten(thorough=True)
        self.judge.polish()
        self.judge.tighten(thorough=True)
        return self._outcome("inaccurate", "one solve did not meet tol")

    def _iterate(self, states: Iterator[State]) -> tuple[str, str]:
        judge, options = self.judge, self.options
        idle, stalls, ray_search = 0, 0, _FIRST_RAY_SEARCH
        for k in range(1, options.step_limit + 1):
            if self.problem.out_of_time():
                return "limit", "time_limit was reached"
            state, before = next(states), judge.value
            value = judge.observe(state)
            idle = 0 if judge.value < before - 4 * EPS * abs(before) else idle + 1
            stalls = stalls + 1 if state.stall else 0
            if stalls or (options.radius is None and (judge.promising or options.verbose or idle)):
                judge.tighten(thorough=stalls > 0 or idle > 1)
            if state.segment:
                within_radius = self._within_radius(state)
                if self._record(state, value):
                    return "limit", "the callback asked to stop"
                if within_radius:
                    return "optimal", "the paper's criterion holds: F(x) − F* ≤ tol·|value|"
            if judge.satisfied:
                return "optimal", ""
            if self.problem.out_of_time():
                return "limit", "time_limit was reached"
            if idle >= (3 if stalls else _MOST_IDLE_STEPS) or stalls >= _MOST_STALLS:
                reason = state.stall or "the value no longer falls"
                return "inaccurate", f"stalled before the gap met tol: {reason}"
            if k >= ray_search or stalls or judge.racing:
                ray_search, self._ray = max(k + k // 2, ray_search), judge.ray()
                if self._ray:
                    return "inaccurate", "there is no minimiser"
        return "limit", f"max_iter = {options.step_limit} steps were taken; raise it to go on"

    def _conclude(self, stalled: bool) -> None:
        judge = self.judge
        if self._ray:
            return
        judge.tighten(thorough=True)
        if judge.latest.escaping or judge.bound.escaping or not judge.satisfied:
            self._ray = judge.ray()
        if stalled and not self._ray:
            judge.settle()
        if judge.satisfied and not self._ray:
            judge.polish()

    def _outcome(self, status: str, message: str) -> Outcome:
        judge = self.judge
        if judge.satisfied and status != "interrupted" and not (status == "optimal" and message):
            within = judge.gap <= judge.tol * abs(judge.value)
            status = "optimal"
            message = "the gap is " + ("within tol" if within else "at the rounding level of F")
        bound = min(judge.bound.value, judge.value - judge.bound.allowance)
        if self._by_radius > bound and not judge.satisfied:
            bound = self._by_radius
            message += "; the bound assumes that a minimiser lies within the radius"
        found = (self.history, self._ray, judge.latest, judge.floor)
        return Outcome(status, message, judge.best.x, judge.value, bound, *found)

    def _within_radius(self, state: State) -> bool:
        """The paper's criteria. The lower model's covers the other two, which bound it."""
        judge, radius = self.judge, self.options.radius
        if radius is None:
            return False
        by_A = judge.value - radius**2 / (2 * state.Psi.A)
        self._by_radius = max(self._by_radius, state.Psi.least_over_ball(radius), by_A)
        return judge.value - self._by_radius <= judge.target

    def _record(self, state: State, value: float) -> Any:
        """Add the step to the history and show it. True if the callback wants to stop."""
        segment, options = state.segment, self.options
        assert segment is not None
        step = brief = Step(
            value=self.sense * value,
            A=state.Psi.A,
            H=segment.H,
            case=segment.case,
            bisections=segment.bisections,
            inner=segment.inner,
            g=segment.g,
            seconds=time.perf_counter() - self.began,
            bound=self.sense * max(self.judge.bound.value, self._by_radius),
        )
        if options.trace or options.callback:
            pairs = tuple(found.pair for found in segment.found)
            step = replace(brief, x=state.x.x.copy(), v=state.Psi.v.copy(), pairs=pairs)
            step.weights, step.taus = segment.weights, segment.taus
        self.history.append(step if options.trace else brief)
        if options.verbose:
            print(
                f"{len(self.history):4} {step.value:19.12g} {step.bound:19.12g} "
                f"{abs(step.value - step.bound):9.2e} {step.H:9.2e} {step.case:4} {step.inner:5} "
                f"{step.seconds:7.3f}"
            )
        try:
            return options.callback and options.callback(step)
        except StopIteration:
            return True
