"""What the search may ask of ψ."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ...base import EPS, Array, Matrix
from ...form.description import Description, Multipliers
from ...form.psi import Psi
from ..oracle import Curvature

if TYPE_CHECKING:
    from .conic import ConicPenalty

TERM_ROUNDING = 16 * EPS  # of a sum, as a share of the sizes of its terms
NEWCOMERS = 30  # the least number of violators that may join a working set
_SPREADING_ROUNDS = 3  # each carries the known scales one constraint further
_AVERAGED = 1000  # this many known scales tell the typical one well enough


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
    """The minimiser z = centre + d of a quadratic model plus ψ, with the multipliers there."""

    psi: Penalty
    z: Array
    d: Array  # finer than z − centre, which is rounded to z's size

    @abstractmethod
    def subgradient(self, near: Array) -> Array:
        """An element of ∂ψ(z): the nearest to `near` that is at hand."""

    @abstractmethod
    def multipliers(self) -> Multipliers:
        """Of the constraints in ψ's description."""

    def all_multipliers(self) -> Multipliers:
        """For dual values: with those of a conic description's bounds, which proofs leave out."""
        return self.multipliers()

    def sparser_multipliers(self) -> list[Multipliers]:
        """Versions of them without what may be a solver's noise."""
        return []

    @abstractmethod
    def simple_subgradient(self, near: Array) -> Array:
        """As `subgradient`, for the simple part of ψ's description alone."""

    def noise(self) -> Array | float:
        """The imbalance that rounding and the solve may have left in the subgradient."""
        return 0.0


class Penalty(ABC):
    """A closed convex function ψ, constraints included."""

    form: Psi
    n: int
    lower: Array  # dom ψ lies inside this box
    upper: Array

    @property
    def description(self) -> Description:
        return self.form.description

    @property
    @abstractmethod
    def conic(self) -> ConicPenalty:
        """The same ψ through Clarabel."""

    @abstractmethod
    def value(self, x: Array) -> float:
        """ψ(x), taking the constraints as satisfied."""

    @abstractmethod
    def minimize(self, model: QuadraticModel, hint: Minorant | None = None) -> Minorant:
        """Minimise the model plus ψ, or raise SubproblemError. `hint` solved a similar model."""

    @abstractmethod
    def project(self, model: QuadraticModel, stretch: float = 1.0) -> Array:
        """Minimise the model over dom ψ, or raise SubproblemError.

        The answer may be `stretch` times as far away as the constraints suggest.
        """

    @abstractmethod
    def recede(
        self, d: Array, still: Matrix, slope: Array, metric: Array
    ) -> tuple[Array, Array] | None:
        """The nearest direction e to d with still·e = 0 and ⟨slope, e⟩ + ψ∞(e) ≤ 0.

        ψ∞ is the recession function. With e come its auxiliary entries in ψ's conic description.
        None if the search fails.
        """

    @abstractmethod
    def complete_metric(self, metric: Array) -> Array:
        """Fill the zeros of a diagonal metric with the scales that the constraints imply."""

    @property
    def pivots(self) -> bool:
        """Whether `minimize` solves many linear systems with the same curvature."""
        return False

    @property
    def is_smooth(self) -> bool:
        """Whether it has no kinks or constraints, so that one linear solve minimises a model."""
        return False

    @property
    def by_coordinates(self) -> bool:
        """Whether it has kinks, and all of them are in single coordinates."""
        return False

    def distrust_pivoting(self, distrust: bool) -> None:  # noqa: B027
        """Prefer a slower and surer way to minimise, if there is one; or go back."""

    def contains(self, x: Array) -> bool:
        """Whether x is in dom ψ; False if that is not cheap to tell."""
        return False

    def restricts(self, d: Array) -> bool:
        """Whether ψ may grow, or end, along d."""
        return True

    def tangent(self, x: Array) -> Minorant | None:
        """A lower model at x that takes no solve, if ψ has one."""
        return None

    def working_set(
        self,
        x: Array,
        gradient: Array,
        metric: Array,
        last: Array | None = None,
        newcomers: int = NEWCOMERS,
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
    if (metric > 0).all():
        return metric
    metric = metric.copy()
    squares = A * A
    for _ in range(_SPREADING_ROUNDS if A.shape[0] else 0):
        known = metric > 0
        if known.all():
            return metric
        reach = squares @ np.divide(1, metric, out=np.zeros_like(metric), where=known)
        implied = squares.T @ np.divide(1, reach, out=np.zeros_like(reach), where=reach > 0)
        metric[~known] = implied[~known]
    known = metric > 0
    sample = metric[known][:_AVERAGED]
    metric[~known] = np.exp(np.log(sample).mean()) if sample.size else 1.0
    return metric
