"""One term of an affine expression, and the matrices that terms are multiplied out into."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...base import Array, Matrix, filled, largest, stored
from ...form.maps import Data
from ...kernels import UP, row_chunks, summing_error, triplets
from .extended import Extended, is_power_of_two

FEW_ENTRIES, FEW_ROWS = 2000, 4  # so little data costs less to copy than to keep apart
_DENSE_FILL = 4  # a term is stored densely if one entry in this many is filled
_SCATTERED = 20  # with more columns than this for each entry, sorting beats a table of them all


@dataclass(frozen=True)
class Term:
    """out[at] += scale ∘ (data @ x[columns])[rows]; without data, scale ∘ x[rows]. `at` rises.

    The exact scale is scale + low ± radius. Where the reader has computed the matrix, the exact
    one is data + lost + a matrix whose columns have norms of at most `error`.
    """

    at: Array
    rows: Array
    scale: Array
    data: Data | None = None
    columns: Array = None  # type: ignore[assignment]
    low: Array | float = 0.0
    radius: Array | float = 0.0
    lost: Data | None = None
    error: Array | None = None

    @staticmethod
    def of_matrix(M: Matrix, columns: Array) -> Term:
        rows = np.arange(M.shape[0])
        return Term(rows, rows, filled(rows.size, 1.0), Data(M), columns)

    @property
    def factor(self) -> Extended:
        return Extended(self.scale, self.low, self.radius)

    def moved(self, at: Array, rows: Array, factor: Extended) -> Term:
        """On the same data."""
        scale, low, radius = factor
        return Term(at, rows, scale, self.data, self.columns, low, radius, self.lost, self.error)

    def in_columns(self, keep: Array) -> Term:
        """With only these columns of its data."""
        assert self.data is not None
        return replace(
            self,
            data=Data(self.data.matrix[:, keep]),
            columns=self.columns[keep],
            lost=self.lost and Data(self.lost.matrix[:, keep]),
            error=None if self.error is None else self.error[keep],
        )

    def triplets(self) -> tuple[Array, Array, Array]:
        """As floating point gives them."""
        if self.data is None:
            return self.at, self.rows, self.scale
        i, j, entries = triplets(self.data.rows(self.rows))
        return self.at[i], self.columns[j], self.scale[i] * entries

    @property
    def roundings(self) -> float:
        """In each of the `triplets`, but for `error`."""
        own = self.factor.roundings + (self.lost is not None)
        if self.data is None or _multiply_exactly([stored(self.scale), _numbers(self.data)], 1):
            return own
        return own + 1

    def column_errors(self) -> Array:
        """`error` for the rows that the term takes, as it scales them."""
        assert self.error is not None
        most = largest(stored(self.scale)) + largest(self.factor.error)
        return UP * most * math.sqrt(np.bincount(self.rows).max(initial=0)) * self.error

    @property
    def exact(self) -> bool:
        """Whether `scale` and `data` are all of it."""
        return self.factor.exact and self.lost is None and self.error is None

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
        return self.data is None or self.at.size <= FEW_ROWS or self.entries <= FEW_ENTRIES


class Nonzeros(NamedTuple):
    """Of a matrix. A place may occur more than once."""

    i: Array
    j: Array
    values: Extended

    @staticmethod
    def of(terms: Sequence[Term]) -> Nonzeros:
        """Without the terms' `error`."""
        parts = []
        for term in terms:
            if term.data is None:
                parts.append((term.at, term.rows, term.factor))
            for data in filter(None, (term.data, term.lost)):
                i, j, entries = triplets(data.rows(term.rows))
                values = Extended(entries).times(term.factor.picked(i))
                parts.append((term.at[i], term.columns[j], values))
        rows, columns, own = zip(*parts, strict=True)
        return Nonzeros(np.concatenate(rows), np.concatenate(columns), Extended.joined(own))

    def summed(self) -> Nonzeros:
        """With each place once, row by row."""
        if np.all(self.i[1:] > self.i[:-1]):
            return self
        width = int(self.j.max(initial=0)) + 1
        places, index = np.unique(self.i * width + self.j, return_inverse=True)
        return Nonzeros(places // width, places % width, self.values.summed(index, places.size))


def nonzero_entries(terms: Sequence[Term]) -> Nonzeros:
    """Of the sum of some terms, row by row. Their radii cover the terms' `error` too."""
    if not terms:
        return Nonzeros(np.zeros(0, int), np.zeros(0, int), Extended(np.zeros(0)))
    i, j, values = Nonzeros.of(terms).summed()
    used = np.flatnonzero(values.high)
    i, j, values = i[used], j[used], values.picked(used)
    if any(term.error is not None for term in terms):
        values = values.widened(errors_by_column(terms, int(j.max(initial=0)) + 1)[j])
    return Nonzeros(i, j, values)


def errors_by_column(terms: Sequence[Term], width: int) -> Array:
    """The sum of the terms' `column_errors`, for the first entries of x."""
    errors = np.zeros(width)
    for term in terms:
        if term.error is not None:
            errors += np.bincount(term.columns, term.column_errors(), width)[:width]
    return errors


def compact(terms: Sequence[Term], height: int) -> Term:
    """One term for all of these, dense if they fill their columns."""
    i, j, values = Nonzeros.of(terms)
    doubtful = [term.columns for term in terms if term.error is not None]
    columns, places = _distinct(np.concatenate([j, *doubtful]) if doubtful else j)
    entries, shape = Nonzeros(i, places[: j.size], values), (height, columns.size)
    full = _DENSE_FILL * j.size >= height * columns.size > 0
    full = full and (j.size > height or columns.size == 1)

    def matrix(numbers: Array) -> Matrix:
        if not full:
            return sp.csr_array((numbers, (entries.i, entries.j)), shape=shape)
        return np.bincount(entries.i * shape[1] + entries.j, numbers, math.prod(shape)).reshape(
            shape
        )

    M = matrix(values.high)
    if np.count_nonzero(M if full else M.data) < np.count_nonzero(values.high):
        entries = entries.summed()
        M = matrix(entries.values.high)
    term, (_, low, radius) = Term.of_matrix(M, columns), entries.values
    if isinstance(low, np.ndarray):
        term = replace(term, lost=Data(matrix(low)))
    if doubtful or isinstance(radius, np.ndarray):
        error = np.bincount(entries.j, radius + np.zeros(entries.j.size), columns.size)
        error = error + errors_by_column(terms, columns[-1] + 1)[columns]
        term = replace(term, error=UP * error)
    return term


def _distinct(j: Array) -> tuple[Array, Array]:
    """The distinct entries, and the place of each entry among them."""
    if j.size and j.min() == j.max():
        return j[:1], np.zeros(j.size, int)
    if _SCATTERED * j.size < j.max(initial=0):
        return np.unique(j, return_inverse=True)
    used = np.bincount(j) > 0
    return np.flatnonzero(used), (np.cumsum(used) - 1)[j]


def multiplied_out(L: Data, term: Term, spread: bool) -> Term:
    """L @ term in floating point, with a bound on its rounding.

    Unless `spread`, the term has the rows of its data as they are. A column of L·S·D is a sum of
    the columns of L, so its error has a norm of at most a share of ‖L's columns‖ᵀ|S||D|.
    """
    assert term.data is not None
    left, D, height = L.matrix, term.data, term.data.shape[0]
    if spread:
        left = left @ sp.csr_array((term.scale, (term.at, term.rows)), shape=(L.shape[1], height))
    product = Term.of_matrix(left @ D.matrix, term.columns)
    count = _longest_line(L.matrix, 1)
    count = count if spread else min(count, _longest_line(D.matrix, 0))
    rounds = not _multiply_exactly([stored(term.scale), _numbers(L), _numbers(D)], count)
    if term.exact and not rounds:
        return product
    sizes, norms = np.abs(term.scale) + term.factor.error, L.column_norms[term.at]
    roundings = (2 * count + 1) * rounds + (term.lost is not None)
    errors = norms * (summing_error(roundings) * sizes + term.factor.error)
    error = D.products.absolute(np.zeros(D.shape[1]), np.bincount(term.rows, errors, height))[1]
    if term.error is not None:
        error = error + np.linalg.norm(np.bincount(term.rows, norms * sizes)) * term.error
    return replace(product, error=UP * error)


def _numbers(data: Data) -> Array:
    return data.matrix.data if data.sparse else data.matrix


def _longest_line(M: Matrix, axis: int) -> int:
    """At least the entries that a sum along this axis meets."""
    if not sp.issparse(M):
        return M.shape[axis]
    along = (M.format == "csr") == (axis == 1)
    return int((np.diff(M.indptr) if along else np.bincount(M.indices)).max(initial=0))


def _multiply_exactly(factors: list[Array], count: int) -> bool:
    """Whether sums of `count` products, of an entry from each, are sure to be exact."""
    if count <= 1 and sum(not _are_powers_of_two(factor) for factor in factors) <= 1:
        return True
    return sum(map(_digits, factors)) + math.log2(max(count, 1)) <= 53


def _chunks(values: Array) -> Iterator[Array]:
    """The entries that are not zero, a few first: those usually settle the question."""
    for part in (values[:FEW_ROWS], values):
        for rows in row_chunks(len(part), max(part[:1].size, 1)):
            yield part[rows][part[rows] != 0]


def _are_powers_of_two(values: Array) -> bool:
    return all(map(is_power_of_two, _chunks(values)))


def _digits(values: Array) -> float:
    """The binary digits from the highest that any entry has to the lowest; for data that use most
    of a float's, infinity."""
    high, low = -math.inf, math.inf
    for own in _chunks(values):
        if not np.array_equal(own, own.astype(np.float32)):
            return math.inf
        if own.size:
            mantissas, exponents = np.frexp(own)
            whole = np.ldexp(mantissas, 53).astype(np.int64)
            high = max(high, exponents.max())
            low = min(low, (exponents + np.log2(whole & -whole)).min() - 53)
    return max(high - low, 0.0)
