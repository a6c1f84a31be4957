"""The one call of Clarabel: within the time limit and the memory, and open to Ctrl-C."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp

from ...base import Array, Matrix, SubproblemError
from .cone_product import Cones
from .memory import refuse_beyond_memory

ITERATIONS = 15  # of a typical solve


@dataclass
class _Limits:
    deadline: float = math.inf  # on the clock `time.perf_counter`
    iterations: float = math.inf  # that are left, of Clarabel and of the polish


_LIMITS: ContextVar[_Limits | None] = ContextVar("limits", default=None)


class OutOfTime(SubproblemError):
    def __init__(self) -> None:
        super().__init__("time_limit was reached")


class ClarabelAnswer(NamedTuple):
    status: str  # Clarabel's own word
    y: Array
    s: Array
    z: Array
    iterations: int
    late: bool = False  # the deadline cut it short
    interruption: BaseException | None = None  # what a signal raised meanwhile

    @property
    def finite(self) -> bool:
        return all(np.isfinite(part).all() for part in (self.y, self.s, self.z))


def _limits() -> _Limits:
    return _LIMITS.get() or _Limits()


@contextmanager
def within(deadline: float) -> Iterator[None]:
    """This thread's calls end by that time."""
    outer = _limits()
    token = _LIMITS.set(_Limits(min(deadline, outer.deadline), outer.iterations))
    try:
        yield
    finally:
        _LIMITS.reset(token)


def allow(iterations: float) -> None:
    """From now on, no call begins after so many iterations in all."""
    _limits().iterations = iterations


def spend(iterations: int = 1) -> None:
    """Before some work, which raises SubproblemError if the limits leave no room for it."""
    limits = _limits()
    if time.perf_counter() > limits.deadline:
        raise OutOfTime
    if limits.iterations <= 0:
        raise SubproblemError("more conic solves would cost far more than the first")
    limits.iterations -= iterations


class _Watch:
    """Tells Clarabel after each iteration whether to stop."""

    def __init__(self, enough: Callable[[Any], bool] | None) -> None:
        self.late, self.enough = False, enough
        self.interruption: BaseException | None = None

    def answers(self) -> Generator[bool, Any, None]:
        """Clarabel swallows what a callback raises, and a signal that is waiting raises on entry
        to a function. A generator is entered inside its `try`, so nothing is lost."""
        deadline, last = _limits().deadline, time.perf_counter()
        try:
            info = yield False
            while True:
                now = time.perf_counter()
                done = bool(self.enough and self.enough(info))
                self.late, last = not done and now + (now - last) > deadline, now
                info = yield done or self.late
        except GeneratorExit:
            return
        except BaseException as error:
            self.interruption = error
        yield True


def call_clarabel(
    P: Matrix,
    q: Array,
    A: Matrix,
    b: Array,
    cones: Cones,
    settings: Mapping[str, Any],
    enough: Callable[[Any], bool] | None = None,
) -> ClarabelAnswer:
    """`enough` may end the solve, given Clarabel's figures for an iteration."""
    spend()
    P, A = sp.triu(P, format="csc"), sp.csc_array(A)
    try:
        refuse_beyond_memory(P, q, A, b, cones, _limits().deadline - time.perf_counter())
    except TimeoutError:
        raise OutOfTime from None
    own = clarabel.DefaultSettings()
    for name, value in {"verbose": False, **settings}.items():
        setattr(own, name, value)
    watch = _Watch(enough)
    answers = watch.answers()
    next(answers)
    try:
        solver = clarabel.DefaultSolver(P, q, A, b, cones.for_clarabel(), own)
        solver.set_termination_callback(answers.send)
        found = solver.solve()
    except BaseException as error:
        # Clarabel refuses data with the bare class, and a panic in Rust is no Exception at all.
        if type(error) is not Exception and type(error).__name__ != "PanicException":
            raise
        raise SubproblemError(f"Clarabel failed: {error}") from None
    _limits().iterations -= found.iterations
    y, s, z = (np.array(part, dtype=float) for part in (found.x, found.s, found.z))
    return ClarabelAnswer(
        str(found.status), y, s, z, found.iterations, watch.late, watch.interruption
    )
