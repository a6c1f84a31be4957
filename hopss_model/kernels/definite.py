"""Positive definiteness, proved by a Cholesky factorisation (Rump, 2006).

If floating point factors S − cI as RᵀR, then ‖S − cI − RᵀR‖ is at most (n + 1) roundings of the
trace. So S ⪰ RᵀR + σ²I, where σ² is what is left of the shift c after that error and S's own.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..base import Array, Matrix
from .ball import UP, Ball, summing_error
from .error_free import exact_product
from .factor import ldl, triangular_solver, upper_factor

_MARGIN = 1.25  # the shift, as a multiple of the error that it must cover
_IN_A_STEP = 8  # roundings in a step of elimination, beside those of its long sum
_POWER_STEPS = 3


class _Factor(NamedTuple):
    """S ⪰ RᵀR + σ²I."""

    R: Matrix
    sigma: float
    solve: Callable[[Array], Array]  # about (RᵀR)⁻¹


def _dense_factor(S: Array, error: float, extra: float) -> _Factor | None:
    error += summing_error(len(S) + 3) * float(np.abs(S.diagonal()).sum())
    shift = _MARGIN * error + extra
    left = shift - error
    R = upper_factor(S - shift * np.eye(len(S))) if left > 0 else None
    return None if R is None else _Factor(np.triu(R), math.sqrt(left), triangular_solver(R))


def _sparse_factor(S: Matrix, error: float, extra: float) -> _Factor | None:
    """From LDLᵀ = S − cI + E, where |E| is at most the longest sum's roundings of |L|D|Lᵀ|.

    The error is known only afterwards, so the shift may need a second try.
    """
    own = summing_error(_IN_A_STEP) * float(np.abs(S.diagonal()).max())
    for _ in range(2):
        shift = _MARGIN * (error + own) + extra
        factor = ldl(S - shift * sp.eye_array(S.shape[0]))
        if factor is None or not np.all(factor.D > 0):
            return None
        R = sp.csc_array(factor.L.T * np.sqrt(factor.D)[:, None])
        count, sizes = np.diff(R.indptr).max() + _IN_A_STEP, abs(R)
        # The spectral norm of a symmetric matrix is at most its largest row sum.
        own = 2 * summing_error(count) * float((sizes.sum(axis=1) @ sizes).max())
        if (left := shift - error - own) > 0:
            return _Factor(R[:, factor.place], math.sqrt(left), factor.solve)
    return None


def _factor(S: Matrix, error: float, extra: float = 0.0) -> _Factor | None:
    """`error` bounds S's own, in norm. The shift is larger by `extra`."""
    if not np.isfinite(S.data if sp.issparse(S) else S).all():
        return None
    return (_sparse_factor if sp.issparse(S) else _dense_factor)(S, error, extra)


def scaled(H: Matrix, sizes: Array) -> tuple[Matrix, Array]:
    """DHD and D, a diagonal of powers of two that brings these sizes near 1. It rounds nothing."""
    D = np.ldexp(1.0, -np.frexp(sizes)[1])
    if sp.issparse(H):
        return sp.csc_array(sp.diags_array(D) @ H @ sp.diags_array(D)), D
    return H * D * D[:, None], D


def is_definite(H: Matrix, roundings: float = 0.0) -> bool:
    """Whether H is positive definite, if each entry is known to this many roundings."""
    S = H
    if sp.issparse(H) or not roundings:
        S = scaled(H, np.sqrt(np.abs(H.diagonal())))[0]
    return _factor(S, summing_error(roundings) * float(np.abs(S.diagonal()).sum())) is not None


def is_semidefinite(P: Matrix) -> bool:
    """Whether that is proved: by a dominant diagonal, or by definiteness but for empty rows."""
    if np.all(exact_product(-abs(P), np.ones(P.shape[0]), 2 * P.diagonal()).rounded().mid >= 0):
        return True
    used = np.flatnonzero(abs(P).sum(axis=1))
    return is_definite(P[used][:, used])


def inverse_norm(
    H: Matrix, sizes: Array, roundings: float, r: Ball, degrees: Array | None = None
) -> float:
    """A bound on √⟨H⁻¹r, r⟩; infinite unless H is proved to be positive definite.

    Entry (i, j) of H may be off by this many roundings of sizesᵢ·sizesⱼ, in at most `degrees`
    entries of each row. For any y, r = Rᵀy + e has a norm of at most ‖y‖ + ‖e‖/σ.
    """
    S, D = scaled(H, sizes)
    r, squares = Ball(D * r.mid, D * r.radius), np.square(D * sizes)
    # The error's norm is at most its Frobenius norm, and at most its largest row sum.
    by_rows = math.inf if degrees is None else degrees.max() * squares.max()
    error = summing_error(roundings) * float(min(squares.sum(), by_rows))
    if not (np.all(sizes > 0) and (factor := _factor(S, error))):
        return math.inf
    own, blurred = _two_parts(factor, r)
    if blurred > own and (sharper := _factor(S, error, _least_eigenvalue(factor) / 4)):
        return min(own + blurred, sum(_two_parts(sharper, r)))
    return own + blurred if math.isfinite(own + blurred) else math.inf


def _two_parts(factor: _Factor, r: Ball) -> tuple[float, float]:
    R = factor.R
    y = R @ factor.solve(r.mid)
    rounding = summing_error(y.size + 1) * (abs(R).T @ np.abs(y) + np.abs(r.mid))
    e = np.abs(r.mid - R.T @ y) + rounding + r.radius
    return UP * float(np.linalg.norm(y)), UP * float(np.linalg.norm(e)) / factor.sigma


def _least_eigenvalue(factor: _Factor) -> float:
    """An estimate, by inverse iteration."""
    v = np.sin(np.arange(1.0, factor.R.shape[0] + 1) ** 2)  # as good as random
    for _ in range(_POWER_STEPS):
        v = factor.solve(v / np.linalg.norm(v))
    return 1 / float(np.linalg.norm(v))
