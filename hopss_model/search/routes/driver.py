"""One driver for every algorithm: stopping, history and log."""

from __future__ import annotations

import time
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from ...base import EPS, Array
from ...check import Dual, Ending, Judge, Radius
from ...check.logarithms import exponential, exponential_bound
from ..method.algorithms import State
from ..method.options import Options
from ..method.problem import Composite, Step
from ..method.segment import PUT_OFF
from ..oracle import Point
from ..penalties import Minorant
from .algorithm import iterates
from .scout import Scout
from .tangents import Mean

_FIRST_RAY_SEARCH = 12  # an ordinary fit has ended by this step
_MOST_IDLE_STEPS, _MOST_IDLE_STALLS = 8, 3
_MOST_STALLS = 6  # in a row; each may still have found a better point
_PROGRESS = 4 * EPS  # of the value
INTERRUPTED = "interrupted; this is the best point so far"
_HEADER = f"{'step':>4} {'value':>19} {'bound':>19} {'gap':>9} {'H':>9} case inner seconds"


@dataclass(frozen=True)
class Attempt:
    """How far a search got. What that proves is the judge's to say."""

    x: Array
    ending: Ending
    reason: str = ""  # why it stopped, if not for a closed gap
    notes: tuple[str, ...] = ()  # on the routes that it took
    history: list[Step] = field(default_factory=list)
    dual: Dual | None = None  # behind its best bound
    multipliers: tuple[Minorant, Array] | None = None  # with the slope that they balance

    def noting(self, note: str) -> Attempt:
        return replace(self, notes=(*self.notes, note))


@dataclass(frozen=True)
class Display:
    """How steps are recorded: times `sense`, timed from `began`, with this judge's bound."""

    judge: Judge
    sense: int = 1
    began: float = 0.0

    def value(self, F: float) -> float:
        return self.sense * (exponential(F, self.sense) if self.judge.statement.logarithmic else F)

    def bound_beside(self, F: float) -> float:
        bound, logarithmic = self.judge.bound_beside(F), self.judge.statement.logarithmic
        return self.sense * (exponential_bound(bound, self.sense) if logarithmic else bound)


class Driver:
    """One run from `start`. The judge's statement is the problem's."""

    def __init__(
        self,
        problem: Composite,
        start: Point,
        options: Options,
        judge: Judge,
        display: Display | None = None,
        rival: Callable[[int], bool] | None = None,
    ) -> None:
        """After each step, `rival` is told how many subproblems it took, and may end the run."""
        self.rival = rival
        self.problem, self.start, self.options = problem, start, options
        self.judge, self.display = judge, display or Display(judge)
        self.scout, self.history = Scout(problem, start, judge), list[Step]()
        self.scout.may_put_off = not options.of_method
        self._mean = Mean(uuid.uuid4().hex, ())

    def run(self) -> Attempt:
        if self.options.verbose:
            print(_HEADER)
        try:
            ending, reason = self._iterate(iterates(self.problem, self.start, self.options))
            self._conclude()
        except KeyboardInterrupt:
            ending, reason = Ending.INTERRUPTED, INTERRUPTED
        return self._attempt(ending, reason)

    def _attempt(self, ending: Ending, reason: str) -> Attempt:
        duals = self.scout.duals
        return Attempt(
            self.scout.best.x, ending, reason, (), self.history, duals.best, duals.latest
        )

    def _iterate(self, states: Iterator[State]) -> tuple[Ending, str]:
        scout, options = self.scout, self.options
        idle, stalls, ray_search, known = 0, 0, _FIRST_RAY_SEARCH, self.judge.escape
        for k in range(1, options.step_limit + 1):
            if self.problem.out_of_time():
                return Ending.LIMIT, "time_limit was reached"
            state, before = next(states), scout.value
            value = scout.observe(state)
            idle = 0 if scout.value < before - _PROGRESS * abs(before) else idle + 1
            put_off = state.stall == PUT_OFF  # since the gap should now close
            stalls = stalls + 1 if state.stall and not put_off else 0
            wanted = options.verbose or idle > 0 or stalls > 0
            if state.stall or (options.radius is None and (scout.promising or wanted)):
                scout.tighten(bool(state.stall) or idle > 1, only_to_close=not wanted)
            if state.segment:
                self._within_radius(state)
                if self._record(state, value):
                    return Ending.LIMIT, "the callback asked to stop"
            if scout.satisfied:
                return Ending.DONE, ""
            if self.judge.escape and not known:
                return Ending.DONE, "there is no minimiser"
            if self.problem.out_of_time():
                return Ending.LIMIT, "time_limit was reached"
            if self.rival and self.rival(state.segment.inner if state.segment else 1):
                return Ending.DONE, ""
            if (
                idle >= (_MOST_IDLE_STALLS if stalls else _MOST_IDLE_STEPS)
                or stalls >= _MOST_STALLS
            ):
                reason = state.stall or "the value no longer falls"
                return Ending.DONE, f"stalled before the gap met tol: {reason}"
            del state  # its vectors need not outlast the next step
            if k >= ray_search or stalls or scout.racing:
                ray_search = max(k + k // 2, ray_search)
                if scout.ray():
                    return Ending.DONE, "there is no minimiser"
        limit = options.step_limit
        return Ending.LIMIT, f"max_iter = {limit} steps were taken; raise it to go on"

    def _conclude(self) -> None:
        scout = self.scout
        if self.judge.escape or (self.rival and self.rival(0)):
            return
        if self.options.radius is not None:
            scout.satisfied = False  # a bound that needs no radius is worth more
        scout.tighten(thorough=True)
        if not scout.satisfied or (scout.duals.may_escape and scout.duals.escaping):
            scout.ray()

    def _within_radius(self, state: State) -> None:
        """The paper's criteria. The lower model's covers the other two, which bound it."""
        radius, segment, Psi = self.options.radius, state.segment, state.Psi
        if radius is None or segment is None:
            return
        a = Psi.A - (self.history[-1].A if self.history else 0.0)
        pairs = zip(segment.weights, segment.found, strict=True)
        points = tuple((a * weight, found.pair.T) for weight, found in pairs)
        self._mean = replace(self._mean, points=self._mean.points + points)
        least, normal = Psi.least_over_ball(radius)
        g = least.simple_subgradient(-Psi.slope / Psi.A - normal)
        ball = Radius(Psi.x0, radius, self.problem.norm.B, normal)
        self.judge.hear_dual(Dual(least.z, self._mean, g, least.multipliers(), radius=ball))
        self.scout.ask()

    def _record(self, state: State, value: float) -> Any:
        """Add the step to the history and show it. True if the callback wants to stop."""
        segment, options, display = state.segment, self.options, self.display
        assert segment is not None
        step = brief = Step(
            value=display.value(value),
            A=state.Psi.A,
            H=segment.H,
            case=segment.case,
            bisections=segment.bisections,
            inner=segment.inner,
            g=segment.g,
            seconds=time.perf_counter() - display.began,
            bound=display.bound_beside(value),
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
