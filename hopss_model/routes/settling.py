"""The route for kinks and budgets: smooth them, find the rows in doubt, and settle those exactly.

The answer and its bound are for the model without any smoothing.
"""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..base import EPS, Array, SubproblemError, largest
from ..conic.calling import OutOfTime
from ..conic.penalty import ConicPenalty
from ..conic.polish import Solution
from ..conic.spelled import Spelled
from ..model.read.psi import Psi
from ..model.rewrite.assembly import is_kinked
from ..oracle import Block, Oracle
from ..penalties import Structured
from ..proof import Budget, Dual, Ending, Judge
from ..proof.budgets import priced
from ..solver.norm import Norm
from ..solver.options import Options
from ..solver.problem import Composite, Memory
from .algorithm import iterates
from .basis import find_basis
from .driver import INTERRUPTED, Attempt
from .local import Local, Step
from .smoothing import Smoothing
from .tangents import Tangents
from .working import Working

_SHRINK = 0.02  # of the tolerance, that room for the dual values may cost
_MOST_ROUNDS, _MOST_METHOD_STEPS, _MOST_ROUGH_STEPS, _MOST_STEPS = 12, 12, 15, 60
_WORTHWHILE = 0.02  # of the smoothing's blur: a step that gains less ends a round
_ROUGH = 1e-4  # of what the objective can gain: the same, where the blur is not known
_FIRST_CAP, _CAP_RISE, _HIGHEST_CAP = 10, 10, 1e9  # times a budget's likely price
_LENGTHS = 0.5 ** np.arange(12)
_REMEMBERED = 3  # a step must beat the worst of so many points, so that a curved budget lets it by
_MOST_FAILURES = 3  # of steps that were exact, and still not proved
_ZOOM = 1e-3  # the most by which one step may shorten the next that is expected


class Limit(Exception):
    """The user's limit on steps was reached."""


class Overdrawn(Exception):
    """No price makes the budgets hold."""


@dataclass(frozen=True, eq=False)
class Shrunk:
    """The hinges' dual values and the smooth rows' tangents, drawn a little towards their rest."""

    tangents: Tangents
    hinges: dict[Hashable, Array]
    exact: frozenset[Hashable]  # the blocks that are not

    def __call__(self, block: Block) -> Array:
        if block.name not in self.hinges:
            return self.tangents(block)
        v, rest = self.hinges[block.name], block.loss.admitted(block.loss.dual_at_rest(block.tilt))
        return v if block.name in self.exact else rest + self.tangents.theta * (v - rest)


class Settling:
    """For a judge whose statement has this ψ. `tightened` sets the extra variables at their best.

    With `excess`, the objective is left out, and the least overdraft of the budgets is sought.
    """

    def __init__(
        self,
        judge: Judge,
        psi: Psi,
        options: Options,
        deadline: float,
        tightened: Callable[[Array], Array],
        excess: bool = False,
    ) -> None:
        self.judge, self.psi, self.deadline, self.tightened = judge, psi, deadline, tightened
        self.budgets, self.excess = judge.statement.budgets, excess
        self.oracle = Oracle.zero(psi.penalty.n) if excess else judge.statement.oracle
        self.share, self.steps_left = 1 - _SHRINK * min(judge.tol, Options.tol), options.step_limit
        self.prices, self.caps = np.zeros(len(self.budgets)), np.zeros(len(self.budgets))
        self.best: Attempt | None = None
        self._rough = np.array([not budget.rowwise for budget in self.budgets], bool)

    @cached_property
    def _program_of_psi(self) -> Spelled | ConicPenalty:
        own = self.psi.penalty
        return Spelled(own, self.share) if isinstance(own, Structured) else self.psi.conic

    def run(self, x: Array) -> Attempt:
        """From a point of dom ψ at which every atom is finite. Raises Overdrawn."""
        self.x = x = self.tightened(x)
        ending, reason = Ending.DONE, "the rows in doubt could not be settled"
        try:
            smoothing = self._smoothed()
            self._settle(smoothing)
        except Limit:
            ending, reason = Ending.LIMIT, "max_iter steps were taken; raise it to go on"
        except OutOfTime as error:
            ending, reason = Ending.LIMIT, str(error)
        except SubproblemError as error:
            reason = str(error)
        except KeyboardInterrupt:
            ending, reason = Ending.INTERRUPTED, INTERRUPTED
        found = self.best or Attempt(x, ending)
        if not self.judge.accepts(found.x):
            points = (found.x, self.tightened(self.x), x)
            found = replace(found, x=min(points, key=self.judge.demerit))
        return replace(found, ending=ending, reason=reason)

    def _count_step(self) -> None:
        if time.perf_counter() > self.deadline:
            raise OutOfTime
        if self.steps_left <= 0:
            raise Limit
        self.steps_left -= 1

    # The smoothed problems

    def _smoothed(self) -> Smoothing:
        smoothing = Smoothing.around(self.x, self.oracle, self.budgets, self._first_prices())
        memory = Memory()
        for _ in range(_MOST_ROUNDS if smoothing.hinges or smoothing.walls else 0):
            oracle, budgets = smoothing.problem()
            if budgets:
                self._by_tangents(oracle, budgets)
            else:
                self._by_method(oracle, smoothing, memory)
            if not smoothing.narrow(self.x):
                break
        return smoothing

    def _first_prices(self) -> float:
        """From the sizes of things. Gives what the objective may gain."""
        x, psi = self.x, self.psi.penalty
        blocks = [
            b for o in (self.oracle, *(one.oracle for one in self.budgets)) for b in o.rows.blocks
        ]
        # A move that changes the rows by about their own size.
        pull = sum(
            b.A.column_squares(np.ones(b.loss.size), rough=True)
            / (float(np.square(b.at(x).t).sum()) or b.loss.size)
            for b in blocks
        )
        reach = 1 / np.sqrt(psi.complete_metric(pull + np.zeros(x.size)) * x.size)

        def worth(oracle: Oracle) -> float:
            return float(np.abs(oracle.at(x).gradient) @ reach + oracle.ridge.mu @ reach**2)

        gain = (
            worth(self.oracle)
            + sum(abs(psi.value(x + s * reach) - psi.value(x)) for s in (1, -1)) / 2
        )
        self.worth = gain if 0 < gain < math.inf else 1.0
        for k, budget in enumerate(self.budgets):
            size = worth(budget.oracle) + abs(budget.oracle.value(x))
            self.prices[k] = self.worth / (size or 1.0)
        self.caps = (1 if self.excess else _FIRST_CAP) * self.prices
        self._highest = _HIGHEST_CAP * self.caps
        self.length = math.sqrt(self.worth)
        return self.worth

    def _by_method(self, oracle: Oracle, smoothing: Smoothing, memory: Memory) -> None:
        psi, point, options = self.psi.penalty, oracle.at(self.x), Options()
        norm = Norm(psi.complete_metric(oracle.column_scales(self.x)))
        problem = Composite(
            oracle, psi, norm, options.p, options.slack, self.deadline, memory=Memory()
        )
        value, states = problem.F(point), iterates(problem, point, options)
        for k in range(_MOST_METHOD_STEPS):
            self._count_step()
            state = next(states)
            self.x, gain, value = state.x.x, value - problem.F(state.x), problem.F(state.x)
            if state.stall or (k and gain <= _WORTHWHILE * smoothing.blur(self.x)):
                break
        self.length = math.sqrt(max(smoothing.blur(self.x), gain, EPS * self.worth))

    def _by_tangents(self, oracle: Oracle, budgets: Sequence[Budget]) -> None:
        local, rough = Local(oracle, budgets, self._program_of_psi, self.share), self._rough
        recent = deque[tuple[float, Array]](maxlen=_REMEMBERED)
        for _ in range(_MOST_ROUGH_STEPS):
            metric = self._metric(oracle, budgets, self.prices[rough])
            step = self._step(local, {}, rough, metric, None)
            if (
                self._move(local, step, rough, metric, recent) <= _ROUGH * self.worth
                and not step.overdrawn.any()
            ):
                break

    # The exact one

    def _metric(self, oracle: Oracle, budgets: Sequence[Budget], prices: Array) -> Array:
        prices = np.maximum(prices, self.caps[self._rough] * 1e-4)
        return self.psi.penalty.complete_metric(
            priced(oracle, budgets, prices).column_scales(self.x)
        )

    def _step(
        self,
        local: Local,
        working: dict[Hashable, Working],
        own: Array,
        metric: Array,
        guess: Solution | None,
    ) -> Step:
        self._count_step()
        self._sizes = self.length / np.sqrt(metric)
        return local.step(self.x, working, self.prices[own], self.caps[own], self._sizes, guess)

    def _move(
        self,
        local: Local,
        step: Step,
        own: Array,
        metric: Array,
        recent: deque[tuple[float, Array]],
    ) -> float:
        """Go along the step, as far as that lowers the objective and the overdrafts. Gives the gain."""
        x, end, psi = self.x, step.minorant.z, self.psi.penalty
        rowwise = np.array([budget.rowwise for budget in local.budgets], bool)
        fines = np.where(
            rowwise | step.overdrawn,
            self.caps[own],
            2 * np.maximum(step.prices, self.prices[own] / 2),
        )

        def parts(point: Array) -> tuple[float, Array]:
            overdrafts = np.array(
                [max(budget.oracle.value(point), 0.0) for budget in local.budgets]
            )
            return local.oracle.value(point) + psi.value(point), overdrafts

        def merit(both: tuple[float, Array]) -> float:
            return both[0] + float(fines @ both[1]) if np.isfinite(both[1]).all() else math.inf

        recent.append(parts(x))
        before, worst, gain = merit(recent[-1]), max(map(merit, recent)), 0.0
        for length in _LENGTHS:
            trial = end if length == 1 else x + length * (end - x)
            if (after := merit(parts(trial))) <= (
                worst if length == 1 else before
            ) + 64 * EPS * abs(before):
                self.x, gain = trial, abs(before - after)
                break
        if self.x is x:
            length = _LENGTHS[-1]
        moved = largest((end - x) * np.sqrt(metric))
        self.length = max(moved * (1 if length == 1 else length / 1e2), _ZOOM * self.length)
        self.prices[own] += (1 if length == 1 else max(length, 0.5)) * (
            step.prices - self.prices[own]
        )
        if not self.excess:
            caps = np.where(step.overdrawn, _CAP_RISE * self.caps[own], self.caps[own])
            self.caps[own] = caps
            if np.any(self.caps > self._highest):
                raise Overdrawn
        return gain

    def _settle(self, smoothing: Smoothing) -> None:
        local = Local(self.oracle, self.budgets, self._program_of_psi, self.share)
        blocks = [
            b
            for o in (self.oracle, *(one.oracle for one in self.budgets))
            for b in o.rows.blocks
            if is_kinked(b)
        ]
        chosen, every = smoothing.in_doubt(self.x), np.ones(len(self.budgets), bool)
        if walls := smoothing.walls:
            pull = smoothing.stiffness * float(np.maximum(walls.at(self.x).t, 0.0).sum())
            self.caps[-1] = _FIRST_CAP * pull or self.caps[-1]
            self._highest[-1] = _HIGHEST_CAP * self.caps[-1]
        recent, guess, failures = deque[tuple[float, Array]](maxlen=_REMEMBERED), None, 0
        smooth = smoothing.problem()
        for _ in range(_MOST_STEPS):
            x, metric = self.x, self._metric(*smooth, self.prices[self._rough])
            working = {block.name: Working(block, chosen[block.name], x) for block in blocks}
            step = self._step(local, working, every, metric, guess)
            crossed = self._widen(working, chosen, step.minorant.z, smoothing.aim)
            caps, sizes = self.caps.copy(), self._sizes
            gain = self._move(local, step, every, metric, recent)
            guess = (
                None
                if crossed
                else step.solution._replace(
                    y=np.r_[step.minorant.z - self.x, step.solution.y[x.size :]]
                )
            )
            if crossed or step.held_back or (step.overdrawn.any() and not self.excess):
                continue
            if self._is_near(x, step, gain):
                if self._proves(x, step, local, working, caps, sizes):
                    return
                failures += gain <= self.judge.allowance(self.worth)
                if failures == _MOST_FAILURES:
                    return

    def _is_near(self, x: Array, step: Step, gain: float) -> bool:
        """Whether the step's end may be within the tolerance: a curved model leaves gain²."""
        curved = any(
            o.costs().curved
            and any(
                not is_kinked(b) and b.A.entries and not b.loss.quadratic for b in o.rows.blocks
            )
            for o in (self.oracle, *(b.oracle for b in self.budgets))
        )
        size = abs(self.oracle.value(self.x) + self.psi.penalty.value(self.x))
        return (
            not (curved or self._rough.any())
            or gain <= 1e-5 * max(size, 1e-6 * self.worth)
            or self.excess
        )

    def _widen(
        self, working: dict[Hashable, Working], chosen: dict[Hashable, Array], end: Array, aim: int
    ) -> bool:
        """Take in the decided rows that the step carries across, the first to cross first."""
        shares = {name: rows.crossings(end) for name, rows in working.items()}
        joined = np.concatenate([np.zeros(0), *(own[own < np.inf] for own in shares.values())])
        if not joined.size:
            return False
        most = min(max(aim, sum(rows.size for rows in working.values())), joined.size - 1)
        last = np.partition(joined, most)[most]
        for name, own in shares.items():
            chosen[name] = chosen[name] | (own <= last)
        return True

    def _proves(
        self,
        x: Array,
        step: Step,
        local: Local,
        working: dict[Hashable, Working],
        caps: Array,
        sizes: Array,
    ) -> bool:
        judge, point = self.judge, self.tightened(step.minorant.z)
        if self._presented(x, point, step):
            return True
        if not isinstance(local.psi, Spelled):
            spare = 0.1 * judge.allowance(judge.value(point))
            if inside := step.program.inside(step.solution, sizes, spare):
                return self._presented(
                    x, point, local.read(x, working, caps, sizes, step.program, inside)
                )
        return False

    def _presented(self, x: Array, point: Array, step: Step) -> bool:
        judge, minorant = self.judge, step.minorant
        exact = frozenset(b.oracle.rows.blocks[0].name for b in self.budgets if b.rowwise)
        rows = Shrunk(Tangents(x, (minorant.d,), self.share), step.hinges, exact)
        whole = priced(self.oracle, self.budgets, step.prices)
        slope = whole.linear + whole.ridge.gradient(minorant.z)
        for block in whole.rows.blocks:
            u = block.loss.slope(block.loss.admitted(rows(block))).mid
            slope = slope + block.A.tdot(u if block.tilt is None else u + block.tilt)
        subgradient, balanced = minorant.simple_subgradient(-slope), np.ones(x.size, bool)
        dual = Dual(
            minorant.z, rows, subgradient, minorant.multipliers(), balanced, prices=step.prices
        )
        attempt = Attempt(point, Ending.DONE, dual=dual, multipliers=(minorant, slope))
        if self.best is None or judge.demerit(point) <= judge.demerit(self.best.x):
            self.best = attempt
        for version in (dual, replace(dual, precise=True, find_basis=find_basis)):
            if self.excess:
                if judge.hear_overdraft(version) is not None:
                    self.best = attempt
                    return True
                continue
            bound = judge.hear_dual(version)
            if judge.accepts(point) and judge.closes_rigorously(point):
                break
            if judge.objection(point) or judge.value(point) - bound.hope > judge.allowance(
                bound.hope
            ) + judge.level(point):
                break
        if not self.excess and judge.accepts(point):
            self.best = attempt
            return True
        return False
