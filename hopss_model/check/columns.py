"""The rows whose dual values may be corrected, on the columns that need a correction.

Each set of rows has a matrix A and a `Leeway` W. Together they make H = Σ AᵀWA. If Hh = −r, then
adding WAh to the dual values cancels r, and Σ⟨WAh, Ah⟩ = ⟨H⁻¹r, r⟩ =: ρ².
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp

from ..base import EPS, Array, Matrix, dense
from ..form.atoms import Leeway
from ..form.blocks import Blocks, total
from ..form.maps import LinearMap
from ..form.maps.enclosed import column_norms, exact_rows, length
from ..kernels import UP, Wide, exact_dot, exact_product, row_chunks
from ..search.oracle import Block
from ..search.oracle.hessian import WIDE_CHUNK
from .kept import DualRows

STILL = 8 * EPS  # a row that moves by this share of its terms does not move, to rounding
_STILL_ON_AVERAGE = 2 * EPS  # and roundings do not all come near that
_OTHER_ROUNDINGS = 16  # in an entry of H, beside those of its long sums
Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Weighted:
    """Rows with their leeway, and the parts of their present dual values."""

    A: LinearMap
    leeway: Leeway
    pulls: Callable[[], list[Wide]]

    @cached_property
    def sizes(self) -> Array:
        """A diagonal with |W| ⪯ diag(sizes), so that it also bounds W's rounding errors."""
        L, K = self.leeway
        if K.ndim == 2:
            root = np.sqrt(np.abs(K.diagonal()))
            return (
                UP * root * (abs(K) @ np.divide(1, root, out=np.zeros_like(root), where=root > 0))
            )
        return K if L is None else UP * (abs(L).T @ (K * abs(L).sum(axis=1)))

    @cached_property
    def felt(self) -> Matrix:
        """T such that W·s = 0 just if T·s = 0."""
        L, K = self.leeway
        if K.ndim == 2:
            return sp.csr_array(K)
        return (sp.eye_array(K.size, format="csr") if L is None else L)[K > 0]

    def times(self, s: Array) -> Array:
        L, K = self.leeway
        s = s if L is None else L @ s
        s = K @ s if K.ndim == 2 else K * s
        return s if L is None else L.T @ s

    def squares(self) -> Array:
        """At least the diagonal of |A|ᵀ diag(sizes) |A|."""
        return self.A.overlap * self.A.column_squares(self.sizes)

    def roundings(self) -> float:
        return (1 if self.leeway.L is None else 3) * self.A.shape[0] + _OTHER_ROUNDINGS


class Gram(NamedTuple):
    """Entry (i, j) of H is off by at most `roundings` roundings of √(squaresᵢ·squaresⱼ)."""

    H: Matrix
    squares: Array
    roundings: float
    degrees: Array  # at least the number of entries in each row of H that have any terms


def _gram(sparse: bool, rows: Weighted) -> Gram:
    A, (L, K) = rows.A, rows.leeway
    roundings, degrees = rows.roundings(), np.full(A.shape[1], A.shape[1])
    if sparse or K.ndim == 2:
        M = A.sparse if L is None else L @ A.sparse
        H = M.T @ ((K if K.ndim == 2 else sp.diags_array(K)) @ M)
        H = sp.csr_array(H) if sparse else dense(H)
        if sparse and L is None and A.overlap == 1:
            roundings, degrees = _sparse_counts(sp.csr_array(M), K)
    elif L is None:
        H = A.gram(K)
    else:
        H, used = np.zeros((A.shape[1],) * 2), np.flatnonzero(K)
        for chunk in row_chunks(used.size, A.shape[1], WIDE_CHUNK):
            M = A.premultiplied(sp.csr_array(L[used[chunk]].T)) * np.sqrt(K[used[chunk], None])
            H += M.T @ M
    plain = L is None and K.ndim == 1 and A.overlap == 1
    return Gram(H, H.diagonal().copy() if plain else rows.squares(), roundings, degrees)


def _sparse_counts(M: Matrix, K: Matrix) -> tuple[float, Array]:
    """The roundings and the degrees of MᵀKM, whose sums are only as long as the columns."""
    M = M != 0
    K = sp.csr_array(K != 0) if K.ndim == 2 else sp.diags_array(1.0 * (K != 0), format="csr")
    longest = M.sum(axis=0).max(initial=0) + np.diff(K.indptr).max()
    return longest + _OTHER_ROUNDINGS, M.T @ (K @ M.sum(axis=1))


class Images(NamedTuple):
    """Of some directions V. The errors are those of a `Gram` with these as further columns."""

    cross: Array  # HV
    inner: Array  # VᵀHV
    squares: Array
    moved: Array  # for each direction, the rows that it moves by more than rounding
    nudged: Array  # those that it moves at all
    slope: Wide  # of the rows' tangents, along each direction


def _images(V: Array, reach: Array, rows: Weighted) -> Images:
    A, T, count = rows.A, rows.felt, V.shape[1]
    Z, pulls = np.zeros((A.shape[0], count)), rows.pulls()
    moved, nudged, slope = np.zeros(count), np.zeros(count), Wide.of(np.zeros(count))
    for k in range(count):
        s, live = exact_rows(A, V[:, k]).normalised(), rows.sizes > 0
        Z[live, k] = np.where(s.radius <= EPS * np.abs(s.high), s.high, math.nan)[live]
        felt = (exact_product(T, s.high) + exact_product(T, s.low)).rounded()
        terms = abs(T) @ A.absolute(reach[:, k], np.zeros(A.shape[0]))[0]
        moved[k] = np.count_nonzero(~(felt.size <= STILL * terms))
        usual = _STILL_ON_AVERAGE + STILL / math.sqrt(int(np.count_nonzero(terms)) or 1)
        moved[k] += length(felt.size) > usual * length(terms)
        nudged[k] = np.count_nonzero(felt.size + abs(T) @ s.radius)
        along = exact_dot([(u, s) for u in pulls])
        slope.high[k], slope.low[k], slope.radius[k] = along.high[0], along.low[0], along.radius[0]
    WZ = np.column_stack([rows.times(z) for z in Z.T])
    cross = np.column_stack([A.tdot(column) for column in WZ.T])
    return Images(cross, Z.T @ WZ, rows.sizes @ np.square(Z), moved, nudged, slope)


class Correctable(NamedTuple):
    """The rows of some blocks, or about `sample` of them, for corrections with ρ ≤ `rho`."""

    rows: Blocks[Block]
    dual: DualRows
    rho: float
    sample: int | None


def _weighted(block: Block, dual: DualRows, rho: float, sample: int | None) -> Weighted:
    def leeway() -> Leeway:
        L, K = block.loss.leeway(dual.of(block), rho)
        if sample is None or K.ndim == 2 or K.size <= 2 * sample:
            return Leeway(L, K)
        chosen = (
            block.A.sample(K, sample)
            if L is None
            else np.arange(K.size) % (K.size // sample | 1) == 0
        )
        return Leeway(L, K * chosen)

    def pulls() -> list[Wide]:
        own = block.loss.exact_slope(dual.of(block))
        return [own] if block.tilt is None else [own, Wide.of(block.tilt)]

    return Weighted(block.A, block.kept("leeway", (dual.name, rho, sample), leeway), pulls)


def _ask_block(
    block: Block,
    question: Callable[[Weighted], Answer],
    columns: Array,
    weighting: tuple[DualRows, float, int | None],
) -> Answer:
    own, rows = columns[columns < block.A.shape[1]], _weighted(block, *weighting)
    A = block.A if own.size == block.A.shape[1] else block.columns(own)
    return question(Weighted(A.widened(columns.size), rows.leeway, rows.pulls))


def _reach_of_block(block: Block, precise: bool, *weighting: DualRows | float | None) -> Array:
    rows = _weighted(block, *weighting)  # type: ignore[arg-type]
    return rows.squares() if precise else rows.sizes.max() * np.square(column_norms(block.A))


@dataclass(frozen=True)
class Columns:
    """`local` are further rows, on all of the `size` columns."""

    index: Array
    size: int
    blocks: list[Correctable]
    local: list[Weighted]
    sparse: bool

    def _ask(self, question: Callable[[Weighted], Answer]) -> Answer:
        answers = [own.rows.sum(_ask_block, question, self.index, own[1:]) for own in self.blocks]
        for rows in self.local:
            A = rows.A if self.index.size == self.size else rows.A.restricted(self.index)
            answers.append(question(Weighted(A, rows.leeway, rows.pulls)))
        return total(answers)

    @cached_property
    def gram(self) -> Gram:
        return self._ask(partial(_gram, self.sparse))

    def images(self, V: Array) -> Images:
        """A row's terms are taken as if each entry of a direction were as large as its largest."""
        norms = np.sqrt(self.gram.squares)[:, None]
        top = (np.abs(V) * norms).max(axis=0)
        reach = np.where((V != 0) & (norms > 0), top / norms, np.abs(V))
        return self._ask(partial(_images, V, reach))

    def reach(self, precise: bool) -> Array:
        """For every column j, at least √Hⱼⱼ: a correction changes its slope by at most ρ√Hⱼⱼ."""
        squares = sum((rows.squares() for rows in self.local), np.zeros(self.size))
        for own in self.blocks:
            part = own.rows.sum(_reach_of_block, precise, *own[1:])
            squares[: part.size] += part
        return UP * np.sqrt(squares)
