"""`sprox`: the paper's operator, on its own."""

from __future__ import annotations

import time
import warnings
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from ..base import ModelError, SubproblemError
from ..check import Ending, Status
from ..compile.compiled import Compiled
from ..search.conic.exact_operator import Sprox, exact_sprox
from ..search.driver import follow
from ..search.method.lower.exact import EXACT
from ..search.method.lower.objective import Pull
from ..search.method.norm import Norm
from ..search.method.options import Options, is_positive
from ..search.method.problem import Composite
from ..search.routes.start import find_start
from ..search.workspace import NoStart, Workspace
from .model import Model, source_of
from .points import flat_point
from .reference import conic_problem

_ROUNDING = 1e-12  # of the gradients


def sprox(
    model: cp.Problem | Model,
    xbar: ArrayLike,
    ubar: ArrayLike,
    *,
    p: int,
    H: float,
    norm: Any = None,
) -> Sprox:
    """Minimise F(x) + H‖x − x̄ − τū‖^(p+1)/(p+1) over x and 0 ≤ τ ≤ 1.

    Gives `.x`, `.tau`, the subgradient `.g` of ψ at x, the minimum `.value`, and the `.residual`
    and relative `.accuracy` of the optimality conditions. The variables are untouched.
    """
    source = source_of(model).flat
    with source.lock:
        reading = source.read()
        n = reading.layout.n
        B = checked_constants(p, H, norm, n)
        y, u = flat_point(xbar, n, "xbar"), flat_point(ubar, n, "ubar")
        conic = conic_problem(reading) if reading.in_cones else None
        with np.errstate(all="ignore"):
            work = Workspace(Compiled.of(reading), Options(), time.perf_counter())
            try:
                start = follow(work, find_start(work, y))
                problem = Composite(start.oracle, start.psi, B, int(p), 0.0)
                answer = exact_sprox(problem, conic, Pull(B, int(p), float(H), y, u), start.point)
            except NoStart as failure:
                proved = work.progress.claim(None, Ending.DONE).status == Status.INFEASIBLE
                raise (ModelError if proved else cp.SolverError)(str(failure)) from None
            except SubproblemError as error:
                raise cp.SolverError(str(error)) from None
    # Where the segment meets a minimiser of F the pull vanishes, and only rounding is left.
    rounding = _ROUNDING * (B.dual(start.point.gradient) + B.dual(answer.g))
    if answer.accuracy > EXACT and answer.residual > rounding:
        message = f"the optimality conditions hold only to {answer.accuracy:.1e}"
        warnings.warn(f"Solution may be inaccurate. {message}", stacklevel=2)
    return answer


def checked_constants(p: int, H: float, norm: Any, n: int) -> Norm:
    """Refuse a bad p or H, and read the norm."""
    Options(p=p)
    if not is_positive(H):
        raise ModelError(f"H must be a positive number, not {H!r}")
    if isinstance(norm, str) and norm == "auto":
        raise ModelError('the norm "auto" belongs to a run; pass that run\'s result.norm')
    return Norm.from_option(norm, n)
