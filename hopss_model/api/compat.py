"""The patches of CVXPY, and the private names by which an answer is left in a Problem."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any

import cvxpy as cp
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC

SOLVER_NAME = "HOPSS"
_METHOD = "hopss"

# Of `Problem.solve`. Their order differs between CVXPY's versions.
POSITIONAL = [
    name
    for name, parameter in inspect.signature(cp.Problem._solve).parameters.items()
    if parameter.kind is parameter.POSITIONAL_OR_KEYWORD
][1:] or ["solver"]


def install(method: Callable[..., float]) -> None:
    """Have `Problem.solve` call this, for `method="hopss"` and for `solver="HOPSS"`."""
    cp.Problem.register_solve(_METHOD, method)
    if SOLVER_NAME not in SOLVER_MAP_CONIC:
        # `installed_solvers()` reads this table. The default choice is made from other lists.
        SOLVER_MAP_CONIC[SOLVER_NAME] = _Listing()
        cp.Problem._solve = _diverting(cp.Problem._solve)


def store_solution(
    problem: cp.Problem, status: str, value: float, primal: dict[int, Any], duals: dict[int, Any]
) -> None:
    """`Problem.unpack` would pass over the data again to recompute the value."""
    problem._status, problem._value = status, value
    problem._solution = Solution(status, value, primal, duals, {})


def store_statistics(problem: cp.Problem, seconds: float, steps: int, result: Any) -> None:
    problem._solver_stats = SolverStats(SOLVER_NAME, seconds, None, steps, result)


def breaks_dpp(problem: cp.Problem) -> bool:
    """As CVXPY judges it for Clarabel. A problem that is not convex is left to its own error."""
    try:
        problem._construct_chain(solver=cp.CLARABEL, enforce_dpp=True, solver_opts={})
    except (cp.error.DPPError, cp.DCPError, cp.SolverError) as error:
        return isinstance(error, cp.error.DPPError)
    return False


def _diverting(original: Callable[..., Any]) -> Callable[..., Any]:
    """A solver of CVXPY's kind would get the cone program, and the split needs the trees."""

    def _solve(problem: cp.Problem, *args: Any, **keywords: Any) -> Any:
        solver = args[0] if args else keywords.get("solver")
        ours = isinstance(solver, str) and solver.upper() == SOLVER_NAME
        chosen = cp.Problem.REGISTERED_SOLVE_METHODS[_METHOD] if ours else original
        return chosen(problem, *args, **keywords)

    # CVXPY blames its warnings on the first caller outside its files, which must stay the user.
    inside = f"{inspect.getfile(cp.Problem)} (wrapped by hopss_model)"
    _solve.__code__ = _solve.__code__.replace(co_filename=inside)
    return functools.wraps(original)(_solve)


class _Listing:
    """The entry among CVXPY's solvers. It takes no compiled problem."""

    MIP_CAPABLE = False

    def name(self) -> str:
        return SOLVER_NAME

    def is_installed(self) -> bool:
        return True

    def can_solve(self, _: Any) -> bool:
        return False
