"""An affine expression as a sum of terms that refer to the user's data instead of copying it."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ...base import (
    Array,
    Matrix,
    dense,
    filled,
    is_filled,
    is_uniform,
    is_zero,
    picked,
    times,
)
from ...form.maps import Band, Data, LinearMap, Panel
from ...form.maps.band import as_slice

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
    """Σ terms + offset, flattened in column-major order."""

    terms: list[Term]
    offset: Array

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
        offsets = [part.offset for part in parts if not is_zero(part.offset)] or [parts[0].offset]
        offset = sum(offsets[1:], offsets[0])
        return Affine([term for part in parts for term in part.terms], offset)._folded()

    @staticmethod
    def stack(parts: Sequence[Affine]) -> Affine:
        starts = np.cumsum([0] + [part.size for part in parts])
        terms = [
            replace(term, at=term.at + start)
            for part, start in zip(parts, starts, strict=False)
            for term in part.terms
        ]
        return Affine(terms, np.concatenate([part.offset for part in parts]))._folded()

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
        return Affine([*large, _compact([t.triplets() for t in small], self.size)], self.offset)

    def scaled(self, factor: Array) -> Affine:
        terms, products = [], dict[Hashable, Array]()  # terms of the same scale go on sharing it
        for term in self.terms:
            whole, scale = term.at.size == self.size, term.scale
            key = (float(scale[0]) if is_filled(scale) else id(scale), whole or id(term.at))
            if key not in products:
                products[key] = times(scale, factor if whole else picked(factor, term.at))
            terms.append(Term(term.at, term.rows, products[key], term.data, term.columns))
        return Affine(terms, self.offset if is_zero(self.offset) else self.offset * factor)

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
        return Affine(terms, self.offset)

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
                rows, scale = picked(term.rows, source), picked(term.scale, source)
                terms.append(Term(at, rows, scale, term.data, term.columns))
        return Affine(terms, picked(self.offset, index))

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
        return Affine(terms, L @ self.offset)._folded()

    def left_product(self, data: Data, count: int) -> Affine:
        """data @ self, where self has `count` columns; by reference where that is possible."""
        height, width = data.shape
        plain = all(t.data is None and t.at.size == self.size for t in self.terms)
        worthwhile = count <= _MOST_PIECES or data.entries > _FEW_ENTRIES
        pieces = [
            (j, term.rows[j * width : (j + 1) * width], term.scale[j * width : (j + 1) * width])
            for term in self.terms
            for j in range(count if plain and worthwhile else 0)
        ]
        if not pieces or not all(_is_selection(rows, scale) for _, rows, scale in pieces):
            L = data.matrix if count == 1 else sp.kron(sp.eye_array(count), data.matrix, "csr")
            return self.premultiplied(L)
        rows = np.arange(height)
        terms = [
            Term(rows + j * height if j else rows, rows, filled(height, scale[0]), data, columns)
            for j, columns, scale in pieces
        ]
        offset = filled(height * count, 0.0)
        if not is_zero(self.offset):
            offset = (data.matrix @ self.offset.reshape(count, width).T).ravel(order="F")
        return Affine(terms, offset)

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


def _is_selection(columns: Array, scale: Array) -> bool:
    distinct = isinstance(as_slice(columns), slice) or np.unique(columns).size == columns.size
    return distinct and is_uniform(scale)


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
