"""Refusals that are also the errors CVXPY raises for the same cause, so that its handlers work."""

from __future__ import annotations

from cvxpy import error

from ..base import ModelError


class NotDCP(ModelError, error.DCPError):
    """A term or a constraint is not convex."""


class NotDGP(ModelError, error.DGPError):
    """With gp=True, a term or a constraint is not log-log convex."""


class NotDPP(ModelError, error.DPPError):
    """With enforce_dpp=True, the problem breaks the rules for Parameters."""


class NotDQCP(ModelError, error.DQCPError):
    """With qcp=True, the problem is not even quasiconvex."""


class UnsetParameter(ModelError, error.ParameterError):
    """A Parameter has no value."""


class Unsupported(ModelError, error.SolverError):
    """Another solver may take the problem, so `solver_path` goes on."""
