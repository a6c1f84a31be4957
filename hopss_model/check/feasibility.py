"""Whether a point meets the constraints, and what a small miss may be worth."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..base import EPS, Array, largest
from ..base.sealing import once
from ..form.description import Description
from ..form.measured import Violation
from ..form.simple import Simple
from ..kernels import exact_product
from .budgets import excesses, missed_budgets
from .evaluated import Evaluated
from .lagrangian import Pricing
from .membership import price_of_entering

TOLERANCE = 1e-9  # of a constraint's sides, and of its terms where those are below 1
# Linear rows must hold to rounding. Two that are nearly parallel could otherwise be missed by
# little, at a point that is far from any that meets them, and no multiplier would tell.
ROUNDING = 64 * EPS
_UNAVOIDABLE = 8 * EPS  # of the terms: where they dwarf the sides, no float may do better
_OF_THE_CONSTANTS = 1e-4
_NOTHING = 1e-90  # the room that a logarithm of weight zero is given, at a bound of zero


def plain_rows(psi: Description, n: int) -> Array:
    """The linear rows without auxiliary variables."""
    if psi.size == n:
        return psi.cones.linear
    return psi.cones.linear & (psi.magnitudes @ (np.arange(psi.size) >= n) == 0)


def missed_rows(psi: Description, x: Array) -> Array:
    """By how much x misses each linear row that has no auxiliary variable, beyond rounding."""
    y = np.concatenate([x, np.zeros(psi.size - x.size)])
    slack = exact_product(psi.A, -y, psi.b).rounded().mid
    excess = np.where(psi.cones.equal, np.abs(slack), -slack) * plain_rows(psi, x.size)
    terms, sides = psi.row_terms(y), np.maximum(np.abs(psi.b), 1.0)
    allowed = np.minimum(ROUNDING * terms, _UNAVOIDABLE * terms + TOLERANCE * sides)
    return np.where(excess <= allowed + _NOTHING, 0.0, excess)


def share_of_sides(violation: Violation) -> float:
    """The largest miss beyond rounding, as a share of the sides or of 1."""
    excess = violation.excess - _UNAVOIDABLE * violation.terms
    worst = float(np.max(excess / np.maximum(violation.sides, 1.0), initial=0.0))
    return worst if worst == worst else np.inf


def _is_met(violation: Violation, to_rounding: bool) -> bool:
    sides, terms = violation.sides, violation.terms
    own = ROUNDING * terms if to_rounding else TOLERANCE * (sides + terms)
    own = own + _NOTHING
    return share_of_sides(violation) <= TOLERANCE and bool(np.all(violation.excess <= own))


def _leaves_box(simple: Simple, x: Array) -> bool:
    lower, upper = simple.lower[: x.size], simple.upper[: x.size]
    if not ((x < lower) | (x > upper)).any():
        return False
    return bool(np.any(np.minimum(x - lower, upper - x) < -ROUNDING * np.abs(x) - _NOTHING))


@once
def _misses_a_row(point: Evaluated) -> bool:
    psi = point.form.psi.description
    return _leaves_box(psi.simple, point.x) or bool(psi.b.size and missed_rows(psi, point.x).any())


def needs_measuring(point: Evaluated) -> bool:
    """False if the form alone shows that the point meets the constraints of ψ."""
    return bool(point.form.psi.description.conic or point.form.assumptions or _misses_a_row(point))


def objection(
    point: Evaluated, violations: Sequence[Violation], refuted: bool = False, strict: bool = False
) -> str:
    """Why the point does not count as feasible; empty if it does. `violations` are as measured.

    If the constraints are `refuted`, no point meets them to rounding, and the tolerance must do.
    If `strict`, curved ones must hold to the tolerance in their own units, and like linear ones.
    """
    for budget, miss in missed_budgets(point):
        if not _is_met(miss, budget.rowwise and not refuted):
            return f"misses {miss.name} by {np.max(miss.excess):.1e}"
    if not needs_measuring(point):
        return ""
    psi, missed = point.form.psi.description, _misses_a_row(point) and not refuted
    strict = strict and not psi.cones.polyhedral
    # Far out, the sides dwarf the constants. A miss as large as those is no small one.
    most = TOLERANCE + _UNAVOIDABLE * largest(psi.b) if strict else math.inf
    if not psi.cones.polyhedral and psi.b.any():
        most = min(most, _OF_THE_CONSTANTS * largest(psi.b))
    if far := next((one for one in violations if np.max(one.excess) > most), None):
        return f"misses {far.name} by {np.max(far.excess):.1e}"
    to_rounding = strict and not refuted
    broken = [one for one in violations if not _is_met(one, to_rounding)] or [*violations] * missed
    if not broken:
        return "misses a linear constraint by more than rounding" if missed else ""
    worst = max(broken, key=lambda one: np.max(one.excess / (one.sides + one.terms + _NOTHING)))
    return f"misses {worst.name} by {np.max(worst.excess):.1e}"


def misses_a_curve(point: Evaluated, violations: Sequence[Violation]) -> bool:
    """Whether the point may be outside a constraint that is not linear, by however little."""
    if any(not budget.rowwise for budget, _ in missed_budgets(point)):
        return True
    return not point.form.psi.description.cones.polyhedral and bool(violations)


def with_budgets(point: Evaluated, violations: Sequence[Violation]) -> list[Violation]:
    """The violations of ψ's constraints, and those of the budgets."""
    return [*violations, *(one for _, one in missed_budgets(point))]


def worth_of_budgets(pricing: Pricing, point: Evaluated) -> float:
    """Each miss times its price."""
    pairs = zip(pricing.prices, excesses(point), strict=True)
    return sum(price * miss for price, miss in pairs if price)


def worth_of_misses(pricing: Pricing, x: Array) -> float:
    """Each miss times its multiplier: how far F(x) may be below F*.

    A polyhedron is allowed one rounding. Curved sets are not: where they barely meet, multipliers
    grow without bound, and one rounding is worth any amount.
    The auxiliary variables belong to the Lagrangian's own point, so their cones are measured there.
    """
    psi, z, y = pricing.psi, pricing.z, pricing.y
    if not z.any():
        return 0.0
    label, slack = psi.cones.label, pricing.slack.mid
    if not np.array_equal(x, y[: x.size]):
        y = np.concatenate([x, y[x.size :]])
        auxiliary = np.bincount(label, psi.magnitudes @ (np.arange(psi.size) >= x.size))[label] > 0
        slack = np.where(auxiliary, slack, exact_product(psi.A, -y, psi.b).rounded().mid)
    gains = np.where(psi.cones.equal, np.abs(z * slack), -z * slack)
    # A point can lie on a curved cone's tangent, where ⟨z, slack⟩ = 0, and still outside the cone.
    gains = np.maximum(np.bincount(label, gains, z.size), price_of_entering(psi.cones, slack, z))
    if psi.cones.polyhedral:
        gains -= EPS * np.bincount(label, np.abs(z) * psi.row_terms(y), z.size)
    return float(np.maximum(gains, 0.0).sum())
