"""Ax + b and Aᵀu with their errors: bounded from the columns' norms, or in extended precision."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dnrm2

from ...base import Array, Matrix
from ...kernels import (
    UP,
    Ball,
    RowLoss,
    Wide,
    exact_sums,
    row_chunks,
    summing_error,
    triplets,
    two_product,
)
from .band import Band
from .linear_map import LinearMap

_LARGE = 50_000  # entries
_ENTRIES_AT_A_TIME = 2**15  # extended precision makes many temporaries, which should stay in cache


def length(v: Array | float) -> float:
    """The Euclidean norm, safe from overflow and underflow."""
    return float(dnrm2(v)) if np.size(v) else 0.0


def row_error(A: LinearMap, x: Array, t: Array) -> float:
    """A bound on the Euclidean norm of the error in t, if `A.affine` computed it.

    A row with k products is off by k roundings of Σⱼ|aᵢⱼxⱼ|, and those sums have a norm of at most
    Σⱼ‖Aⱼ‖|xⱼ|. Adding b is one more rounding, of t itself.
    """
    error = summing_error(1) * length(t)
    for band, panel in A.panels():
        own = np.abs(x[panel.span])
        roundings = np.count_nonzero(own) + len(band.panels) + 1
        size = panel.largest_scale * float(panel.data.column_norms @ own)
        error += summing_error(roundings) * size
    return UP * error


def transposed(A: LinearMap, u: Ball) -> Ball:
    """Aᵀu. Column j is off by its sum's roundings of ‖Aⱼ‖‖u‖, by Cauchy and Schwarz."""
    mid, radius = np.zeros(A.shape[1]), np.zeros(A.shape[1])
    panels = list(A.panels())
    for band, panel in panels:
        own = u[band.rows]
        scaled = panel.scaled(own.mid)
        product, roundings = panel.data.products.short_sums(scaled)
        error = summing_error(roundings + len(panels) + 1) * length(scaled)
        error += length(panel.scaled(own.radius))
        mid[panel.span] += product
        if error:
            radius[panel.span] += UP * error * panel.data.column_norms
    return Ball(mid, radius)


def column_norms(A: LinearMap) -> Array:
    """At least the Euclidean norm of each column."""
    norms = np.zeros(A.shape[1])
    for _, panel in A.panels():
        norms[panel.span] += panel.largest_scale * panel.data.column_norms
    return UP * norms


class _Entries(NamedTuple):
    """Some rows of A, exactly: an entry that no float holds is listed as two."""

    rows: Array  # their places in A
    i: Array  # among those rows
    j: Array
    values: Array


def _entries(A: LinearMap) -> Iterator[_Entries]:
    for band in A.bands:
        places = np.arange(A.shape[0])[band.rows]
        width = sum(panel.data.entries for panel in band.panels) // band.height
        # Each chunk also costs a few vectors as long as x.
        for chunk in row_chunks(band.height, width, max(_ENTRIES_AT_A_TIME, A.shape[1])):
            parts = zip(*_panel_entries(band, chunk), strict=True)
            yield _Entries(places[chunk], *map(np.concatenate, parts))


def _panel_entries(band: Band, chunk: slice) -> Iterator[tuple[Array, Array, Array]]:
    for panel in band.panels:
        i, j, values = triplets(panel.data.rows(chunk))
        scale = panel.scale if isinstance(panel.scale, float) else panel.scale[chunk][i]
        j = panel.columns[j]
        if np.all(np.abs(np.frexp(scale)[0]) == 0.5):  # powers of two
            yield i, j, scale * values
        else:
            yield from ((i, j, part) for part in two_product(scale, values))


def exact_rows(A: LinearMap, x: Array, b: Array | float = 0.0) -> Wide:
    """Ax + b in extended precision."""
    offset = np.zeros(A.shape[0]) + b
    t = Wide(offset.copy(), np.zeros_like(offset), np.zeros_like(offset))
    for rows, i, j, values in _entries(A):
        used = x[j] != 0
        index = np.concatenate([i[used], i[used], np.arange(rows.size)])
        terms = np.concatenate([*two_product(values[used], x[j[used]]), offset[rows]])
        part = exact_sums(index, terms, rows.size)
        t.high[rows], t.low[rows], t.radius[rows] = part.high, part.low, part.radius
    return t


def errors_of_explicit(A: LinearMap, at: Array, copy: Matrix) -> Matrix:
    """At least |A[at] − copy|, entry by entry, and zero where the copy is exact."""
    place, width = np.full(A.shape[0], -1), A.shape[1]
    place[at] = np.arange(at.size)
    i, j, values = triplets(copy)
    keys, terms = [i.astype(np.int64) * width + j], [-values]
    for rows, i, j, values in _entries(A):
        wanted = (i := place[rows[i]]) >= 0
        keys.append(i[wanted] * width + j[wanted])
        terms.append(values[wanted])
    found, index = np.unique(np.concatenate(keys), return_inverse=True)
    errors = exact_sums(index, np.concatenate(terms), found.size).rounded().size
    return sp.csr_array((errors, np.divmod(found, width)), shape=copy.shape)


def exact_transposed(A: LinearMap, u: Wide) -> Wide:
    """Aᵀu in extended precision. Junk in the rows where u is zero does not count."""
    n = A.shape[1]
    total = Wide.of(np.zeros(n))
    for rows, i, j, values in _entries(A):
        index, terms = [j[:0]], [values[:0]]
        for part in (u.high[rows], u.low[rows]):
            used = part[i] != 0
            index += [j[used], j[used]]
            terms += two_product(values[used], part[i[used]])
        total += exact_sums(np.concatenate(index), np.concatenate(terms), n)
    if u.radius.any():
        total += Wide.of(np.zeros(n), UP * A.absolute(np.zeros(n), u.radius)[1])
    return total


def precise_rows(A: LinearMap, x: Array, b: Array | float) -> Wide:
    """As `exact_rows`, or on large data merely in twice the digits."""
    start = Wide.of(np.zeros(A.shape[0]) + b)
    return _in_two_parts(A, [x], start, transposed=False) or exact_rows(A, x, b)


def precise_transposed(A: LinearMap, u: Wide) -> Wide:
    """The same for `exact_transposed`."""
    zeros, parts = np.zeros(A.shape[1]), [u.high, u.low] if u.low.any() else [u.high]
    if (total := _in_two_parts(A, parts, Wide.of(zeros), transposed=True)) is None:
        return exact_transposed(A, u)
    return total + Wide.of(zeros, UP * A.absolute(zeros, u.radius)[1])


def _in_two_parts(A: LinearMap, parts: list[Array], total: Wide, transposed: bool) -> Wide | None:
    """total + Av or total + Aᵀv, for v = Σ parts, if the rows' factors are powers of two."""
    if A.entries < _LARGE:
        return None
    for (band, panel), v in itertools.product(A.panels(), parts):
        own = panel.scaled(v[band.rows]) if transposed else v[panel.span]
        exact = np.all(np.abs(np.frexp(panel.scale)[0]) == 0.5)
        if not exact or (found := panel.data.products.precise(own, transposed)) is None:
            return None
        part, at = Wide.of(np.zeros(total.high.size)), panel.span if transposed else band.rows
        scale = 1.0 if transposed else panel.scale
        part.high[at], part.low[at] = scale * found.high, scale * found.low
        part.radius[at] = np.abs(scale) * found.radius
        total += part
    return total


class AccurateMap(LinearMap):
    """The same map, with products that are right to their last digit."""

    def __init__(self, A: LinearMap) -> None:
        super().__init__(A.shape, A.bands)

    def in_one_pass(self, x: Array, b: Array | float, loss: RowLoss) -> None:
        return None

    def curved(self, weights: Array, v: Array) -> Array:
        return self.tdot(weights * self.dot(v))

    def dot(self, x: Array) -> Array:
        return self.affine(x, 0.0)

    def affine(self, x: Array, b: Array | float) -> Array:
        return exact_rows(self, x, b).rounded().mid

    def tdot(self, u: Array) -> Array:
        return exact_transposed(self, Wide.of(u)).rounded().mid
