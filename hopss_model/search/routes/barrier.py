"""The last resort when the optimum is pressed against the edge of dom f.

The paper assumes dom ψ ⊆ int dom f. An entropy of a general affine map breaks this in floating
point: its slope grows so slowly that rows end at 1e-40, far below the rounding of Ax + b, and no
pair can be accepted. A vanishing logarithmic barrier restores the assumption.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...base import Array
from ...check import Ending
from ...form.atoms import NegLog, Separable
from ...form.rows import Rows
from ..driver import follow
from ..method.options import Options
from ..method.problem import Memory
from ..oracle import Block
from ..oracle.domain import rows_with_edge
from ..witnesses.proposal import offer
from ..witnesses.tangents import Recipe
from ..workspace import Attempt, Offers, Workspace
from .method import Method

_MOST_BARRIERS = 12
_FALL = 30  # of the barrier's weight, from one solve to the next
_SHARPER = 0.1  # of the tolerance, for the solves with a barrier
_LAST = 1 / 3  # of the target, that the last barrier costs


def _with_barrier(weight: float, block: Block) -> list[Block]:
    """The block, and beside it the weighted logarithm of its rows' distances from the edge."""
    if not rows_with_edge(block):
        return [block]
    room = block.rows.edge_offsets()
    loss = Separable(NegLog(), weight * np.isfinite(room))
    return [block, Block(Rows(loss, block.A, np.nan_to_num(room, posinf=0.0), block.name))]


@dataclass(frozen=True, eq=False)
class _Joined:
    """The barrier's slopes are multipliers of the domain, so they join those of the rows."""

    barred: Recipe
    weight: float

    def __call__(self, block: Block) -> Array:
        v = self.barred(block)
        for barrier in _with_barrier(self.weight, block)[1:]:
            pull = barrier.loss.slope(barrier.loss.admitted(self.barred(barrier))).mid
            v = v - block.loss.dual_at_rest(pull)
        return v


def along_barrier(work: Workspace) -> Offers[Attempt | None]:
    """Improve the best point by solves from the start, with ever weaker barriers."""
    oracle, progress, problem, best = work.oracle, work.progress, work.problem, work.best
    if not (oracle.has_edge and problem and best and work.start):
        return None
    x, tol = work.start.point.x, progress.tol
    rows, least = oracle.rows.sum(rows_with_edge), problem.F(oracle.at(best.x))
    if least == math.inf:  # a line search's last point may round onto the edge
        best, least = replace(best, x=x), problem.F(oracle.at(x))
    total = min(least - progress.bound, abs(least) + abs(oracle.value(x)))
    quiet = Options(tol=_SHARPER * tol, p=problem.p)
    for _ in range(_MOST_BARRIERS):
        floor = _LAST * tol * abs(least)
        total, last = max(total / _FALL, floor), total / _FALL <= floor
        barred = oracle.transformed(partial(_with_barrier, total / rows))
        own = work.auxiliary(barred, quiet)
        own.start = own.start_at(x)
        own.problem = replace(problem, oracle=barred, beta=quiet.slack, memory=Memory())
        found = follow(own, Method(own).run(own))
        if found is None or own.progress.escape or found.ending is Ending.LIMIT:
            break
        x, before = found.x, progress.bound
        if (value := problem.F(oracle.at(x))) < least:
            best, least = replace(best, x=x), value
        if found.dual:
            dual = replace(found.dual, rows=_Joined(found.dual.rows, total / rows))
            yield from offer(work, dual.with_care())
            if progress.bound > before:
                best = replace(best, dual=dual, multipliers=found.multipliers)
        work.latest = best
        if progress.closes(best.x):
            work.note("a barrier kept the last steps inside the domain")
            break
        if last:
            break
    return best
