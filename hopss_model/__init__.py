"""Solve CVXPY models by the high-order proximal-point method, with a certified gap."""

import cvxpy as _cvxpy

from ._base import ModelError
from ._certify import Certificate, certify
from ._reference import reference
from ._result import Result
from ._solve import path, solve
from ._solve import solve_method as _solve_method
from ._sprox import sprox
from ._verify import acceptable, verify
from .model import Model
from .theory import Check, Report

__version__ = "0.1.0"
__all__ = [
    "Certificate",
    "Check",
    "Model",
    "ModelError",
    "Report",
    "Result",
    "acceptable",
    "certify",
    "path",
    "reference",
    "solve",
    "sprox",
    "verify",
]

_cvxpy.Problem.register_solve("hopss", _solve_method)
