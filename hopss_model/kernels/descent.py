"""Coordinate descent on a quadratic model with l1 terms and bounds.

A loop over coordinates has no use in NumPy. Its twin is the pivoting of `penalties.active_set`,
which finds the same minimiser.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..base import Array
from .choice import native, readable
from .products import CompiledProducts
from .threads import thread_count


class Coordinates(NamedTuple):
    """⟨gradient, d⟩ + ½Σ shift·d² + Σ l1|z| for z = centre + d between the bounds."""

    centre: Array
    gradient: Array
    shift: Array
    l1: Array
    lower: Array
    upper: Array
    metric: Array  # in whose dual norm the least subgradient is measured


class Descent:
    """For a further term ½⟨Qd, d⟩. The budget is in multiplications."""

    def __init__(self, form: Any, length: int, diagonal: Array, budget: float) -> None:
        self._form, self._length, self.diagonal, self._budget = form, length, diagonal, budget
        self.ridge: Array | float = 0.0  # a diagonal that Q has besides
        self.exhausted = False  # a run has spent the budget before it reached its accuracy

    @staticmethod
    def on_gram(Q: Array, budget: float) -> Descent:
        return Descent(readable(Q), 0, Q.diagonal(), budget)

    @staticmethod
    def on_factor(Z: Any, diagonal: Array, budget: float) -> Descent:
        """Q = ZZᵀ, for Z in CSR, or as `Fused.columns` gives it."""
        if isinstance(Z, tuple):
            return Descent(Z, Z[1].shape[1], diagonal, budget)
        return Descent(CompiledProducts(Z).handle, Z.shape[1], diagonal, budget)

    def run(self, terms: Coordinates, accuracy: float) -> tuple[Array, float]:
        """From a centre within the bounds: z, and the factor by which it cuts the subgradient."""
        centre, gradient, *others = map(readable, terms._replace(shift=terms.shift + self.ridge))
        z, diagonal = np.empty(centre.size), readable(self.diagonal)
        arguments = (centre, gradient, diagonal, *others, z, accuracy, float(self._budget))
        cut = native.descend(self._form, self._length, *arguments, thread_count())
        self.exhausted |= not cut <= accuracy
        return z, cut
