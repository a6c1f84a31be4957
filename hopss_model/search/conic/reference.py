"""A tight solve by CVXPY and Clarabel alone, with an estimate of its error."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from ...base import EPS, Array
from .compiling import compiled

_SURE = dict.fromkeys(("tol_infeas_abs", "tol_infeas_rel"), 1e-13)
_TIGHT = _SURE | dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-12)
# Shorter steps mend the stalls on exponential cones. The last attempt has Clarabel's tolerances.
ATTEMPTS: tuple[dict[str, Any], ...] = (
    _TIGHT,
    {**_TIGHT, "max_step_fraction": 0.9, "min_switch_step_length": 1e-3},
    {**_TIGHT, "max_step_fraction": 0.8, "equilibrate_enable": False},
    {**_SURE, "max_step_fraction": 0.9},
)
_ENOUGH = 1e-9  # no retry below this accuracy, relative to max(1, |value|)
_OPTIMAL = 1e-7
_VALUE_ROUNDING = 8 * EPS  # of the value, as CVXPY adds it up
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
            best = _best_attempt(x, objective, constraints, attempts)
            if best.status == "infeasible":
                # Data in large units can fool Clarabel, so the constraints must fail on their own.
                limits = [*constraints, *(c for c in objective.domain if c.is_dcp())]
                if _best_attempt(x, cp.Constant(0), limits, attempts).status != "infeasible":
                    return Reference("failed", message="Clarabel's infeasibility was not confirmed")
            size = max(abs(best.value), _SMALLEST_UNIT)
            well_scaled = _NEAR_ONE[0] < size < _NEAR_ONE[1]
            if best.x is None or best.accuracy <= _ENOUGH * size or well_scaled:
                return best
            again = _best_attempt(x, objective / size, constraints, attempts).times(size)
            return again if again.status == "optimal" and again.accuracy < best.accuracy else best
        except Exception as error:  # Clarabel raises the bare class
            reason = next(iter(str(error).splitlines()), "")
            return Reference("failed", message=f"{type(error).__name__}: {reason}")


def _best_attempt(
    x: cp.Variable,
    objective: cp.Expression,
    constraints: Sequence[Any],
    attempts: Sequence[dict[str, Any]],
) -> Reference:
    data, chain, inverse = compiled(x, objective, constraints)
    columns, offset = data["param_prob"].var_id_to_col, float(inverse[-1]["offset"])
    best = Reference("failed")
    for settings in attempts:
        answer = chain.solver.solve_via_data(data, False, False, dict(settings))
        ending = f"Clarabel ended with {answer.status}"
        if str(answer.status) in _PROOFS and best.x is None:
            return Reference(*_PROOFS[str(answer.status)], message=ending)
        for v in [x, *objective.variables()]:
            v.save_value(np.array(answer.x)[columns[v.id] :][: v.size].reshape(v.shape))
        conic, value = answer.obj_val + offset, float(np.real(objective.value))
        value = value if math.isfinite(value) else conic  # a rounding outside a domain
        accuracy = _conic_error(data, answer) + abs(value - conic) + _VALUE_ROUNDING * abs(value)
        if "Solved" in str(answer.status) and accuracy < best.accuracy:
            status = "optimal" if accuracy <= _OPTIMAL * max(1.0, abs(value)) else "inaccurate"
            best = Reference(status, value, x.value.copy(), accuracy, ending)
        elif best.x is None:
            best = Reference("failed", message=ending)
        if best.accuracy <= _ENOUGH * max(1.0, abs(best.value)):
            break
    return best


def _conic_error(data: dict[str, Any], answer: Any) -> float:
    """The duality gap, and what the two residuals can hide in it."""
    y, s, z = (np.array(part, dtype=float) for part in (answer.x, answer.s, answer.z))
    A, b = data["A"], data["b"]
    dual = data["c"] + A.T @ z + (data["P"] @ y if "P" in data else 0.0)
    primal = np.where(z != 0, A @ y + s - b, 0.0)  # an infinite limit has no multiplier
    hidden = float(np.abs(primal) @ np.abs(z) + np.abs(dual) @ np.abs(y))
    return abs(answer.obj_val - answer.obj_val_dual) + hidden
