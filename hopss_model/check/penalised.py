"""What a slope costs in the coordinates that a penalty or a box holds.

For a vector g, let gap(g) = the largest ⟨g, y' − y⟩ − simple(y') + simple(y) over all y'. It is
zero for a subgradient at y, and infinite if the penalties cannot balance g.
"""

from __future__ import annotations

import numpy as np

from ..base import EPS, Array, filled, is_zero
from ..form.simple import Groups, Simple
from ..kernels import UP, Ball, summing_error

_ROUNDED_UP = 1 + 4 * EPS  # for a few sums and products of numbers that are not negative


def gap(simple: Simple, y: Array, g: Ball) -> Array:
    """Coordinate by coordinate, for every vector in the ball. A group's is shared by its members.

    On the way from y to either end of the box, the gain is g + λ while y' < 0, and g − λ after.
    """
    if simple.vanishes:
        return np.where((g.mid == 0) & (g.radius == 0), 0.0, np.inf)
    blur, l1 = _blur(g), simple.l1
    if not (simple.boxed or simple.groups):
        return _of_l1(l1, y, g.mid, blur)
    if simple.boxed:
        high, low = g.mid + blur, g.mid - blur
        gaps = _towards(simple.upper, y, high, l1) + _towards(-simple.lower, -y, -low, l1)
    else:
        gaps = _of_l1(l1, y, g.mid, blur)
    if groups := simple.groups:
        gaps[groups.members] = _of_groups(groups, l1, y, g.mid, blur + np.zeros(y.size))
    return np.where(gaps >= 0, _ROUNDED_UP * gaps, np.inf)


def _blur(g: Ball) -> Array:
    """A radius that also covers the rounding of mid ± radius."""
    if is_zero(g.radius):
        return filled(g.mid.size, 0.0)
    blur = np.abs(g.mid)
    blur *= EPS * (g.radius != 0)
    blur += UP * g.radius
    return blur


def _of_l1(l1: Array, y: Array, g: Array, blur: Array) -> Array:
    """Inside the dual ball, the largest gain is at y' = 0."""
    gaps, at = np.zeros(y.size), np.flatnonzero(y != 0)
    to_zero = (l1[at] + (blur[at] - np.sign(y[at]) * g[at])) * np.abs(y[at])
    gaps[at] = np.where(to_zero >= 0, _ROUNDED_UP * to_zero, np.inf)
    gaps[~(np.abs(g) + blur <= l1)] = np.inf
    return gaps


def _towards(end: Array, y: Array, g: Array, l1: Array) -> Array:
    below, above = np.maximum(np.minimum(end, 0) - y, 0), np.maximum(end - np.maximum(y, 0), 0)
    gains = np.where(g + l1 <= 0, 0.0, (g + l1) * below)
    return gains + np.where(g - l1 <= 0, 0.0, (g - l1) * above)


def _of_groups(groups: Groups, l1: Array, y: Array, g: Array, blur: Array) -> Array:
    """If ‖(|g| − λ)₊‖ ≤ ω, the largest gain is at y' = 0."""
    members, rounding = groups.members, summing_error(groups.longest + 6)
    inside = groups.norms(np.maximum(np.abs(g) + blur - l1, 0)) * (1 + rounding) <= groups.weights
    value = groups.weights * groups.norms(y) + groups.sums((l1 * np.abs(y))[members])
    gaps = value - groups.sums((g * y - blur * np.abs(y))[members]) + 2 * rounding * value
    return shared(groups, np.where(inside, gaps, np.inf))


def shared(groups: Groups, amounts: Array) -> Array:
    """For the members, an equal share of their group's amount."""
    return (amounts / np.maximum(np.bincount(groups.label, minlength=amounts.size), 1))[
        groups.label
    ]


def inside_balls(simple: Simple, g: Array) -> Array:
    """g, moved in by a few roundings where it is on the boundary of a group's ball."""
    if groups := simple.groups:
        g = g.copy()
        shrink = summing_error(2 * groups.longest + 16)
        g[groups.members] *= 1 - shrink
    return g


def by_ridge(simple: Simple, imbalance: Ball, mu: Array) -> Array:
    """r²/2μ, since r·d + ½μd² ≥ −r²/2μ."""
    costs = np.where(mu > 0, np.square(imbalance.size) / (2 * mu), np.inf)
    if groups := simple.groups:
        costs[groups.members] = shared(groups, groups.sums(costs[groups.members]))
    return costs
