"""The interface of a univariate atom."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ...base import EPS, Array
from ...kernels import Formula

_KEPT_ROOM = 0.01  # a stiffened row keeps about this share of its distance from the edge


class Rounded(NamedTuple):
    """Computed values, and bounds on their errors."""

    values: Array
    errors: Array


class DualRoom(NamedTuple):
    """Within `radius` of u, φ* is finite and its second derivative is at most 1/`curvature`."""

    curvature: Array | float
    radius: Array | float


class Atom(ABC):
    """A smooth convex function φ of one variable, applied to each entry of an array."""

    edge: float = -math.inf  # φ is smooth on t > edge
    slopes: tuple[float, float] = (-math.inf, math.inf)  # the limits of φ'; the ends of dom φ*
    reaches_slopes: bool = False  # φ' attains its finite limits, so φ ends in straight lines
    peaked: bool = False  # φ'' falls off so fast away from 0 that Newton's steps overshoot
    nonneg: bool = False  # it is never negative, as far as CVXPY need know
    # The error of φ and of φ*, in units of ε times their size, if exp, log and pow are off by 2.
    ulps: float = 4.0

    @abstractmethod
    def derivative(self, t: Array, k: int) -> Array:
        """The k-th derivative inside the domain; φ itself for k = 0."""

    @abstractmethod
    def conjugate(self, u: Array) -> Array:
        """φ*(u), for u between the slopes."""

    def bound(self, k: int) -> float:
        """M_k(φ): a Lipschitz constant of the (k−1)-th derivative."""
        return math.inf

    @property
    def attained(self) -> tuple[float, float]:
        """The dual values that are worth offering."""
        return self.slopes

    def formula(self) -> tuple[Formula, float] | None:
        """Its name among the compiled kernels, if they have it, with its parameter."""
        return None

    def value_at_edge(self) -> float:
        """The limit of φ at the edge of its domain."""
        return math.inf

    def value_and_slope(self, t: Array) -> tuple[Array, Array]:
        return self.derivative(t, 0), self.derivative(t, 1)

    def curvature(self, t: Array) -> Array:
        """φ'' for use in a model: finite even where φ'' is not."""
        return self.derivative(t, 2)

    def stiffened(self, t: Array, s: Array, curvature: Array) -> Array:
        """More curvature in the rows that the Newton step s carries too far: over the edge."""
        return curvature * np.maximum(-s / ((1 - _KEPT_ROOM) * (t - self.edge)), 1.0)

    def fenchel_gap(self, t: Array, u: Array) -> Array:
        """φ(t) + φ*(u) − tu ≥ 0."""
        return self.derivative(t, 0) + self.conjugate(u) - t * u

    # What a proof relies on

    def value_error(self, t: Array, value: Array) -> Array:
        """A bound on the error of the computed φ(t)."""
        return self.ulps * EPS * np.abs(value)

    def conjugate_error(self, u: Array, conjugate: Array) -> Array:
        """A bound on the error of the computed φ*(u)."""
        return self.ulps * EPS * np.abs(conjugate)

    def tangent(self, t: Array, u: Array) -> Rounded:
        """tu − φ*(u): the height at t of the tangent whose slope is u."""
        product, conjugate = t * u, self.conjugate(u)
        height = product - conjugate
        errors = EPS / 2 * (np.abs(product) + np.abs(height)) + self.conjugate_error(u, conjugate)
        return Rounded(height, errors)

    def steepest(self, t: Array, slope: Array, radius: Array | float) -> Array:
        """About the largest |φ'| within `radius` of t, where the slope is given."""
        if (M := self.bound(2)) < math.inf:
            return np.abs(slope) + M * radius
        reach = radius + EPS * np.abs(t)
        # Beyond the edge, the formula would give a finite slope again.
        left = self.derivative(np.maximum(t - reach, self.edge), 1)
        right = self.derivative(t + reach, 1)
        return np.maximum(np.abs(left), np.abs(right))

    def dual_room(self, u: Array) -> DualRoom:
        """How far a dual value may be corrected, and at what cost. By default, not at all."""
        return DualRoom(0.0, 0.0)
