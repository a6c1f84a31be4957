"""The parts of a sum that have no rows: a ridge, and the rounding of its linear terms."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..base import Array, filled, is_zero
from ..kernels.exact import two_sum


@dataclass(frozen=True)
class Ridge:
    """½ Σ μⱼ (xⱼ − centreⱼ − lowⱼ)². `low` is what a float cannot hold of a far-off centre."""

    mu: Array
    centre: Array
    low: Array | None = None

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

    def times(self, factor: float) -> Ridge:
        return Ridge(factor * self.mu, self.centre, self.low)

    def merged(self, other: Ridge) -> tuple[Ridge, float]:
        """The sum of two ridges: a ridge, and a constant with the rounding of a few products."""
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
        return Ridge(mu, centre, low if low.any() else None), constant


class Folding(NamedTuple):
    """Bounds on the rounding of sums over data that were folded into c and into the constant."""

    linear: Array | float = 0.0
    constant: float = 0.0


EXACT = Folding()
