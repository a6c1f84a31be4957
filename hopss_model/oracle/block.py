"""One term of f: a loss of an affine map.

Every method takes plain points and returns something that can be added over blocks, so the same
code serves blocks in memory and blocks on other machines.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._base import EPS, Array, Matrix
from ..atoms import Atom, Dual, Loss, RowForm, Separable, Square
from .data import row_chunks
from .linear_map import LinearMap, dense

_ROW_COST = 400  # of an atom's value and slope, in BLAS multiplications
_CLEAR = 1e4
RAY_NOISE = 1e-11  # a row is still along a ray if it moves by less than this share of its terms

Transformed = tuple[list["Block"], Array, float]  # blocks, a linear term and a constant


class _State(NamedTuple):
    x: Array
    t: Array
    value: float
    u: Array


class EdgeRows(NamedTuple):
    """Rows that must satisfy A x + b > 0."""

    block: Hashable
    at: Array
    A: Matrix
    b: Array


class Block:
    def __init__(self, loss: Loss, A: LinearMap, b: Array | float, name: Hashable) -> None:
        self.loss, self.A, self.b, self.name = loss, A, b, name
        self._states: list[_State] = []
        self._restriction: tuple[Array | None, LinearMap] = (None, A)
        self._operand: tuple[_State | None, int, RowForm] = (None, 0, RowForm())

    def _state(self, x: Array, t: Array | None = None) -> _State:
        """Row values at x. The last few are kept, since a line search comes back to its ends."""
        states = self._states
        state = next((state for state in states if same(state.x, x)), None)
        if state is None:
            if t is None:
                t = self.A.dot(x)
                if not isinstance(self.b, float) or self.b:
                    t += self.b
            state = _State(x.copy(), t, *self.loss.evaluate(t))
        self._states = [state, *[other for other in states if other is not state][:2]]
        return state

    def _restricted(self, columns: Array | None) -> LinearMap:
        if columns is None:
            return self.A
        known, A = self._restriction
        if known is None or not np.array_equal(known, columns):
            A = self.A.restricted(columns)
            self._restriction = (columns, A)
        return A

    def _curvature(self, x: Array, overshoots: Sequence[Array]) -> RowForm:
        state, (known, count, W) = self._state(x), self._operand
        if known is not state or count != len(overshoots):
            W = self.loss.curvature(state.t, [self.A.dot(d) for d in overshoots])
            self._operand = (state, len(overshoots), W)
        return W

    def value(self, x: Array) -> float:
        return self._state(x).value

    def evaluate(self, x: Array) -> tuple[float, Array]:
        state = self._state(x)
        if not math.isfinite(state.value):
            return math.inf, np.zeros_like(x)
        return state.value, self.A.tdot(state.u)

    def along(self, x: Array, end: Array, length: float) -> tuple[float, float]:
        """The value and the slope at x + length·(end − x), from the row values at the two ends."""
        first, state = self._state(x), self._state(end)
        s = state.t - first.t
        if length < 1:
            state = self._state(x + length * (end - x), first.t + length * s)
        # Beyond the end, the rounding of the two ends is magnified, so those values are not kept.
        value, u = self.loss.evaluate(first.t + length * s) if length > 1 else state[2:]
        slope = float(u @ s)
        # Junk in a row of weight zero may have overflowed.
        return value, float(np.nansum(u * s)) if math.isnan(slope) else slope

    # Curvature

    def costs(self, columns: Array | None) -> tuple[float, float, float, float, int, int]:
        """The fields of `Costs`."""
        A, size = self._restricted(columns), self.loss.size
        pairs = self.loss.coupling * sum(band.pairs for band in A.bands)
        dense_cost = self.loss.coupling * sum(band.gram_cost for band in A.bands)
        height = max((band.height for band in A.bands), default=0)
        curved = 0 if self.loss.quadratic else size
        return A.entries, pairs, dense_cost, A.pass_cost + _ROW_COST * size, height, curved

    def peaked(self) -> int:
        return int(self.loss.peaked)

    def rows_with_edge(self) -> int:
        return self.loss.size if self.loss.edge > -math.inf else 0

    def hessian(
        self, x: Array, columns: Array | None, overshoots: Sequence[Array], sample: int | None
    ) -> Array:
        return _gram(self._restricted(columns), self._curvature(x, overshoots), sample)

    def root(self, x: Array, columns: Array | None, overshoots: Sequence[Array]) -> list[Array]:
        """R with RᵀR = the Hessian, by QR where the rows allow it."""
        A, W = self._restricted(columns), self._curvature(x, overshoots)
        if W.diagonal is not None and W.left is None:
            return [A.triangular(W.diagonal)]
        values, vectors = np.linalg.eigh(_gram(A, W))
        return [(vectors * np.sqrt(np.maximum(values, 0))).T]

    def sparse_hessian(
        self, x: Array, columns: Array | None, overshoots: Sequence[Array]
    ) -> Matrix:
        return _sparse_gram(self._restricted(columns), self._curvature(x, overshoots))

    def diagonal(self, x: Array, columns: Array | None, overshoots: Sequence[Array]) -> Array:
        return self._restricted(columns).column_squares(self._curvature(x, overshoots).majorant())

    def product(
        self, x: Array, columns: Array | None, overshoots: Sequence[Array], v: Array
    ) -> Array:
        A = self._restricted(columns)
        return A.tdot(self._curvature(x, overshoots).dot(A.dot(v)))

    def factors(
        self, x: Array, columns: Array | None, overshoots: Sequence[Array]
    ) -> list[tuple[Matrix, RowForm]]:
        return [(self._restricted(columns).explicit(), self._curvature(x, overshoots))]

    def column_scales(self, x: Array | None) -> Array:
        """Squared column norms, times the loss's mean curvature at x if x is given."""
        weights, level = self.loss.bound(2)[1].majorant(), 1.0
        if x is not None and weights.any():
            _, t, _, u = self._state(x)
            level = float(self._curvature(x, ()).majorant().sum())
            if self.loss.peaked or not 0 < level < math.inf:
                # No typical curvature here, as in the tails of Huber's function: use a chord's.
                spread = np.abs(t[weights > 0]).mean()
                level = float(np.abs(u).sum() / spread) if spread else 0.0
            level = level / weights.sum() or 1.0
        return level * self.A.column_squares(weights, rough=True)

    # Higher derivatives

    def contraction(self, x: Array, h: Array, k: int) -> Array:
        s = self.A.dot(h)
        return self.A.tdot(self.loss.form(self._state(x).t, s, k).dot(s))

    def form(self, x: Array, h: Array, k: int) -> Array:
        return _gram(self.A, self.loss.form(self._state(x).t, self.A.dot(h), k))

    def bound(self, k: int, whiten: Array) -> list[tuple[Hashable, float]]:
        """M_k of this term in the norm whose dual is ‖g·whiten‖ (entrywise for a vector)."""
        constant, W = self.loss.bound(k)
        weights = W.majorant()
        if constant in (0, math.inf) or not weights.any():
            return [(self.name, constant if weights.any() else 0.0)]
        lengths = np.empty(self.loss.size)
        for chunk in row_chunks(*self.A.shape, 2**22):
            rows = self.A.explicit(np.arange(self.loss.size)[chunk]).toarray()
            rows = rows * whiten if whiten.ndim == 1 else rows @ whiten
            lengths[chunk] = np.linalg.norm(rows, axis=1)
        lengths[weights == 0] = 0.0
        if k == 1:
            return [(self.name, constant * float(weights @ lengths))]
        G = _gram(self.A, W)
        G = G * np.outer(whiten, whiten) if whiten.ndim == 1 else whiten.T @ G @ whiten
        top = scipy.linalg.eigvalsh(G, subset_by_index=[len(G) - 1] * 2)[0]
        return [(self.name, constant * lengths.max() ** (k - 2) * float(top))]

    # The certificate

    def _dual(self, x: Array, steps: Sequence[Array], theta: float) -> Dual:
        # The steps are mapped one by one, so that a later one can mend an earlier one's rounding.
        s = reduce(np.add, map(self.A.dot, steps)) if steps else None
        return self.loss.dual(self._state(x).t, s, theta)

    def dual(self, x: Array, steps: Sequence[Array]) -> tuple[Array, float, int]:
        """Aᵀ(u − φ'), the Fenchel gap and the escaping rows, for u = φ' + φ''·AΣsteps."""
        change, gap, escaping = self._dual(x, steps, 1.0)
        return self.A.tdot(change), gap, escaping

    def scaled_dual(self, x: Array, steps: Sequence[Array], theta: float) -> tuple[float, int]:
        """The Fenchel gap and the escaping rows of θu."""
        return self._dual(x, steps, theta)[1:]

    def rounding(self, x: Array, columns: Array | None) -> tuple[float, float, float, Array]:
        """The size of the value's terms, and its error from rounding t.

        Then, for `columns`, its error from cancellation in Ax, and the gradient's terms' size.
        """
        _, t, _, u = self._state(x)
        W = self._curvature(x, ()).majorant()

        def error(size: Array) -> float:
            # Errors in different rows are independent, so they add in squares.
            size = EPS * np.where((u != 0) | (W != 0), size, 0.0)
            second_order = 0.0 if self.rows_with_edge() else 8 * float((W * size * size).sum())
            return 4 * math.sqrt(float(np.square(u * size).sum())) + second_order

        own = self.loss.magnitude(t), error(np.abs(t) + np.abs(self.b))
        span, backward = slice(None) if columns is None else columns, np.zeros_like(x)
        if not x[span].size:
            return *own, 0.0, backward
        sizes = self.loss.gradient_size(t, u)
        forward, backward[span] = self._restricted(columns).absolute(x[span], sizes)
        return *own, error(forward), backward

    # Rays

    def unbounded_below(self) -> int:
        return int(not self.loss.bounded_below())

    def tied(
        self, earlier: Array, x: Array, tries: Sequence[Array], columns: Array, sparse: bool
    ) -> Matrix:
        moves = [np.where(np.abs(s) > noise, s, 0.0) for s, noise in map(self._along, tries)]
        W = self.loss.tied(self.A.dot(earlier) + self.b, self._state(x).t, moves)
        return (_sparse_gram if sparse else _gram)(self._restricted(columns), W)

    def _along(self, d: Array) -> tuple[Array, Array]:
        return self.A.dot(d), RAY_NOISE * self.A.absolute(d, np.zeros(self.loss.size))[0]

    def tail(
        self, d: Array
    ) -> tuple[float, float, list[tuple[Hashable, int]], list[tuple[Hashable, int]]]:
        s, noise = self._along(d)
        slope, size, sinking, settling = self.loss.tail(s, noise)
        if sinking or settling:
            # Only a row that moves far above its noise is evidence.
            _, _, sinking, settling = self.loss.tail(s, _CLEAR * noise)
        return slope, size, [(self.name, sinking)][:sinking], [(self.name, settling)][:settling]

    def tail_slope(self, d: Array) -> Array:
        """A subgradient at d of the slope at infinity, leaving out the rows that d sends uphill."""
        return self.A.tdot(self.loss.tail_slopes(*self._along(d)))

    def at_infinity(self, d: Array) -> Transformed:
        loss, slopes, constant = self.loss.at_infinity(*self._along(d))
        block = Block(loss, self.A, self.b, self.name)
        return [block], self.A.tdot(slopes), constant + float((slopes * self.b).sum())

    # The domain

    def edge_rows(self, x: Array, count: int) -> list[EdgeRows]:
        """The `count` rows that are deepest outside the domain at x, or nearest to its edge."""
        room = self.loss.room(self._state(x).t)
        if not np.isfinite(room).any():
            return []
        index = np.flatnonzero(np.isfinite(room))
        if index.size > count:
            index = np.sort(index[np.argpartition(room[index], count)[:count]])
        offset = self.loss.room(np.zeros(self.loss.size) + self.b)
        return [EdgeRows(self.name, index, self.A.explicit(index), offset[index])]

    def with_barrier(self, barrier: tuple[Atom, float]) -> Transformed:
        """This block, and beside it the weighted atom of its rows' distances from the edge."""
        blocks, (atom, weight) = [self], barrier
        if self.rows_with_edge():
            room = self.loss.room(np.zeros(self.loss.size) + self.b)
            loss = Separable(atom, weight * np.isfinite(room))
            blocks.append(Block(loss, self.A, np.nan_to_num(room, posinf=0.0), self.name))
        return blocks, np.zeros(self.A.shape[1]), 0.0

    def squared(self, _: None) -> Transformed:
        """The rows' sum of squares: its minimiser is a start at which nothing overflows."""
        loss = Separable(Square(), np.sign(self.loss.bound(2)[1].majorant()))
        return [Block(loss, self.A, self.b, self.name)], np.zeros(self.A.shape[1]), 0.0

    def without_edge_rows(self, rows: dict[Hashable, Array]) -> Transformed:
        loss, constant = self.loss, 0.0
        if self.name in rows:
            loss, constant = loss.without_edge_rows(rows[self.name])
        return [Block(loss, self.A, self.b, self.name)], np.zeros(self.A.shape[1]), constant


def same(a: Array, b: Array) -> bool:
    return bool((a == b).all())


def _gram(A: LinearMap, W: RowForm, sample: int | None = None) -> Array:
    """AᵀWA as a dense array."""
    if W.diagonal is None:
        M = A.explicit()
        return dense(M.T @ (W.matrix @ M))
    if W.left is None:
        return A.gram(W.diagonal, sample, float if sample is None else np.float32)
    G = A.gram(W.diagonal)
    for chunk in row_chunks(W.left.shape[1], A.shape[1], 2**22):
        left = A.premultiplied(W.left.tocsc()[:, chunk].tocsr())
        right = left if W.right is W.left else A.premultiplied(W.right.tocsc()[:, chunk].tocsr())
        G -= left.T @ right
    return G


def _sparse_gram(A: LinearMap, W: RowForm) -> Matrix:
    M = A.sparse
    return M.T @ (W.explicit() @ M)
