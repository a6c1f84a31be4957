"""Solve CVXPY models by the high-order proximal-point method, with a certified gap."""

from .api.atoms import Atom, log_cosh, log_normcdf, loggamma
from .api.certify import Certificate, certify
from .api.model import Model
from .api.reference import reference
from .api.registration import register as _register
from .api.result import Result
from .api.solve import path, solve
from .api.sprox import sprox
from .api.verify import acceptable, verify
from .base import ModelError
from .kernels import kernels  # the function takes the place of its package as an attribute
from .theory import Check, Report

__version__ = "0.1.0"
__all__ = [
    "Atom",
    "Certificate",
    "Check",
    "Model",
    "ModelError",
    "Report",
    "Result",
    "acceptable",
    "certify",
    "kernels",
    "log_cosh",
    "log_normcdf",
    "loggamma",
    "path",
    "reference",
    "solve",
    "sprox",
    "verify",
]

_register()
