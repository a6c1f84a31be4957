"""A model and options in, a claim out. The user's variables are never touched here."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...base import Array
from ...check import Claim, Ending, Judge, Status
from ...compile import Reading
from ...compile.reductions.assembly import Lean
from ...compile.reductions.lean import lean_of
from ...compile.statement import statement_of, statement_of_lean
from ..conic.calling import within
from ..method.norm import Norm
from ..method.options import Options
from ..method.problem import Composite, Memory
from ..penalties import duals_at
from .driver import Attempt
from .kinks.lean import Unaffordable, by_settling, duals_of
from .search import Search
from .start import NoStart, Start

_GRACE = 0.5  # seconds beyond the time limit, in which a first point or a last bound may be found


@dataclass(frozen=True)
class Run:
    """A claim with what it came from. Without a start there is no attempt: `failure` says why.

    The claim, `x0` and `B` are in the model's own variables, and the rest is about `solved`.
    """

    claim: Claim
    judge: Judge
    solved: Reading
    options: Options
    seconds: float
    duals: Callable[[], dict[int, Any]]  # the user's, by constraint id
    attempt: Attempt | None = None
    start: Start | None = None
    problem: Composite | None = None
    failure: str = ""
    x0: Array | None = None
    B: Array | None = None


def run(
    reading: Reading,
    options: Options,
    guess: Array,
    began: float,
    memory: Memory | None = None,
    judge: Judge | None = None,
) -> Run:
    """The lean form goes first. A `judge` from a run on this reading keeps what it has heard."""
    deadline = began + (math.inf if options.time_limit is None else options.time_limit)
    memory = memory or Memory()
    with np.errstate(all="ignore"), within(deadline + _GRACE):
        lean = None if judge or options.of_method else lean_of(reading)
        first = lean and _of_lean(lean, options, guess, began, deadline, memory)
        if first and (reading.psi.coneless or _is_final(first, deadline)):
            return first
        judge = judge or Judge(statement_of(reading), options.tol)
        done = _searched(
            reading, judge, options, guess, began, deadline, Memory() if lean else memory
        )
    if not (first and first.attempt):
        return done
    best = min(done, first, key=_shortfall)
    if best is done and done.attempt:
        notes = tuple(dict.fromkeys(first.attempt.notes + done.attempt.notes))
        return replace(done, attempt=replace(done.attempt, notes=notes))
    return replace(best, seconds=done.seconds)


def _is_final(done: Run, deadline: float) -> bool:
    if done.claim.status is not Status.INACCURATE:
        return True
    return done.attempt is not None and time.perf_counter() > deadline


def _shortfall(done: Run) -> tuple[bool, float, float]:
    claim = done.claim
    return claim.status in (Status.INACCURATE, Status.LIMIT), claim.upper, -claim.bound


def _searched(
    reading: Reading,
    judge: Judge,
    options: Options,
    guess: Array,
    began: float,
    deadline: float,
    memory: Memory,
) -> Run:
    automatic = isinstance(options.norm, str) and options.norm == "auto"
    norm = None if automatic else Norm.from_option(options.norm, guess.size)
    try:
        attempt, start, problem = Search(
            reading, options, judge, began, deadline, norm, memory
        ).run(guess)
    except NoStart as failure:
        return _without_start(reading, judge, options, began, failure)
    claim, seconds = judge.claim(attempt.x, attempt.ending), time.perf_counter() - began
    duals = partial(duals_at, start.psi, *attempt.multipliers) if attempt.multipliers else dict
    done = Run(claim, judge, reading, options, seconds, duals, attempt, start, problem)
    return replace(done, x0=start.point.x, B=problem.norm.B)


def _without_start(
    reading: Reading, judge: Judge, options: Options, began: float, failure: NoStart
) -> Run:
    duals = (
        partial(reading.psi.farkas_duals, reading.psi.form, judge.farkas.z)
        if judge.farkas
        else dict
    )
    claim, seconds = judge.claim(None, Ending.DONE), time.perf_counter() - began
    return Run(claim, judge, reading, options, seconds, duals, failure=str(failure))


def _settled(
    lean: Lean, judge: Judge, options: Options, guess: Array, began: float, deadline: float
) -> Run:
    reading = lean.reading
    try:
        attempt = by_settling(lean, judge, options, deadline, guess)
    except Unaffordable as failure:
        proof = failure.attempt
        assert proof.multipliers is not None
        of_psi = duals_at(reading.psi, *proof.multipliers)
        done = _without_start(reading, judge, options, began, failure)
        return replace(done, duals=partial(duals_of, lean, proof, of_psi, 0.0))
    except NoStart as failure:
        return _without_start(reading, judge, options, began, failure)
    claim, seconds = judge.claim(attempt.x, attempt.ending), time.perf_counter() - began
    duals = partial(duals_at, reading.psi, *attempt.multipliers) if attempt.multipliers else dict
    return Run(
        claim, judge, reading, options, seconds, duals, attempt, x0=guess, B=np.ones(guess.size)
    )


def _of_lean(
    lean: Lean, options: Options, guess: Array, began: float, deadline: float, memory: Memory
) -> Run:
    judge, guess = Judge(statement_of_lean(lean), options.tol), lean.narrowed(guess)
    if lean.is_smooth:
        done = _searched(lean.reading, judge, options, guess, began, deadline, Memory())
    else:
        done = _settled(lean, judge, options, guess, began, deadline)
    attempt, x, direction = done.attempt, done.claim.x, done.claim.direction
    if attempt is None or x is None or done.x0 is None or done.B is None:
        return done
    if direction is not None:
        direction = lean.widened_ray(x, direction)
    own = done.duals
    return replace(
        done,
        claim=done.claim.at(lean.widened(x), direction),
        duals=lambda: duals_of(lean, attempt, own()) if attempt.multipliers else {},
        x0=lean.widened(done.x0),
        B=lean.spread(done.B, 1.0),
    )
