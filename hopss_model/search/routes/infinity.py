"""Where no minimiser exists: what is left of f at the end of a ray, and a point far along it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...base import Array
from ...check import Ending, Judge, Ray
from ...check.judge import NEAR_INFIMUM
from ...form.rows import Rows
from ..oracle import Block, Oracle
from .driver import Attempt
from .duals import present_fully
from .rays import along
from .tangents import Recipe

NEAR = NEAR_INFIMUM / 10  # how close to the infimum the point is taken, relatively
_INNER_TOL = NEAR / 10
_CANCELLED = 1e-13  # of a slope that the linear term cancels
_LENGTHS = np.r_[0.0, 2.0 ** np.arange(-30, 200)]
_BLENDS = (0.0, 1.0, 1e3, 1e6)  # of the first ray, that a second one may need beside it


def _remainder(d: Array, block: Block) -> list[Block]:
    loss = block.loss.at_infinity(*along(block, d))[0]
    tilt = None if block.tilt is None else np.where(loss.idle(), 0.0, block.tilt)
    return [Block(Rows(loss, block.A, block.b, block.name, tilt))]


def _asymptotes(block: Block, d: Array) -> Array:
    """The straight lines that replace the rows that run off: their slope in x, then their value."""
    loss, slopes, constant = block.loss.at_infinity(*along(block, d))
    slopes = slopes if block.tilt is None else slopes + np.where(loss.idle(), block.tilt, 0.0)
    return np.append(block.A.tdot(slopes), constant + float((slopes * block.b).sum()))


def _limit(oracle: Oracle, d: Array) -> Oracle:
    lines = oracle.rows.sum(_asymptotes, d)
    linear = oracle.linear + lines[:-1]
    linear[np.abs(linear) <= _CANCELLED * np.abs(lines[:-1])] = 0.0
    rows = oracle.rows.transform(partial(_remainder, d))
    return Oracle(rows, linear, oracle.constant + lines[-1], oracle.ridge)


@dataclass(frozen=True, eq=False)
class _AtInfinity:
    """A recipe for the remainder, with the rows that run off at their limiting slopes."""

    rest: Recipe
    d: Array

    def __call__(self, block: Block) -> Array:
        v = self.rest(_remainder(self.d, block)[0])
        return block.loss.with_limits(v, *along(block, self.d))


def towards_infimum(
    judge: Judge, found: Attempt, first: float, search: Callable[[Judge, Array], Attempt]
) -> Attempt:
    """Solve for what is left at the end of the judge's ray, then walk along it until F is as low.

    `first` is f at the start, and `search` solves a judge's problem from a point.
    """
    assert judge.escape is not None
    statement, ray = judge.statement, judge.escape.ray
    limit = _limit(statement.oracle, ray.direction)
    own = Judge(statement.for_search(limit), min(judge.tol, _INNER_TOL))
    inner = search(own, found.x)
    if own.escape and own.escape.unbounded:
        second = own.escape.ray
        for blend in _BLENDS:
            parts = (
                b if a is None or b is None else b + blend * a
                for a, b in zip(ray, second, strict=True)
            )
            judge.hear_ray(Ray(*parts))  # type: ignore[arg-type]
        return found
    dual = found.dual
    if inner.dual:
        dual = replace(inner.dual, rows=_AtInfinity(inner.dual.rows, ray.direction))
        present_fully(judge, dual, NEAR)
    judge.hear_form()

    def F(oracle: Oracle, x: Array) -> float:
        return oracle.value(x) + statement.psi.value(x)

    # Where nothing is left but rounding, that solve may drift; then only its bound is of use.
    settled = own.escape or own.closes(inner.x, stalled=True)
    base, infimum = (inner.x, F(limit, inner.x)) if settled else (found.x, judge.bound)
    near = NEAR * min(max(1.0, abs(infimum)), abs(first) + abs(infimum))
    x, value = found.x, F(statement.oracle, found.x)
    for length in _LENGTHS:
        if not value - infimum > near:
            break
        trial = base + length * ray.direction
        lower = F(statement.oracle, trial)
        if lower < judge.bound - near:
            break  # so far out that F is lost in rounding
        if lower < value:
            x, value = trial, lower
    ending = found.ending if inner.ending is Ending.DONE else inner.ending
    return replace(found, x=x, ending=ending, dual=dual, multipliers=inner.multipliers)
