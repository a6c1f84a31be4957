"""A line search on f + ψ + (λ/2)‖· − y‖²."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..._base import EPS, Array
from ...oracle import Point
from ..problem import Composite


@dataclass(frozen=True)
class Proximal:
    problem: Composite
    y: Array
    weight: float  # λ

    def change(self, z: Point, trial: Point) -> tuple[float, float]:
        """From z to the trial: the change, and the change with all but ψ linearised at z."""
        psi, norm, d = self.problem.psi, self.problem.norm, trial.x - z.x
        before, Bd = psi.value(z.x), norm.apply(d)
        rest = psi.value(trial.x) - before + self.weight * float(Bd @ (z.x - self.y))
        least = float(z.gradient @ d)
        if trial.value == math.inf:
            return math.inf, least + rest
        grown, most = trial.value - z.value, float(trial.gradient @ d)
        if not least <= grown <= most or most - least <= 16 * EPS * abs(z.value):
            # Convexity puts the change between the two slopes, so this one is rounding.
            grown = (least + most) / 2
        rest -= 8 * EPS * abs(before)
        return grown + rest + self.weight * float(Bd @ d) / 2, least + rest

    def search(self, z: Point, trial: Point) -> tuple[Point, float]:
        """A better point than z on the line through the trial, and its step; or z and 0."""
        oracle, d, length = self.problem.oracle, trial.x - z.x, 1.0
        for cuts in range(40):
            change, linear = self.change(z, trial)
            if change <= 1e-4 * linear < 0:
                return (trial, length) if cuts or change > 0.6 * linear else self._extend(z, trial)
            if linear >= 0 and math.isfinite(linear):
                break
            parabola = linear / (2 * (linear - change)) if math.isfinite(change) else 0.0
            length *= min(max(parabola, 0.3 if cuts < 2 else 0.1), 0.6)
            trial = oracle.at(z.x + length * d)
        return z, 0.0

    def _extend(self, z: Point, trial: Point) -> tuple[Point, float]:
        """Newton's step is far too short on the steep side of exp and of high powers."""
        d, length = trial.x - z.x, 1.0
        while length < 1e3:
            further = z.x + 2 * length * d
            slopes = float(z.gradient @ d), float(trial.gradient @ d)
            if not (slopes[1] < 0.2 * slopes[0] or length > 1) or not self.problem.psi.contains(
                further
            ):
                break
            candidate = self.problem.oracle.at(further)
            if not self.change(trial, candidate)[0] < -1e3 * EPS * abs(trial.value):
                break
            trial, length = candidate, 2 * length
        return trial, length
