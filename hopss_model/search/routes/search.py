"""The routes for a smooth f and any ψ, in their order."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...base import Array
from ...check import Ending, Judge
from ...compile import Reading
from ...compile.nudge import nudge_inside
from ...compile.statement import statement_of
from ..conic.calling import within
from ..conic.estimates import Route
from ..method.norm import Norm
from ..method.options import Options
from ..method.problem import Composite, Memory
from ..penalties import kept_penalty
from .barrier import along_barrier
from .cleaning import cleanings, restored
from .conflicts import reconciled
from .driver import INTERRUPTED, Attempt, Display, Driver
from .duals import DualSearch
from .forced import with_forced_rows
from .infinity import towards_infimum
from .plan import Plan
from .rays import find_ray
from .refining import Refinement, can_refine
from .start import FAR_OUTSIDE, NoStart, Start, find_start
from .tangents import Given, escaping_rows

_FAR = 1e3  # times the rounding level at the origin


class Outcome(NamedTuple):
    attempt: Attempt
    start: Start
    problem: Composite


@dataclass(frozen=True)
class Search:
    """The routes in their order, until the judge is satisfied."""

    reading: Reading
    options: Options
    judge: Judge
    began: float
    deadline: float
    norm: Norm | None
    memory: Memory

    def run(self, guess: Array) -> Outcome:
        plan = Plan(self.judge, self.reading.psi, self.options, self.deadline)
        best = self._without_method(plan.at_once(guess))
        if best and (best.attempt.ending is not Ending.DONE or self._settles(best)):
            return best
        failure, guess = None, self._next_guess(best, guess)
        # A poor start may cost time, but not the answer.
        for own, memory in [(guess, self.memory), (0 * guess, Memory())][: 1 + guess.any()]:
            try:
                with within(iterations=plan.allowance):
                    found = self._with_method(plan, own, memory)
            except NoStart as error:
                if self.judge.refuted:
                    raise
                failure = error
            else:
                best = self._better(best, found)
                if plan.has_won or found.attempt.ending is not Ending.DONE or self._is_final(best):
                    break
            if not plan.may_restart:
                break
        if plan.unheard or not best or _is_stuck(self.judge, best.problem, best.attempt):
            last = self._without_method(plan.at_last(guess))
            best = self._better(best, last) if last else best
        if best is None:
            raise failure or NoStart()
        return best

    def _is_final(self, found: Outcome) -> bool:
        """Far out, the rounding level of F could excuse any gap."""
        judge, x = self.judge, found.attempt.x
        if judge.escape or not judge.accepts(x, stalled=True):
            return bool(judge.escape)
        allowance = judge.allowance(judge.value(x))
        if 0 < judge.level(x) <= allowance:  # extended precision costs many passes
            return True
        level = judge.level(x, precise=True)
        return level <= allowance or level <= _FAR * judge.level(0 * x, True)

    def _better(self, earlier: Outcome | None, later: Outcome) -> Outcome:
        """The better point, with the method's history, and with every route named."""
        if earlier is None:
            return later
        judge, one, other = self.judge, earlier.attempt, later.attempt
        wins = bool(judge.escape) and not judge.objection(other.x)
        best = later if wins or judge.demerit(other.x) <= judge.demerit(one.x) else earlier
        told = one if one.history and not other.history else other
        told = other if other.ending is not Ending.DONE else told
        attempt = replace(
            best.attempt,
            ending=told.ending,
            reason=told.reason,
            notes=tuple(dict.fromkeys(one.notes + other.notes)),
            history=one.history + other.history,
            multipliers=best.attempt.multipliers or one.multipliers or other.multipliers,
        )
        return best._replace(attempt=attempt)

    def _without_method(self, attempt: Attempt | None) -> Outcome | None:
        if attempt is None:
            return None
        judge, psi = self.judge, self.reading.psi
        start = Start(judge.statement.oracle, psi, judge.statement.oracle.at(attempt.x))
        problem = _composite(start, self.options, self.norm, self.deadline, Memory())
        if attempt.ending is Ending.DONE and not judge.escape:
            attempt = _cleaned(judge, problem, start, attempt)
        return Outcome(
            replace(attempt, x=nudge_inside(self.reading, psi, attempt.x)), start, problem
        )

    def _settles(self, found: Outcome) -> bool:
        judge, x = self.judge, found.attempt.x
        if judge.escape:
            return judge.escape.unbounded and not judge.objection(x)
        if not judge.accepts(x, stalled=judge.value(x) == 0):
            # No search closes the gap between an atom and the cones that only approximate it.
            return bool(self.reading.psi.approximations)
        # A gap can close far out on a ray, and then the user should hear of that ray.
        return not (self._may_escape(found) and find_ray(judge, found.problem, 0 * x, x))

    def _may_escape(self, found: Outcome) -> bool:
        rows = found.attempt.dual and found.attempt.dual.rows
        return isinstance(rows, Given) and bool(found.start.oracle.rows.sum(escaping_rows, rows))

    def _next_guess(self, first: Outcome | None, guess: Array) -> Array:
        """Clarabel's point, unless it may be far out on a ray: from there none would be seen."""
        if first is None or self.judge.bound == -math.inf or self._may_escape(first):
            return guess
        return first.attempt.x

    def _with_method(self, plan: Plan, guess: Array, memory: Memory) -> Outcome:
        reading, options, judge = self.reading, self.options, self.judge
        start = find_start(judge, reading.psi, guess)
        problem, own = _composite(start, options, self.norm, self.deadline, memory), judge
        if judge.escape and judge.escape.unbounded:
            attempt = Attempt(start.point.x, Ending.DONE, notes=(plan.route,))
            return Outcome(_presentable(judge, reading, start, attempt), start, problem)
        if start.forced:
            reduced = statement_of(replace(reading, psi=start.psi)).for_search(start.oracle)
            own = Judge(reduced, options.tol / 2)
        display = Display(judge, reading.sense, self.began)
        attempt = Driver(problem, start.point, options, own, display, plan.overtakes).run()
        attempt = attempt.noting(Route.METHOD)
        if not plan.has_won:
            attempt = _improved(own, problem, start, attempt, options)
            if start.forced and attempt.ending is not Ending.INTERRUPTED:
                metric = problem.norm.diagonal
                attempt = with_forced_rows(judge, reading.psi, start, own, attempt, metric)
        return Outcome(_presentable(judge, reading, start, attempt), start, problem)


def _composite(
    start: Start, options: Options, norm: Norm | None, deadline: float, memory: Memory
) -> Composite:
    oracle, psi, (x, value, _) = start.oracle, kept_penalty(start.psi), start.point
    if norm is None:
        if memory.norm is None or memory.norm[0] is not oracle:
            memory.norm = (oracle, oracle.column_scales(x if value < math.inf else None))
        norm = Norm(psi.complete_metric(memory.norm[1]))
    return Composite(oracle, psi, norm, int(options.p), options.slack, deadline, memory=memory)


def _improved(
    judge: Judge, problem: Composite, start: Start, attempt: Attempt, options: Options
) -> Attempt:
    """What follows the method, for as long as the gap is open."""
    try:
        if not judge.escape and attempt.ending is not Ending.INTERRUPTED:
            attempt = _cleaned(judge, problem, start, attempt)
        for route in (_by_pivoting, _by_clarabel, _by_barrier):
            if _is_stuck(judge, problem, attempt) and options.radius is None:
                attempt = _cleaned(judge, problem, start, route(judge, problem, start, attempt))
        if judge.escape and not judge.escape.unbounded:
            attempt = _at_infinity(judge, problem, start, attempt, options)
    except KeyboardInterrupt:
        return replace(attempt, ending=Ending.INTERRUPTED, reason=INTERRUPTED)
    return attempt


def _is_stuck(judge: Judge, problem: Composite, attempt: Attempt) -> bool:
    if attempt.ending is not Ending.DONE or judge.escape or problem.out_of_time():
        return False
    return not judge.accepts(attempt.x, stalled=True)


def _cleaned(judge: Judge, problem: Composite, start: Start, attempt: Attempt) -> Attempt:
    """With a cleaner point if that closes the gap, or is feasible where the best one is not."""
    x, metric, psi = attempt.x, problem.norm.diagonal, judge.statement.psi
    if judge.accepts(x):
        return attempt
    if judge.objection(x) and attempt.ending is Ending.DONE:
        mended = reconciled(judge, start.psi, restored(psi.description, x))
        if not judge.objection(mended):
            x, attempt = mended, replace(attempt, x=mended)
    judge.hear_form()
    duals, feasible = DualSearch(judge, psi, metric), not judge.objection(x)
    if attempt.ending is Ending.DONE:
        duals.at_rest(x, precise=True)
    value, found = (
        problem.F(problem.oracle.at(x)),
        replace(attempt, dual=duals.best or attempt.dual),
    )
    for clean in cleanings(psi.description, x, start.point.x, metric):
        if feasible and judge.bound == -math.inf:
            break
        clean = np.clip(clean, psi.lower, psi.upper)
        loss = problem.oracle.value(clean) + psi.value(clean) - value
        if loss <= judge.allowance(value) + judge.level(x) or judge.closes(clean, stalled=True):
            if judge.accepts(clean):
                return replace(found, x=clean)
            if judge.accepts(clean, stalled=True) and not judge.accepts(found.x, stalled=True):
                found, feasible = replace(found, x=clean), True
            if not (feasible or judge.objection(clean)):
                found, feasible = replace(found, x=clean), True
    return found


def _by_pivoting(judge: Judge, problem: Composite, start: Start, attempt: Attempt) -> Attempt:
    psi = problem.psi.description
    if psi.conic or psi.b.size or psi.simple.groups or not can_refine(problem):
        return attempt
    problem.psi.distrust_pivoting(False)
    return Refinement(judge, problem, None).improve(attempt)


def _by_clarabel(judge: Judge, problem: Composite, start: Start, attempt: Attempt) -> Attempt:
    psi = problem.psi.description
    if (psi.simple.vanishes and not psi.b.size) or not can_refine(problem):
        return attempt
    return Refinement(judge, problem, kept_penalty(start.psi).conic).improve(attempt)


def _by_barrier(judge: Judge, problem: Composite, start: Start, attempt: Attempt) -> Attempt:
    if not problem.oracle.has_edge:
        return attempt
    return along_barrier(judge, problem, attempt, start.point.x)


def _at_infinity(
    judge: Judge, problem: Composite, start: Start, found: Attempt, options: Options
) -> Attempt:
    def search(own: Judge, x: Array) -> Attempt:
        oracle, quiet = own.statement.oracle, Options(tol=own.tol)
        inner = replace(start, oracle=oracle, point=oracle.at(x))
        limit = _composite(inner, quiet, None, problem.deadline, Memory())
        return _improved(own, limit, inner, Driver(limit, inner.point, quiet, own).run(), quiet)

    return towards_infimum(judge, found, start.point.value, search)


def _presentable(judge: Judge, reading: Reading, start: Start, attempt: Attempt) -> Attempt:
    """With a point that CVXPY can evaluate, and that is not far outside the constraints."""
    x = nudge_inside(reading, start.psi, attempt.x)
    if attempt.ending is not Ending.INTERRUPTED and judge.objection(x):
        first = restored(judge.statement.psi.description, start.point.x)
        first = nudge_inside(reading, start.psi, first)
        unbounded = judge.escape and judge.escape.unbounded
        if (judge.miss(x) > FAR_OUTSIDE or unbounded) and not judge.objection(first):
            return replace(attempt, x=first).noting("this is the first feasible point")
    return replace(attempt, x=x)
