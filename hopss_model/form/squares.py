"""A semidefinite quadratic form as a sum of squares, which is how a cone holds it.

No factor in floating point is exact. One that stays below the form only widens a convex problem,
so a bound for that problem is still a bound. It is found by factoring a little less than the
matrix, and proved by a remainder whose diagonal is dominant.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpstrf

from ..base import EPS, Array, Matrix, dense, largest
from ..kernels import UP, exact_product, summing_error, two_product
from ..kernels.factor import ldl, upper_factor

_GRID = 2.0**25  # products of multiples of 1/_GRID add up without rounding while they are below 8
_NEGLIGIBLE = 1e-11  # of the form, beside the tolerance on a constraint


class Squares(NamedTuple):
    """⟨Px, x⟩ is about ‖Rx‖²."""

    R: Matrix
    proved: bool  # ‖Rx‖² is never above the form, and vanishes only where the form does
    left_out: float = 0.0  # the largest entry of P − RᵀR, if it is not proved


def squares_of(P: Matrix) -> Squares:
    """P may be unsymmetric by rounding, and singular."""
    P = sp.csr_array(P) if sp.issparse(P) else P
    used = np.flatnonzero(abs(P).sum(axis=0) + abs(P).sum(axis=1))
    part = P[used][:, used]
    R = _of_dominant(part) if (part != 0).sum() <= used.size else None
    R = _of_definite(part) if R is None else R
    R = _of_dominant(part) if R is None else R
    found = _of_singular(dense(part)) if R is None else Squares(R, True)
    return found._replace(R=sp.csr_array(found.R) @ sp.eye_array(P.shape[0], format="csr")[used])


def _root_below(values: Array) -> Array:
    roots = np.sqrt(values)
    square, lost = two_product(roots, roots)
    return np.where((square - values) + lost > 0, np.nextafter(roots, 0), roots)


def _of_dominant(P: Matrix) -> Matrix | None:
    """Σ |Pᵢⱼ|(xᵢ ± xⱼ)² over i < j, and the squares that are left on the diagonal."""
    P = sp.csr_array(P)
    left = exact_product(-abs(P), np.ones(P.shape[0]), 2 * P.diagonal()).rounded()
    if (P != P.T).nnz or not np.all(left.mid >= left.radius):
        return None
    pairs, identity = sp.coo_array(sp.triu(P, 1)), sp.eye_array(P.shape[0], format="csr")
    signed = identity[pairs.row] + sp.diags_array(np.sign(pairs.data)) @ identity[pairs.col]
    rest = np.where(left.radius > 0, np.nextafter(left.mid - left.radius, 0), left.mid)
    weights = _root_below(np.concatenate([np.abs(pairs.data), rest]))
    return sp.csr_array(sp.diags_array(weights) @ sp.vstack([signed, identity]))[weights > 0]


def _scaled(P: Matrix, sizes: Array) -> tuple[Matrix, Array]:
    """By powers of two that bring these sizes of the diagonal to between ¼ and 1."""
    D = np.ldexp(1.0, np.frexp(np.sqrt(sizes))[1])
    return (
        sp.csr_array(P * (1 / D) * (1 / D)[:, None]) if sp.issparse(P) else P / D / D[:, None]
    ), D


def _of_definite(P: Matrix, refine: bool = True) -> Matrix | None:
    if not np.all(P.diagonal() > 0):
        return None
    S, D = _scaled(P, P.diagonal())
    # The first factor, of S itself, tells how much less each row needs.
    if (R := _cholesky(S, np.zeros(D.size))) is None:
        return None
    diagonal, others = _dominance(*_remainder(S, R))
    shift = 4 * (others + np.abs(diagonal) + EPS)
    if (R := _cholesky(S, shift)) is None:
        return None
    rest, error = _remainder(S, R)
    diagonal, others = _dominance(rest, error)
    if not np.all(diagonal >= others):
        return None
    # Beside a small pivot the remainder is no longer negligible, so it gets squares of its own.
    if refine and shift.max() > _NEGLIGIBLE * (R * R).sum(axis=1).min():
        more = _of_definite(rest - sp.diags_array(2 * error), refine=False)
        R = R if more is None else sp.vstack([sp.csr_array(R), sp.csr_array(more)], "csr")
    return R * D


def _cholesky(S: Matrix, shift: Array) -> Matrix | None:
    if not sp.issparse(S):
        R = upper_factor((S + S.T) / 2 - np.diag(shift))
        return None if R is None else np.triu(R)
    factor = ldl(sp.csc_array((S + S.T) / 2 - sp.diags_array(shift)))
    if factor is None or not np.all(factor.D > 0):
        return None
    return sp.csc_array(factor.L.T * np.sqrt(factor.D)[:, None])[:, factor.place]


def _remainder(S: Matrix, R: Matrix) -> tuple[Matrix, Array]:
    """S − RᵀR, and for each row a bound on the sum of its errors."""
    high = R.copy()
    entries = high.data if sp.issparse(R) else high
    entries[...] = np.round(entries * _GRID) / _GRID
    low, ones = R - high, np.ones(S.shape[0])
    first = S - high.T @ high  # the product is exact
    rest = first - (high.T @ low + low.T @ R)
    rest = (rest + rest.T) / 2
    small = abs(low).T @ ((abs(R) + abs(high)) @ ones) + (abs(R) + abs(high)).T @ (abs(low) @ ones)
    return rest, summing_error(ones.size + 4) * (small + (abs(first) + abs(first).T) @ ones)


def _dominance(rest: Matrix, error: Array) -> tuple[Array, Array]:
    """The diagonal, and for each row a bound on its other entries and on all errors."""
    sums = (1 + summing_error(error.size + 4)) * (abs(rest) @ np.ones(error.size))
    return rest.diagonal(), UP * (sums - np.abs(rest.diagonal()) + error)


def _of_singular(P: Array) -> Squares:
    """Pivots that are rounding beside their own row are left out, and so are negative ones."""
    P = (P + P.T) / 2
    # A row that is all rounding must not be scaled up to look like the others.
    S, D = _scaled(P, np.abs(P.diagonal()) + np.sqrt(EPS) * largest(P))
    U, order, rank, _ = dpstrf(S, tol=len(P) * EPS)
    R = np.triu(U)[:rank, np.argsort(order)] * D
    return Squares(R, False, largest(P - R.T @ R))
