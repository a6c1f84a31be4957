"""`sprox`: the paper's operator, on its own."""

from __future__ import annotations

import warnings
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from ..base import ModelError, SubproblemError
from ..check import Ending, Judge, Status
from ..compile.statement import oracle_of, statement_of
from ..search.conic.sprox import Sprox, exact_sprox
from ..search.method.lower.exact import EXACT
from ..search.method.lower.smooth import Pull
from ..search.method.norm import Norm
from ..search.method.options import Options, is_positive
from ..search.method.problem import Composite
from ..search.penalties import kept_penalty
from ..search.routes.start import NoStart, find_start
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
        oracle, psi = oracle_of(reading.f.smooth), reading.psi
        B = checked_constants(p, H, norm, oracle.n)
        y, u = flat_point(xbar, oracle.n, "xbar"), flat_point(ubar, oracle.n, "ubar")
        conic = conic_problem(reading) if reading.in_cones else None
        with np.errstate(all="ignore"):
            judge = Judge(statement_of(reading), Options.tol)
            try:
                start = find_start(judge, psi, y)
                problem = Composite(start.oracle, kept_penalty(start.psi), B, int(p), 0.0)
                answer = exact_sprox(problem, conic, Pull(B, int(p), float(H), y, u), start.point)
            except NoStart as failure:
                proved = judge.claim(None, Ending.DONE).status == Status.INFEASIBLE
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
