"""The interface of a univariate atom."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np

from ..base import Array

_KEPT_ROOM = 0.01  # a stiffened row keeps about this share of its distance from the edge


class Atom(ABC):
    """A smooth convex function φ of one variable, applied to each entry of an array."""

    edge: float = -math.inf  # φ is smooth on t > edge
    slopes: tuple[float, float] = (-math.inf, math.inf)  # the limits of φ'; the ends of dom φ*
    reaches_slopes: bool = False  # φ' attains its finite limits, so φ ends in straight lines
    peaked: bool = False  # φ'' falls off so fast away from 0 that Newton's steps overshoot

    @abstractmethod
    def derivative(self, t: Array, k: int) -> Array:
        """The k-th derivative inside the domain; φ itself for k = 0."""

    @abstractmethod
    def conjugate(self, u: Array) -> Array:
        """φ*(u), for u between the slopes."""

    def bound(self, k: int) -> float:
        """M_k(φ): a Lipschitz constant of the (k−1)-th derivative."""
        return math.inf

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
