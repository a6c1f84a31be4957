"""A proof about a misread model is worthless, so an answer is held against the model as written.

Each guard gives the reason why the answer cannot stand, or nothing. A guard only ever withdraws a
claim, so what it allows for need not be proved.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..base import EPS, TINY
from ..form.measured import AsWritten, Violation
from .claim import Claim, Status
from .closure import LARGEST_AT_ZERO, STALLED, Closure, change_around, resolution, worth_of_rows
from .evaluated import Evaluated
from .feasibility import TOLERANCE, misses_a_curve, with_budgets
from .proofs import SEAL

# Of a constraint's terms, which are known only as an estimate, and may be far more than that.
_ROUNDING = 2**16 * EPS
_DISAGREEMENT = 16  # CVXPY's value may be this many of our own errors away from ours
_MISREAD = ", so the model may have been misread; please report this"


def guarded(
    claim: Claim,
    gap: Closure,
    written: AsWritten,
    ray: Sequence[AsWritten],
    neighbours: Sequence[Evaluated],
) -> Claim:
    """`written` is at the claim's point, and `ray` along its ray, if it has one.

    The point's `neighbours` tell how much a disagreement about its value may be rounding.
    """
    F, open_ = float(gap.value.ball.mid), claim.status is Status.LIMIT
    status, assumed = Status.LIMIT if open_ else Status.INACCURATE, claim.form.assumptions
    if missed := guard_constraints(written):
        reason = f"the best point {missed}"
        return Claim(SEAL, claim.form, status, claim.x, F, claim.bound, reason, claim.assumptions)
    doubt = guard_ray(ray) if ray else ""
    if claim.status is Status.OPTIMAL and guard_objective(written, F, 0.0):
        error = _DISAGREEMENT * gap.point.value(False).ball.radius
        error += resolution(gap.point, neighbours, gap.bound, STALLED)
        doubt = guard_objective(written, F, error)
    if doubt:
        return Claim(SEAL, claim.form, status, claim.x, F, -math.inf, doubt, assumed)
    return claim


def unpriced_miss(gap: Closure, violations: Sequence[Violation]) -> float:
    """The share of its terms by which the point misses a curved constraint, if the bound owes
    nothing to multipliers, as one by signs or by a box. The gap then leaves the miss out."""
    pricing = gap.bound.pricing
    if not misses_a_curve(gap.point, violations):
        return 0.0
    if pricing and (pricing.prices.any() or worth_of_rows(pricing) > gap.allowed + LARGEST_AT_ZERO):
        return 0.0
    misses = with_budgets(gap.point, violations)
    shares = (np.max(one.excess / np.maximum(one.sides, one.terms + TINY)) for one in misses)
    return float(min(max(shares), TOLERANCE))


def guard_miss(claim: Claim, gap: Closure, share: float, neighbours: Sequence[Evaluated]) -> Claim:
    """Against "optimal", where a move of the size of an `unpriced_miss` would open the gap."""
    change = change_around(gap.point, neighbours, share)
    if change <= gap.allowed + gap.value.level + LARGEST_AT_ZERO:
        return claim
    reason = f"the best point misses a constraint by little, but that may be worth {change:.1e}"
    held = (claim.x, claim.value, claim.bound, reason, claim.assumptions)
    return Claim(SEAL, claim.form, Status.INACCURATE, *held)


def is_met(violation: Violation) -> bool:
    """To the tolerance of its sides, and of its terms where those are below 1."""
    _, excess, sides, terms = violation
    allowed = TOLERANCE * (sides + np.minimum(terms, 1.0)) + _ROUNDING * terms
    return bool(np.all(excess <= allowed))


def guard_constraints(written: AsWritten) -> str:
    """Against a point that is called feasible. The reason goes on from "the point"."""
    for violation in written.violations:
        if not is_met(violation):
            return f"misses {violation.name}, as it is written, by {np.max(violation.excess):.1e}"
    return ""


def guard_objective(written: AsWritten, value: float, error: float) -> str:
    """Against the value that is claimed for the point, which is good to within `error`."""
    apart = abs(written.objective - value)
    if not apart > error + written.error + TOLERANCE * abs(value):
        return ""
    return f"CVXPY's value of the objective at this point is {apart:.1e} away from ours" + _MISREAD


def guard_ray(points: Sequence[AsWritten]) -> str:
    """Against a ray from the first point on: the others are feasible, and none is higher."""
    start = points[0]
    if start.objective - start.error == math.inf:
        return "the objective is infinite at the start of the ray that was found" + _MISREAD
    for point in points:
        if missed := guard_constraints(point):
            return f"a point on the ray that was found {missed}" + _MISREAD
        rise, size = point.objective - start.objective, abs(start.objective)
        if rise > start.error + point.error + TOLERANCE * size:
            return f"the objective rises by {rise:.1e} along the ray that was found" + _MISREAD
    return ""
