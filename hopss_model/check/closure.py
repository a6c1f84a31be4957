"""When a gap counts as closed."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..base import EPS, Array, largest
from .enclosures import noise_of_data
from .evaluated import Evaluated, RowsAt
from .feasibility import worth_of_budgets, worth_of_misses
from .lagrangian import Pricing
from .proofs import SEAL, Bound, Proved
from .value import Value, described

WITHIN_TOL = "the gap is within tol"
AT_ROUNDING = "the gap is at the rounding level of F"
AT_ZERO = "the optimum cannot be told from zero, and the gap is negligible on the scale of the data"

# Around an optimum of zero, a gap is measured by what moving x and the constraints' data by a
# share of themselves does to F: the first for a search that can do no more, the second for a point
# that is given. It is never above the last.
STALLED, GIVEN = 2.0**-36, 64 * EPS
LARGEST_AT_ZERO = 1e-10
_DATA_ROUNDING = 8 * EPS  # of the data, in a perfect fit


@dataclass(frozen=True, eq=False)
class Closure(Proved):
    """The gap is the farthest that F at the point, as enclosed, can be from the bound."""

    point: Evaluated
    bound: Bound
    value: Value
    misses: float  # what the point may gain by missing constraints
    allowed: float  # by tol
    reason: str  # how the gap is closed; empty if it is open

    @property
    def error(self) -> float:
        return float(self.value.ball.radius) + self.misses

    @property
    def gap(self) -> float:
        return abs(self.value.ball.mid - self.bound.value) + self.error

    @property
    def spans_zero(self) -> bool:
        """And may be narrow enough for that to count. A logarithm's zero is like any value."""
        narrow = self.gap - 2 * self.value.ball.radius <= LARGEST_AT_ZERO
        return narrow and abs(self.value.ball.mid) <= self.gap and not self.form.logarithmic

    def _closed(self, reason: str) -> Closure:
        held = (self.point, self.bound, self.value, self.misses, self.allowed)
        return Closure(SEAL, self.form, *held, reason)


def closure(point: Evaluated, bound: Bound, tol: float, precise: bool) -> Closure:
    """It is closed at tol·|F|, and in extended precision also at the rounding level."""
    form, value, misses = point.form, point.value(precise), 0.0
    bound.require(form)
    if bound.pricing:
        misses = worth_of_misses(bound.pricing, point.x) + worth_of_budgets(bound.pricing, point)
    allowed = form.allowance(tol, abs(value.ball.mid))
    found = Closure(SEAL, form, point, bound, value, misses, allowed, "")
    if found.gap <= allowed < math.inf:
        return found._closed(WITHIN_TOL)
    if precise and found.gap <= rounding_level(point, value, bound) < math.inf:
        return found._closed(AT_ROUNDING)
    return found


def at_zero(found: Closure, neighbours: Sequence[Evaluated], share: float) -> Closure:
    """An open gap around zero is closed too, if it is within the `resolution`."""
    if found.reason or not (found.spans_zero and found.value.precise and share <= STALLED):
        return found
    closed = found.gap <= resolution(found.point, neighbours, found.bound, share)
    return found._closed(AT_ZERO) if closed else found


def _noise(at: RowsAt) -> float:
    return noise_of_data(at.rows, at.row_values(False).t, _DATA_ROUNDING)


def rounding_of_terms(point: Evaluated, value: Value, bound: Bound) -> float:
    if bound.pricing and point.form.psi.description.conic:
        return value.level + described(bound.pricing.psi, bound.pricing.y, False).level
    return value.level


def rounding_level(point: Evaluated, value: Value, bound: Bound) -> float:
    """Of the terms of F; and of the data, where that is all that is left of F.

    The rounding of Ax grows with x, so that a far-off point could excuse any gap by it.
    """
    level, ridge = rounding_of_terms(point, value, bound), point.form.f.ridge
    noise = point.terms.sum(_noise) + float(ridge.mu @ np.square(_DATA_ROUNDING * ridge.centre))
    return level + noise if abs(value.ball.mid) - value.ball.radius <= level + noise else level


def moves_within(x: Array, share: float) -> Array:
    """How far each entry of a neighbour of x may be from it."""
    return share * np.where(x == 0, largest(x) or 1.0, np.abs(x))


def change_around(point: Evaluated, neighbours: Sequence[Evaluated], share: float) -> float:
    """How much F is seen to change when x moves by this share."""
    reach, F = moves_within(point.x, share + EPS), point.value(False).ball.mid
    near = (one for one in neighbours if np.all(np.abs(one.x - point.x) <= reach))
    changes = np.abs([one.value(False).ball.mid - F for one in near if one.form is point.form])
    return float(np.max(changes, where=np.isfinite(changes), initial=0.0))


def resolution(
    point: Evaluated, neighbours: Sequence[Evaluated], bound: Bound, share: float
) -> float:
    """The same, when the data in the constraints move too, up to what is negligible at zero."""
    rows = share * worth_of_rows(bound.pricing) if bound.pricing else 0.0
    return min(change_around(point, neighbours, share) + rows, LARGEST_AT_ZERO)


def worth_of_rows(pricing: Pricing) -> float:
    """What the constraints' terms are worth at their multipliers.

    A curved cone's rows are combinations, such as t ± s, which only move together.
    """
    psi, z, y = pricing.psi, pricing.z, pricing.y
    curved = z.copy()
    curved[psi.cones.linear] = 0.0
    constants = np.abs(np.bincount(psi.cones.label, curved * psi.b)).sum()
    together = constants + np.abs(psi.transposed @ curved) @ np.abs(y)
    return float(together + np.abs(z - curved) @ psi.row_terms(y))
