"""`verify` and `acceptable`: the paper's statements, checked on a run or on one pair."""

from __future__ import annotations

import time
from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from ..base import ModelError
from ..kernels import using_threads
from ..search.conic.tight import solve_tightly
from ..search.method.iterates import Watched
from ..search.method.options import Options
from ..search.method.problem import Composite, Pair
from ..search.oracle import Oracle
from ..search.penalties import penalty_of
from ..search.run import run
from ..theory import Check, Report
from ..theory.pairs import check_pair
from ..theory.replay import Measure, Replay
from ..theory.report import report_on
from .model import Model, source_of
from .outcome import result_of
from .points import flat_point, starting_guess
from .reference import conic_problem, no_reference
from .sprox import checked_constants


def verify(problem: cp.Problem | Model, **options: Any) -> Report:
    """Run the solver with these options, and check every statement of the paper on that run.

    The variables are untouched. Clarabel solves the whole problem too, so keep it of modest size.
    """
    with source_of(problem).lock:
        return report_on(record(problem, **options))


def record(problem: cp.Problem | Model, **options: Any) -> Replay:
    """The run and the reference, ready for the checks."""
    settings = Watched(
        **{**vars(Options.from_keywords(options)), "trace": True, "asks_for_method": True}
    )
    if settings.gp:
        raise ModelError("verify does not take gp=True; write the problem in logarithms")
    reading = source_of(problem).flat.read()
    with using_threads(settings.threads):
        done = run(reading, settings, starting_guess(reading, settings), time.perf_counter())
    work = done.work
    if done.is_interrupted:
        raise KeyboardInterrupt
    if work.best is None or work.start is None or work.problem is None:
        raise ModelError(f"there is no run to verify: {work.failure}")
    conic = conic_problem(reading) if reading.in_cones else None
    reference = solve_tightly(*conic) if conic else no_reference(reading)
    result, psi = result_of(reading, done), work.start.psi.conic
    return Replay(
        work.problem, psi, settings, reading.sense, result, settings.log, reference, conic
    )


def acceptable(
    model: cp.Problem | Model,
    y: ArrayLike,
    T: ArrayLike,
    g: ArrayLike,
    *,
    p: int,
    H: float,
    beta: float,
    norm: Any = None,
) -> Check:
    """Whether g ∈ ∂ψ(T) and ‖∇f(T) + g + H‖T − y‖^(p−1)·B(T − y)‖* ≤ β‖∇f(T) + g‖*."""
    source = source_of(model).flat
    with source.lock:
        reading = source.read()
        oracle, psi = Oracle.of(reading.f.smooth), penalty_of(reading.psi.form, reading.psi)
        B = checked_constants(p, H, norm, oracle.n)
        if not (isinstance(beta, Real) and 0 <= beta < 1):
            raise ModelError(f"beta must be at least 0 and below 1, not {beta!r}")
        y, T, g = (flat_point(x, oracle.n, name) for x, name in zip((y, T, g), "yTg", strict=True))
        measure = Measure(Composite(oracle, psi, B, int(p), float(beta)), psi.conic)
        with np.errstate(all="ignore"):
            return check_pair(measure, measure.pair(Pair(y, T, g, float(H))))
