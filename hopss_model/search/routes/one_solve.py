"""The whole problem in one call of Clarabel, whose answer is then polished and offered.

The checks still see f by its atoms, so their curvature absorbs what the solve leaves unbalanced.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from ...base import TINY, Array, SubproblemError
from ...check import Ending
from ...compile.capacity import BeyondMemory
from ...form.witness import Ray
from ..conic.calling import ClarabelAnswer, OutOfTime, spend, within
from ..conic.estimates import RouteName
from ..conic.polish import Solution
from ..conic.program import RETRIES, TIGHT
from ..conic.whole import Whole
from ..effort import Effort
from ..projecting import inside_domain
from ..witnesses.directions import find_ray, offer_ray
from ..witnesses.duals import DualSearch
from ..witnesses.proposal import Proposal, offer
from ..witnesses.refuting import refuting
from ..witnesses.tangents import Given, escaping_rows
from ..workspace import Attempt, NoStart, Offers, Workspace

_SHARP, _SHARPEST = 0.1, 2e-3  # of the tolerance, that Clarabel's gap and residuals must reach
_LOOSEST_RESIDUAL = 3e-9  # constraints must hold, whatever the tolerance
_FAST = 4  # the gain of an iteration that is worth another
_ALMOST, _PATIENCE = 1e-6, 10  # below this error, so many iterations must halve it
_USABLE = 1e-4  # Clarabel's own limit for "almost solved"
_BREAKDOWNS = ("InsufficientProgress", "NumericalError")
_SPARE, _SPARE_IF_POLISHED = 0.2, 2e-3  # of the tolerance, that room for the multipliers may cost
_POLISH_STEPS, _DEAR_POLISH_STEPS = 8, 4
_NEWTON_STEPS = 3
_SMALL = 1500  # rows, columns and entries of the cones' Jacobian, whose polish takes milliseconds
# Clarabel spends half its time refining away its own regularisation. With less, it needs none.
_UNREFINED, _UNREFINED_IF_LINEAR = 1e-10, 1e-12


def by_clarabel(work: Workspace, effort: Effort) -> Offers[Attempt | None]:
    """None if Clarabel offers no point. Raises NoStart if it is proved that there is none."""
    effort.clarabel_has_run = True
    if not effort.has_conic_form:
        return None
    solve = OneSolve(work)
    found = yield from solve.run()
    effort.clarabel_has_converged = solve.converged
    if found and found.ending is Ending.DONE and work.best and work.history:
        return replace(found, reason=work.best.reason)  # why the method stopped says more
    return found


def may_escape(work: Workspace) -> bool:
    """Whether Clarabel's multipliers hint that some rows are running off."""
    rows = work.best and work.best.dual and work.best.dual.rows
    return isinstance(rows, Given) and bool(work.oracle.rows.sum(escaping_rows, rows))


def ray_beyond_the_answer(work: Workspace) -> Offers[None]:
    """A gap can close far out on a ray, and then the user should hear of that ray."""
    best, progress = work.best, work.progress
    if not (best and work.problem) or best.ending is not Ending.DONE or progress.escape:
        return
    if progress.accepts(best.x, stalled=progress.value(best.x) == 0):
        yield from find_ray(work, work.problem, 0 * best.x, best.x)


class OneSolve:
    def __init__(self, work: Workspace) -> None:
        self.work, self.progress, self.conic = work, work.progress, work.psi.conic
        self.oracle = oracle = work.oracle
        self.whole = Whole(oracle, self.conic)
        self.converged = False  # Clarabel came near a solution
        self._to_the_end = False
        self._errors: list[float] = []
        self._points: dict[bytes, Array] = {}
        program = self.whole.program
        self._small = program.q.size + program.b.size + program.cones.jacobian_entries <= _SMALL
        # Newton's steps then solve quadratic programs, which Clarabel does better than cones.
        smooth = oracle.costs().curved and not oracle.has_edge
        self._finishes_by_newton = (
            smooth and self.conic.program.cones.polyhedral and not self._small
        )

    def run(self) -> Offers[Attempt | None]:
        work, progress, max_iter = self.work, self.progress, self.work.options.max_iter
        try:
            with within(work.deadline):
                answer = self._answer(max_iter)
        except (SubproblemError, BeyondMemory):
            return None  # ψ alone may still fit
        found = None
        if "Infeasible" not in answer.status and answer.finite:
            found = work.latest = self._as_it_ended(answer, max_iter)
            work.note(RouteName.ONE_SOLVE)
        if answer.interruption:
            raise answer.interruption
        if found is None:
            yield from self._follow_hint(answer)
            return None
        if found.ending is Ending.DONE and not self.converged:
            return found
        raw = Solution(answer.y, answer.s, answer.z)
        unlimited = found.ending is Ending.DONE and max_iter is None
        if unlimited and self._finishes_by_newton and self._is_poor(raw):
            return (yield from self._by_newton(found))
        best = yield from self._proved(found, raw)
        if not unlimited or progress.accepts(best.x):
            return best
        second = yield from self._again(found)
        return min(best, second, key=lambda one: progress.rank(one.x))

    def _as_it_ended(self, answer: ClarabelAnswer, max_iter: int | None) -> Attempt:
        x = self._point(answer.y)
        if answer.late:
            return Attempt(x, Ending.LIMIT, str(OutOfTime()))
        if max_iter is not None and answer.iterations >= max_iter:
            reason = f"max_iter = {max_iter} iterations were taken; raise it to go on"
            return Attempt(x, Ending.LIMIT, reason)
        return Attempt(x, Ending.DONE, f"Clarabel ended {answer.status}")

    def _by_newton(self, found: Attempt) -> Offers[Attempt]:
        """Full steps from a point that is nearly optimal, for as long as they gain."""
        oracle, progress, psi, hint = self.oracle, self.progress, self.work.psi, None
        duals = DualSearch(self.work, psi, psi.complete_metric(oracle.column_scales(found.x)))
        for _ in range(_NEWTON_STEPS if progress.value(found.x) < math.inf else 0):
            steps = duals.newton_steps(duals.model(oracle.at(found.x), None), hint)
            if not (first := next(steps, None)):
                break
            tangents, hint, slope = first
            if not progress.rank(found.x) > progress.rank(hint.z):
                break
            value, everything = progress.value(hint.z), np.ones(psi.n, bool)
            dual = duals.proposal(hint.z, value, tangents, hint, slope, everything)
            yield from duals.offer_sampled(dual, value)
            found = replace(found, x=hint.z, dual=duals.best, multipliers=duals.latest)
            if progress.accepts(found.x):
                break
        return found

    def _again(self, found: Attempt) -> Offers[Attempt]:
        """With shorter steps, and for as long as they gain. That is cheaper than the method."""
        self._errors, self._to_the_end = [], True
        try:
            with within(self.work.deadline):
                answer = self.whole.program.by_clarabel(TIGHT | RETRIES[1], self._enough)
        except SubproblemError:
            return found
        if answer.interruption:
            raise answer.interruption
        if answer.late or not answer.finite:
            return found
        return (yield from self._proved(found, Solution(answer.y, answer.s, answer.z)))

    def _answer(self, max_iter: int | None) -> ClarabelAnswer:
        """Where Clarabel breaks down on the way, shorter steps often get it there."""
        if max_iter is None and not (self._small or self._finishes_by_newton):
            answer = self._unrefined()
            if answer.interruption or answer.late or min(self._errors[-1:], default=2) <= 1:
                return answer
        left = math.inf if max_iter is None else min(max_iter, 2**31)
        for retry in RETRIES:
            settings = TIGHT | retry | ({} if max_iter is None else {"max_iter": left})
            self._errors, self.converged = [], False
            answer = self.whole.program.by_clarabel(settings, self._enough)
            left -= answer.iterations
            if self.converged or answer.status not in _BREAKDOWNS or left <= 0:
                break
        return answer._replace(iterations=0 if max_iter is None else max_iter - int(left))

    def _unrefined(self) -> ClarabelAnswer:
        program = self.whole.program
        linear = program.cones.polyhedral and not program.P.count_nonzero()
        settings = {
            "static_regularization_constant": _UNREFINED_IF_LINEAR if linear else _UNREFINED,
            "iterative_refinement_enable": False,
        }
        return program.by_clarabel(TIGHT | settings, self._enough)

    def _enough(self, info: Any) -> bool:
        """Clarabel's own test knows nothing of the objective's constant, and never gives up.

        While its iterations gain much, they are cheaper than anything that would follow them.
        """
        progress, history = self.progress, self._errors
        gap = info.gap_abs / (progress.allowance(info.cost_primal + self.whole.offset) or TINY)
        residual = max(info.res_primal, info.res_dual) / min(progress.tol, _LOOSEST_RESIDUAL)
        own = max(info.gap_rel, info.res_primal, info.res_dual)
        self.converged |= own <= _USABLE
        history.append(error := max(gap, residual))
        if error <= _SHARP and not self._to_the_end:
            return error <= _SHARPEST or (len(history) > 1 and error > history[-2] / _FAST)
        earlier = history[-_PATIENCE] if len(history) >= _PATIENCE else math.inf
        return own <= _ALMOST and error > earlier / 2

    def _point(self, y: Array) -> Array:
        return np.clip(self.whole.centre + y[: self.conic.n], self.conic.lower, self.conic.upper)

    def _sizes(self, x: Array) -> Array:
        metric = self.conic.complete_metric(self.oracle.column_scales(None))
        return self.conic.sizes(x, np.zeros(x.size), metric)

    def _follow_hint(self, answer: ClarabelAnswer) -> Offers[None]:
        own, n = self.conic.program, self.conic.n
        if "PrimalInfeasible" in answer.status and answer.finite:
            z = answer.z[: own.b.size]
            hints = [*own.cleaned(z, self._sizes(self.whole.centre)), z]
            if names := (yield from refuting(self.work, hints)):
                raise NoStart.against(names)
        elif answer.finite and answer.y[:n].any():
            yield from offer_ray(self.work, Ray(answer.y[:n], answer.y[n : own.q.size]))

    def _proved(self, found: Attempt, solution: Solution) -> Offers[Attempt]:
        """With the best version of the point that some version of the multipliers proves."""
        progress, tried = self.progress, list[Attempt]()
        with suppress(SubproblemError):
            for point, multipliers in self._versions(solution, found.ending is Ending.DONE):
                spend()
                with suppress(SubproblemError):
                    tried.append((yield from self._offered(found, point, multipliers)))
                for attempt in tried:
                    if progress.accepts(attempt.x) and progress.closes_rigorously(attempt.x):
                        return attempt
        return min(tried or [found], key=lambda one: progress.rank(one.x))

    def _versions(self, raw: Solution, finished: bool) -> Iterator[tuple[Solution, Solution]]:
        """Solutions for the point and for the multipliers, from the most promising down.

        A polish gives exact zeros and twice the digits, but a dear one waits until it is needed.
        """
        program = self.whole.program
        if not finished:
            yield raw, raw
            return
        x = self._point(raw.y)
        sizes, target = (
            cache(lambda: self._sizes(x)),
            self.progress.allowance(self.progress.value(x)),
        )
        polyhedral = self.conic.program.cones.polyhedral

        def polished() -> Solution | None:
            steps = _POLISH_STEPS if self._small else _DEAR_POLISH_STEPS
            return program.polished(raw, sizes(), steps) if program.cones.projectable else None

        def versions(base: Solution | None, spare: float) -> Iterator[tuple[Solution, Solution]]:
            if base is None:
                return
            # On curved cones, multipliers as they come can seldom be proved.
            plain_first = self._small or polyhedral
            if plain_first:
                yield base, base
            if inside := program.inside(base, sizes(), spare * target):
                yield base, inside
            if not plain_first:
                yield base, base

        if self._small or self._is_poor(raw):
            yield from versions(polished(), _SPARE_IF_POLISHED)
            yield from versions(raw, _SPARE)
        elif program.cones.polyhedral:  # then a polish is cheaper than moving inside
            unpolished = versions(raw, _SPARE)
            yield next(unpolished)
            yield from versions(polished(), _SPARE_IF_POLISHED)
            yield from unpolished
        else:
            yield from versions(raw, _SPARE)
            yield from versions(polished(), _SPARE_IF_POLISHED)

    def _is_poor(self, raw: Solution) -> bool:
        """Whether the point would fail even beside Clarabel's own bound."""
        progress, program, x = self.progress, self.whole.program, self._mended(self._point(raw.y))
        bound = self.whole.offset - raw.y @ (program.P @ raw.y) / 2 - program.b @ raw.z
        return bool(progress.objection(x)) or progress.value(x) - bound > progress.allowance(bound)

    def _mended(self, x: Array) -> Array:
        if (key := x.tobytes()) not in self._points:
            self._points[key] = inside_domain(self.oracle, self.work.psi.description, x)
        return self._points[key]

    def _offered(self, found: Attempt, point: Solution, multipliers: Solution) -> Offers[Attempt]:
        whole, n = self.whole, self.conic.n
        own = self.conic.minorant(whole.centre, point, np.ones(n))
        other = (
            own
            if multipliers is point
            else self.conic.minorant(whole.centre, multipliers, np.ones(n))
        )
        rows = Given(self._point(multipliers.y), whole.dual_points(multipliers.z))
        dual = Proposal(other.z, rows, np.zeros(n), other.multipliers())
        x = own.z
        if found.ending is Ending.DONE:
            x = self._mended(x)
            dual = replace(
                dual,
                x=x if other is own else other.z,
                balanced=np.ones(n, bool),
                precise=True,
            )
        yield from offer(self.work, dual)
        return replace(found, x=x, dual=dual, multipliers=(own, -own.subgradient(x)))
