"""A linear f with l1 terms and a box: each coordinate goes to an end, or to zero."""

from __future__ import annotations

import numpy as np

from ...base import Array
from ...check import Dual, Ending, Judge, Ray
from ..penalties import Structured
from .driver import Attempt
from .tangents import Tangents


def at_corner(judge: Judge, guess: Array) -> Attempt:
    oracle, psi = judge.statement.oracle, judge.statement.psi
    assert isinstance(psi, Structured)
    simple, slope = psi.simple, oracle.linear + (psi.smooth.linear if psi.smooth else 0.0)
    idle = simple.clip(np.where(simple.l1 > 0, 0.0, guess))
    x = np.where(slope > simple.l1, simple.lower, np.where(-slope > simple.l1, simple.upper, idle))
    if (endless := np.isinf(x)).any():
        judge.hear_ray(Ray(np.sign(x) * endless))
        return Attempt(np.where(endless, idle, x), Ending.DONE)
    tangent = psi.tangent(x)
    assert tangent is not None
    dual = Dual(x, Tangents(x), tangent.simple_subgradient(-oracle.linear), tangent.multipliers())
    judge.hear_dual(dual)
    return Attempt(x, Ending.DONE, dual=dual, multipliers=(tangent, oracle.linear))
