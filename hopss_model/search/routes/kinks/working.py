"""The rows of a hinge that are still undecided. The others keep to one side, and are linear."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ....base import Array, Matrix
from ....form.atoms import Hinge, Separable
from ...oracle import Block

_SNAP = 1e-7  # a dual value so near an end, of a row that is clearly off its kink, is at that end


class Working:
    """Rows that repeat each other count once, so ties cost nothing."""

    def __init__(self, block: Block, chosen: Array, x: Array, snaps: bool) -> None:
        self._snap = _SNAP if snaps else 0.0
        self.block, self.weights, self.t = block, weights_of(block), block.at(x).t
        self.chosen = chosen & (self.weights > 0)
        self._at = np.flatnonzero(self.chosen)
        key = self.t[self._at] + 1j * fingerprints(block)[self._at]
        _, first, self._twin = np.unique(key, return_index=True, return_inverse=True)
        self._first = self._at[first]
        self.size = first.size

    @cached_property
    def sides(self) -> Array:
        """The dual values of the rows that are decided, and zero for the others."""
        return 1.0 * ((self.t > 0) & ~self.chosen & (not is_rare(self.block)))

    @property
    def slope(self) -> Array:
        """Of the decided rows, with the linear term of all."""
        u, linear_term = self.weights * self.sides, self.block.linear_term
        return self.block.A.tdot(u if linear_term is None else u + linear_term)

    @property
    def costs(self) -> Array:
        return np.bincount(self._twin, self.weights[self._at], self.size)

    @property
    def offsets(self) -> Array:
        return self.t[self._first]

    @property
    def matrix(self) -> Matrix:
        return (
            self.block.A.explicit(self._first)
            if self.size
            else sp.csr_array((0, self.block.A.shape[1]))
        )

    def duals(self, z: Array, s: Array) -> Array:
        """From the multipliers and slacks of e ≥ t, and then of e ≥ 0."""
        (above, beside), (under, over) = np.split(z, 2), np.split(s, 2)
        own = above / np.maximum(above + beside, np.finfo(float).tiny)
        off = np.abs(over - under) > _SNAP * np.mean(over + under) if self.size else False
        own = np.where(off & (np.minimum(own, 1 - own) < self._snap), np.round(own), own)
        v = self.sides.copy()
        v[self._at] = own[self._twin]
        return v

    def crossings(self, x: Array) -> Array:
        """For each decided row that is on the other side at x, less than 1, and less the more
        it matters; for the others, ∞."""
        t = self.block.at(x).t
        crossed = ~self.chosen & (self.weights > 0) & np.where(self.sides, t < 0, t > 0)
        # The deepest misses bound a maximum best. Any other step is stopped by the first rows.
        order = 1 - t / t.max() if is_rare(self.block) else self.t / (self.t - t)
        return np.where(crossed, order, np.inf)


def widened(working: Mapping[Hashable, Working], end: Array, aim: int) -> dict[Hashable, Array]:
    """The rows in doubt, with those that a step to `end` carries across; empty if there are none.

    The set about doubles at most.
    """
    shares = {name: rows.crossings(end) for name, rows in working.items()}
    joined = np.concatenate([np.zeros(0), *(own[own < np.inf] for own in shares.values())])
    if not joined.size:
        return {}
    growth = sum(rows.size for rows in working.values() if not is_rare(rows.block))
    most = min(max(aim // 2, growth), joined.size - 1)
    last = np.partition(joined, most)[most]
    return {name: working[name].chosen | (own <= last) for name, own in shares.items()}


def is_rare(block: Block) -> bool:
    return isinstance(block.loss, Separable) and block.loss.atom == Hinge(rare=True)


def weights_of(block: Block) -> Array:
    assert isinstance(block.loss, Separable)
    return block.loss.weights


def fingerprints(block: Block) -> Array:
    """Equal for equal rows."""

    def compute() -> Array:
        return block.A.dot(1 + np.random.default_rng(0).random(block.A.shape[1]))

    return block.kept("fingerprints", None, compute)
