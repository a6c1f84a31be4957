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
from ...check import Ending, Judge
from ...form.atoms import NegLog, Separable
from ...form.rows import Rows
from ..method.options import Options
from ..method.problem import Composite, Memory
from ..oracle import Block
from ..oracle.domain import edge_offsets, rows_with_edge
from .driver import Attempt, Driver
from .duals import present_fully
from .tangents import Recipe

_MOST_BARRIERS = 12
_FALL = 30  # of the barrier's weight, from one solve to the next
_SHARPER = 0.1  # of the tolerance, for the solves with a barrier
_LAST = 1 / 3  # of the target, that the last barrier costs


def _with_barrier(weight: float, block: Block) -> list[Block]:
    """The block, and beside it the weighted logarithm of its rows' distances from the edge."""
    if not rows_with_edge(block):
        return [block]
    room = edge_offsets(block)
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


def along_barrier(judge: Judge, problem: Composite, stalled: Attempt, x: Array) -> Attempt:
    """Improve a stalled attempt by solves from x with ever weaker barriers."""
    oracle, best, tol = problem.oracle, stalled, judge.tol
    rows, least = oracle.rows.sum(rows_with_edge), problem.F(oracle.at(stalled.x))
    if least == math.inf:  # a line search's last point may round onto the edge
        best, least = replace(stalled, x=x), problem.F(oracle.at(x))
    total = min(least - judge.bound, abs(least) + abs(oracle.value(x)))
    quiet = Options(tol=_SHARPER * tol, p=problem.p)
    for _ in range(_MOST_BARRIERS):
        floor = _LAST * tol * abs(least)
        total, last = max(total / _FALL, floor), total / _FALL <= floor
        barred = oracle.transformed(partial(_with_barrier, total / rows))
        own = Judge(judge.statement.for_search(barred), quiet.tol)
        inner = replace(problem, oracle=barred, beta=quiet.slack, memory=Memory())
        found = Driver(inner, barred.at(x), quiet, own).run()
        if found.ending is Ending.INTERRUPTED:
            return replace(best, ending=found.ending, reason=found.reason)
        if own.escape or found.ending is Ending.LIMIT:
            break
        x, before = found.x, judge.bound
        if (value := problem.F(oracle.at(x))) < least:
            best, least = replace(best, x=x), value
        if found.dual:
            dual = replace(found.dual, rows=_Joined(found.dual.rows, total / rows))
            present_fully(judge, dual)
            if judge.bound > before:
                best = replace(best, dual=dual, multipliers=found.multipliers)
        if judge.closes(best.x):
            return best.noting("a barrier kept the last steps inside the domain")
        if last:
            break
    return best
