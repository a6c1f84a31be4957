"""φ(t) = −log t, φ(t) = −log(1 + t) and φ(t) = t log t."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..base import Array
from .atom import Atom


@dataclass(frozen=True)
class NegLog(Atom):
    edge = 0.0
    slopes = (-math.inf, 0.0)

    def derivative(self, t: Array, k: int) -> Array:
        if k == 0:
            return -np.log(t)
        return (-1) ** k * math.factorial(k - 1) / (t - self.edge) ** k

    def conjugate(self, u: Array) -> Array:
        return self.edge * u - 1 - np.log(-u)

    def fenchel_gap(self, t: Array, u: Array) -> Array:
        excess = -(t - self.edge) * u - 1
        return excess - np.log1p(excess)


@dataclass(frozen=True)
class NegLog1p(NegLog):
    """Its own atom, because adding the 1 first would round a small t away."""

    edge = -1.0

    def derivative(self, t: Array, k: int) -> Array:
        return super().derivative(t, k) if k else -np.log1p(t)


@dataclass(frozen=True)
class Entropy(Atom):
    edge = 0.0

    def derivative(self, t: Array, k: int) -> Array:
        if k < 2:
            return np.log(t) + 1 if k else t * np.log(t)
        return (-1) ** k * math.factorial(k - 2) / t ** (k - 1)

    def conjugate(self, u: Array) -> Array:
        return np.exp(u - 1)

    def value_at_edge(self) -> float:
        return 0.0
