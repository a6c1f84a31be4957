"""From CVXPY's expression trees to an oracle for f and a ψ."""

from .model import Model, as_model

__all__ = ["Model", "as_model"]
