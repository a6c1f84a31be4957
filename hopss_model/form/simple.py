"""Σ λⱼ|xⱼ| + Σ ω_G ‖x_G‖ over a box: the part of ψ whose proximal step has a closed form."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..base import EPS, Array, picked, stored
from ..base.sealing import fact

_MOST_NEWTON_STEPS = 50  # for the length of a group
_LENGTH_ROUNDING = 4 * EPS  # of that length; a smaller step is rounding


@dataclass(frozen=True)
class Groups:
    """Disjoint groups: coordinate `members[i]` is in group `label[i]`."""

    members: Array
    label: Array
    weights: Array

    @fact
    def longest(self) -> int:
        return int(np.bincount(self.label).max(initial=0))

    def sums(self, values: Array) -> Array:
        """Sum, by group, values that are given for the members."""
        return np.bincount(self.label, values, minlength=self.weights.size)

    def norms(self, x: Array) -> Array:
        return np.sqrt(self.sums(x[self.members] ** 2))

    def restricted(self, columns: Array, n: int) -> Groups:
        position = np.full(n, -1)
        position[columns] = np.arange(columns.size)
        moved = position[self.members]
        return Groups(moved[moved >= 0], self.label[moved >= 0], self.weights)

    def beyond_balls(self, s: Array) -> Array:
        """For the members, the part of s outside the balls of radius ω."""
        norms = np.maximum(self.norms(s), self.weights)
        return s[self.members] * (1 - self.weights / norms)[self.label]

    def shrink(self, s: Array, h: Array) -> Array:
        """For the members, the minimiser of ½⟨hz, z⟩ − ⟨s, z⟩ + Σ ω‖z_G‖."""
        outside = self.norms(s) > self.weights
        s, h, omega = s[self.members], h[self.members], self.weights[self.label]
        # The length ρ = ‖z_G‖ solves ‖s/(hρ + ω)‖ = 1. The reciprocal of that norm is concave
        # in ρ, so Newton's method rises to the root from 0.
        rho = np.zeros(self.weights.size)
        for _ in range(_MOST_NEWTON_STEPS):
            denominator = h * rho[self.label] + omega
            terms = (s / denominator) ** 2
            total = np.where(outside, self.sums(terms), 1.0)
            rate = np.where(outside, self.sums(terms * h / denominator), 1.0)
            step = total * (np.sqrt(total) - 1) / rate
            rho += step
            if np.all(step <= _LENGTH_ROUNDING * rho):
                break
        return s * rho[self.label] / (h * rho[self.label] + omega)


class Box(NamedTuple):
    lower: Array
    upper: Array


@dataclass(frozen=True)
class Simple:
    """The members of a group have no bounds."""

    l1: Array
    lower: Array
    upper: Array
    groups: Groups | None = None

    @staticmethod
    def nothing(n: int) -> Simple:
        return Simple(np.zeros(n), np.full(n, -np.inf), np.full(n, np.inf))

    @fact
    def boxed(self) -> bool:
        return any(np.isfinite(stored(side)).any() for side in (self.lower, self.upper))

    @fact
    def _minus_l1(self) -> Array:
        return -self.l1

    @fact
    def _penalised(self) -> Array:
        return self.l1 > 0

    @fact
    def vanishes(self) -> bool:
        return not (self.boxed or self.l1.any() or self.groups)

    def restricted(self, columns: Array) -> Simple:
        groups = self.groups and self.groups.restricted(columns, self.l1.size)
        return Simple(
            self.l1[columns], picked(self.lower, columns), picked(self.upper, columns), groups
        )

    def clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower), self.upper) if self.boxed else x

    def value(self, x: Array) -> float:
        if self.vanishes:
            return 0.0
        value = float(self.l1 @ np.abs(x))
        return value + float(self.groups.weights @ self.groups.norms(x)) if self.groups else value

    def _inside_balls(self, s: Array) -> Array:
        inside = np.maximum(s, self._minus_l1)
        return np.minimum(inside, self.l1, out=inside)

    def minimizer(self, s: Array, h: Array) -> Array:
        """The minimiser of ½⟨hz, z⟩ − ⟨s, z⟩ + this function, for h > 0."""
        s = s - self._inside_balls(s)
        z = self.clip(s / h)
        if self.groups:
            z[self.groups.members] = self.groups.shrink(s, h)
        return z

    def subgradient(self, z: Array, near: Array) -> Array:
        """The element of the subdifferential at z that is nearest to `near`."""
        if self.vanishes:
            return np.zeros_like(z)
        if not (self.boxed or self.groups):
            g, support = self._inside_balls(near), (z != 0).nonzero()
            g[support] = np.copysign(self.l1[support], z[support])
            return g
        least, most = np.where(z > 0, self.l1, -self.l1), np.where(z < 0, -self.l1, self.l1)
        if self.boxed:
            least[z <= self.lower], most[z >= self.upper] = -np.inf, np.inf
        g = np.minimum(np.maximum(near, least), most)
        if groups := self.groups:
            members, rest, norms = groups.members, near - g, groups.norms(z)
            along = z[members] * (groups.weights / np.where(norms > 0, norms, 1.0))[groups.label]
            inside = rest[members] - groups.beyond_balls(rest)
            g[members] += np.where(norms[groups.label] > 0, along, inside)
        return g

    def kinks(self, z: Array) -> Array:
        """The coordinates at which this function is not differentiable at z."""
        kinks = (z == 0) & self._penalised
        if self.boxed:
            kinks |= (z <= self.lower) | (z >= self.upper)
        if self.groups:
            kinks[self.groups.members] |= (self.groups.norms(z) == 0)[self.groups.label]
        return kinks

    def restless(self, z: Array, slope: Array) -> tuple[Array, Array, Array]:
        """The coordinates off the kinks, those that the slope drives off them, and how hard."""
        if self.boxed or self.groups:
            kinks, urge = self.kinks(z), slope + self.subgradient(z, -slope)
            driven = np.flatnonzero(kinks & (urge != 0))
            return np.flatnonzero(~kinks), driven, urge[driven]
        some = ((np.abs(slope) >= self.l1) | (z != 0)).nonzero()[0]
        l1 = self.l1[some]
        free, urge = (z[some] != 0) | (l1 == 0), np.abs(slope[some]) - l1
        driven = ~free & (urge > 0)
        return some[free], some[driven], urge[driven]

    def shrinkage(self, slope: Array) -> float:
        if not (self.boxed or self.groups):  # only what is beyond the balls counts
            beyond = ((np.abs(slope) > self.l1) & self._penalised).nonzero()[0]
            return 1 / float((np.abs(slope[beyond]) / self.l1[beyond]).max(initial=1.0))
        penalised = self.l1 > 0
        if self.boxed:
            penalised = penalised & np.where(slope > 0, np.isinf(self.lower), np.isinf(self.upper))
        ratio = 1.0
        if groups := self.groups:
            penalised[groups.members] = False
            left = slope - self._inside_balls(slope)
            ratio = max(ratio, (groups.norms(left) / groups.weights).max())
        return 1 / float((np.abs(slope[penalised]) / self.l1[penalised]).max(initial=ratio))
