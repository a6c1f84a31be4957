"""An affine expression as a sum of terms that refer to the user's data instead of copying it."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import itemgetter

import numpy as np
import scipy.sparse as sp

from ...base import (
    Array,
    Matrix,
    dense,
    filled,
    is_filled,
    is_uniform,
    picked,
)
from ...form.maps import Band, Data, LinearMap, Panel
from ...form.maps.band import as_slice
from .extended import Extended

_MOST_TERMS = 8  # beyond this, plain terms are folded into one sparse matrix
_FEW_ENTRIES, _FEW_ROWS = 2000, 4  # so little data costs less to copy than to keep apart
_SEARCHED = 10_000  # more data than this is not searched for rows of a single entry
_DENSE_FILL = 4  # a term is stored densely if one entry in this many is filled
_SCATTERED = 20  # with more columns than this for each entry, sorting beats a table of them all
_MOST_PIECES = 200  # a product of small data with more columns is multiplied out


@dataclass(frozen=True)
class Term:
    """out[at] += scale ∘ (data @ x[columns])[rows]; without data, scale ∘ x[rows]. `at` rises."""

    at: Array
    rows: Array
    scale: Array
    data: Data | None = None
    columns: Array = None  # type: ignore[assignment]
    low: Array | float = 0.0  # the exact scale is scale + low ± radius
    radius: Array | float = 0.0

    @property
    def factor(self) -> Extended:
        return Extended(self.scale, self.low, self.radius)

    def moved(self, at: Array, rows: Array, factor: Extended) -> Term:
        """On the same data."""
        return Term(at, rows, factor.high, self.data, self.columns, factor.low, factor.radius)

    def triplets(self) -> tuple[Array, Array, Array]:
        if self.data is None:
            return self.at, self.rows, self.scale
        M = self.data.rows(self.rows)
        if self.data.sparse:
            i, j, entries = np.repeat(np.arange(M.shape[0]), np.diff(M.indptr)), M.indices, M.data
        else:
            i, j = np.nonzero(M)
            entries = M[i, j]
        return self.at[i], self.columns[j], self.scale[i] * entries

    @property
    def span(self) -> slice | Array:
        """The same places as `at`."""
        at = self.at
        return slice(at[0], at[-1] + 1) if at.size and at[-1] - at[0] < at.size else at

    @property
    def used(self) -> Array:
        """The entries of x that it reads."""
        return self.rows if self.data is None else self.columns

    @property
    def entries(self) -> float:
        return self.at.size * (self.data.entries / self.data.shape[0] if self.data else 1)

    @property
    def small(self) -> bool:
        return self.data is None or self.at.size <= _FEW_ROWS or self.entries <= _FEW_ENTRIES


def _whole(M: Matrix, columns: Array) -> Term:
    rows = np.arange(M.shape[0])
    return Term(rows, rows, filled(rows.size, 1.0), Data(M), columns)


def _compact(triplets: Sequence[tuple[Array, Array, Array]], height: int) -> Term:
    """One term for all these entries, dense if they fill their columns."""
    i, j, entries = map(np.concatenate, zip(*triplets, strict=True))
    if j.size and j.min() == j.max() and _DENSE_FILL * j.size >= height:  # an intercept
        return _whole(np.bincount(i, entries, height)[:, None], j[:1])
    if _SCATTERED * j.size < j.max(initial=0):
        columns, j = np.unique(j, return_inverse=True)
    else:
        used = np.bincount(j) > 0
        columns, j = np.flatnonzero(used), (np.cumsum(used) - 1)[j]
    if _DENSE_FILL * entries.size >= height * columns.size and entries.size > height:
        M = np.bincount(i * columns.size + j, entries, height * columns.size).reshape(height, -1)
        return _whole(M, columns)
    return _whole(sp.csr_array((entries, (i, j)), shape=(height, columns.size)), columns)


@dataclass(frozen=True)
class Affine:
    """Σ terms + offset, flattened in column-major order.

    The exact offset is offset + low ± radius. Change it by `shifted`, which keeps that true.
    """

    terms: list[Term]
    offset: Array
    low: Array | float = 0.0
    radius: Array | float = 0.0

    @property
    def constant(self) -> Extended:
        return Extended(self.offset, self.low, self.radius)

    @property
    def error(self) -> Array | float:
        """At least |the exact offset − offset|: an array, or 0.0 if nothing was rounded."""
        return self.constant.error

    def with_terms(self, terms: list[Term]) -> Affine:
        return Affine(terms, self.offset, self.low, self.radius)

    def shifted(self, shift: Extended | Array | float) -> Affine:
        return Affine(self.terms, *self.constant.plus(self._extended(shift)))

    def _extended(self, values: Extended | Array | float) -> Extended:
        if isinstance(values, Extended):
            return values
        if not np.ndim(values):
            return Extended(filled(self.size, float(values)))
        return Extended(np.asarray(values))

    @staticmethod
    def of_columns(columns: Array) -> Affine:
        term = Term(np.arange(columns.size), columns, filled(columns.size, 1.0))
        return Affine([term], filled(columns.size, 0.0))

    @staticmethod
    def of_pattern(columns: Array, at: Array, size: int) -> Affine:
        """The entries `at` are these columns, and the others are zero."""
        return Affine([Term(at, columns, np.ones(at.size))], np.zeros(size))

    @staticmethod
    def of_matrix(A: Matrix, offset: Array) -> Affine:
        return Affine([_whole(A, np.arange(A.shape[1]))], offset)

    @staticmethod
    def sum(parts: Sequence[Affine]) -> Affine:
        constant = reduce(Extended.plus, (part.constant for part in parts))
        return Affine([term for part in parts for term in part.terms], *constant)._folded()

    @staticmethod
    def stack(parts: Sequence[Affine]) -> Affine:
        starts = np.cumsum([0] + [part.size for part in parts])
        terms = [
            replace(term, at=term.at + start)
            for part, start in zip(parts, starts, strict=False)
            for term in part.terms
        ]
        return Affine(terms, *Extended.joined([part.constant for part in parts]))._folded()

    @property
    def size(self) -> int:
        return self.offset.size

    @property
    def entries(self) -> float:
        return sum(term.entries for term in self.terms)

    @property
    def small(self) -> bool:
        return self.size <= _FEW_ROWS or self.entries <= _FEW_ENTRIES

    def _folded(self) -> Affine:
        small = [term for term in self.terms if term.small]
        if len(small) <= _MOST_TERMS:
            return self
        large = [term for term in self.terms if not term.small]
        return self.with_terms([*large, _compact([t.triplets() for t in small], self.size)])

    def scaled(self, factor: Extended | Array) -> Affine:
        return self._by_row(Extended.times, self._extended(factor))

    def divided(self, divisor: Extended | Array) -> Affine:
        return self._by_row(Extended.over, self._extended(divisor))

    def _by_row(self, operation: Callable[[Extended, Extended], Extended], by: Extended) -> Affine:
        terms, results = [], dict[Hashable, Extended]()  # terms of the same scale go on sharing it
        for term in self.terms:
            whole, factor = term.at.size == self.size, term.factor
            simple = factor.exact and is_filled(term.scale)
            key = (float(term.scale[0]) if simple else id(term.scale), whole or id(term.at))
            if key not in results:
                results[key] = operation(factor, by if whole else by.picked(term.at))
            terms.append(term.moved(term.at, term.rows, results[key]))
        return Affine(terms, *operation(self.constant, by))

    def times(self, factor: float) -> Affine:
        return self if factor == 1 else self.scaled(filled(self.size, float(factor)))

    def value(self, x: Array) -> Array:
        t = self.offset.copy()
        for term in self.terms:
            own = x if term.data is None else term.data.dot(x[term.columns])
            t[term.at] += term.scale * own[term.rows]
        return t

    def renumbered(self, position: Array) -> Affine:
        """With column j moved to position[j]."""
        terms = [
            replace(t, rows=position[t.rows])
            if t.data is None
            else replace(t, columns=position[t.columns])
            for t in self.terms
        ]
        return self.with_terms(terms)

    def gathered(self, index: Array) -> Affine:
        """The entries `index`, which may repeat."""
        terms = []
        for term in self.terms:
            if term.at.size == self.size:
                at, source = np.arange(index.size), index
            else:
                source = np.minimum(np.searchsorted(term.at, index), term.at.size - 1)
                at = np.flatnonzero(term.at[source] == index)
                source = source[at]
            if at.size:
                terms.append(term.moved(at, picked(term.rows, source), term.factor.picked(source)))
        return Affine(terms, *self.constant.picked(index))

    def premultiplied(self, L: Matrix) -> Affine:
        """L @ self, multiplied out."""
        terms, plain = [], []
        for term in self.terms:
            if term.data is None:
                plain.append(term.triplets())
                continue
            shape = (self.size, term.data.shape[0])
            spread = sp.csr_array((term.scale, (term.at, term.rows)), shape=shape)
            terms.append(_whole((L @ spread) @ term.data.matrix, term.columns))
        if plain:
            inner = _compact(plain, self.size)
            terms.append(_whole(L @ inner.data.matrix, inner.columns))  # type: ignore[union-attr]
        if self.constant.is_zero:
            return Affine(terms, np.zeros(L.shape[0]))._folded()
        return Affine(terms, *self.constant.premultiplied(Data(L)))._folded()

    def left_product(self, data: Data, count: int) -> Affine:
        """data @ self, where self has `count` columns; by reference where that is possible."""
        height, width = data.shape
        plain = all(t.data is None and t.at.size == self.size for t in self.terms)
        worthwhile = count <= _MOST_PIECES or data.entries > _FEW_ENTRIES
        lanes = [slice(j * width, (j + 1) * width) for j in range(count)]
        pieces = []
        if plain and worthwhile:
            pieces = [
                (j, term.rows[lane], term.factor.mapped(itemgetter(lane)))
                for term in self.terms
                for j, lane in enumerate(lanes)
            ]
        if not pieces or not all(_is_selection(rows, scale) for _, rows, scale in pieces):
            L = data.matrix if count == 1 else sp.kron(sp.eye_array(count), data.matrix, "csr")
            return self.premultiplied(L)
        rows = np.arange(height)
        terms = []
        for j, columns, factor in pieces:
            scale, low, radius = factor.mapped(lambda part: filled(height, part[0]))
            at = rows + j * height if j else rows
            terms.append(Term(at, rows, scale, data, columns, low, radius))
        if self.constant.is_zero:
            return Affine(terms, filled(height * count, 0.0))
        offsets = [self.constant.mapped(itemgetter(lane)).premultiplied(data) for lane in lanes]
        return Affine(terms, *Extended.joined(offsets))

    def explicit(self, n: int) -> Matrix:
        if not self.terms:
            return sp.csr_array((self.size, n))
        i, j, entries = map(np.concatenate, zip(*(t.triplets() for t in self.terms), strict=True))
        M = sp.csr_array((entries, (i, j)), shape=(self.size, n))
        M.eliminate_zeros()
        return M

    def selection(self, n: int) -> tuple[Array, Array] | None:
        """(columns, scale) if every entry is a multiple of one coordinate, plus its offset."""
        if (
            len(self.terms) == 1
            and self.terms[0].data is None
            and self.terms[0].at.size == self.size
        ):
            return self.terms[0].rows, self.terms[0].scale
        if not self.terms:
            return np.zeros(self.size, int), np.zeros(self.size)
        if self.entries > max(2 * self.size, _SEARCHED):
            return None
        M = self.explicit(n)
        counts = np.diff(M.indptr)
        if counts.max(initial=0) > 1:
            return None
        columns, scale = np.zeros(self.size, int), np.zeros(self.size)
        columns[counts > 0], scale[counts > 0] = M.indices, M.data
        return columns, scale

    def linear_map(self, n: int) -> LinearMap:
        """Data terms that fill the same rows share a band; the rest is fitted around them."""
        owner = np.full(self.size, -1, np.int32)
        bands: list[tuple[Array, list[Panel]]] = []
        loose = []
        for term in self.terms:
            band = owner[term.at[0]]
            if term.data is not None and band >= 0 and np.array_equal(bands[band][0], term.at):
                bands[band][1].append(_panel(term))
            elif term.data is not None and (owner[term.span] < 0).all():
                owner[term.span] = len(bands)
                bands.append((term.at, [_panel(term)]))
            else:
                loose.append(term)
        if loose:
            bands.append((np.flatnonzero(owner < 0), []))
            for rows, panels in bands:
                rest = Affine(loose, self.offset)
                terms = loose if rows.size == self.size else rest.gathered(rows).terms
                if terms:
                    panels.append(_joined(terms, rows.size))
        # In the order of x, since the quickest forms of a Hessian need the columns that way.
        built = [
            Band(as_slice(rows), sorted(panels, key=lambda panel: panel.columns[:1].tolist()))
            for rows, panels in bands
            if panels
        ]
        return LinearMap((self.size, n), built)


def _is_selection(columns: Array, factor: Extended) -> bool:
    distinct = isinstance(as_slice(columns), slice) or np.unique(columns).size == columns.size
    return distinct and all(isinstance(part, float) or is_uniform(part) for part in factor)


def _joined(terms: list[Term], height: int) -> Panel:
    term, *others = terms
    if not others and term.data is None and term.at.size == height and is_filled(term.rows):
        return Panel(Data(np.ascontiguousarray(term.scale)[:, None]), term.rows[:1].copy())
    return _panel(_compact([t.triplets() for t in terms], height))


def _panel(term: Term) -> Panel:
    assert term.data is not None
    data, rows = term.data, term.span if term.rows is term.at else as_slice(term.rows)
    if not isinstance(rows, slice) or term.rows.size != data.shape[0]:
        data = Data(data.rows(rows))
    if data.sparse and data.shape[0] * data.shape[1] <= _FEW_ENTRIES:
        data = Data(dense(data.matrix)) if data.entries > data.shape[0] else data
    return Panel(data, term.columns, float(term.scale[0]) if is_uniform(term.scale) else term.scale)
