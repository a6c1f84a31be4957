"""Where no minimiser exists: what is left of f at the end of a ray, and a point far along it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...base import Array
from ...check import Ending
from ...check.claim import NEAR_INFIMUM
from ...form.rows import Rows
from ...form.witness import Ray
from ..method.options import Options
from ..method.problem import Memory
from ..oracle import Block, Oracle
from ..witnesses.directions import along
from ..witnesses.proposal import offer
from ..witnesses.tangents import Recipe
from ..workspace import Attempt, Offers, Workspace
from .method import Method

NEAR = NEAR_INFIMUM / 10  # how close to the infimum the point is taken, relatively
_INNER_TOL = NEAR / 10
_CANCELLED = 1e-13  # of a slope that the linear term cancels
_LENGTHS = np.r_[0.0, 2.0 ** np.arange(-30, 200)]
_BLENDS = (0.0, 1.0, 1e3, 1e6)  # of the first ray, that a second one may need beside it


def _remainder(d: Array, block: Block) -> list[Block]:
    loss = block.loss.at_infinity(*along(block, d))[0]
    linear_term = (
        None if block.linear_term is None else np.where(loss.idle(), 0.0, block.linear_term)
    )
    return [Block(Rows(loss, block.A, block.b, block.name, linear_term))]


def _asymptotes(block: Block, d: Array) -> Array:
    """The straight lines that replace the rows that run off: their slope in x, then their value."""
    loss, slopes, constant = block.loss.at_infinity(*along(block, d))
    slopes = (
        slopes
        if block.linear_term is None
        else slopes + np.where(loss.idle(), block.linear_term, 0.0)
    )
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
    work: Workspace, solve: Callable[[Workspace, Method], Attempt]
) -> Offers[Attempt]:
    """Solve for what is left at the end of the ray, then walk along it until F is as low."""
    progress, found = work.progress, work.best
    assert progress.escape and found and work.start
    ray, first = progress.escape.ray, work.start.point.value
    limit = _limit(work.oracle, ray.direction)
    rest = work.auxiliary(limit, Options(tol=min(progress.tol, _INNER_TOL)))
    rest.begin(rest.start_at(found.x), Memory())
    inner, own = solve(rest, Method(rest)), rest.progress
    if own.escape and own.escape.unbounded:
        second = own.escape.ray
        for blend in _BLENDS:
            parts = (
                b if a is None or b is None else b + blend * a
                for a, b in zip(ray, second, strict=True)
            )
            yield Ray(*parts)  # type: ignore[arg-type]
        return found
    dual = found.dual
    if inner.dual:
        dual = replace(inner.dual, rows=_AtInfinity(inner.dual.rows, ray.direction))
        yield from offer(work, dual.with_care(), NEAR)
    progress.add_evident_bounds()

    def F(oracle: Oracle, x: Array) -> float:
        return oracle.value(x) + work.psi.value(x)

    # Where nothing is left but rounding, that solve may drift; then only its bound is of use.
    settled = own.escape or own.closes(inner.x, stalled=True)
    base, infimum = (inner.x, F(limit, inner.x)) if settled else (found.x, progress.bound)
    near = NEAR * min(max(1.0, abs(infimum)), abs(first) + abs(infimum))
    x, value = found.x, F(work.oracle, found.x)
    for length in _LENGTHS:
        if not value - infimum > near:
            break
        trial = base + length * ray.direction
        lower = F(work.oracle, trial)
        if lower < progress.bound - near:
            break  # so far out that F is lost in rounding
        if lower < value:
            x, value = trial, lower
    ending = found.ending if inner.ending is Ending.DONE else inner.ending
    return replace(found, x=x, ending=ending, dual=dual, multipliers=inner.multipliers)
