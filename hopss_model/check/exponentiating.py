"""From a claim about the logarithm of an objective to one about the objective itself."""

from __future__ import annotations

import math
import sys

import numpy as np

from ..base import EPS, TINY, largest
from .assumptions import LOGARITHMS
from .claim import Claim, Status
from .proofs import SEAL

_EXP_ERROR = 4 * EPS  # of exp, and of the product that widens it
_RANGE = -math.log(TINY)  # within it, an exponential is a normal number


def exponential(F: float, sense: int) -> float:
    """sense·exp(sense·F). It rises with F, so both are in the sense of minimisation."""
    with np.errstate(all="ignore"):
        return sense * float(np.exp(sense * F))


def exponential_bound(bound: float, sense: int) -> float:
    """At most the exact `exponential`."""
    value = exponential(bound, sense)
    if not math.isfinite(bound):
        return value
    below = min(value, sys.float_info.max) * (1 - sense * _EXP_ERROR) - TINY
    return max(below, 0.0) if sense > 0 else below


def exponentiated(claim: Claim, sense: int) -> Claim:
    """The point and the ray stay logarithms."""
    status, reason = claim.status, claim.reason
    beyond = claim.x is not None and max(abs(claim.value), largest(claim.x)) > _RANGE
    if status is Status.OPTIMAL and beyond:
        status, reason = Status.INACCURATE, "the answer is beyond the range of floating point"
    # A ray depends on the exponents alone.
    assumptions = claim.assumptions + (LOGARITHMS.sentence,) * (claim.bound > -math.inf)
    value, upper = exponential(claim.value, sense), exponential(claim.upper, sense)
    bound = exponential_bound(claim.bound, sense)
    held = (claim.x, value, bound, reason, assumptions, claim.direction, upper)
    return Claim(SEAL, claim.form, status, *held)
