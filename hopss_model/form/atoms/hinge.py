"""φ(t) = max(t, 0). With weights and a linear term, it makes any piecewise linear function."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...base import Array
from .atom import Atom, DualRoom

# More room than this is of no use to a correction, and would ruin its Gram matrix's condition.
_MOST_ROOM = 2.0**-16


@dataclass(frozen=True)
class Hinge(Atom):
    """It has no second derivative to steer by, so the search smooths it. A proof needs none."""

    rare: bool = False  # only a few rows end at or above the kink, as under a maximum
    slopes = (0.0, 1.0)
    reaches_slopes = True
    ulps = 0.0

    def derivative(self, t: Array, k: int) -> Array:
        return np.maximum(t, 0.0) if k == 0 else 1.0 * (t > 0) * (k == 1)

    def conjugate(self, u: Array) -> Array:
        return np.zeros_like(u)

    def dual_room(self, u: Array) -> DualRoom:
        return DualRoom(math.inf, np.minimum(np.minimum(u, 1 - u), _MOST_ROOM))

    def bound(self, k: int) -> float:
        return 1.0 if k == 1 else math.inf
