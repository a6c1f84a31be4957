"""The last resort when the optimum is pressed against the edge of dom f.

The paper assumes dom ψ ⊆ int dom f. An entropy of a general affine map breaks this in floating
point: its slope grows so slowly that rows end at 1e-40, far below the rounding of Ax + b, and no
pair can be accepted. A vanishing logarithmic barrier restores the assumption.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..atoms import Atom, NegLog, Separable
from ..base import Array
from ..oracle import Block, Oracle
from ..oracle.domain import edge_offsets, rows_with_edge
from ..proof import newton_bound
from ..solver.problem import Composite
from .driver import Outcome


@dataclass(frozen=True)
class _Wall(NegLog):
    """The barrier, with the conjugate of the constraint t ≥ 0: its bound holds without it."""

    def fenchel_gap(self, t: Array, u: Array) -> Array:
        return -np.log(t) - t * u


def _with_barrier(atom: Atom, weight: float, block: Block) -> list[Block]:
    """The block, and beside it the weighted atom of its rows' distances from the edge."""
    if not rows_with_edge(block):
        return [block]
    room = edge_offsets(block)
    loss = Separable(atom, weight * np.isfinite(room))
    return [block, Block(loss, block.A, np.nan_to_num(room, posinf=0.0), block.name)]


def along_barrier(
    problem: Composite,
    stalled: Outcome,
    x: Array,
    tol: float,
    solve: Callable[[Oracle, Array], Outcome],
) -> Outcome:
    """Improve a stalled outcome by solves from x with ever weaker barriers."""
    oracle, best = problem.oracle, stalled
    rows = oracle.rows.sum(rows_with_edge)
    total = min(stalled.value - stalled.bound, abs(stalled.value) + abs(oracle.value(x)))
    for _ in range(12):
        total = max(total / 30, tol * abs(best.value) / 3)
        inner = solve(oracle.transformed(partial(_with_barrier, NegLog(), total / rows)), x)
        if inner.x is None or inner.ray or inner.status in ("limit", "interrupted"):
            return best if inner.status != "interrupted" else replace(best, status=inner.status)
        x, walled = inner.x, oracle.transformed(partial(_with_barrier, _Wall(), total / rows))
        value = problem.F(oracle.at(x))
        enough = value - tol * abs(value)
        bound = newton_bound(walled, problem.psi, walled.at(x), problem.norm.diagonal, enough)
        if bound.value > best.bound:
            best = replace(best, bound=bound.value, multipliers=bound)
        if value < best.value:
            best = replace(best, x=x, value=value)
        if abs(best.value - best.bound) <= tol * abs(best.value):
            message = "the gap is within tol; a barrier kept the last steps inside the domain"
            return replace(best, status="optimal", message=message)
        if total <= tol * abs(best.value) / 2:
            break
    return best
