"""How `Problem.solve` reaches this library: by `method="hopss"`, or by `solver="HOPSS"`."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any

import cvxpy as cp
from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC

from ..compile.errors import NotDCP, NotDQCP, Unsupported
from .keywords import as_options
from .solve import solve
from .write_back import SOLVER_NAME

_METHOD = "hopss"


def register() -> None:
    cp.Problem.register_solve(_METHOD, solve_method)
    if SOLVER_NAME not in SOLVER_MAP_CONIC:
        # `installed_solvers()` reads this table. The default choice is made from other lists.
        SOLVER_MAP_CONIC[SOLVER_NAME] = _Listing()
        cp.Problem._solve = _diverting(cp.Problem._solve)


def solve_method(problem: cp.Problem, *args: Any, **keywords: Any) -> float:
    """It takes what CVXPY's own solve takes, and the options."""
    if args:
        keywords = dict(**_by_name(args), **keywords)
    try:
        return solve(problem, **as_options(problem, keywords)).value
    except NotDCP as error:
        if keywords.get("qcp") and problem.is_dqcp():
            raise Unsupported(f"quasiconvex problems are not solved: {error}") from None
        if keywords.get("qcp"):
            raise NotDQCP(f"the problem is not even quasiconvex: {error}") from None
        raise


def _by_name(args: tuple[Any, ...]) -> dict[str, Any]:
    """The order of the arguments differs between CVXPY's versions."""
    names = _POSITIONAL or ["solver"]
    if len(args) > len(names):
        raise TypeError(f"solve takes at most {len(names)} positional arguments")
    return dict(zip(names, args, strict=False))


_POSITIONAL = [
    name
    for name, parameter in inspect.signature(cp.Problem._solve).parameters.items()
    if parameter.kind is parameter.POSITIONAL_OR_KEYWORD
][1:]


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
