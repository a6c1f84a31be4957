"""A tight solve by CVXPY and Clarabel alone, with an estimate of its error."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from ...base import EPS, Array
from ...compile.compiling import compiled
from ...compile.leftover import remainder_of
from .calling import ClarabelAnswer
from .program import RETRIES, TIGHT, Program

_SURE = dict.fromkeys(("tol_infeas_abs", "tol_infeas_rel"), 1e-13)
# The last attempt has Clarabel's own tolerances.
ATTEMPTS = (*(TIGHT | _SURE | retry for retry in RETRIES), _SURE | RETRIES[1])
_ENOUGH = 1e-9  # no retry below this accuracy, relative to max(1, |value|)
_OPTIMAL = 1e-7
_CVXPY_ROUNDING = 8 * EPS  # of the value, as CVXPY adds it up
_NEAR_ONE = (1e-2, 1e4)  # Clarabel's tolerances suit an objective of this size
_SMALLEST_UNIT = 1e-12  # a smaller value is within Clarabel's tolerance of zero
_PROOFS = {"PrimalInfeasible": ("infeasible", math.inf), "DualInfeasible": ("unbounded", -math.inf)}


@dataclass(frozen=True, eq=False)
class Reference:
    """Clarabel's answer. `accuracy` estimates the error of `value`; it is no proof."""

    status: str  # optimal, inaccurate, infeasible, unbounded or failed
    value: float = math.nan
    x: Array | None = None
    accuracy: float = math.inf
    message: str = ""

    def times(self, factor: float) -> Reference:
        """The answer for the objective times this factor."""
        return replace(self, value=factor * self.value, accuracy=abs(factor) * self.accuracy)


def solve_tightly(
    x: cp.Variable,
    objective: cp.Expression,
    constraints: Sequence[Any],
    attempts: Sequence[dict[str, Any]] = ATTEMPTS,
) -> Reference:
    """Minimise over x and any other plain, flat variables. A failure is only a status."""
    with np.errstate(all="ignore"):
        try:
            best = _of_expressions(x, objective, constraints, attempts)
            if best.status == "infeasible":
                # Data in large units can fool Clarabel, so the constraints must fail on their own.
                limits = [*constraints, *(c for c in objective.domain if c.is_dcp())]
                if _of_expressions(x, cp.Constant(0), limits, attempts).status != "infeasible":
                    return Reference("failed", message="Clarabel's infeasibility was not confirmed")
            size = max(abs(best.value), _SMALLEST_UNIT)
            well_scaled = _NEAR_ONE[0] < size < _NEAR_ONE[1]
            if best.x is None or best.accuracy <= _ENOUGH * size or well_scaled:
                return best
            again = _of_expressions(x, objective / size, constraints, attempts).times(size)
            return again if again.status == "optimal" and again.accuracy < best.accuracy else best
        except Exception as error:  # Clarabel raises the bare class
            reason = next(iter(str(error).splitlines()), "")
            return Reference("failed", message=f"{type(error).__name__}: {reason}")


def _of_expressions(
    x: cp.Variable,
    objective: cp.Expression,
    constraints: Sequence[Any],
    attempts: Sequence[dict[str, Any]],
) -> Reference:
    found = compiled(x, objective, constraints)
    whole, columns = remainder_of(x, found, True), found.data["param_prob"].var_id_to_col

    def read(y: Array) -> tuple[Array, float]:
        for v in objective.variables():
            start = 0 if v is x else columns[v.id] + x.size * (columns[v.id] < columns[x.id])
            v.save_value(y[start : start + v.size].reshape(v.shape))
        return y[: x.size].copy(), float(np.real(objective.value))

    return best_attempt(Program.of(whole.program), whole.constant, read, attempts)


def best_attempt(
    program: Program,
    offset: float,
    read: Callable[[Array], tuple[Array, float]],
    attempts: Sequence[dict[str, Any]] = ATTEMPTS,
) -> Reference:
    """For the least of offset + program. `read` gives a solution's point and its true value."""
    best = Reference("failed")
    for answer in program.answers(attempts):
        ending = f"Clarabel ended with {answer.status}"
        if answer.status in _PROOFS and best.x is None:
            return Reference(*_PROOFS[answer.status], message=ending)
        (x, value), (cost, error) = read(answer.y), _cost_and_error(program, answer)
        conic = cost + offset
        value = value if math.isfinite(value) else conic  # a rounding outside a domain
        accuracy = error + abs(value - conic) + _CVXPY_ROUNDING * abs(value)
        if "Solved" in answer.status and accuracy < best.accuracy:
            status = "optimal" if accuracy <= _OPTIMAL * max(1.0, abs(value)) else "inaccurate"
            best = Reference(status, value, x, accuracy, ending)
        elif best.x is None:
            best = Reference("failed", message=ending)
        if best.accuracy <= _ENOUGH * max(1.0, abs(best.value)):
            break
    return best


def _cost_and_error(program: Program, answer: ClarabelAnswer) -> tuple[float, float]:
    """The error is the duality gap, and what the two residuals can hide in it."""
    y, z, Py = answer.y, answer.z, program.P @ answer.y
    dual, primal = program.q + program.A.T @ z + Py, program.A @ y + answer.s - program.b
    hidden = float(np.abs(primal) @ np.abs(z) + np.abs(dual) @ np.abs(y))
    gap = float((Py + program.q) @ y + program.b @ z)
    return float((Py / 2 + program.q) @ y), abs(gap) + hidden
