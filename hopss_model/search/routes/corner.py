"""A linear f with l1 terms and a box: each coordinate goes to an end, or to zero."""

from __future__ import annotations

import numpy as np

from ...base import Array
from ...form.witness import Ray
from ..conic.estimates import RouteName
from ..penalties import Structured
from ..witnesses.proposal import Proposal, offer
from ..witnesses.tangents import Tangents
from ..workspace import Attempt, Offers, Workspace


def at_corner(work: Workspace, guess: Array) -> Offers[Attempt]:
    work.note(RouteName.CORNER)
    oracle, psi = work.oracle, work.psi
    assert isinstance(psi, Structured)
    simple, slope = psi.simple, oracle.linear + (psi.smooth.linear if psi.smooth else 0.0)
    idle = simple.clip(np.where(simple.l1 > 0, 0.0, guess))
    x = np.where(slope > simple.l1, simple.lower, np.where(-slope > simple.l1, simple.upper, idle))
    if (endless := np.isinf(x)).any():
        yield Ray(np.sign(x) * endless)
        return Attempt(np.where(endless, idle, x))
    tangent = psi.tangent(x)
    assert tangent is not None
    dual = Proposal(
        x, Tangents(x), tangent.simple_subgradient(-oracle.linear), tangent.multipliers()
    )
    yield from offer(work, dual)
    return Attempt(x, dual=dual, multipliers=(tangent, oracle.linear))
