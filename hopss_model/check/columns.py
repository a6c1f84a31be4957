"""The rows whose dual values may be corrected, on the columns that need a correction.

Each set of rows has a matrix A and a `DualMetric` W, which make H = Σ AᵀWA. If Hh = −r, then
adding WAh to the dual values cancels r, and Σ⟨WAh, Ah⟩ = ⟨H⁻¹r, r⟩ =: ρ².
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..base import EPS, Array, Matrix, dense
from ..base.sealing import fact, read_only
from ..form.atoms import DualMetric
from ..form.blocks import Blocks, total
from ..form.maps import LinearMap
from ..form.maps.band import GRAM_CHUNK
from ..form.maps.enclosed import column_norms, exact_rows, length
from ..form.witness import Correction
from ..kernels import UP, Wide, exact_dot, exact_product, row_chunks, summing_error
from .enclosures import lacking
from .lagrangian import DualRows

STILL = 8 * EPS  # a row that moves by this share of its terms does not move, to rounding
_STILL_ON_AVERAGE = 2 * EPS  # and roundings do not all come near that
_OTHER_ROUNDINGS = 16  # in an entry of H, beside those of its long sums


@dataclass(frozen=True)
class Weighted:
    """Rows with their metric. `dual` holds their present dual values, unless they are a ridge's."""

    A: LinearMap
    dual_metric: DualMetric
    dual: DualRows | Array | None = None
    A_error: Matrix | None = None  # of the constraints' entries, in all the columns

    def slopes(self) -> list[Wide]:
        """The parts of those values."""
        if not isinstance(self.dual, DualRows):
            return [] if self.dual is None else [Wide.of(self.dual)]
        rows = self.dual.rows
        own = rows.loss.exact_slope(self.dual.v)
        return [own] if rows.linear_term is None else [own, Wide.of(rows.linear_term)]

    def lacking(self, columns: Array, v: Array) -> Wide:
        """(The exact rows less ours)·v, for a v in these columns."""
        if isinstance(self.dual, DualRows):
            d = np.zeros(self.dual.rows.A.shape[1])
            d[columns[columns < d.size]] = v[columns < d.size]
            return lacking(self.dual.rows, d)
        doubt = 0.0 if self.A_error is None else UP * (self.A_error[:, columns] @ np.abs(v))
        return Wide.of(np.zeros(self.A.shape[0]), doubt)

    def on(self, columns: Array) -> Weighted:
        own = columns[columns < self.A.shape[1]]
        A = self.A if own.size == self.A.shape[1] else self.A.restricted(own)
        return replace(self, A=A.widened(columns.size))

    @fact
    def sizes(self) -> Array:
        """A diagonal with |W| ⪯ diag(sizes), so that it also bounds W's rounding errors."""
        L, K = self.dual_metric
        if K.ndim == 2:
            root = np.sqrt(np.abs(K.diagonal()))
            return (
                UP * root * (abs(K) @ np.divide(1, root, out=np.zeros_like(root), where=root > 0))
            )
        return K if L is None else UP * (abs(L).T @ (K * abs(L).sum(axis=1)))

    @fact
    def felt(self) -> Matrix:
        """T such that W·s = 0 just if T·s = 0."""
        L, K = self.dual_metric
        if K.ndim == 2:
            return sp.csr_array(K)
        return (sp.eye_array(K.size, format="csr") if L is None else L)[K > 0]

    def times(self, s: Array) -> Array:
        L, K = self.dual_metric
        s = s if L is None else L @ s
        s = K @ s if K.ndim == 2 else K * s
        return s if L is None else L.T @ s

    def squares(self) -> Array:
        """At least the diagonal of |A|ᵀ diag(sizes) |A|."""
        return self.A.overlap * self.A.column_squares(self.sizes)

    def roundings(self) -> float:
        return (1 if self.dual_metric.L is None else 3) * self.A.shape[0] + _OTHER_ROUNDINGS


class Gram(NamedTuple):
    """Entry (i, j) of H is off by at most `roundings` roundings of √(squaresᵢ·squaresⱼ)."""

    H: Matrix
    squares: Array
    roundings: float
    degrees: Array  # at least the number of entries in each row of H that have any terms


def _gram(rows: Weighted, sparse: bool) -> Gram:
    A, (L, K) = rows.A, rows.dual_metric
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
        for chunk in row_chunks(used.size, A.shape[1], GRAM_CHUNK):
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
    elsewhere: Array  # as `moved`, of the rows that have a dual value which cannot be corrected
    slope: Wide  # of the rows' tangents, along each direction


def _images(rows: Weighted, V: Array, reach: Array, columns: Array) -> Images:
    A, T, count = rows.A, rows.felt, V.shape[1]
    Z, slopes, live = np.zeros((A.shape[0], count)), rows.slopes(), rows.sizes > 0
    moved, nudged, elsewhere = np.zeros((3, count))
    slope, weights = Wide.of(np.zeros(count)), np.zeros(A.shape[0])
    if slopes:
        weights = sum(slopes[1:], slopes[0]).rounded().size
    fixed = ~live & (weights != 0)
    roundings = rows.dual.rows.rounding.weights if isinstance(rows.dual, DualRows) else 0.0
    for k in range(count):
        s, lack = exact_rows(A, V[:, k]).normalised(), rows.lacking(columns, V[:, k])
        Z[live, k] = np.where(s.radius <= EPS * np.abs(s.high), s.high, math.nan)[live]
        felt, sizes = moved_by(T, s), A.absolute(reach[:, k], np.zeros(A.shape[0]))[0]
        terms = abs(T) @ sizes
        moved[k] = np.count_nonzero(~(felt <= STILL * terms))
        usual = _STILL_ON_AVERAGE + STILL / math.sqrt(int(np.count_nonzero(terms)) or 1)
        moved[k] += length(felt) > usual * length(terms)
        elsewhere[k] = np.count_nonzero(~(np.abs(s.high) <= STILL * sizes)[fixed])
        nudged[k] = np.count_nonzero(felt)
        if lack.rounded().size.any():
            nudged[k] += np.count_nonzero(moved_by(T, lack))
            s += lack
        along = exact_dot([(u, s) for u in slopes])
        doubt = summing_error(roundings) * float(weights[fixed] @ s.rounded().size[fixed])
        slope.high[k], slope.low[k] = along.high[0], along.low[0]
        slope.radius[k] = along.radius[0] + UP * doubt
    WZ = np.column_stack([rows.times(z) for z in Z.T])
    cross = np.column_stack([A.tdot(column) for column in WZ.T])
    return Images(cross, Z.T @ WZ, rows.sizes @ np.square(Z), moved, nudged, elsewhere, slope)


def moved_by(T: Matrix, s: Wide) -> Array:
    """At least |Ts|, and zero where that is sure to be."""
    return (exact_product(T, s.high) + exact_product(T, s.low)).rounded().size + abs(T) @ s.radius


def _weighted(rho: float, sample: int | None, dual: DualRows) -> Weighted:
    """The term's rows, or about `sample` of them, for corrections with ρ ≤ `rho`."""
    A, (L, K) = dual.rows.A, dual.rows.loss.dual_metric(dual.v, rho)
    if sample is not None and K.ndim == 1 and K.size > 2 * sample > 0:
        every = K.size // sample | 1
        K = K * (A.sample(K, sample) if L is None else np.arange(K.size) % every == 0)
    return Weighted(A, read_only(DualMetric(L, K)), dual)


def _column_squares(rows: Weighted, precise: bool) -> Array:
    if precise or not isinstance(rows.dual, DualRows):
        return rows.squares()
    return rows.sizes.max() * np.square(column_norms(rows.A))


@dataclass(frozen=True, eq=False)
class LooseColumns:
    """The columns `index` of `size`, with all the rows that a correction may move."""

    index: Array
    size: int
    sparse: bool
    whole: list[Blocks[Weighted]]
    own: list[Blocks[Weighted]]  # on these columns alone

    @staticmethod
    def of(
        terms: list[Blocks[DualRows]],
        others: list[Weighted],
        index: Array,
        size: int,
        witness: Correction,
    ) -> LooseColumns:
        whole = [own.map(partial(_weighted, witness.reach, witness.sample)) for own in terms]
        whole += [Blocks([rows]) for rows in others]
        own = [rows.map(partial(Weighted.on, columns=index)) for rows in whole]
        return LooseColumns(read_only(index), size, witness.sparse, whole, own)

    @fact
    def gram(self) -> Gram:
        return total(rows.sum(_gram, self.sparse) for rows in self.own)

    def images(self, V: Array) -> Images:
        """A row's terms are taken as if each entry of a direction were as large as its largest."""
        norms = np.sqrt(self.gram.squares)[:, None]
        top = (np.abs(V) * norms).max(axis=0)
        reach = np.where((V != 0) & (norms > 0), top / norms, np.abs(V))
        return total(rows.sum(_images, V, reach, self.index) for rows in self.own)

    def reach(self, precise: bool) -> Array:
        """For every column j, at least √Hⱼⱼ: a correction changes its slope by at most ρ√Hⱼⱼ."""
        squares = np.zeros(self.size)
        for rows in self.whole:
            part = rows.sum(_column_squares, precise)
            squares[: part.size] += part
        return UP * np.sqrt(squares)
