"""Recipes for a block's dual point. They are small, so they can travel to wherever the block is."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ...base import Array, is_zero, key_of
from ...form.maps.enclosed import AccurateMap
from ..oracle import Block
from ..oracle.domain import without_rows

Recipe = Callable[[Block], Array]


@dataclass(frozen=True, eq=False)
class Tangents:
    """The slopes φ' + φ''·AΣsteps at x, shrunk by θ towards those that cancel the linear term."""

    x: Array
    steps: tuple[Array, ...] = ()
    theta: float = 1.0
    accurate: bool = False

    def unshrunk(self, block: Block) -> Array:
        key = (key_of(self.x), self.accurate, *(step.tobytes() for step in self.steps))
        return block.kept("tangents", key, lambda: self._stepped(block))

    def _stepped(self, block: Block) -> Array:
        A = AccurateMap(block.A) if self.accurate else block.A
        t = A.affine(self.x, block.b) if self.accurate else block.at(self.x).t
        # The steps are mapped one by one, so that a later one can mend an earlier one's rounding.
        move = reduce(np.add, map(A.dot, self.steps)) if self.steps else None
        return block.loss.dual_point(t, move)

    def __call__(self, block: Block) -> Array:
        if self.theta == 1:
            return self.unshrunk(block)
        rest = block.loss.dual_at_rest(block.linear_term)
        if not self.theta:
            return rest
        v = self.unshrunk(block)
        return self.theta * v if is_zero(rest) else rest + self.theta * (v - rest)


@dataclass(frozen=True, eq=False)
class Given:
    """Dual points by block. Any other block takes its slopes at x."""

    x: Array
    points: Mapping[Hashable, Array]

    def __call__(self, block: Block) -> Array:
        return self.points[block.name] if block.name in self.points else Tangents(self.x)(block)


def slope_of(block: Block, tangents: Tangents) -> Array:
    """Aᵀu, before any shrinking."""
    u = block.loss.slope(tangents.unshrunk(block)).mid
    A = AccurateMap(block.A) if tangents.accurate else block.A
    return A.tdot(u if block.linear_term is None else u + block.linear_term)


def escaping_rows(block: Block, tangents: Tangents | Given) -> int:
    return block.loss.escaping(block.at(tangents.x).t, tangents(block))


def unbounded_below(block: Block) -> int:
    return int(not block.kept("bounded", None, lambda: block.loss.bounded_below(block.linear_term)))


@dataclass
class _RunningSum:
    total: Array
    count: int = 0


@dataclass(frozen=True, eq=False)
class Mean:
    """The weighted mean of the slopes at some points: the paper's lower model."""

    name: Hashable  # of the run, whose list only grows
    points: tuple[tuple[float, Array], ...]

    def __call__(self, block: Block) -> Array:
        known = block.kept("mean", self.name, lambda: _RunningSum(np.zeros(block.loss.size)))
        for weight, x in self.points[known.count :]:
            known.total += weight * block.loss.dual_point(block.at(x).t, None)
            known.count += 1
        return known.total / sum(weight for weight, _ in self.points)


@dataclass(frozen=True, eq=False)
class Pinned:
    """A recipe for f without some rows, and for those rows, by block, their places and slopes."""

    rest: Recipe
    rows: Mapping[Hashable, Array]
    slopes: Mapping[Hashable, Array]

    def __call__(self, block: Block) -> Array:
        v = self.rest(without_rows(self.rows, block)[0]).copy()
        if block.name in self.rows:
            v[self.rows[block.name]] = self.slopes[block.name]
        return v
