"""The route for kinks and budgets: smooth them, find the rows in doubt, and settle those exactly.

The answer and its bound are for the model without any smoothing.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Hashable
from dataclasses import replace
from itertools import islice

import numpy as np

from ....base import EPS, Array, SubproblemError
from ....check import Ending
from ...conic.calling import OutOfTime
from ...conic.spelled import Spelled
from ...method.iterates import iterates
from ...method.norm import Norm
from ...method.options import Options
from ...method.problem import Composite
from ...oracle import Oracle
from ...penalties import Structured, penalty_of
from ...projecting import restored
from ...witnesses.proposal import offer, offer_against_budgets
from ...workspace import Attempt, Offers, Workspace
from .local import Local, LocalStep
from .offering import proposed
from .smoothing import Smoothing
from .stepping import Stepping
from .working import Working, widened

_SHRINK, _SPARE = 0.1, 0.1  # of the tolerance, that room for the rows' and ψ's duals may cost
_AFFORDABLE, _LEAST_SHRINK = 3, 1e-4  # times the first, that it may cost; and is at least
_MOST_ROUNDS, _MOST_STEPS_IN_A_ROUND, _MOST_EXACT_STEPS = 12, 15, 60
_WORTHWHILE = 0.1  # of the smoothing's blur: a step that gains less ends a round
_ROUGH = 1e-3  # of the objective: the same beside budgets, whose blur is not known
_LAST_GAIN = 1e-5  # of the objective: Newton's step after such a gain leaves about its square
_MOST_FAILURES = 3  # of steps that gained nothing, and were still not proved


class _Limit(Exception):
    """The user's limit on steps was reached."""


class Settling:
    """`tightened` sets the extra variables at their best.

    With `feasibility_only`, it leaves the objective out, and seeks the budgets' least excess.
    """

    def __init__(
        self, work: Workspace, tightened: Callable[[Array], Array], feasibility_only: bool = False
    ) -> None:
        self.work, self.progress, self.deadline = work, work.progress, work.deadline
        self.tightened, self.feasibility_only, self.steps_left = (
            tightened,
            feasibility_only,
            work.options.step_limit,
        )
        self.psi = (
            penalty_of(work.form.psi.without_terms, work.written_psi)
            if feasibility_only
            else work.psi
        )
        oracle = Oracle.zero(self.psi.n) if feasibility_only else work.oracle
        self._shrink = _SHRINK * min(work.options.tol, Options.tol)
        share = 1 - self._shrink
        program = Spelled(self.psi, share) if isinstance(self.psi, Structured) else self.psi.conic
        self.local = Local(oracle, work.budgets, program, share)
        self.best: Attempt | None = None

    def run(self, x: Array) -> Offers[Attempt]:
        """From a point of dom ψ at which every atom is finite. Raises BudgetsExceeded."""
        local, x = self.local, self.tightened(x)
        self.stepping = Stepping(x, local, self.psi, self.tightened, self.feasibility_only)
        ending, reason = Ending.DONE, "the rows in doubt could not be settled"
        try:
            smoothing = self._solve_smoothed()
            yield from self._settle(smoothing)
        except _Limit:
            ending, reason = Ending.LIMIT, "max_iter steps were taken; raise it to go on"
        except OutOfTime as error:
            ending, reason = Ending.LIMIT, str(error)
        except SubproblemError as error:
            reason = str(error)
        finally:
            self.work.latest = Attempt(self.stepping.x)
        found = self.best or Attempt(x, ending)
        if not (self.feasibility_only or self.progress.accepts(found.x)):
            points = (found.x, self.tightened(self.stepping.x), x)
            found = replace(found, x=min(points, key=self.progress.rank))
        return replace(found, ending=ending, reason=reason)

    def _count_step(self) -> None:
        if time.perf_counter() > self.deadline:
            raise OutOfTime
        if self.steps_left <= 0:
            raise _Limit
        self.steps_left -= 1

    # The smoothed problems

    def _solve_smoothed(self) -> Smoothing:
        local, stepping = self.local, self.stepping
        smoothing = Smoothing(stepping.x, local.oracle, local.budgets, stepping.worth)
        for _ in range(_MOST_ROUNDS if smoothing.is_needed else 0):
            oracle, budgets = smoothing.problem()
            if budgets:
                self._by_tangents(replace(local, oracle=oracle, budgets=budgets, is_smoothed=True))
            else:
                self._by_method(oracle, smoothing)
            if not smoothing.narrow(stepping.x):
                break
        return smoothing

    def _by_method(self, oracle: Oracle, smoothing: Smoothing) -> None:
        self.work.note("the proximal-point method on smoothed rows")
        point, options, norm = (
            oracle.at(self.stepping.x),
            Options(),
            Norm(self.stepping.metric(oracle, ())),
        )
        problem = Composite(oracle, self.psi, norm, options.p, options.slack, self.deadline)
        value, states = problem.F(point), iterates(problem, point, options)
        for k in range(_MOST_STEPS_IN_A_ROUND):
            self._count_step()
            state = next(states)
            gain, value, blur = (
                value - problem.F(state.x),
                problem.F(state.x),
                smoothing.blur(state.x.x),
            )
            self.stepping.begin(state.x.x, math.sqrt(max(blur, gain, EPS * self.stepping.worth)))
            if state.stall or (k and gain <= _WORTHWHILE * blur):
                break

    def _by_tangents(self, local: Local) -> None:
        self.work.note("small conic steps on smoothed rows")
        stepping = self.stepping
        stepping.begin(stepping.x)
        for _ in range(_MOST_STEPS_IN_A_ROUND):
            self._count_step()
            step = stepping.step(local, {}, self.stepping.metric(local.oracle, local.budgets))
            if stepping.gain <= _ROUGH * stepping.size(local) and self._is_free(step):
                break

    def _is_free(self, step: LocalStep) -> bool:
        return not step.held_back and (self.feasibility_only or not step.exceeded.any())

    # The exact one

    def _settle(self, smoothing: Smoothing) -> Offers[None]:
        self.work.note("exact steps on the rows in doubt")
        stepping, failures = self.stepping, 0
        chosen, rounded = smoothing.in_doubt(stepping.x), smoothing.problem()
        if smoothing.is_needed and (row_limits := smoothing.row_limits):
            pull = smoothing.stiffness * float(np.maximum(row_limits.at(stepping.x).t, 0.0).sum())
            stepping.expect_price(-1, pull)
        stepping.begin(stepping.x)
        for _ in range(_MOST_EXACT_STEPS):
            self._count_step()
            working = {
                block.name: Working(block, chosen[block.name], stepping.x, snaps=not failures)
                for block in smoothing.blocks
            }
            self.local = local = self._with_affordable_share()
            step = stepping.step(local, working, self.stepping.metric(*rounded))
            if wider := widened(working, step.minorant.z, smoothing.aim):
                chosen = wider
            elif self._is_free(step) and (
                step.exact or stepping.gain <= _LAST_GAIN * stepping.size(local)
            ):
                if (yield from self._proves(step, working, again=failures > 0)):
                    return
                failures += stepping.gain <= self.progress.tol * stepping.size(local)
                if failures == _MOST_FAILURES:
                    return

    def _with_affordable_share(self) -> Local:
        """Shrinking costs its share of the budgets' terms too, which may dwarf the objective."""
        local, x = self.local, self.stepping.x
        own = abs(local.oracle.value(x) + self.psi.value(x)) / self.stepping.size(local)
        shrink = self._shrink * min(max(_AFFORDABLE * own, _LEAST_SHRINK), 1.0)
        return (
            local
            if self.feasibility_only or 1 - shrink == local.share
            else replace(local, share=1 - shrink)
        )

    def _proves(
        self, step: LocalStep, working: dict[Hashable, Working], again: bool
    ) -> Offers[bool]:
        point = self.tightened(step.minorant.z)
        if self.progress.objection(point):  # Clarabel meets ψ's linear rows only to its tolerance
            point = self.tightened(restored(self.psi.description, point))
        proved = yield from self._offered(point, step)
        if proved and (self.feasibility_only or self.progress.closes_rigorously(point)):
            return True
        if working and step.exact and (polished := self.local.polished(step, working)):
            step, point = polished, self.tightened(polished.minorant.z)
            if (yield from self._offered(point, step)) and self.progress.closes_rigorously(point):
                return True
            proved = proved or self.progress.accepts(point)
        if isinstance(self.local.psi, Spelled) and not (again and working):
            return proved
        spare = _SPARE * self.progress.allowance(self.stepping.size(self.local))
        inside = self.local.inside(step, working, spare)
        return (inside is not None and (yield from self._offered(point, inside))) or proved

    def _offered(self, point: Array, step: LocalStep) -> Offers[bool]:
        progress, found = self.progress, proposed(self.local, self.psi, step)
        attempt = Attempt(
            point, Ending.DONE, dual=found.dual, multipliers=(step.minorant, found.slope)
        )
        if self.feasibility_only:
            self.best = attempt
            for dual in found.versions():
                if (yield from offer_against_budgets(self.work, dual)):
                    return True
            return False
        # While Newton's steps gain, another is cheaper than more digits.
        settled = step.exact or self.stepping.gain <= progress.tol * self.stepping.size(self.local)
        for dual in islice(found.versions(), None if settled else 1):
            ideal = (yield from offer(self.work, dual)).ideal
            if progress.objection(point) or progress.closes_rigorously(point):
                break
            if progress.value(point) - ideal > progress.allowance(ideal) + progress.level(point):
                break
        if (
            progress.accepts(point)
            or not self.best
            or progress.rank(point) < progress.rank(self.best.x)
        ):
            self.best = attempt
        return progress.accepts(point)
