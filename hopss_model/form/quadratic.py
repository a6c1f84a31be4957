"""The parts of a sum that have no rows: a ridge, and the rounding of its linear terms."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..base import Array, filled, is_zero
from ..kernels import UP, Ball, summing_error
from ..kernels.error_free import two_sum

_MERGING = 12  # roundings in the sum of two ridges


@dataclass(frozen=True)
class Ridge:
    """½ Σ μⱼ (xⱼ − centreⱼ − lowⱼ)². `low` is what a float cannot hold of a far-off centre.

    The exact centre is within `radius` of that, and each exact μⱼ within `roundings` roundings.
    """

    mu: Array
    centre: Array
    low: Array | None = None
    radius: Array | float = 0.0
    roundings: float = 0.0

    @staticmethod
    def nothing(n: int) -> Ridge:
        return Ridge(filled(n, 0.0), filled(n, 0.0))

    @cached_property
    def _about_zero(self) -> bool:
        return self.low is None and is_zero(self.centre)

    def offset(self, x: Array) -> Array:
        if self._about_zero:
            return x
        return x - self.centre if self.low is None else x - self.centre - self.low

    def value(self, x: Array) -> float:
        return float(self.mu @ np.square(self.offset(x))) / 2

    def gradient(self, x: Array) -> Array:
        return self.mu * self.offset(x)

    def times(self, factor: float, roundings: float = 0.0) -> Ridge:
        return replace(self, mu=factor * self.mu, roundings=self.roundings + roundings + 1)

    def enclosed_gradient(self, x: Array) -> Ball:
        gradient = self.gradient(x)
        radius = summing_error(3 + self.roundings) * np.abs(gradient)
        return Ball(
            gradient, radius if is_zero(self.radius) else radius + UP * self.mu * self.radius
        )

    def padded(self, size: int) -> Ridge:
        """With further coordinates, in which it is flat."""
        if size == self.mu.size:
            return self
        more = (0, size - self.mu.size)
        low = None if self.low is None else np.pad(self.low, more)
        radius = self.radius if isinstance(self.radius, float) else np.pad(self.radius, more)
        return Ridge(np.pad(self.mu, more), np.pad(self.centre, more), low, radius, self.roundings)

    def merged(self, other: Ridge) -> tuple[Ridge, Ball]:
        """The sum of two ridges: a ridge and a constant."""
        mu, zeros = self.mu + other.mu, np.zeros(self.mu.size)
        ridges, first = (self, other), self.mu >= other.mu
        lows = [zeros if ridge.low is None else ridge.low for ridge in ridges]
        apart = np.where(
            self.mu * other.mu > 0, (other.centre - self.centre) + (lows[1] - lows[0]), 0
        )
        # The heavier centre moves towards the other.
        move = apart * np.where(first, other.mu, -self.mu) / np.where(mu > 0, mu, 1.0)
        centre, low = two_sum(
            np.where(first, self.centre, other.centre), move + np.where(first, *lows)
        )
        constant = math.fsum(np.maximum(self.mu, other.mu) * np.abs(move * apart)) / 2
        roundings = max(self.roundings, other.roundings) + 1
        share, radius = summing_error(_MERGING + 3 * roundings), self.radius + other.radius
        error = share * constant
        if not is_zero(radius):
            error += UP * float(np.minimum(self.mu, other.mu) @ (radius * (np.abs(apart) + radius)))
        radius = UP * (radius + share * np.abs(move))
        ridge = Ridge(
            mu, centre, low if low.any() else None, radius if radius.any() else 0.0, roundings
        )
        return ridge, Ball(constant, error)


class Folding(NamedTuple):
    """Bounds on the rounding of sums over data that were folded into c and into the constant."""

    linear: Array | float = 0.0
    constant: float = 0.0


EXACT = Folding()
