"""Numbers and arrays that are known to lie within a radius of a float. Underflow is left aside."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base import EPS, Array

# Radii are computed in floating point too. This factor covers their own rounding, for sums of up
# to 10¹² terms.
UP = 1 + 2.0**-10
_RUN = 128  # terms that a quick sum adds in floating point before it goes on exactly


def summing_error(count: Any) -> Any:
    """The error of `count` roundings in a sum of products, as a share of Σ|terms|, in any order."""
    return count * (UP * EPS / 2)


@dataclass(frozen=True, slots=True)
class Ball:
    """mid ± radius, entry by entry. A NaN or an infinity in either means that nothing is known."""

    mid: Any
    radius: Any = 0.0

    def __add__(self, other: Ball) -> Ball:
        mid = self.mid + other.mid
        # The error of an addition is also at most its smaller term, so adding zero is exact.
        error = np.minimum(summing_error(1) * abs(mid), np.minimum(abs(self.mid), abs(other.mid)))
        return Ball(mid, (self.radius + other.radius + error) * (1 + 2 * EPS))

    def __neg__(self) -> Ball:
        return Ball(-self.mid, self.radius)

    def __sub__(self, other: Ball) -> Ball:
        return self + -other

    def __getitem__(self, index: Any) -> Ball:
        return Ball(self.mid[index], np.broadcast_to(self.radius, self.mid.shape)[index])

    def widened(self, radius: Any) -> Ball:
        return Ball(self.mid, (self.radius + radius) * (1 + 2 * EPS))

    @property
    def size(self) -> Any:
        """At least the magnitude."""
        return UP * (abs(self.mid) + self.radius)

    @property
    def lower(self) -> float:
        """Of a number."""
        end = float(self.mid - self.radius)
        if not math.isfinite(end):
            return -math.inf
        return math.nextafter(end, -math.inf) if self.radius else end

    @property
    def upper(self) -> float:
        return -(-self).lower


def enclosed_sum(terms: Array, roundings: float = 0.0, precise: bool = False) -> Ball:
    """The sum of terms that each carry this many roundings of their own."""
    mass = float(np.abs(terms).sum())
    if not math.isfinite(2 * mass):
        return Ball(math.nan, math.inf)
    if terms.size > _RUN and not precise:
        terms = np.add.reduceat(terms, np.arange(0, terms.size, _RUN))
        roundings += _RUN
    total = math.fsum(terms.tolist())
    return Ball(total, summing_error(roundings) * mass + summing_error(1) * abs(total))
