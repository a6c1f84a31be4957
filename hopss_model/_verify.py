"""`verify` and `acceptable`: the paper's statements, checked on a run or on one pair."""

from __future__ import annotations

import time
from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from ._base import ModelError
from ._methods import Watched
from ._reference import conic_problem
from ._run import flat_point, run, starting_guess
from ._solve import result_of
from ._sprox import checked_constants
from .conic.reference import Reference, solve_tightly
from .model import Model, as_model
from .solver.options import Options
from .solver.problem import Composite, Pair
from .theory import Check, Report
from .theory.pairs import check_pair
from .theory.replay import Measure, Replay
from .theory.report import report_on


def verify(problem: cp.Problem | Model, **options: Any) -> Report:
    """Run the solver with these options, and check every statement of the paper on that run.

    The variables are untouched. Clarabel solves the whole problem too, so keep it of modest size.
    """
    return report_on(record(problem, **options))


def record(problem: cp.Problem | Model, **options: Any) -> Replay:
    """The run and the reference, ready for the checks."""
    settings = Watched(**{**vars(Options.from_keywords(options)), "trace": True})
    model = as_model(problem)[0]
    done = run(model, settings, starting_guess(model, settings), time.perf_counter())
    if done.outcome.status == "interrupted":
        raise KeyboardInterrupt
    if done.start is None or done.problem is None:
        raise ModelError(f"there is no run to verify: {done.outcome.message}")
    conic = None if model._rows else conic_problem(model)
    reference = Reference("failed", message="f has no CVXPY form")
    reference = solve_tightly(*conic) if conic else reference
    result, psi = result_of(model, done), done.start.psi.conic
    return Replay(done.problem, psi, settings, model.sense, result, settings.log, reference, conic)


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
    (oracle, *_), psi = as_model(model)[0]._split()
    B = checked_constants(p, H, norm, oracle.n)
    if not (isinstance(beta, Real) and 0 <= beta < 1):
        raise ModelError(f"beta must be at least 0 and below 1, not {beta!r}")
    y, T, g = (flat_point(x, oracle.n, name) for x, name in zip((y, T, g), "yTg", strict=True))
    measure = Measure(Composite(oracle, psi.penalty, B, int(p), float(beta)), psi.conic)
    with np.errstate(all="ignore"):
        return check_pair(measure, measure.pair(Pair(y, T, g, float(H))))
