"""What the bound and the rays ask of a block."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..atoms import Dual
from ..base import EPS, Array, Matrix
from ..oracle import Block
from ..oracle.domain import rows_with_edge
from ..oracle.hessian import gram, sparse_gram

_CLEAR = 1e4
RAY_NOISE = 1e-11  # a row is still along a ray if it moves by less than this share of its terms


class DualChange(NamedTuple):
    change: Array
    gap: float
    escaping: int


class Gap(NamedTuple):
    gap: float
    escaping: int


class Rounding(NamedTuple):
    terms: float
    rows: float
    cancellation: float
    size: Array


class Ending(NamedTuple):
    slope: float
    size: float
    sinking: list[tuple[Hashable, int]]
    settling: list[tuple[Hashable, int]]


def _dual(block: Block, x: Array, steps: Sequence[Array], theta: float) -> Dual:
    # The steps are mapped one by one, so that a later one can mend an earlier one's rounding.
    s = reduce(np.add, map(block.A.dot, steps)) if steps else None
    return block.loss.dual(block.at(x).t, s, theta)


def dual(block: Block, x: Array, steps: Sequence[Array]) -> tuple[Array, float, int]:
    """Aᵀ(u − φ'), the Fenchel gap and the escaping rows, for u = φ' + φ''·AΣsteps."""
    change, gap, escaping = _dual(block, x, steps, 1.0)
    return DualChange(block.A.tdot(change), gap, escaping)


def scaled_dual(block: Block, x: Array, steps: Sequence[Array], theta: float) -> tuple[float, int]:
    """The Fenchel gap and the escaping rows of θu."""
    return Gap(*_dual(block, x, steps, theta)[1:])


def rounding(block: Block, x: Array, columns: Array | None) -> tuple[float, float, float, Array]:
    """The size of the value's terms, and its error from rounding t.

    Then, for `columns`, its error from cancellation in Ax, and the gradient's terms' size.
    """
    _, t, _, u, _ = block.at(x)
    W = block.curvature(x, ()).majorant()

    def error(size: Array) -> float:
        # Errors in different rows are independent, so they add in squares.
        size = EPS * np.where((u != 0) | (W != 0), size, 0.0)
        second_order = 0.0 if rows_with_edge(block) else 8 * float((W * size * size).sum())
        return 4 * math.sqrt(float(np.square(u * size).sum())) + second_order

    own = block.loss.magnitude(t), error(np.abs(t) + np.abs(block.b))
    span, backward = slice(None) if columns is None else columns, np.zeros_like(x)
    if not x[span].size:
        return Rounding(*own, 0.0, backward)
    sizes = block.loss.gradient_size(t, u)
    forward, backward[span] = block.columns(columns).absolute(x[span], sizes)
    return Rounding(*own, error(forward), backward)


# Rays


def unbounded_below(block: Block) -> int:
    return int(not block.loss.bounded_below())


def tied(
    block: Block, earlier: Array, x: Array, tries: Sequence[Array], columns: Array, sparse: bool
) -> Matrix:
    moves = [np.where(np.abs(s) > noise, s, 0.0) for s, noise in (_along(block, d) for d in tries)]
    W = block.loss.tied(block.A.dot(earlier) + block.b, block.at(x).t, moves)
    return (sparse_gram if sparse else gram)(block.columns(columns), W)


def _along(block: Block, d: Array) -> tuple[Array, Array]:
    return block.A.dot(d), RAY_NOISE * block.A.absolute(d, np.zeros(block.loss.size))[0]


def tail(
    block: Block, d: Array
) -> tuple[float, float, list[tuple[Hashable, int]], list[tuple[Hashable, int]]]:
    s, noise = _along(block, d)
    slope, size, sinking, settling = block.loss.tail(s, noise)
    if sinking or settling:
        # Only a row that moves far above its noise is evidence.
        _, _, sinking, settling = block.loss.tail(s, _CLEAR * noise)
    return Ending(
        slope, size, [(block.name, sinking)][:sinking], [(block.name, settling)][:settling]
    )


def tail_slope(block: Block, d: Array) -> Array:
    """A subgradient at d of the slope at infinity, leaving out the rows that d sends uphill."""
    return block.A.tdot(block.loss.tail_slopes(*_along(block, d)))


def at_infinity(d: Array, block: Block) -> list[Block]:
    return [block.with_loss(block.loss.at_infinity(*_along(block, d))[0])]


def slope_at_infinity(block: Block, d: Array) -> Array:
    return block.A.tdot(block.loss.at_infinity(*_along(block, d))[1])


def value_at_infinity(block: Block, d: Array) -> float:
    _, slopes, constant = block.loss.at_infinity(*_along(block, d))
    return constant + float((slopes * block.b).sum())
