"""A model and options in, a claim out. The user's variables are never touched here."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from ..base import Array
from ..model import Reading
from ..model.nudge import nudge_inside
from ..model.statement import statement_of
from ..proof import Claim, Ending, Judge
from ..solver.norm import Norm
from ..solver.options import Options
from ..solver.problem import Composite, Memory
from .barrier import along_barrier
from .cleaning import cleanings
from .driver import Attempt, Display, Driver
from .duals import DualSearch
from .forced import with_forced_rows
from .infinity import towards_infimum
from .refining import Refinement, can_refine
from .start import FAR_OUTSIDE, NoStart, Start, find_start


@dataclass(frozen=True)
class Run:
    """A claim with what it came from. Without a start there is no attempt: `failure` says why."""

    claim: Claim
    judge: Judge
    options: Options
    seconds: float
    attempt: Attempt | None = None
    start: Start | None = None
    problem: Composite | None = None
    failure: str = ""


def run(
    reading: Reading,
    options: Options,
    guess: Array,
    began: float,
    memory: Memory | None = None,
    judge: Judge | None = None,
) -> Run:
    """A `judge` from an earlier run on this reading keeps what it has heard."""
    automatic = isinstance(options.norm, str) and options.norm == "auto"
    norm = None if automatic else Norm.from_option(options.norm, guess.size)
    with np.errstate(all="ignore"):
        judge = judge or Judge(statement_of(reading), options.tol)
        try:
            start = find_start(judge, reading.psi, guess)
        except NoStart as failure:
            claim = judge.claim(None, Ending.DONE)
            return Run(claim, judge, options, time.perf_counter() - began, failure=str(failure))
        problem = _composite(start, options, norm, began, memory or Memory())
        display, own = Display(judge, reading.sense, began), judge
        if start.forced:
            reduced = statement_of(replace(reading, psi=start.psi)).for_search(start.oracle)
            own = Judge(reduced, options.tol / 2)
        attempt = _search(own, problem, start, options, display)
        if start.forced and attempt.ending is not Ending.INTERRUPTED:
            metric = problem.norm.diagonal
            attempt = with_forced_rows(judge, reading.psi, start, own, attempt, metric)
        attempt = _presentable(judge, reading, start, attempt)
        claim = judge.claim(attempt.x, attempt.ending)
    return Run(claim, judge, options, time.perf_counter() - began, attempt, start, problem)


def _composite(
    start: Start, options: Options, norm: Norm | None, began: float, memory: Memory
) -> Composite:
    oracle, psi = start.oracle, start.psi.penalty
    if norm is None:
        if memory.norm is None or memory.norm[0] is not oracle:
            memory.norm = (oracle, oracle.column_scales(start.point.x))
        norm = Norm(psi.complete_metric(memory.norm[1]))
    deadline = began + (math.inf if options.time_limit is None else options.time_limit)
    return Composite(oracle, psi, norm, int(options.p), options.slack, deadline, memory=memory)


def _search(
    judge: Judge, problem: Composite, start: Start, options: Options, display: Display
) -> Attempt:
    """The routes in their order, until the judge is satisfied."""
    attempt = _by_method(judge, problem, start, options, display)
    try:
        if not judge.escape and attempt.ending is not Ending.INTERRUPTED:
            attempt = _cleaned(judge, problem, start, attempt)
        for route in (_by_pivoting, _by_clarabel, _by_barrier):
            if _is_stuck(judge, problem, attempt) and options.radius is None:
                attempt = _cleaned(judge, problem, start, route(judge, problem, start, attempt))
        if judge.escape and not judge.escape.unbounded:
            attempt = _at_infinity(judge, problem, start, attempt, options)
    except KeyboardInterrupt:
        reason = "interrupted; this is the best point so far"
        return replace(attempt, ending=Ending.INTERRUPTED, reason=reason)
    return attempt


def _succeeds(judge: Judge, x: Array, stalled: bool = False) -> bool:
    return judge.closes(x, stalled) and not judge.objection(x)


def _is_stuck(judge: Judge, problem: Composite, attempt: Attempt) -> bool:
    if attempt.ending is not Ending.DONE or judge.escape or problem.out_of_time():
        return False
    return not (_succeeds(judge, attempt.x) or _succeeds(judge, attempt.x, stalled=True))


def _by_method(
    judge: Judge, problem: Composite, start: Start, options: Options, display: Display
) -> Attempt:
    oracle = problem.oracle
    if oracle.costs().entries or oracle.has_ridge or options.algorithm == "exact":
        return Driver(problem, start.point, options, judge, display).run()
    # With f linear, one conic solve is the whole problem.
    problem = replace(problem, psi=start.psi.conic)
    attempt = _cleaned(judge, problem, start, Driver(problem, start.point, options, judge).leap())
    if not _succeeds(judge, attempt.x, stalled=True):
        # Proximal steps regularise what one solve could not settle, and they reveal rays.
        attempt = Driver(problem, start.point, options, judge, display).run()
    return attempt.noting("there is no smooth term, so the problem was handed to Clarabel")


def _cleaned(judge: Judge, problem: Composite, start: Start, attempt: Attempt) -> Attempt:
    """With a cleaner point if that closes the gap, or is feasible where the best one is not."""
    x, metric, psi = attempt.x, problem.norm.diagonal, judge.statement.psi
    if _succeeds(judge, x):
        return attempt
    judge.hear_signs()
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
        loss = problem.oracle.value(clean) + psi.value(clean) - value
        if loss <= judge.allowance(value) + judge.level(x) or judge.closes(clean, stalled=True):
            if _succeeds(judge, clean):
                return replace(found, x=clean)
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
    return Refinement(judge, problem, start.psi.conic).improve(attempt)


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
        limit = replace(_composite(inner, quiet, None, 0.0, Memory()), deadline=problem.deadline)
        return _search(own, limit, inner, quiet, Display(own))

    return towards_infimum(judge, found, start.point.value, search)


def _presentable(judge: Judge, reading: Reading, start: Start, attempt: Attempt) -> Attempt:
    """With a point that CVXPY can evaluate, and that is not far outside the constraints."""
    x = nudge_inside(reading, start.psi, attempt.x)
    if attempt.ending is not Ending.INTERRUPTED and judge.objection(x):
        first = nudge_inside(reading, start.psi, start.point.x)
        unbounded = judge.escape and judge.escape.unbounded
        if (judge.miss(x) > FAR_OUTSIDE or unbounded) and not judge.objection(first):
            return replace(attempt, x=first).noting("this is the first feasible point")
    return replace(attempt, x=x)
