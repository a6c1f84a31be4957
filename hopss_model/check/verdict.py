"""The verdict on someone else's point."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..form.measured import Violation
from .claim import Claim, Status, Word
from .closure import GIVEN, at_zero, closure, resolution, rounding_level
from .evaluated import Evaluated
from .feasibility import share_of_sides
from .proofs import SEAL, Bound

_NO_FARTHER = 4  # times the rounding level at the best point known, that another point may claim
_OF_THE_POINT = 1 / 8  # of that level: what rounding the point itself can do


class Verdict(Word):
    OPTIMAL = "optimal"
    SUBOPTIMAL = "suboptimal"
    INFEASIBLE = "infeasible"
    NO_MINIMIZER = "no_minimizer"
    INCONCLUSIVE = "inconclusive"


class Finding(NamedTuple):
    """In the sense of minimisation."""

    verdict: Verdict
    value: float
    gap: float
    reason: str = ""  # how the gap was closed
    violation: float = 0.0  # the largest, as a share of its constraint's sides
    culprit: str = ""  # whose it is
    undercuts: bool = False  # the point is infeasible by enough to beat every feasible one


def judge_point(
    point: Evaluated,
    violations: Sequence[Violation],
    neighbours: Sequence[Evaluated],
    claim: Claim,
    best: Evaluated | None,
    tol: float,
    outside: bool,
) -> Finding:
    """`claim` is about the same problem, and `best` is at its point. `outside` says that a term
    seems to have no value at this one."""
    misses = [(share_of_sides(one), one.name) for one in violations]
    violation, culprit = max((miss for miss in misses if miss[0]), default=(0.0, ""))
    bound = Bound(SEAL, point.form, claim.bound if claim.bound < math.inf else -math.inf)
    closed = at_zero(closure(point, bound, tol, precise=True), neighbours, GIVEN)
    value, error, reason = closed.value, closed.error, closed.reason
    F = float(value.ball.mid) if math.isfinite(value.ball.mid) else math.inf
    # A point that is feasible only to within tol may lie below the optimum.
    below = claim.upper - F if misses else 0.0
    gap = max(F - claim.bound, below) + error if math.inf > F else math.inf
    found = Finding(Verdict.INCONCLUSIVE, F, gap, "", violation, culprit)
    if (outside and math.inf == F) or violation > tol or claim.status is Status.INFEASIBLE:
        return found._replace(verdict=Verdict.INFEASIBLE, gap=math.inf)
    if claim.status in (Status.NO_MINIMIZER, Status.UNBOUNDED):
        return found._replace(verdict=Verdict.NO_MINIMIZER)
    if math.inf == F:
        return found._replace(verdict=Verdict.SUBOPTIMAL) if claim.upper < math.inf else found
    level = rounding_level(point, value, bound)
    if best is not None and claim.upper < math.inf:
        # A far-off point has large terms, whose rounding is no excuse if a near one is better.
        level = min(level, _NO_FARTHER * rounding_level(best, best.value(True), bound))
    # Away from zero, a point that is better is no less so for being within the bound's rounding.
    target = max(tol * abs(F), level if abs(claim.upper) <= level else level * _OF_THE_POINT)
    if claim.bound <= 0:
        target = max(target, resolution(point, neighbours, bound, GIVEN))
    if F - error - claim.upper > target:
        return found._replace(verdict=Verdict.SUBOPTIMAL)
    if culprit and claim.bound - F - error > target:
        return found._replace(verdict=Verdict.INFEASIBLE, gap=math.inf, undercuts=True)
    if not reason and claim.status is Status.OPTIMAL and claim.bound <= F <= claim.upper:
        reason = claim.reason  # as good as a point whose gap was closed by the rules for zero
    # With no violation, F ≥ F*. With one, a feasible point must show that F* is near.
    near = not culprit or claim.status is Status.OPTIMAL or claim.upper - F <= target
    if reason and near and F - claim.upper <= target:
        return found._replace(verdict=Verdict.OPTIMAL, reason=reason)
    return found
