"""The search for a `Correction`: which columns need one, and which multipliers it should move."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ...base import EPS, TINY, Array
from ...check import Shortfall
from ...check.correction import ON_BOUNDARY, cancelling
from ...check.lagrangian import Lagrangian
from ...form.witness import Correction, Moves
from ...kernels import UP
from ..oracle import Oracle
from ..workspace import Offers
from .basis import find_basis

_ROUNDS = 4  # a correction moves the other slopes, so that more columns may come loose
_SHARE = 0.25  # of the gap, which may go to columns that a correction would serve better
_INSIDE = 2.0**-34  # of their size, by which multipliers with some room in their cones may move
_SMALL, _DENSE_LIMIT = 200, 14_000  # columns: always dense, and never
_LONG, _QUICK = 30, 2000  # entries in a row; and columns, whose dense Gram matrix is no great cost
_FAINTEST = 1e-5  # of the typical force in an equality
_FEW_PRODUCTS = 10  # for each of its places, that go into a sparse Gram matrix
_SPARSE = 0.2  # of its entries, that a sparse Gram matrix has at most
_MOST_REPLACED, _FEW_REPLACED = 500, 40  # by a change of basis; the fewer if there is another way


def offer_corrections(
    found: Shortfall,
    balanced: Array | None,
    gap: float,
    oracles: Sequence[Oracle] = (),
    sample: int | None = None,
) -> Offers[Shortfall]:
    """Amend the witness that was just checked, until its slope costs little beside `gap`.

    Of x, only the columns `balanced` are corrected. `oracles` hold the Lagrangian's rows.
    """
    lagrangian, search = found.lagrangian, None
    assert lagrangian is not None
    eligible, loose = np.ones(lagrangian.y.size, bool), np.zeros(lagrangian.y.size, bool)
    eligible[: lagrangian.f.n] = False if balanced is None else balanced
    for _ in range(_ROUNDS):
        if found.excess is None or not (open_ := eligible & ~loose).any():
            break
        excess = np.where(open_, found.excess, 0.0)
        if not np.nansum(excess) > _SHARE * gap:
            break
        loose = loose | (excess > _SHARE * gap / excess.size)
        if groups := lagrangian.simple.groups:
            loose[groups.members] = (groups.sums(loose[groups.members]) > 0)[groups.label]
        search = search or _Corrections(lagrangian, gap, oracles, sample)
        if not (better := (yield from search.of(loose))):
            break
        found = better
    return found


class _Corrections:
    """Those that cost about `gap` at most. Each method gives the first that holds, if one does."""

    def __init__(
        self, lagrangian: Lagrangian, gap: float, oracles: Sequence[Oracle], sample: int | None
    ) -> None:
        self.lagrangian, self.oracles, self.sample = lagrangian, oracles, sample
        self.psi, self.z = lagrangian.psi, lagrangian.z
        self.reach = math.sqrt(max(gap, EPS * lagrangian.scale)) or 1.0
        self.scale = max(lagrangian.scale, 4 * UP * self.reach**2)
        self._too_large = False  # the last one had too many columns to work with

    def of(self, loose: Array) -> Offers[Shortfall | None]:
        plain = Correction(loose, self.reach, self.reach, sample=self.sample)
        idle = self.psi.b.size and not self.z.any()
        if idle and (found := (yield from self._tried(plain, _MOST_REPLACED))):
            return found
        if not self.psi.conic:
            return (yield from self._scaled(plain, _MOST_REPLACED))
        if self.lagrangian.uses_curved_cones:
            found = (yield from self._inside(plain)) or (yield from self._scaled(plain, 0))
        else:
            found = (yield from self._scaled(plain, _FEW_REPLACED)) or (
                yield from self._inside(plain)
            )
        return found or (yield from self._assumed(plain))

    def _scaled(self, plain: Correction, most: int) -> Offers[Shortfall | None]:
        """A linear row's multiplier may change freely, and a curved cone's by a common factor."""
        if not self.z.size:
            return self._tried(plain, most)
        weights, linear = self._weights(np.abs(self.z)), self.psi.cones.linear
        if self.lagrangian.uses_curved_cones:
            weights = np.where(linear, weights, 1 / self.scale)
        return self._short_rows_first(replace(plain, moves=Moves.SCALED, weights=weights), most)

    def _inside(self, plain: Correction) -> Offers[Shortfall | None]:
        """Multipliers that are strictly inside their cones may move any way within their room."""
        lagrangian = self.lagrangian
        unbalanced = lagrangian.imbalance.size > _INSIDE * lagrangian.slope_terms
        if not self.z.size or unbalanced[plain.columns].any():
            return None
        room = np.where(self.psi.cones.equal, np.inf, lagrangian.room)
        sizes = np.minimum(room / _INSIDE / UP, lagrangian.z_sizes + self._telling)
        own = self._within(plain, Moves.INSIDE, sizes**2 / self.scale, _INSIDE)
        return (yield from self._short_rows_first(own, 0))

    def _assumed(self, plain: Correction) -> Offers[Shortfall | None]:
        """The auxiliary variables are well conditioned, so their slope may be taken to cancel.

        The user's own may not be, so the correction that they need must be tiny.
        """
        lagrangian = self.lagrangian
        cancels = plain.columns & cancelling(lagrangian)
        own = replace(plain, cancelled=cancels & (np.arange(cancels.size) >= lagrangian.f.n))
        if np.any(own.cancelled) and (found := (yield from self._tried(own, 0))):
            return found
        if not lagrangian.precise:
            return None
        own = self._within(own, Moves.ROUNDING, self._weights(lagrangian.z_sizes), ON_BOUNDARY)
        found = yield from self._tried(own, _FEW_REPLACED)
        if found or not self._too_large:
            return found
        own = replace(own, cancelled=cancels & ~lagrangian.in_rows)
        return (yield from self._tried(own, _MOST_REPLACED))

    def _within(self, plain: Correction, moves: Moves, weights: Array, share: float) -> Correction:
        limit = min(self.reach, share * math.sqrt(self.scale))
        return replace(plain, moves=moves, weights=weights, limit=limit)

    def _short_rows_first(self, own: Correction, most: int) -> Offers[Shortfall | None]:
        """Each long row would fill a block of the Gram matrix."""
        assert own.weights is not None
        if (count := np.count_nonzero(own.columns)) > _SMALL:
            long = self._row_lengths(own, own.columns) > _LONG
            if own.weights[long].any():
                found = yield from self._tried(replace(own, weights=own.weights * ~long), 0)
                if found or (count > _QUICK and not self.lagrangian.precise):
                    return found
        return (yield from self._tried(own, most))

    def _tried(self, own: Correction, most: int) -> Offers[Shortfall | None]:
        """In extended precision, a change of basis may replace so many columns."""
        columns = own.columns if own.cancelled is None else own.columns & ~own.cancelled
        count = int(np.count_nonzero(columns))
        own = replace(own, sparse=count > _SMALL and self._is_sparse(own, columns))
        self._too_large = not own.sparse and count > _DENSE_LIMIT
        if self._too_large:
            return None
        found = yield own
        if found.dependent and most and self.lagrangian.precise:
            basis = find_basis(found.dependent, most)
            self._too_large = basis is None
            found = found if basis is None else (yield replace(own, basis=basis))
        return None if found.excess is None else found

    def _row_lengths(self, own: Correction, columns: Array) -> Array:
        """Of the constraints in these columns. A cone that moves as one is one row."""
        counts = (self.psi.magnitudes != 0) @ (1.0 * columns)
        if own.moves is not Moves.SCALED:
            return counts
        cones = self.psi.cones
        return np.bincount(cones.label, counts * (cones.linear | (self.z != 0)), counts.size)

    def _is_sparse(self, own: Correction, columns: Array) -> bool:
        """Whether the Gram matrix has few entries, and is cheap to form as such."""
        index, whole = np.flatnonzero(columns[: self.lagrangian.f.n]), float(columns.sum()) ** 2
        products = sum(oracle.costs(index).pairs for oracle in self.oracles)
        entries = min(products, float(index.size) ** 2)
        if own.weights is not None:
            entries += float(np.square(self._row_lengths(own, columns)[own.weights > 0]).sum())
        return entries < _SPARSE * whole and products < _FEW_PRODUCTS * whole

    @cached_property
    def _telling(self) -> Array:
        """For each constraint's multiplier, the size at which it matters in its columns."""
        A, terms = sp.coo_array(self.psi.magnitudes), self.lagrangian.terms_beside_rows
        known = (A.data > 0) & (terms[A.col] > 0)
        logarithms = np.log(np.where(known, terms[A.col], 1.0) / np.maximum(A.data, TINY))
        counts = np.bincount(A.row, known, A.shape[0])
        mean = np.bincount(A.row, logarithms * known, A.shape[0]) / np.maximum(counts, 1)
        alone = self.scale / (self.psi.row_terms(self.lagrangian.y) + TINY)
        return np.where(counts > 0, np.exp(mean), np.minimum(alone, 1 / EPS))

    def _weights(self, sizes: Array) -> Array:
        """A correction then moves a multiplier by at most ρ·size/√scale, which is half its size.

        An equality's multiplier may move by any amount.
        """
        if (equal := self.psi.cones.equal).any():
            sizes = np.where(equal, sizes + self._telling, sizes)
            # Where all the forces nearby are zero, their rounding tells no size.
            lengths = self.psi.magnitudes.sum(axis=1)[equal] + TINY
            least = _FAINTEST * np.median(sizes[equal] * lengths) / lengths
            sizes[equal] = np.maximum(sizes[equal], np.minimum(least, 1 / EPS))
        return np.square(sizes) / self.scale
