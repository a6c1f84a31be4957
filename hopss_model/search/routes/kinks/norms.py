"""Models of a tall norm or perspective for steps from afar. Each is flat along its own rows."""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np

from ....base import EPS, Array, largest
from ....form.atoms import Perspective, PNorm, Separable, Square
from ...oracle import Block, Dense, Oracle

_DECADES = 14


def is_euclidean(block: Block) -> bool:
    return isinstance(block.loss, PNorm) and block.loss.p == 2


def compressed(block: Block, x: Array) -> tuple[Array, Array]:
    """R and c with ‖t + Ad‖ = ‖c + Rd‖ for every d, in one row more than A has columns."""

    def factors() -> tuple[Array, Array]:
        squares = block.with_loss(Separable(Square(), np.full(block.loss.size, 0.5)))
        gram = (
            Oracle.zero(x.size).transformed(lambda _: [squares]).curvature(x, route=Dense).matrix()
        )
        sizes = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
        values, vectors = np.linalg.eigh(gram / np.outer(sizes, sizes))
        kept = values > x.size * EPS * values[-1]
        roots, rows = np.sqrt(values[kept])[:, None], vectors.T[kept]
        return roots * rows * sizes, rows / roots / sizes

    (R, inverse), t = block.kept("factors", None, factors), block.at(x).t
    c = inverse @ block.A.tdot(t)
    return np.vstack([R, np.zeros(x.size)]), np.r_[c, math.sqrt(max(t @ t - c @ c, 0.0))]


def in_own_units(x: Array, block: Block) -> list[Block]:
    """A perspective as squares, in which its scale has other units than its rows."""
    if not isinstance(block.loss, Perspective):
        return [block]
    return [block.with_loss(Separable(Square(), block.loss.cautious_curvature(block.at(x).t) / 2))]


def majorised(x: Array, block: Block) -> list[Block]:
    if not isinstance(block.loss, PNorm):
        return in_own_units(x, block)
    return [block.with_loss(Separable(Square(), block.curvature(x).majorant() / 2))]


def at_own_scale(oracle: Oracle, x: Array) -> Array:
    """x, with each perspective's scale near its best, or else as large as its other rows."""
    for block in oracle.rows.items:
        if isinstance(block.loss, Perspective):
            t, row = block.at(x).t, block.A.explicit(np.array([block.loss.size - 1])).toarray()[0]
            size, row = largest(t[:-1]) or 1.0, row / (row @ row or 1.0)
            # Newton's steps on 1/σ would take six for each decade.
            trials = [x + row * (size * 10.0**k - t[-1]) for k in range(_DECADES)]
            pairs = pairwise((oracle.value(trial), trial) for trial in trials)
            x = next((one[1] for one, after in pairs if not after[0] < one[0]), trials[0])
    return x
