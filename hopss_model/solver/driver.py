"""One driver for every algorithm: stopping, history and log."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from .._base import EPS, Array
from ..certificate import Bound, Ray
from ..oracle import Point
from .algorithms import State
from .judge import Judge
from .options import Options
from .problem import Composite, Step

_FIRST_RAY_SEARCH = 12  # an ordinary fit has ended by this step
_MOST_IDLE_STEPS = 8
_MOST_STALLS = 6  # in a row; each may still have found a better point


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


@dataclass
class Driver:
    problem: Composite
    options: Options
    sense: int = 1  # values are shown and recorded times this
    began: float = field(default_factory=time.perf_counter)

    def run(self, start: Point, states: Iterator[State]) -> Outcome:
        self._judge, self._history = Judge(self.problem, start, self.options.tol), list[Step]()
        self._ray: Ray | None = None
        self._by_radius = -math.inf
        if self.options.verbose:
            print(f"{'step':>4} {'value':>19} {'bound':>19} {'gap':>9} {'H':>9} case inner seconds")
        try:
            status, message = self._iterate(states)
            self._conclude(stalled=status == "inaccurate")
        except KeyboardInterrupt:
            status, message = "interrupted", "interrupted; this is the best point so far"
        judge = self._judge
        if judge.satisfied and status != "interrupted" and not (status == "optimal" and message):
            exact = judge.gap > judge.tol * abs(judge.value)
            status, message = (
                "optimal",
                "the gap is " + ("at the rounding level of F" if exact else "within tol"),
            )
        bound = max(judge.bound.value, self._by_radius)
        if self._by_radius > judge.bound.value and not judge.satisfied:
            message += "; the bound assumes that a minimiser lies within the radius"
        return Outcome(
            status,
            message,
            judge.best.x,
            judge.value,
            bound,
            self._history,
            self._ray,
            judge.latest,
        )

    def certify(self, start: Point) -> Outcome:
        """No steps: only the certificate's own Newton step from `start`, judged as any other."""
        judge = Judge(self.problem, start, self.options.tol)
        judge.tighten(thorough=True)
        judge.polish()
        judge.tighten(thorough=True)
        status = "optimal" if judge.satisfied else "inaccurate"
        bound = judge.bound.value
        return Outcome(
            status,
            "the gap is within tol",
            judge.best.x,
            judge.value,
            bound,
            [],
            None,
            judge.latest,
        )

    def _iterate(self, states: Iterator[State]) -> tuple[str, str]:
        judge, options = self._judge, self.options
        idle, stalls, ray_search, attempts = 0, 0, _FIRST_RAY_SEARCH, 0
        while attempts < options.step_limit:
            if self.problem.out_of_time():
                return "limit", "time_limit was reached"
            state, before, attempts = next(states), judge.value, attempts + 1
            value = judge.observe(state)
            idle = 0 if judge.value < before - 4 * EPS * abs(before) else idle + 1
            stalls = stalls + 1 if state.stall else 0
            stuck = idle >= (2 if state.stall else _MOST_IDLE_STEPS) or stalls >= _MOST_STALLS
            if options.radius is None and (
                judge.promising or state.stall or options.verbose or idle
            ):
                judge.tighten(thorough=bool(state.stall) or idle > 1)
            if state.segment and self._record(state, value):
                return "limit", "the callback asked to stop"
            if options.radius is not None and state.segment and self._within_radius(state):
                return "optimal", "the paper's criterion holds: F(x) − F* ≤ tol·|value|"
            if options.radius is not None and state.stall:
                judge.tighten(thorough=True)
            if judge.satisfied:
                return "optimal", ""
            if stuck:
                reason = state.stall or "the value no longer falls"
                return "inaccurate", f"stalled before the gap met tol: {reason}"
            if attempts >= ray_search or state.stall:
                ray_search, self._ray = attempts + max(attempts // 2, 3), judge.ray()
                if self._ray:
                    return "inaccurate", "there is no minimiser"
        return "limit", f"max_iter = {options.step_limit} steps were taken; raise it to go on"

    def _conclude(self, stalled: bool) -> None:
        judge = self._judge
        if self._ray:
            return
        if not judge.satisfied:
            judge.tighten(thorough=True)
        if judge.latest.escaping or judge.bound.escaping or not judge.satisfied:
            self._ray = judge.ray()
        if stalled and not self._ray:
            judge.settle()
        if judge.satisfied and not self._ray:
            judge.polish()

    def _within_radius(self, state: State) -> bool:
        """The paper's criteria. The lower model's covers the other two, which bound it."""
        judge, radius = self._judge, self.options.radius
        assert radius is not None
        bound = max(state.Psi.least_over_ball(radius), judge.value - radius**2 / (2 * state.Psi.A))
        self._by_radius = max(self._by_radius, bound)
        self._history[-1].bound = self.sense * self._by_radius
        return judge.value - self._by_radius <= judge.target

    def _record(self, state: State, value: float) -> Any:
        """Add the step to the history and show it. True if the callback wants to stop."""
        segment, options, judge = state.segment, self.options, self._judge
        assert segment is not None
        brief = Step(
            value=self.sense * value,
            A=state.Psi.A,
            H=segment.H,
            case=segment.case,
            bisections=segment.bisections,
            inner=segment.inner,
            g=segment.g,
            seconds=time.perf_counter() - self.began,
            bound=self.sense * judge.bound.value,
        )
        step = brief
        if options.trace or options.callback:
            pairs = tuple(found.pair for found in segment.found)
            step = replace(brief, x=state.x.x.copy(), v=state.Psi.v.copy(), pairs=pairs)
            step.weights, step.taus = segment.weights, segment.taus
        self._history.append(step if options.trace else brief)
        if options.verbose:
            print(
                f"{len(self._history):4} {step.value:19.12g} {step.bound:19.12g} "
                f"{abs(step.value - step.bound):9.2e} {step.H:9.2e} {step.case:4} {step.inner:5} "
                f"{step.seconds:7.3f}"
            )
        try:
            return options.callback and options.callback(step)
        except StopIteration:
            return True
