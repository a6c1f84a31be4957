"""Atoms that cones can only approximate, and the class from which users make their own."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any

import cvxpy as cp

from ..base import Array
from ..compile.read.applied import Applied
from ..form.atoms import LogCosh, LogGamma, Probit, Supplied


class Atom(ABC):
    """A smooth convex function of one number. Called on an affine expression, an instance gives
    the convex expression of its values, entry by entry.

    Set `edge` if the domain is t > edge.
    """

    edge: float = -math.inf

    @abstractmethod
    def derivative(self, t: Array, k: int) -> Array:
        """The k-th derivative at each entry of a flat array, for k = 0, 1 and 2.

        Higher orders are optional.
        """

    def bound(self, k: int) -> float:
        """The largest magnitude of the k-th derivative, M_k. Only H="theory" needs it."""
        return math.inf

    def __call__(self, argument: Any) -> cp.Expression:
        return Applied(argument, Supplied(self), 1, type(self).__name__)


def log_normcdf(argument: Any) -> cp.Expression:
    """log Φ, for the standard normal distribution Φ. It is concave."""
    return Applied(argument, Probit(), -1, "log_normcdf")


def loggamma(argument: Any) -> cp.Expression:
    """log Γ, which is convex where its argument is positive."""
    return Applied(argument, LogGamma(), 1, "loggamma")


def log_cosh(argument: Any) -> cp.Expression:
    """log cosh, which is convex."""
    return Applied(argument, LogCosh(), 1, "log_cosh")
