"""A tight solve by CVXPY and Clarabel alone, with an estimate of its error."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from .._base import EPS, Array

_TIGHT = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-12)
# Shorter steps mend the stalls on exponential cones. The last attempt has Clarabel's tolerances.
ATTEMPTS: tuple[dict[str, Any], ...] = (
    _TIGHT,
    {**_TIGHT, "max_step_fraction": 0.9, "min_switch_step_length": 1e-3},
    {**_TIGHT, "max_step_fraction": 0.8, "equilibrate_enable": False},
    {"max_step_fraction": 0.9},
)
_ENOUGH = 1e-9  # no retry below this accuracy, relative to max(1, |value|)
_OPTIMAL = 1e-7
_PROOFS = {"PrimalInfeasible": ("infeasible", math.inf), "DualInfeasible": ("unbounded", -math.inf)}


@dataclass(frozen=True, eq=False)
class Reference:
    """Clarabel's answer. `accuracy` estimates the error of `value`; it is no proof."""

    status: str  # optimal, inaccurate, infeasible, unbounded or failed
    value: float = math.nan
    x: Array | None = None
    accuracy: float = math.inf
    message: str = ""

    def within(self, tolerance: float) -> bool:
        return self.accuracy <= tolerance * max(1.0, abs(self.value))


def solve_tightly(
    x: cp.Variable,
    objective: cp.Expression,
    constraints: Sequence[Any],
    attempts: Sequence[dict[str, Any]] = ATTEMPTS,
) -> Reference:
    """Minimise over the plain stand-in variable x. A failure is a status, never an error."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            return _best_attempt(x, objective, constraints, attempts)
        except Exception as error:  # Clarabel raises the bare class
            reason = next(iter(str(error).splitlines()), "")
            return Reference("failed", message=f"{type(error).__name__}: {reason}")


def _best_attempt(
    x: cp.Variable,
    objective: cp.Expression,
    constraints: Sequence[Any],
    attempts: Sequence[dict[str, Any]],
) -> Reference:
    # The zero term gives x columns even where the objective omits it.
    problem = cp.Problem(cp.Minimize(objective + np.zeros(x.size) @ x), list(constraints))
    data, chain, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts={}, ignore_dpp=True)
    first, offset = data["param_prob"].var_id_to_col[x.id], float(inverse[-1]["offset"])
    best = Reference("failed")
    for settings in attempts:
        answer = chain.solver.solve_via_data(data, False, False, dict(settings))
        ending = f"Clarabel ended with {answer.status}"
        if str(answer.status) in _PROOFS and best.x is None:
            return Reference(*_PROOFS[str(answer.status)], message=ending)
        point = np.array(answer.x)[first : first + x.size]
        x.save_value(point)
        conic, value = answer.obj_val + offset, float(np.real(objective.value))
        value = value if math.isfinite(value) else conic  # a rounding outside a domain
        accuracy = _conic_error(data, answer) + abs(value - conic) + 8 * EPS * abs(value)
        if "Solved" in str(answer.status) and accuracy < best.accuracy:
            status = "optimal" if accuracy <= _OPTIMAL * max(1.0, abs(value)) else "inaccurate"
            best = Reference(status, value, point, accuracy, ending)
        elif best.x is None:
            best = Reference("failed", message=ending)
        if best.within(_ENOUGH):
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
