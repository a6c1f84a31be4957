"""How `Problem.solve` reaches this library: by `method="hopss"`, or by `solver="HOPSS"`."""

from __future__ import annotations

from typing import Any

import cvxpy as cp

from ..compile.exceptions import NotDCP, NotDQCP, Unsupported
from .compat import POSITIONAL, install
from .keywords import as_options
from .solve import solve


def register() -> None:
    install(solve_method)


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
    if len(args) > len(POSITIONAL):
        raise TypeError(f"solve takes at most {len(POSITIONAL)} positional arguments")
    return dict(zip(POSITIONAL, args, strict=False))
