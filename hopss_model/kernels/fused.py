"""Passes over several matrices side by side, with each chunk of rows used while it is in cache.

Their twins are `oracle.Band` and `atoms.Separable`, which take one product or atom at a time.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..base import Array
from .choice import Entries, Formula, native, readable
from .products import CompiledProducts, Products
from .threads import thread_count

Scaled = tuple[Products, Array | float]  # a matrix, and the factors of its rows


class RowLoss(NamedTuple):
    """Σ weights∘φ(t) + ⟨linear_term, t⟩. What a row of weight zero holds does not count."""

    formula: Formula
    parameter: float
    weights: Array | float
    linear_term: Array | None = None

    def evaluate(self, t: Array) -> tuple[float, Array]:
        """The value and the gradient."""
        u = np.empty(t.size)
        return _sweep((), t.size, self, None, t, None, u, None), u


_NOTHING = RowLoss(Formula.IDENTITY, 0.0, 1.0)


def _sweep(
    panels: tuple[Any, ...],
    height: int,
    loss: RowLoss,
    x: Array | None,
    b: Array | float,
    t: Array | None,
    u: Array | None,
    sums: Array | None,
) -> float:
    formula, parameter, weights, linear_term = loss
    x, linear_term = (
        None if x is None else readable(x),
        None if linear_term is None else readable(linear_term),
    )
    return native.sweep(
        panels, height, Entries.PLAIN, formula, parameter,
        x, readable(b), readable(weights), linear_term, t, u, sums, 0, thread_count(),
    )  # fmt: skip


def fused(parts: Sequence[Scaled]) -> Fused | None:
    """None unless compiled code can read each matrix by its rows."""
    readable = all(isinstance(M, CompiledProducts) and not M.by_columns for M, _ in parts)
    return Fused(parts) if readable else None


class Fused:
    def __init__(self, parts: Sequence[Any]) -> None:
        self._parts = parts
        self._panels = tuple((M.handle, readable(scale)) for M, scale in parts)
        self.height, self.width = parts[0][0].shape[0], sum(M.shape[1] for M, _ in parts)

    def __reduce__(self) -> tuple[Any, ...]:
        return fused, (self._parts,)

    def dot(self, x: Array) -> Array:
        t = np.empty(self.height)
        _sweep(self._panels, self.height, _NOTHING, x, 0.0, t, None, None)
        return t

    def tdot(self, u: Array) -> Array:
        sums = np.empty(self.width)
        _sweep(self._panels, self.height, _NOTHING, None, u, None, None, sums)
        return sums

    def evaluate(self, x: Array, b: Array | float, loss: RowLoss) -> tuple[Array, float, Array]:
        """t = Ax + b, the loss's value there, and its gradient in x."""
        t, sums = np.empty(self.height), np.empty(self.width)
        return t, _sweep(self._panels, self.height, loss, x, b, t, None, sums), sums

    def curved(self, weights: Array, v: Array) -> Array:
        """Aᵀ diag(weights) Av."""
        sums, scaling = np.empty(self.width), RowLoss(Formula.IDENTITY, 0.0, weights)
        _sweep(self._panels, self.height, scaling, v, 0.0, None, None, sums)
        return sums

    def columns(self, root: Array, norms: Array) -> tuple[Array, Array]:
        """The columns of diag(root)·A, of dense matrices, given their norms: each one's unit, and
        its entries in 16 bits. That is enough for a model's curvature, and a quarter to read."""
        units, Z = readable(norms / (2**15 - 2)), np.empty((self.width, self.height), np.int16)
        native.columns(self._panels, self.height, readable(root), units, Z, thread_count())
        return units, Z

    def gram(self, weights: Array, index: Array | None, by_pairs: bool, single: bool) -> Array:
        """Σ wₖ aaᵀ over the rows `index`, for weights that are not negative.

        It goes through each row's pairs of entries, or else through BLAS, in float32 if `single`.
        A term meets at most six roundings before it is added.
        """
        G = np.empty((self.width, self.width))
        index = None if index is None else readable(index, np.int64)
        native.gram(
            self._panels, self.height, index, readable(weights), by_pairs, single, G, thread_count()
        )
        return G
