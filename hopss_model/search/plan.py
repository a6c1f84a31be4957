"""Which routes are taken, and in what order."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

from ..base import Array
from ..check import Ending
from .conic.calling import allow
from .conic.estimates import RouteName
from .driver import drive
from .effort import Effort
from .method.problem import Memory
from .routes.barrier import along_barrier
from .routes.cleaning import first_feasible, then_cleaned
from .routes.corner import at_corner
from .routes.forced import with_forced_rows
from .routes.infinity import towards_infimum
from .routes.kinks.route import by_rows_in_doubt
from .routes.method import Method
from .routes.one_solve import by_clarabel, may_escape, ray_beyond_the_answer
from .routes.refining import refined_by_clarabel, refined_by_pivoting
from .routes.start import find_start
from .workspace import Attempt, Offers, Route, Workspace

_FAR = 1e3  # times the rounding level at the origin


def plan(work: Workspace, guess: Array) -> Iterator[Route]:
    """The first route follows from the shapes. Each later one is for what is still in doubt."""
    effort = Effort(work)
    if effort.first is RouteName.ROWS:
        yield partial(by_rows_in_doubt, guess=guess)
        return
    clarabel = then_cleaned(partial(by_clarabel, effort=effort))
    if effort.first is RouteName.CORNER:
        yield then_cleaned(partial(at_corner, guess=guess))
    elif effort.first is RouteName.ONE_SOLVE:
        yield clarabel
    if work.best:
        if escaping := may_escape(work):
            yield ray_beyond_the_answer
        if _has_ended(work) or _needs_no_method(work):
            return
        # From a point that may be far out on a ray, none would be seen.
        guess = guess if work.progress.bound == -math.inf or escaping else work.best.x
    yield from _by_method(work, effort, clarabel, guess, work.memory)
    # A poor start may cost time, but not the answer.
    if guess.any() and effort.may_restart and not (_has_ended(work) or _is_final(work, effort)):
        yield from _by_method(work, effort, clarabel, 0 * guess, Memory())
    if work.best is None and work.out_of_time():
        work.best = Attempt(guess, Ending.LIMIT, "time_limit was reached")
    elif (work.best is None or _is_stuck(work)) and effort.may_try_clarabel:
        yield clarabel


def _by_method(
    work: Workspace, effort: Effort, clarabel: Route, guess: Array, memory: Memory
) -> Iterator[Route]:
    allow(effort.conic_iterations)
    method = Method(work, effort)
    yield then_cleaned(partial(_from_guess, method=method, guess=guess, memory=memory))
    if method.is_paused:
        yield clarabel
        effort.clarabel_has_won = work.best is not None and work.progress.accepts(work.best.x)
        if effort.clarabel_has_won:
            return
        yield then_cleaned(method.run)
    if method.has_begun:
        allow(effort.conic_iterations)  # or a method that has used them up would leave none
        yield from _finishers(work)
    if work.start and work.best and work.progress.objection(work.best.x):
        yield first_feasible


def _from_guess(
    work: Workspace, method: Method, guess: Array, memory: Memory
) -> Offers[Attempt | None]:
    start = yield from find_start(work, guess)
    work.begin(start, memory)
    if work.progress.is_unbounded:
        return Attempt(start.point.x)
    work.note(RouteName.METHOD)
    if start.forced:
        return (yield from with_forced_rows(work, _solve_auxiliary))
    return (yield from method.run(work))


def _finishers(work: Workspace) -> Iterator[Route]:
    """What follows the method, for as long as the gap is open."""
    for route in (refined_by_pivoting, refined_by_clarabel, along_barrier):
        if _is_stuck(work) and work.options.radius is None:
            yield then_cleaned(route)
    if work.progress.escape and not work.progress.is_unbounded:
        yield partial(towards_infimum, solve=_solve_auxiliary)


def _solve_auxiliary(work: Workspace, method: Method) -> Attempt:
    """By the method and its finishers, from the start that is set."""
    drive(work, [then_cleaned(method.run)])
    if work.best:
        drive(work, _finishers(work))
    assert work.start is not None
    return work.best or Attempt(work.start.point.x, reason=work.failure)


def _has_ended(work: Workspace) -> bool:
    return work.best is not None and work.best.ending is not Ending.DONE


def _is_stuck(work: Workspace) -> bool:
    if work.best is None or _has_ended(work) or work.progress.escape or work.out_of_time():
        return False
    return not work.progress.accepts(work.best.x, stalled=True)


def _needs_no_method(work: Workspace) -> bool:
    assert work.best is not None
    progress, x = work.progress, work.best.x
    if progress.escape:
        return progress.is_unbounded and not progress.objection(x)
    # No search closes the gap between an atom and the cones that only approximate it.
    return progress.accepts(x, stalled=progress.value(x) == 0) or bool(
        work.written_psi.approximations
    )


def _is_final(work: Workspace, effort: Effort) -> bool:
    """Far out, the rounding level of F could excuse any gap."""
    if work.best is None:
        return False
    progress, x = work.progress, work.best.x
    if progress.escape or effort.clarabel_has_won:
        return True
    if not progress.accepts(x, stalled=True):
        return False
    allowance = progress.allowance(progress.value(x))
    if 0 < progress.level(x) <= allowance:  # extended precision costs many passes
        return True
    level = progress.level(x, precise=True)
    return level <= allowance or level <= _FAR * progress.level(0 * x, precise=True)
