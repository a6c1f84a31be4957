"""The verdict on a point whose extra variables were filled in by a search.

A poor filling can only make the point look worse. So a good verdict stands as it is, and a bad one
needs a claim about all fillings.
"""

from __future__ import annotations

import math

from .claim import Claim, Status
from .proofs import SEAL
from .verdict import Finding, Verdict


def about_every_filling(
    found: Finding, claim: Claim, pinned: Claim, tol: float
) -> tuple[Finding, Claim]:
    """`pinned` is about the problem with the user's variables held at, or around, the point."""
    if found.verdict is Verdict.OPTIMAL:
        return found, claim
    if pinned.x is None:
        found = found._replace(value=math.nan, gap=math.inf)
    if claim.status is Status.INFEASIBLE or found.verdict is Verdict.NO_MINIMIZER:
        return found, claim
    if pinned.status is Status.INFEASIBLE:
        found = found._replace(verdict=Verdict.INFEASIBLE, undercuts=False)
    elif pinned.bound - claim.upper > tol * abs(pinned.bound):
        found = found._replace(verdict=Verdict.SUBOPTIMAL)
    else:
        return found._replace(verdict=Verdict.INCONCLUSIVE, undercuts=False), claim
    made = tuple(dict.fromkeys(claim.assumptions + pinned.assumptions))
    held = (claim.status, claim.x, claim.value, claim.bound, claim.reason)
    return found, Claim(SEAL, claim.form, *held, made, claim.direction, claim.upper)
