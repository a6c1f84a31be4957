"""What the solver and the certificate may ask of ψ."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ..base import Array, Matrix
from ..oracle import Curvature


@dataclass(frozen=True)
class QuadraticModel:
    """⟨gradient, d⟩ + ½⟨(Q + diag(shift)) d, d⟩ in the step d = z − centre.

    With `columns`, only those coordinates move, and Q covers them alone. `metric` is a positive
    diagonal that tells the coordinates' scales. An iterative solve may stop once it has cut its
    residual by the factor `accuracy`.
    """

    centre: Array
    gradient: Array
    Q: Curvature
    shift: Array
    metric: Array
    columns: Array | None = None
    accuracy: float = 0.0


class Minorant(ABC):
    """The minimiser z = centre + d of a quadratic model plus ψ, with a lower model of ψ there."""

    z: Array
    d: Array  # finer than z − centre, which is rounded to z's size
    charge: float = 0.0  # by which `lowest` may be too high

    @abstractmethod
    def subgradient(self, wish: Array) -> Array:
        """An element of ∂ψ(z): the nearest to `wish` that is at hand."""

    @abstractmethod
    def lowest(self, slope: Array, mu: Array, noise: Array | float) -> tuple[float, Array]:
        """A number m and a residual r such that, for every x,

            ⟨slope, x − z⟩ + ½ Σ μⱼ (x − z)ⱼ² + ψ(x) ≥ m + ⟨r, x − z⟩.

        An imbalance below `noise` stays in r, since a wide box or a tiny μ would magnify it.
        """

    def noise(self) -> Array | float:
        """The imbalance that rounding and the solve may have left in the subgradient."""
        return 0.0


class Penalty(ABC):
    """A closed convex function ψ, constraints included."""

    n: int
    lower: Array  # dom ψ lies inside this box
    upper: Array

    @abstractmethod
    def value(self, x: Array) -> float:
        """ψ(x), taking the constraints as satisfied."""

    @abstractmethod
    def minimize(self, model: QuadraticModel, hint: Minorant | None = None) -> Minorant:
        """Minimise the model plus ψ, or raise SubproblemError. `hint` solved a similar model."""

    @abstractmethod
    def project(self, model: QuadraticModel) -> Array:
        """Minimise the model over dom ψ, or raise SubproblemError."""

    @abstractmethod
    def recede(
        self, d: Array, still: Matrix, slope: Array, metric: Array
    ) -> tuple[Array, float] | None:
        """The nearest direction e to d with still·e = 0 and ⟨slope, e⟩ + ψ∞(e) ≤ 0, and ψ∞(e).

        ψ∞ is the recession function. None if the search fails.
        """

    @abstractmethod
    def complete_metric(self, metric: Array) -> Array:
        """Fill the zeros of a diagonal metric with the scales that the constraints imply."""

    @property
    def pivots(self) -> bool:
        """Whether `minimize` solves many linear systems with the same curvature."""
        return False

    def distrust_pivoting(self, distrust: bool) -> None:  # noqa: B027
        """Prefer a slower and surer way to minimise, if there is one; or go back."""

    def contains(self, x: Array) -> bool:
        """Whether x is in dom ψ; False if that is not cheap to tell."""
        return False

    def recession(self, d: Array) -> float:
        """ψ∞(d); infinite if that is not cheap to tell."""
        return np.inf

    def least(self) -> float:
        """A lower bound on ψ that takes no solve."""
        return -np.inf

    def tangent(self, x: Array) -> Minorant | None:
        """A lower model at x that takes no solve, if ψ has one."""
        return None

    def working_set(
        self, x: Array, gradient: Array, metric: Array, last: Array | None = None
    ) -> Array | None:
        """The coordinates worth moving from x, if they are few: `last` itself if it will do."""
        return None

    def confined(self, with_penalties: bool) -> Array:
        """The coordinates in which ψ grows faster than linearly, or linearly too."""
        return np.isfinite(self.lower) & np.isfinite(self.upper)

    def modulus(self) -> Array | float:
        """The strong convexity of ψ in each coordinate."""
        return 0.0

    def shrinkage(self, slope: Array) -> float:
        """The largest θ ≤ 1 that puts −θ·slope inside the penalties' dual balls."""
        return 1.0


def spread_metric(metric: Array, A: Matrix) -> Array:
    """Give the coordinates of metric zero a scale at which they matter in the rows of A."""
    metric = metric.copy()
    squares = A * A
    for _ in range(3 if A.shape[0] else 0):
        known = metric > 0
        if known.all():
            return metric
        reach = squares @ np.divide(1, metric, out=np.zeros_like(metric), where=known)
        implied = squares.T @ np.divide(1, reach, out=np.zeros_like(reach), where=reach > 0)
        metric[~known] = implied[~known]
    known = metric > 0
    metric[~known] = np.exp(np.log(metric[known][:1000]).mean()) if known.any() else 1.0
    return metric
