"""The whole problem in one call of Clarabel, whose answer is then polished and put to the judge.

The judge still sees f by its atoms, so their curvature absorbs what the solve leaves unbalanced.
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
from ...check import Dual, Ending, Judge, Ray
from ...compile.capacity import BeyondMemory
from ...compile.read.written_psi import WrittenPsi
from ..conic.calling import Answer, OutOfTime, spend, within
from ..conic.polish import Solution
from ..conic.program import RETRIES, TIGHT
from ..conic.whole import Whole
from ..penalties import kept_penalty
from .basis import find_basis
from .cleaning import inside_domain
from .driver import INTERRUPTED, Attempt
from .newton import by_newton
from .rays import offer_ray
from .refuting import refuting
from .start import NoStart
from .tangents import Given

_SHARP, _SHARPEST = 0.1, 2e-3  # of the tolerance, that Clarabel's gap and residuals must reach
_LOOSEST_RESIDUAL = 3e-9  # constraints must hold, whatever the tolerance
_FAST = 4  # the gain of an iteration that is worth another
_ALMOST, _PATIENCE = 1e-6, 10  # below this error, so many iterations must halve it
_USABLE = 1e-4  # Clarabel's own limit for "almost solved"
_BREAKDOWNS = ("InsufficientProgress", "NumericalError")
_SPARE, _SPARE_IF_POLISHED = 0.2, 2e-3  # of the tolerance, that room for the multipliers may cost
_POLISH_STEPS, _DEAR_POLISH_STEPS = 8, 4
_SMALL = 1500  # rows, columns and entries of the cones' Jacobian, whose polish takes milliseconds
# Clarabel spends half its time refining away its own regularisation. With less, it needs none.
_UNREFINED, _UNREFINED_IF_LINEAR = 1e-10, 1e-12


class OneSolve:
    """For the judge's problem, whose ψ this is."""

    def __init__(self, judge: Judge, psi: WrittenPsi) -> None:
        self.judge, self.psi, self.conic = judge, psi, kept_penalty(psi).conic
        self.oracle = oracle = judge.statement.oracle
        self.whole = Whole(oracle, self.conic)
        self.converged = False  # Clarabel came near a solution
        self._to_the_end = False
        self._errors: list[float] = []
        self._points: dict[bytes, Array] = {}
        program = self.whole.program
        self._small = program.q.size + program.b.size + program.cones.jacobian_entries <= _SMALL
        # Newton's steps then solve quadratic programs, which Clarabel does better than cones.
        smooth = oracle.costs().curved and not oracle.has_edge
        self._newton_mends = smooth and self.conic.program.cones.polyhedral and not self._small

    def run(self, deadline: float, max_iter: int | None) -> Attempt | None:
        """None if Clarabel offers no point. Raises NoStart if it is proved that there is none."""
        try:
            with within(deadline):
                answer = self._answer(max_iter)
        except (SubproblemError, BeyondMemory):
            return None  # ψ alone may still fit
        if answer.interruption and not isinstance(answer.interruption, KeyboardInterrupt):
            raise answer.interruption
        if "Infeasible" in answer.status or not answer.finite:
            if answer.interruption:
                raise answer.interruption
            self._follow_hint(answer)
            return None
        found = Attempt(self._point(answer.y), Ending.DONE, f"Clarabel ended {answer.status}")
        if answer.interruption:
            return replace(found, ending=Ending.INTERRUPTED, reason=INTERRUPTED)
        if answer.late:
            found = replace(found, ending=Ending.LIMIT, reason=str(OutOfTime()))
        elif max_iter is not None and answer.iterations >= max_iter:
            reason = f"max_iter = {max_iter} iterations were taken; raise it to go on"
            found = replace(found, ending=Ending.LIMIT, reason=reason)
        elif not self.converged:
            return found
        try:
            raw = Solution(answer.y, answer.s, answer.z)
            unlimited = found.ending is Ending.DONE and max_iter is None
            if unlimited and self._newton_mends and self._is_poor(raw):
                return by_newton(self.judge, kept_penalty(self.psi), found)
            best = self._proved(found, raw)
            if unlimited and not self.judge.accepts(best.x):
                best = min(
                    best, self._again(found, deadline), key=lambda one: self.judge.demerit(one.x)
                )
            return best
        except KeyboardInterrupt:
            return replace(found, ending=Ending.INTERRUPTED, reason=INTERRUPTED)

    def _again(self, found: Attempt, deadline: float) -> Attempt:
        """With shorter steps, and for as long as they gain. That is cheaper than the method."""
        self._errors, self._to_the_end = [], True
        with suppress(SubproblemError), within(deadline):
            answer = self.whole.program.by_clarabel(TIGHT | RETRIES[1], self._enough)
            if answer.interruption:
                raise answer.interruption
            if answer.finite and not answer.late:
                return self._proved(found, Solution(answer.y, answer.s, answer.z))
        return found

    def _answer(self, max_iter: int | None) -> Answer:
        """Where Clarabel breaks down on the way, shorter steps often get it there."""
        if max_iter is None and not (self._small or self._newton_mends):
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

    def _unrefined(self) -> Answer:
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
        judge, history = self.judge, self._errors
        gap = info.gap_abs / (judge.allowance(info.cost_primal + self.whole.offset) or TINY)
        residual = max(info.res_primal, info.res_dual) / min(judge.tol, _LOOSEST_RESIDUAL)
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

    def _follow_hint(self, answer: Answer) -> None:
        own, n = self.conic.program, self.conic.n
        if "PrimalInfeasible" in answer.status and answer.finite:
            z = answer.z[: own.b.size]
            hints = [*own.cleaned(z, self._sizes(self.whole.centre)), z]
            if names := refuting(self.judge, self.psi, hints):
                raise NoStart.against(names)
        elif answer.finite and answer.y[:n].any():
            offer_ray(self.judge, Ray(answer.y[:n], answer.y[n : own.q.size]))

    def _proved(self, found: Attempt, solution: Solution) -> Attempt:
        """With the best version of the point that some version of the multipliers proves."""
        judge, tried = self.judge, list[Attempt]()
        with suppress(SubproblemError):
            for point, multipliers in self._versions(solution, found.ending is Ending.DONE):
                spend()
                with suppress(SubproblemError):
                    tried.append(self._presented(found, point, multipliers))
                for attempt in tried:
                    if judge.accepts(attempt.x) and judge.closes_rigorously(attempt.x):
                        return attempt
        return min(tried or [found], key=lambda one: judge.demerit(one.x))

    def _versions(self, raw: Solution, finished: bool) -> Iterator[tuple[Solution, Solution]]:
        """Solutions for the point and for the multipliers, from the most promising down.

        A polish gives exact zeros and twice the digits, but a dear one waits until it is needed.
        """
        program = self.whole.program
        if not finished:
            yield raw, raw
            return
        x = self._point(raw.y)
        sizes, target = cache(lambda: self._sizes(x)), self.judge.allowance(self.judge.value(x))
        polyhedral = self.conic.program.cones.polyhedral

        def polished() -> Solution | None:
            steps = _POLISH_STEPS if self._small else _DEAR_POLISH_STEPS
            return program.polished(raw, sizes(), steps) if program.cones.projectable else None

        def versions(base: Solution | None, spare: float) -> Iterator[tuple[Solution, Solution]]:
            if base is None:
                return
            # On curved cones, multipliers as they come can seldom be proved.
            plain_first = self._small or polyhedral
            yield from [(base, base)] * plain_first
            if inside := program.inside(base, sizes(), spare * target):
                yield base, inside
            yield from [(base, base)] * (not plain_first)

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
        judge, program, x = self.judge, self.whole.program, self._mended(self._point(raw.y))
        bound = self.whole.offset - raw.y @ (program.P @ raw.y) / 2 - program.b @ raw.z
        return bool(judge.objection(x)) or judge.value(x) - bound > judge.allowance(bound)

    def _mended(self, x: Array) -> Array:
        if (key := x.tobytes()) not in self._points:
            self._points[key] = inside_domain(self.oracle, self.judge.statement.psi.description, x)
        return self._points[key]

    def _presented(self, found: Attempt, point: Solution, multipliers: Solution) -> Attempt:
        judge, whole, n = self.judge, self.whole, self.conic.n
        own = self.conic.minorant(whole.centre, point, np.ones(n))
        other = (
            own
            if multipliers is point
            else self.conic.minorant(whole.centre, multipliers, np.ones(n))
        )
        rows = Given(self._point(multipliers.y), whole.dual_points(multipliers.z))
        dual = Dual(other.z, rows, np.zeros(n), other.multipliers())
        x = own.z
        if found.ending is Ending.DONE:
            x = self._mended(x)
            dual = replace(
                dual,
                x=x if other is own else other.z,
                balanced=np.ones(n, bool),
                precise=True,
                find_basis=find_basis,
            )
        judge.hear_dual(dual)
        return replace(found, x=x, dual=dual, multipliers=(own, -own.subgradient(x)))
