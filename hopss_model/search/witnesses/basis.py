"""A basis in which nearly collinear columns are well conditioned, and collinear ones stand apart.

A pivoted Cholesky factorisation tells which columns depend on the others. Each of those is then
made orthogonal to the rest by Gram and Schmidt's process, with its products in extended precision.
"""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpstrf

from ...base import EPS, Array, Matrix, SubproblemError, dense
from ...check.columns import LooseColumns
from ...form.witness import Basis
from ...kernels.definite import scaled
from ...kernels.factor import Solver, cholesky_solver, ldl, sparse_solver

_DEPENDENT = 1e4  # a pivot below this many of the Gram matrix's errors is not trusted
_SHIFT_REACHES = _DEPENDENT / 10  # columns, beyond which a sparse factor's shift raises that level
_APART = 0.01  # of its square, that a new column keeps beside those before it
_ROUNDS = 10
_NOISE = 4 * EPS  # of a direction's largest entry
_DENOMINATOR = 1000  # the largest in the ratios of a direction that may be exact
_DIGITS = 9  # to which a ratio must match: the exact test comes later
_NEAR_RATIO = 10.0**-_DIGITS


def find_basis(columns: LooseColumns, most: int) -> Basis | None:
    H, squares, roundings, _ = columns.gram
    S, D = scaled(H, np.sqrt(squares))
    if not np.isfinite(S.diagonal()).all():
        return None
    suspects = _dependent(S, min(_DEPENDENT * EPS * (roundings + D.size), _APART))
    if not 0 < suspects.size <= most:
        return None
    kept = np.setdiff1d(np.arange(D.size), suspects)
    try:
        solve = _solver(S[kept][:, kept])
    except SubproblemError:
        return None

    def projection(cross: Array) -> Array:
        """On the kept columns, as their coefficients."""
        return np.column_stack([D[kept] * solve(D[kept] * column) for column in cross[kept].T])

    V = np.zeros((D.size, suspects.size))
    V[suspects, np.arange(suspects.size)] = 1.0
    V[kept] = -projection(dense(H[:, suspects]))
    accepted: list[int] = []
    whole = _tried_whole(V)
    exact = columns.images(whole).nudged == 0 if whole is not V else np.zeros(suspects.size, bool)
    V[:, exact] = whole[:, exact]
    for _ in range(_ROUNDS):
        V = np.where(exact, V, _tidied(V, np.sqrt(squares)))
        images = columns.images(V)
        open_ = [k for k in np.flatnonzero(images.moved).tolist() if k not in accepted]
        if not open_:
            break
        shares = projection(images.cross)
        left = images.inner - images.cross[kept].T @ shares  # the Gram matrix beside the kept
        beside = V.copy()
        beside[kept] -= shares
        for k in open_:
            earlier = np.linalg.solve(left[np.ix_(accepted, accepted)], left[accepted, k])
            if left[k, k] - left[k, accepted] @ earlier > _APART * images.inner[k, k]:
                accepted.append(k)
            else:
                V[:, k] = beside[:, k] - beside[:, accepted] @ earlier
    order = accepted + [k for k in range(suspects.size) if k not in accepted]
    return Basis(kept, suspects[order], V[:, order], suspects.size - len(accepted))


def _dependent(S: Matrix, least: float) -> Array:
    if not sp.issparse(S):
        _, order, rank, _ = dpstrf(S, tol=least)
        return np.sort(order[rank if S.diagonal().max() > least else 0 :] - 1)
    factor = ldl(S + least / _DEPENDENT * sp.eye_array(S.shape[0]))
    # The shift reaches a pivot once for each column that it depends on.
    reach = min(least * max(1.0, S.shape[0] / _SHIFT_REACHES), _APART)
    return np.flatnonzero(factor.D[factor.place] <= reach) if factor else np.zeros(0, int)


def _solver(S: Matrix) -> Solver:
    if not S.shape[0]:
        return np.copy
    return sparse_solver(S) if sp.issparse(S) else cholesky_solver(S.copy())


def _tried_whole(V: Array) -> Array:
    """V itself if no column of it is near whole numbers."""
    found = [in_whole_numbers(v) for v in V.T]
    if all(whole is None for whole in found):
        return V
    return np.column_stack([v if w is None else w for v, w in zip(V.T, found, strict=True)])


def _tidied(V: Array, norms: Array) -> Array:
    sizes = np.abs(V) * norms[:, None]
    return np.where((sizes < _NOISE * sizes.max(axis=0)) & (norms[:, None] > 0) & (V != 1), 0.0, V)


def in_whole_numbers(v: Array) -> Array | None:
    """A multiple of v with small whole entries, if one is near: those add up without error."""
    used = np.abs(v) > _NEAR_RATIO * np.abs(v).max(initial=0.0)
    if not used.any():
        return None
    v, multiple = v / np.abs(v[used]).min(), 1
    for ratio in np.unique(np.round(np.abs(v[used]) % 1, _DIGITS))[:_DENOMINATOR]:
        multiple = math.lcm(multiple, Fraction(ratio).limit_denominator(_DENOMINATOR).denominator)
        if multiple > _DENOMINATOR:
            return None
    whole = np.round(multiple * v)
    near = np.all(np.abs(whole - multiple * v) <= _NEAR_RATIO * np.abs(whole).max())
    return whole if near and np.abs(whole).max() <= _DENOMINATOR**2 else None
