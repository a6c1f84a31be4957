"""Leaving an answer in CVXPY's objects, as an ordinary solve does."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..base import Array
from ..compile import Source
from ..search.run import Run
from .compat import store_solution, store_statistics
from .result import Result

CVXPY_STATUS = {
    "optimal": cp.OPTIMAL,
    "inaccurate": cp.OPTIMAL_INACCURATE,
    "no_minimizer": cp.OPTIMAL_INACCURATE,
    "limit": cp.USER_LIMIT,
    "unbounded": cp.UNBOUNDED,
    "infeasible": cp.INFEASIBLE,
}


def write_back(source: Source, problem: cp.Problem | None, done: Run, result: Result) -> None:
    status = CVXPY_STATUS[result.status]
    primal, duals = {}, {}
    if status in cp.settings.SOLUTION_PRESENT:
        if result.x is None:
            raise cp.SolverError(result.message)
        primal = {v.id: _stored(v, value) for v, value in source.layout.unpack(result.x).items()}
    if source.constraints and status != cp.UNBOUNDED:
        with np.errstate(all="ignore"):
            duals = done.duals()
    for variable in source.variables:
        variable.save_value(primal.get(variable.id))
    for constraint in source.constraints:
        for dual in constraint.dual_variables:
            dual.save_value(None)
        if constraint.id in duals:
            constraint.save_dual_value(duals[constraint.id])
    if problem is not None:
        store_solution(problem, status, result.value, primal, duals)
        store_statistics(problem, result.seconds, len(result.history), result)


def _stored(variable: cp.Variable, value: Array) -> Any:
    """A value in the form that an ordinary solve leaves in this variable."""
    if variable.attributes["diag"]:
        return sp.diags_array(value.diagonal())
    if variable.ndim >= 2 and variable.size > 1 and variable.is_hermitian():
        return (value + np.swapaxes(value, -1, -2).conj()) / 2
    return value
