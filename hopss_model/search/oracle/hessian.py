"""A block's Hessian in each of its forms, and what the forms cost."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...base import Array, Matrix, dense
from ...form.atoms import RowForm, Separable
from ...form.maps.linear_map import LinearMap
from ...kernels import COMPILED, Descent, row_chunks
from .block import Block

_ROW_COST = 150 if COMPILED else 400  # of an atom's value and slope, in BLAS multiplications
WIDE_CHUNK = 2**22  # entries of a temporary that is as wide as x


class Where(NamedTuple):
    """Which Hessian: at x, on some columns or all, stiffened where these steps overshoot."""

    x: Array
    columns: Array | None = None
    overshoots: Sequence[Array] = ()


class Costs(NamedTuple):
    """The shape of the Hessian on some columns, from which its form is chosen."""

    entries: float  # of the data
    pairs: float  # at least the entries of the Hessian
    dense: float  # BLAS multiplications in a dense Hessian
    gradient: float  # the cost of a gradient, in the same units
    rows: int
    curved: int  # rows whose curvature changes with x


def costs(block: Block, columns: Array | None) -> Costs:
    A, loss = block.columns(columns), block.loss
    return Costs(
        entries=A.entries,
        pairs=loss.coupling * sum(band.pairs for band in A.bands),
        dense=loss.coupling * sum(band.gram_cost for band in A.bands),
        gradient=A.pass_cost + _ROW_COST * loss.size,
        rows=max((band.height for band in A.bands), default=0),
        curved=0 if loss.quadratic else loss.size,
    )


def peaked(block: Block) -> int:
    return int(block.loss.peaked)


def _parts(block: Block, where: Where) -> tuple[LinearMap, RowForm]:
    return block.columns(where.columns), block.curvature(where.x, where.overshoots)


def as_dense(block: Block, where: Where, sample: int | None = None) -> Array:
    return gram(*_parts(block, where), sample)


def as_sparse(block: Block, where: Where) -> Matrix:
    return sparse_gram(*_parts(block, where))


def root(block: Block, where: Where) -> list[Array]:
    return [gram_root(*_parts(block, where))]


def diagonal(block: Block, where: Where) -> Array:
    A, W = _parts(block, where)
    return A.column_squares(W.majorant())


def product(block: Block, where: Where, v: Array) -> Array:
    A, W = _parts(block, where)
    if W.diagonal is not None and W.left is None:
        return A.curved(W.diagonal, v)
    return A.tdot(W.dot(A.dot(v)))


def has_columns(block: Block, columns: Array | None) -> bool:
    return isinstance(block.loss, Separable) and block.columns(columns).is_one_band


def descent(block: Block, where: Where, budget: float) -> list[Descent]:
    A, W = _parts(block, where)
    return [A.bands[0].descent(W.majorant(), diagonal(block, where), budget)]


def factors(block: Block, where: Where) -> list[tuple[Matrix, RowForm]]:
    A, W = _parts(block, where)
    return [(A.explicit(), W)]


def column_scales(block: Block, x: Array | None) -> Array:
    """Squared column norms, times the loss's mean curvature at x if x is given."""
    weights, level = block.loss.bound(2)[1].majorant(), 1.0
    if x is not None and weights.any():
        level = float(block.curvature(x).majorant().sum())
        if block.loss.peaked or not 0 < level < math.inf:
            # No typical curvature here, as in the tails of Huber's function: use a chord's.
            state = block.at(x)
            spread = np.abs(state.t[weights > 0]).mean()
            level = float(np.abs(block.slope(state)).sum() / spread) if spread else 0.0
        level = level / weights.sum() or 1.0
    return level * block.A.column_squares(weights, rough=True)


def gram(A: LinearMap, W: RowForm, sample: int | None = None) -> Array:
    """AᵀWA as a dense array; with `sample`, from about that many rows and in float32."""
    if W.diagonal is None:
        M = A.explicit()
        return dense(M.T @ (W.matrix @ M))
    if W.left is None:
        return A.gram(W.diagonal, sample, float if sample is None else np.float32)
    G = A.gram(W.diagonal)
    for chunk in row_chunks(W.left.shape[1], A.shape[1], WIDE_CHUNK):
        left = A.premultiplied(W.left.tocsc()[:, chunk].tocsr())
        right = left if W.right is W.left else A.premultiplied(W.right.tocsc()[:, chunk].tocsr())
        G -= left.T @ right
    return G


def sparse_gram(A: LinearMap, W: RowForm) -> Matrix:
    M = A.sparse
    return M.T @ (W.explicit() @ M)


def gram_root(A: LinearMap, W: RowForm) -> Array:
    """R with RᵀR = AᵀWA, by QR where the rows allow it."""
    if W.diagonal is not None and W.left is None:
        return A.triangular(W.diagonal)
    values, vectors = np.linalg.eigh(gram(A, W))
    return (vectors * np.sqrt(np.maximum(values, 0))).T
