"""An affine expression as a sum of terms that refer to the user's data instead of copying it."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import itemgetter

import numpy as np
import scipy.sparse as sp

from ...base import (
    EPS,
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
from ...form.rows import Rounding
from ...kernels import UP, summing_error
from .affine_terms import (
    FEW_ENTRIES,
    FEW_ROWS,
    Term,
    compact,
    errors_by_column,
    multiplied_out,
    nonzero_entries,
)
from .extended import Extended

_MOST_TERMS = 8  # beyond this, plain terms are folded into one sparse matrix
_SEARCHED = 10_000  # more data than this is not searched for rows of a single entry
_MOST_PIECES = 200  # a product of small data with more columns is multiplied out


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

    @property
    def roundings(self) -> float:
        """That the scales have brought into each entry of `explicit`."""
        return max((term.roundings for term in self.terms), default=0.0)

    @property
    def share(self) -> float:
        """The same, as a share of the entry."""
        return summing_error(self.roundings)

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
        return Affine([Term.of_matrix(A, np.arange(A.shape[1]))], offset)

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
        return self.size <= FEW_ROWS or self.entries <= FEW_ENTRIES

    def _folded(self) -> Affine:
        small = [term for term in self.terms if term.small]
        if len(small) <= _MOST_TERMS:
            return self
        large = [term for term in self.terms if not term.small]
        return self.with_terms([*large, compact(small, self.size)])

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

    def rounded(self, roundings: float) -> Affine:
        """With so many more roundings in each coefficient and offset."""
        return (
            self.scaled(Extended.within(filled(self.size, 1.0), roundings)) if roundings else self
        )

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

    def premultiplied(self, L: Matrix | Data) -> Affine:
        """L @ self, multiplied out."""
        L = L if isinstance(L, Data) else Data(L)
        terms = [multiplied_out(L, term, True) for term in self.terms if term.data is not None]
        if plain := [term for term in self.terms if term.data is None]:
            terms.append(multiplied_out(L, compact(plain, self.size), False))
        return Affine(terms, *self.constant.premultiplied(L))._folded()

    def left_product(self, data: Data, count: int) -> Affine:
        """data @ self, where self has `count` columns; by reference where that is possible."""
        height, width = data.shape
        plain = all(t.data is None and t.at.size == self.size for t in self.terms)
        worthwhile = count <= _MOST_PIECES or data.entries > FEW_ENTRIES
        lanes = [slice(j * width, (j + 1) * width) for j in range(count)]
        pieces = []
        if plain and worthwhile:
            pieces = [
                (j, term.rows[lane], term.factor.mapped(itemgetter(lane)))
                for term in self.terms
                for j, lane in enumerate(lanes)
            ]
        if not pieces or not all(_is_selection(rows, scale) for _, rows, scale in pieces):
            if count > 1:
                data = Data(sp.kron(sp.eye_array(count), data.matrix, "csr"))
            return self.premultiplied(data)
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

    @property
    def _is_one_plain_term(self) -> bool:
        terms = self.terms
        return len(terms) == 1 and terms[0].data is None and terms[0].at.size == self.size

    def selection(self, n: int) -> tuple[Array, Array] | None:
        """(columns, scale) if every entry is a multiple of one coordinate, plus its offset."""
        if self._is_one_plain_term:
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

    def exact_scale(self) -> Extended:
        """The scale of a `selection`."""
        if self._is_one_plain_term:
            return self.terms[0].factor
        i, _, values = nonzero_entries(self.terms)
        return values.summed(i, self.size)

    def linear_map(self, n: int) -> LinearMap:
        return self.rounded_map(n)[0]

    def rounded_map(self, n: int) -> tuple[LinearMap, Rounding]:
        """The linear part, and what it and `offset` lack of the exact map."""
        bands, lows, terms = [], [], []
        for rows, own in self._bands():
            panels = [_panels(term) for term in own]
            bands.append(Band(rows, [panel for panel, *_ in panels]))
            if rest := [panel for _, *others in panels for panel in others]:
                lows.append(Band(rows, rest))
            terms += [term for term in own if not term.exact]
        doubtful = any(term.error is not None for term in terms)
        return LinearMap((self.size, n), bands), Rounding(
            b_low=self.low,
            b_radius=self.radius,
            A_low=LinearMap((self.size, n), lows) if lows else None,
            A_share=max(map(_share_in_doubt, terms), default=0.0),
            A_norms=errors_by_column(terms, n) if doubtful else 0.0,
        )

    def _bands(self) -> list[tuple[slice | Array, list[Term]]]:
        """Data terms that fill the same rows share a band; the rest is fitted around them."""
        owner = np.full(self.size, -1, np.int32)
        bands: list[tuple[Array, list[Term]]] = []
        loose = []
        for term in self.terms:
            band = owner[term.at[0]]
            if term.data is not None and band >= 0 and np.array_equal(bands[band][0], term.at):
                bands[band][1].append(term)
            elif term.data is not None and (owner[term.span] < 0).all():
                owner[term.span] = len(bands)
                bands.append((term.at, [term]))
            else:
                loose.append(term)
        if loose:
            bands.append((np.flatnonzero(owner < 0), []))
            for rows, own in bands:
                rest = Affine(loose, self.offset)
                terms = loose if rows.size == self.size else rest.gathered(rows).terms
                if terms:
                    own.append(_joined(terms, rows.size))
        # In the order of x, since the quickest forms of a Hessian need the columns that way.
        return [
            (as_slice(rows), sorted(own, key=lambda term: term.columns[:1].tolist()))
            for rows, own in bands
            if own
        ]


def _is_selection(columns: Array, factor: Extended) -> bool:
    distinct = isinstance(as_slice(columns), slice) or np.unique(columns).size == columns.size
    return distinct and all(isinstance(part, float) or is_uniform(part) for part in factor)


def _joined(terms: list[Term], height: int) -> Term:
    term, *others = terms
    intercept = term.data is None and term.at.size == height and is_filled(term.rows)
    if others or not (intercept and term.exact):
        return compact(terms, height)
    return Term.of_matrix(np.ascontiguousarray(term.scale)[:, None], term.rows[:1].copy())


def _panels(term: Term) -> list[Panel]:
    """The term's own, and then those of what rounding took from it."""
    assert term.data is not None
    data = _taken(term, term.data)
    parts = [(data, term.scale)]
    if isinstance(term.low, np.ndarray):
        parts.append((data, term.low))
    if term.lost is not None:
        parts.append((_taken(term, term.lost), term.scale))
    return [Panel(own, term.columns, float(s[0]) if is_uniform(s) else s) for own, s in parts]


def _taken(term: Term, data: Data) -> Data:
    """The rows that the term takes."""
    rows = term.span if term.rows is term.at else as_slice(term.rows)
    if not isinstance(rows, slice) or term.rows.size != data.shape[0]:
        data = Data(data.rows(rows))
    if data.sparse and data.shape[0] * data.shape[1] <= FEW_ENTRIES:
        data = Data(dense(data.matrix)) if data.entries > data.shape[0] else data
    return data


def _share_in_doubt(term: Term) -> float:
    """Of each entry: the scale's radius, and its low part times what the data lost."""
    return summing_error(UP * Extended(term.scale, 0.0, term.radius).roundings + EPS)
