"""Solve CVXPY models by the high-order proximal-point method, with a certified gap."""

import cvxpy as _cvxpy

from ._base import ModelError
from ._result import Result
from ._solve import path, solve
from ._solve import solve_method as _solve_method
from .model import Model

__version__ = "0.1.0"
__all__ = ["Model", "ModelError", "Result", "path", "solve"]

_cvxpy.Problem.register_solve("hopss", _solve_method)
