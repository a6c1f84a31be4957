"""The smooth part of a problem: losses of affine maps, a ridge, a linear term and a constant."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..base import Array, is_zero
from ..base.sealing import Sealed, seal_attributes
from .atoms import Loss, Separable, Square
from .blocks import Blocks
from .maps import LinearMap
from .quadratic import EXACT, Folding, Ridge


class Rounding(NamedTuple):
    """What the floats of some `Rows` lack of the model as it was written.

    The exact b is b + b_low ± b_radius. The exact A is A + A_low ± A_share·|A|, plus a matrix whose
    columns have norms of at most A_norms. No entry of A_low is above ε of its entry in A.
    """

    weights: float = 0.0  # the roundings in each weight of the loss and of the linear term
    b_low: Array | float = 0.0
    b_radius: Array | float = 0.0
    A_low: LinearMap | None = None
    A_share: float = 0.0  # positive unless A is exact
    A_norms: Array | float = 0.0
    added: float = 0.0  # the size of the constants that a rewrite has added, for the rows to cancel


@dataclass(frozen=True, eq=False)
class Rows(Sealed):
    """loss(t) + ⟨linear_term, t⟩ at t = Ax + b. The latter is a term such as −y'Xw."""

    loss: Loss
    A: LinearMap
    b: Array | float
    name: Hashable  # prints as the user's term
    linear_term: Array | None = None
    rounding: Rounding = field(default_factory=Rounding)

    def __post_init__(self) -> None:
        super().__post_init__()
        seal_attributes(self.loss)

    @staticmethod
    def empty(n: int) -> Rows:
        """Stands in where f has no rows."""
        return Rows(Separable(Square(), np.zeros(1)), LinearMap((1, n), []), 0.0, "no rows")

    def times(self, factor: float, roundings: float = 0.0) -> Rows:
        """A positive multiple, with the same dual points, by a factor within so many roundings."""
        linear_term = None if self.linear_term is None else factor * self.linear_term
        weights = self.rounding.weights + roundings + (math.frexp(factor)[0] != 0.5)
        rounding = self.rounding._replace(weights=weights, added=factor * self.rounding.added)
        return replace(
            self, loss=self.loss.times(factor), linear_term=linear_term, rounding=rounding
        )

    def edge_offsets(self) -> Array:
        """Each row's distance from its domain's edge at x = 0; infinite for a row that has none."""
        return self.loss.room(np.zeros(self.loss.size) + self.b)

    def value(self, x: Array) -> float:
        """With no bound on its rounding. Junk in a row of weight zero does not count."""
        t = self.A.affine(x, self.b)
        linear = 0.0 if self.linear_term is None else float(np.nansum(self.linear_term * t))
        return self.loss.evaluate(t)[0] + linear


@dataclass(frozen=True, eq=False)
class Smooth(Sealed):
    """Σ rows + ridge + ⟨linear, x⟩ + constant."""

    rows: Blocks[Rows]
    linear: Array
    constant: float
    ridge: Ridge
    folding: Folding = EXACT

    @staticmethod
    def zero(n: int) -> Smooth:
        return Smooth(Blocks([Rows.empty(n)]), np.zeros(n), 0.0, Ridge.nothing(n))

    @property
    def n(self) -> int:
        return self.linear.size

    @cached_property
    def has_linear(self) -> bool:
        return not is_zero(self.linear)

    @cached_property
    def has_ridge(self) -> bool:
        return not is_zero(self.ridge.mu)

    def value(self, x: Array) -> float:
        """With no bound on its rounding; infinite outside the interior of the domain."""
        value = self.rows.sum(Rows.value, x) + self.ridge.value(x)
        value += float(self.linear @ x) + self.constant
        return value if math.isfinite(value) else math.inf


class Budget(NamedTuple):
    """g(x) ≤ 0. If it is `rowwise`, g is the sum of the positive parts of linear inequalities."""

    g: Smooth
    name: str
    rowwise: bool = False
