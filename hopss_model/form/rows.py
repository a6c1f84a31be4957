"""The smooth part of a problem: losses of affine maps, a ridge, a linear term and a constant."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..base import Array, is_zero
from .atoms import Loss, Separable, Square
from .blocks import Blocks
from .maps import LinearMap
from .quadratic import EXACT, Folding, Ridge


@dataclass(frozen=True, eq=False)
class Rows:
    """loss(t) + ⟨tilt, t⟩ at t = Ax + b. The tilt holds linear terms such as −y'Xw."""

    loss: Loss
    A: LinearMap
    b: Array | float
    name: Hashable  # prints as the user's term
    tilt: Array | None = None

    @staticmethod
    def empty(n: int) -> Rows:
        """Stands in where f has no rows."""
        return Rows(Separable(Square(), np.zeros(1)), LinearMap((1, n), []), 0.0, "no rows")

    def times(self, factor: float) -> Rows:
        """A positive multiple, with the same dual points."""
        tilt = None if self.tilt is None else factor * self.tilt
        return replace(self, loss=self.loss.times(factor), tilt=tilt)

    def edge_offsets(self) -> Array:
        """Each row's distance from its domain's edge at x = 0; infinite for a row that has none."""
        return self.loss.room(np.zeros(self.loss.size) + self.b)

    def value(self, x: Array) -> float:
        """With no bound on its rounding. Junk in a row of weight zero does not count."""
        t = self.A.affine(x, self.b)
        linear = 0.0 if self.tilt is None else float(np.nansum(self.tilt * t))
        return self.loss.evaluate(t)[0] + linear


@dataclass(frozen=True, eq=False)
class Smooth:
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
