"""A model and options in, a claim out. The user's variables are never touched here."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base import Array
from ..check import Claim, Ending, Status
from ..compile import Reading
from ..compile.compiled import Compiled
from ..compile.reductions.reducing import exact_reduction_of, reduction_of
from .conic.calling import within
from .driver import drive
from .method.options import Options
from .method.problem import Memory
from .oracle import Block
from .penalties import duals_at
from .plan import plan
from .workspace import Workspace

_GRACE = 0.5  # seconds beyond the time limit, in which a first point or a last bound may be found


@dataclass(frozen=True)
class Run:
    """A claim in the model's own variables, with the workspace that it came from."""

    claim: Claim
    work: Workspace
    seconds: float

    @property
    def is_interrupted(self) -> bool:
        return self.work.best is not None and self.work.best.ending is Ending.INTERRUPTED

    @property
    def x0(self) -> Array | None:
        start, reduction = self.work.start, self.work.compiled.reduction
        if start is None or self.claim.x is None:
            return None
        return reduction.widened(start.point.x) if reduction else start.point.x

    @property
    def B(self) -> Array | None:
        problem, reduction = self.work.problem, self.work.compiled.reduction
        if self.claim.x is None:
            return None
        B = problem.norm.B if problem else np.ones(self.work.form.n)
        return reduction.spread(B, 1.0) if reduction else B

    def duals(self) -> dict[int, Any]:
        """The user's dual values by constraint id; the multipliers of the proof if infeasible."""
        work, reduction = self.work, self.work.compiled.reduction
        attempt = work.best or work.refuting
        if attempt is None:
            return (
                work.written_psi.farkas_duals(work.form.psi, work.farkas.z) if work.farkas else {}
            )
        if attempt.multipliers is None:
            return {}
        (minorant, slope), dual, written = attempt.multipliers, attempt.dual, work.written_psi
        if work.start and minorant.psi.form is work.start.written_psi.form:
            written = work.start.written_psi  # it has the forced rows too
        of_psi = duals_at(written, minorant, slope)
        if reduction is None:
            return of_psi
        prices = dual.prices if dual and work.budgets else np.zeros(len(work.budgets))
        points = (lambda rows: dual.rows(Block(rows))) if dual else None
        return reduction.duals(attempt.x, np.r_[work.best is not None, prices], points) | of_psi


def run(
    reading: Reading, options: Options, guess: Array, began: float, memory: Memory | None = None
) -> Run:
    """A later form is solved only for what the earlier one leaves."""
    with np.errstate(all="ignore"):
        forms = _forms(reading, options)
        first = next(forms)
        first_run = _solved_form(
            Workspace(first, options, began, None if first.reduction else memory), guess
        )
        if _is_final(first_run) or not (second := next(forms, None)):
            return first_run
        work = Workspace(second, options, began)
        work.notes = list(first_run.work.notes) if first_run.work.best else []
        return _better(first_run, _solved_form(work, guess))


def _forms(reading: Reading, options: Options) -> Iterator[Compiled]:
    """The reduced form and the form as written, in the order that their shapes suggest."""
    if options.asks_for_method:
        yield Compiled.of(reading)
    elif reduction := reduction_of(reading):
        yield Compiled.reduced(reduction)
        if not reading.psi.coneless:
            yield Compiled.of(reading)
    else:
        yield Compiled.of(reading)
        if reduction := exact_reduction_of(reading):
            yield Compiled.reduced(reduction)


def _solved_form(work: Workspace, guess: Array) -> Run:
    reduction = work.compiled.reduction
    return solved(work, reduction.narrowed(guess) if reduction else guess)


def _better(first: Run, second: Run) -> Run:
    if first.work.best is None or second.is_interrupted or _rank(second) <= _rank(first):
        return second
    return replace(first, seconds=second.seconds)


def solved(work: Workspace, guess: Array) -> Run:
    with np.errstate(all="ignore"), within(work.deadline + _GRACE):
        try:
            drive(work, plan(work, guess))
        except KeyboardInterrupt:
            if work.best is None:
                raise
        best = work.best
        claim = work.progress.claim(*((best.x, best.ending) if best else (None, Ending.DONE)))
    claim.require(work.compiled.form)
    return Run(claim, work, time.perf_counter() - work.began)


def _is_final(done: Run) -> bool:
    is_late = done.work.best is not None and done.work.out_of_time()
    return is_late or done.claim.status is not Status.INACCURATE


def _rank(done: Run) -> tuple[bool, float, float]:
    claim = done.claim
    return claim.status in (Status.INACCURATE, Status.LIMIT), claim.upper, -claim.bound
