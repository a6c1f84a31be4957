"""The proof that a small correction of the dual point balances some columns exactly.

Where no penalty holds a coordinate, any slope at all would make the bound −∞, and floating point
always leaves one. So we show that an exact dual point lies within ρ of ours, in the norm of
`columns`. That lowers the Lagrangian by at most

    ρ²/2 + max(ρ√(2Δ), 2Δρ/ρ₀)   in the rows of f, whose Fenchel gap is Δ,
    ρ·‖√K·slack‖                 in the constraints,

provided that ρ ≤ ρ₀, for which the leeways were made. For the first: along the correction, the gap
is at most Δ + λΔ' + λ²ρ²/2 for |λ| ≤ ρ₀/ρ, and it is never negative, which bounds Δ'.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property, partial
from itertools import chain
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..base import EPS, TINY, Array
from ..form.atoms import Leeway
from ..form.maps import LinearMap
from ..kernels import UP, Ball, Wide, exact_product
from ..search.oracle.hessian import costs
from . import assumptions as assume
from .assumptions import Assumption
from .candidates import Basis, Dual
from .columns import Columns, Correctable, Weighted
from .cones import room_in_dual
from .definite import inverse_norm
from .kept import columns_in_rows
from .lagrangian import Lagrangian

CANCELS = 16 * EPS  # a slope that is this share of its terms is rounding
_ON_BOUNDARY = 512 * EPS  # the same for a correction of all multipliers, in norm
_INSIDE = 2.0**-34  # and for one of multipliers that have some room in their cones
_SMALL, _DENSE_LIMIT = 200, 14_000  # columns: always dense, and never
_LONG, _QUICK = 30, 2000  # entries in a row; and columns, whose dense Gram matrix is no great cost
_FAINTEST = 1e-5  # of the typical force in an equality
_FEW_PRODUCTS = 10  # for each of its places, that go into a sparse Gram matrix
_SPARSE = 0.2  # of its entries, that a sparse Gram matrix has at most
_MOST_REPLACED, _FEW_REPLACED = 500, 40  # by a change of basis; the fewer if there is another way


class Correction(NamedTuple):
    cost: float
    leak: Array | float  # how far it moves the slope of the other columns
    assumptions: tuple[Assumption, ...] = ()


class _Outcome(NamedTuple):
    """ρ for one choice of rows and columns. It is undecided if they are too many to work with."""

    rho: float = math.inf
    assumptions: tuple[Assumption, ...] = ()
    undecided: bool = False


class Balance:
    """Corrections that take the slope of a Lagrangian to −g, and cost about `budget` at most."""

    def __init__(self, lagrangian: Lagrangian, dual: Dual, g: Array, budget: float) -> None:
        self.lagrangian, self.dual, self.g = lagrangian, dual, g
        self.imbalance = lagrangian.slope(g)
        self.rho = math.sqrt(max(budget, EPS * lagrangian.scale)) or 1.0
        self.scale = max(lagrangian.scale, 4 * UP * self.rho**2)

    def correction(self, loose: Array) -> Correction | None:
        return next(filter(None, self._corrections(loose)), None)

    def _corrections(self, loose: Array) -> Iterator[Correction | None]:
        lagrangian = self.lagrangian
        psi, n = lagrangian.psi, lagrangian.oracle.n
        if psi.b.size and not lagrangian.z.any():
            yield self._attempt(loose, None, _MOST_REPLACED)[0]
        if not psi.conic:
            yield from self._attempts(loose, self._cuts(), _MOST_REPLACED)
            return
        round_ = lagrangian.z[~psi.cones.linear].any()
        routes = [partial(self._attempts, loose, self._cuts(), 0 if round_ else _FEW_REPLACED)]
        routes.insert(0 if round_ else 1, partial(self._inside_cones, loose))
        yield from chain.from_iterable(route() for route in routes)
        # What follows rests on assumptions. CVXPY's auxiliary variables are well conditioned.
        cancels = loose & (self.imbalance.size <= CANCELS * lagrangian.terms_beside_rows)
        auxiliary = cancels & (np.arange(loose.size) >= n)
        if auxiliary.any():
            yield _assuming(
                self._attempt(loose & ~auxiliary, None, 0)[0], assume.cancelled(auxiliary)
            )
        if not self.dual.precise:
            return
        # The user's own variables may not be, so the correction that they need must be tiny.
        found, undecided = self._attempt(
            loose & ~auxiliary, self._every_row(), _FEW_REPLACED, _ON_BOUNDARY
        )
        yield _assuming(found, assume.BOUNDARY if round_ else None, assume.cancelled(auxiliary))
        if undecided:
            cancels &= lagrangian.padded(lagrangian.oracle.rows.sum(columns_in_rows)) == 0
            found = self._attempt(
                loose & ~cancels, self._every_row(), _MOST_REPLACED, _ON_BOUNDARY
            )[0]
            yield _assuming(found, assume.BOUNDARY if round_ else None, assume.cancelled(cancels))

    def _inside_cones(self, loose: Array) -> Iterator[Correction | None]:
        """Multipliers that are strictly inside their cones may move any way within their room.

        With K ≤ (room/share)²/scale, a correction with ρ ≤ share·√scale stays there.
        """
        lagrangian, cones = self.lagrangian, self.lagrangian.psi.cones
        if not lagrangian.z.size or np.any(
            (self.imbalance.size > _INSIDE * lagrangian.slope_terms)[loose]
        ):
            return
        room = np.where(cones.equal, np.inf, room_in_dual(cones, lagrangian.z))
        sizes = np.minimum(room / _INSIDE / UP, lagrangian.z_sizes + self._telling)
        yield from self._attempts(loose, Leeway(None, sizes**2 / self.scale), 0, _INSIDE)

    def _attempts(
        self, loose: Array, constraints: Leeway | None, most: int, share: float = 1.0
    ) -> Iterator[Correction | None]:
        if (short := self._short(constraints, loose)) is not None:
            yield self._attempt(loose, short, 0, share)[0]
            if np.count_nonzero(loose) > _QUICK and not self.dual.precise:
                return
        yield self._attempt(loose, constraints, most, share)[0]

    def _attempt(
        self, loose: Array, constraints: Leeway | None, most: int, share: float = 1.0
    ) -> tuple[Correction | None, bool]:
        """ρ may be at most this share of √scale."""
        if not loose.any():
            return Correction(0.0, 0.0), False
        columns = self._columns(np.flatnonzero(loose), constraints)
        limit = min(self.rho, share * math.sqrt(self.scale))
        if columns is None or self._is_hopeless(columns, limit):
            return None, columns is None
        rho, assumptions, undecided = self._rho(columns, most)
        if not rho <= limit:
            return None, undecided
        lagrangian, cost = self.lagrangian, 0.0
        if lagrangian.curved:
            delta = lagrangian.fenchel_gap
            cost = rho * rho / 2 + max(rho * math.sqrt(2 * delta), 2 * delta * rho / self.rho)
        if constraints is not None:
            slack = lagrangian.slack
            L, K = constraints
            held = slack.size if L is None else abs(L) @ slack.size
            cost += rho * math.sqrt(float(K @ np.square(held)))
        leak = 0.0 if loose.all() else rho * columns.reach(self.dual.precise)
        return Correction(UP * cost, leak, assumptions), False

    # The rows

    def _columns(self, index: Array, constraints: Leeway | None) -> Columns | None:
        lagrangian, psi = self.lagrangian, self.lagrangian.psi
        sample = self.dual.sample
        blocks = [Correctable(rows, dual, self.rho, sample) for rows, dual in lagrangian.rows]
        local = []
        if lagrangian.mu is not None and lagrangian.mu[index].any():
            mu = np.zeros(psi.size)
            mu[index] = lagrangian.mu[index]
            local.append(Weighted(LinearMap.identity(psi.size), Leeway(None, mu), list))
        if constraints is not None:
            A = LinearMap.of_matrix(psi.A)
            local.append(Weighted(A, constraints, lambda: [Wide.of(lagrangian.z)]))
        sparse = index.size > _SMALL and self._is_sparse(index, constraints)
        if not sparse and index.size > _DENSE_LIMIT:
            return None
        return Columns(index, psi.size, blocks, local, sparse)

    def _is_sparse(self, index: Array, constraints: Leeway | None) -> bool:
        """Whether the Gram matrix has few entries, and is cheap to form as such."""
        oracle, whole = self.lagrangian.oracle, float(index.size) ** 2
        own = index[index < oracle.n]
        products = oracle.rows.sum(costs, own).pairs
        entries = min(products, float(own.size) ** 2)
        if constraints is not None:
            used = self.lagrangian.psi.magnitudes[:, index]
            used = used if constraints.L is None else abs(constraints.L) @ used
            entries += float(np.square(np.diff(used.indptr)[constraints.K > 0], dtype=float).sum())
        return entries < _SPARSE * whole and products < _FEW_PRODUCTS * whole

    @cached_property
    def _telling(self) -> Array:
        """For each constraint's multiplier, the size at which it matters in its columns."""
        psi, terms = self.lagrangian.psi, self.lagrangian.terms_beside_rows
        A = sp.coo_array(psi.magnitudes)
        known = (A.data > 0) & (terms[A.col] > 0)
        logarithms = np.log(np.where(known, terms[A.col], 1.0) / np.maximum(A.data, TINY))
        counts = np.bincount(A.row, known, A.shape[0])
        mean = np.bincount(A.row, logarithms * known, A.shape[0]) / np.maximum(counts, 1)
        alone = self.scale / (psi.row_terms(self.lagrangian.y) + TINY)
        return np.where(counts > 0, np.exp(mean), np.minimum(alone, 1 / EPS))

    def _weights(self, sizes: Array) -> Array:
        """A correction then moves a multiplier by at most ρ·size/√scale, which is half its size.

        An equality's multiplier may move by any amount.
        """
        if (equal := self.lagrangian.psi.cones.equal).any():
            sizes = np.where(equal, sizes + self._telling, sizes)
            # Where all the forces nearby are zero, their rounding tells no size.
            lengths = self.lagrangian.psi.magnitudes.sum(axis=1)[equal] + TINY
            least = _FAINTEST * np.median(sizes[equal] * lengths) / lengths
            sizes[equal] = np.maximum(sizes[equal], np.minimum(least, 1 / EPS))
        return np.square(sizes) / self.scale

    def _cuts(self) -> Leeway | None:
        """A linear row's multiplier may change freely, and a curved cone's by a common factor."""
        cones, z = self.lagrangian.psi.cones, self.lagrangian.z
        if not z.size:
            return None
        K = self._weights(np.abs(z))
        if not z[~cones.linear].any():
            return Leeway(None, K)
        entries = np.where(cones.linear, 1.0, z)
        L = sp.csr_array((entries, (cones.label, np.arange(z.size))), shape=(z.size, z.size))
        return Leeway(L, np.where(cones.linear, K, 1 / self.scale))

    def _short(self, cuts: Leeway | None, loose: Array) -> Leeway | None:
        """Without the long rows, if there are any: each would fill a block of the Gram matrix."""
        if cuts is None or np.count_nonzero(loose) <= _SMALL:
            return None
        counts = (self.lagrangian.psi.magnitudes != 0) @ (1.0 * loose)
        long = (counts if cuts.L is None else (cuts.L != 0) @ counts) > _LONG
        return cuts._replace(K=cuts.K * ~long) if cuts.K[long].any() else None

    def _every_row(self) -> Leeway:
        return Leeway(None, self._weights(self.lagrangian.z_sizes))

    # The size of the correction

    def _is_hopeless(self, columns: Columns, limit: float) -> bool:
        """In any basis ρ ≥ |rⱼ|/√Hⱼⱼ, and only rounding may be left unbalanced."""
        r = np.abs(self.imbalance.mid[columns.index])
        beyond = r > limit * np.sqrt(columns.gram.squares)
        if not (beyond.any() and self.dual.precise):
            return bool(beyond.any())
        terms = (self.lagrangian.slope_terms + np.abs(self.g))[columns.index]
        return bool(np.any(beyond & (r > CANCELS * terms)))

    def _rho(self, columns: Columns, most: int) -> _Outcome:
        H, squares, roundings, degrees = columns.gram
        rho = inverse_norm(H, np.sqrt(squares), roundings, self.imbalance[columns.index], degrees)
        find_basis = self.dual.find_basis
        if rho < math.inf or not (most and find_basis and self.dual.precise):
            return _Outcome(rho)
        basis = find_basis(columns, most)
        return _Outcome(undecided=True) if basis is None else self._in_basis(columns, basis)

    def _in_basis(self, columns: Columns, basis: Basis) -> _Outcome:
        """The same in a basis whose new columns are computed in extended precision."""
        kept, others, V, flat = basis
        if not _is_basis(basis, columns.index.size):
            return _Outcome()
        H, squares, roundings, _ = columns.gram
        images, r = columns.images(V), self.imbalance[columns.index]
        along = exact_product(V.T, r.mid).rounded().widened(UP * (r.radius @ np.abs(V)))
        weak, null = slice(others.size - flat), slice(others.size - flat, None)
        cross = images.cross[kept, weak]
        parts = [[H[kept][:, kept], cross], [cross.T, images.inner[weak, weak]]]
        H = (
            sp.bmat([[sp.coo_array(M) for M in row] for row in parts])
            if columns.sparse
            else np.block(parts)
        )
        sizes = np.sqrt(np.r_[squares[kept], images.squares[weak]])
        r = Ball(np.r_[r.mid[kept], along.mid[weak]], np.r_[r.radius[kept], along.radius[weak]])
        rho = inverse_norm(H, sizes, 2 * roundings, r) if sizes.size else 0.0
        # Along a direction that moves none of these rows, no correction can help or harm.
        slope = images.slope
        for part in (*self.lagrangian.linear, Ball(self.g)):
            own = part[columns.index]
            slope += exact_product(V.T, own.mid) + Wide.of(0 * along.mid, own.radius @ np.abs(V))
        inexact = ((images.nudged != 0) | (slope.rounded().size != 0))[null]
        if not inexact.any():
            return _Outcome(rho)
        terms = (self.lagrangian.slope_terms + np.abs(self.g))[columns.index] @ np.abs(V)
        if images.moved[null].any() or not np.all((along.size <= CANCELS * terms)[null]):
            return _Outcome()
        involved = np.zeros(self.g.size, bool)
        involved[columns.index] = V[:, null][:, inexact].any(axis=1)
        return _Outcome(rho, (assume.flat(involved),))


def _is_basis(basis: Basis, size: int) -> bool:
    kept, others, V, flat = basis
    if V.shape != (size, others.size) or not 0 <= flat <= others.size or not others.size:
        return False
    covers = np.array_equal(np.sort(np.r_[kept, others]), np.arange(size))
    if not (covers and V[others].diagonal().all()) or np.tril(V[others], -1).any():
        return False
    # Two directions that are flat to rounding could differ by one that is not flat at all.
    return np.count_nonzero(V[others[others.size - flat :], others.size - flat :]) == flat


def _assuming(found: Correction | None, *assumptions: Assumption | None) -> Correction | None:
    made = tuple(one for one in assumptions if one and (one.columns is None or one.columns.any()))
    return found and found._replace(assumptions=found.assumptions + made)
