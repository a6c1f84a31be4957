"""Algorithms 1 and 2 of Ahookhosh and Nesterov, "High-order methods beyond the classical
complexity bounds, II", with the step equation a²/(A_k + a) that their proofs use.

The two differ only in the search on the segment, and in the factor of the step equation.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ...base import Array, SubproblemError
from ..oracle import Point
from .estimating import EstimatingSequence
from .problem import Composite, Stalled
from .segment import Segment

Search = Callable[[Point, Array], Segment]


class State(NamedTuple):
    x: Point
    Psi: EstimatingSequence
    segment: Segment | None  # None after a stall, when x is merely a point that is no worse
    stall: str = ""


def proximal_point(problem: Composite, x: Point, search: Search, factor: float) -> Iterator[State]:
    """The endless outer loop. `factor` is 1 in Algorithm 1 and ½ in Algorithm 2."""
    Psi, p = EstimatingSequence(problem, x.x), problem.p
    while True:
        try:
            segment = search(x, Psi.v)
            x = segment.point(problem)
            gain = factor * problem.c(segment.H) * segment.g ** ((1 - p) / p)
            a = gain * (1 + math.sqrt(1 + 4 * Psi.A / gain)) / 2  # a²/(A_k + a) = gain
            Psi.add(a, segment)
        except (Stalled, SubproblemError) as stall:
            # A better point keeps every invariant.
            x = min(x, stall.point, key=problem.F) if isinstance(stall, Stalled) else x
            yield State(x, Psi, None, str(stall))
        else:
            yield State(x, Psi, segment)
            del segment  # its vectors need not outlast the next search
