"""Factorisations of symmetric matrices, and conjugate gradients. Each returns a solver."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dgetrf, dgetrs, dpotrf
from scipy.sparse.linalg import splu

from ..base import EPS, Array, Matrix, SubproblemError

Solver = Callable[[Array], Array]

# NumPy and SciPy each ship a BLAS with its own busy-waiting threads, and the two pools fight for
# the cores. So any matrix that is large enough to be threaded goes to NumPy's.
_SINGLE_THREADED = 100
_WIDEST_BORDER = 500
_FULL, _FULLER = 500, 20  # a full row has this many entries, and this many times the mean
_JITTERS = 100.0 ** np.arange(-7, 2)  # shares of the diagonal, from the level of rounding upwards
_REFINEMENTS = 3  # of a bordered solve: the core alone may be far worse conditioned than the whole

_FINEST_CG = 1e-12  # rounding keeps the residual from a deeper cut
_CG_STEPS_PER_UNKNOWN, _SPARE_CG_STEPS = 5, 20  # one for each would do, but for rounding
_MOST_CG_STEPS = 2000


def cholesky_solver(M: Array) -> Solver:
    """Factor M, raising its diagonal in place if rounding has made it indefinite."""
    if (U := upper_factor(M)) is None:
        diagonal = M.diagonal().copy()
        for jitter in _JITTERS:
            M.flat[:: len(M) + 1] = diagonal + jitter * (np.abs(diagonal) + EPS * diagonal.max())
            if (U := upper_factor(M)) is not None:
                break
        else:
            raise SubproblemError("the curvature is not positive definite")
    return triangular_solver(U)


def triangular_solver(U: Array) -> Solver:
    """For UᵀU."""
    return lambda rhs: dtrsv(U, dtrsv(U, rhs, trans=1), overwrite_x=1)


def upper_factor(M: Array) -> Array | None:
    """Cholesky's factor in the upper triangle; what is below it is not cleared."""
    if len(M) < _SINGLE_THREADED:
        U, failed = dpotrf(M.T, clean=0)
        return None if failed else U
    try:
        return np.linalg.cholesky(M.T).T
    except np.linalg.LinAlgError:
        return None


def lu_solver(M: Array) -> Solver:
    if len(M) < _SINGLE_THREADED:
        factors, pivots, _ = dgetrf(M)
        return lambda rhs: dgetrs(factors, pivots, rhs)[0]

    def solve(rhs: Array) -> Array:
        try:
            return np.linalg.solve(M, rhs)
        except np.linalg.LinAlgError as error:
            raise SubproblemError("a linear system is singular") from error

    return solve


def _full_rows(M: Matrix) -> Array:
    counts = np.diff(M.indptr) + np.bincount(M.indices, minlength=M.shape[0])
    return counts > max(_FULL, _FULLER * counts.mean())


class SymmetricLU(NamedTuple):
    """LU is a matrix with its row and column j both moved to `place[j]`."""

    L: Matrix
    U: Matrix
    place: Array
    solve: Solver


def symmetric_lu(M: Matrix) -> SymmetricLU | None:
    """Without pivoting; None if that breaks down. Full rows are put last."""
    M, options = sp.csc_array(M), {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    full, order, ordering = _full_rows(M), np.arange(M.shape[0]), "MMD_AT_PLUS_A"
    try:
        if full.any():
            core = np.flatnonzero(~full)
            places = splu(M[core][:, core], ordering, **options).perm_c
            order, ordering = np.r_[core[np.argsort(places)], np.flatnonzero(full)], "NATURAL"
            M = M[order][:, order]
        lu = splu(M, ordering, **options)
    except RuntimeError:
        return None
    if not np.array_equal(lu.perm_r, lu.perm_c):
        return None
    back = np.argsort(order)
    L, U = sp.csc_array(lu.L), sp.csc_array(lu.U)
    return SymmetricLU(L, U, lu.perm_c[back], lambda rhs: lu.solve(rhs[order])[back])


def sparse_solver(M: Matrix, pivoting: float) -> Solver:
    """For a nearly symmetric pattern. A few full rows, which ruin SuperLU, are set apart."""
    M = sp.csc_array(M)
    full = _full_rows(M)
    if not 0 < np.count_nonzero(full) <= _WIDEST_BORDER:
        return _superlu(M, pivoting)
    core, border = np.flatnonzero(~full), np.flatnonzero(full)
    left, right = M[:, core], M[:, border].toarray()
    inner, below = _superlu(left[core], pivoting), left[border]
    images = np.column_stack([inner(column) for column in right[core].T])
    outer = lu_solver(right[border] - below @ images)

    def once(rhs: Array) -> Array:
        x, first = np.empty_like(rhs), inner(rhs[core])
        x[border] = outer(rhs[border] - below @ first)
        x[core] = first - images @ x[border]
        return x

    def solve(rhs: Array) -> Array:
        x = once(rhs)
        for _ in range(_REFINEMENTS):
            x += once(rhs - M @ x)
        return x

    return solve


def _superlu(M: Matrix, pivoting: float) -> Solver:
    options = {"SymmetricMode": True}
    try:
        return splu(M, "MMD_AT_PLUS_A", diag_pivot_thresh=pivoting, options=options).solve
    except RuntimeError as error:
        raise SubproblemError(f"a sparse factorisation failed: {error}") from error


def conjugate_gradients(product: Solver, diagonal: Array, accuracy: float) -> Solver:
    """Jacobi-preconditioned CG. SciPy's stops on the plain residual, which sees column scales."""
    inverse = 1 / diagonal

    def solve(rhs: Array) -> Array:
        x, residual, direction = np.zeros_like(rhs), rhs.copy(), rhs * inverse
        size = float(residual @ direction)
        target = max(accuracy, _FINEST_CG) ** 2 * size
        steps = _CG_STEPS_PER_UNKNOWN * rhs.size + _SPARE_CG_STEPS
        for _ in range(min(steps, _MOST_CG_STEPS)):
            if size <= target:
                break
            image = product(direction)
            if not (curvature := float(direction @ image)) > 0:
                break
            x += size / curvature * direction
            residual -= size / curvature * image
            scaled = residual * inverse
            size, previous = float(residual @ scaled), size
            direction *= size / previous
            direction += scaled
        return x

    return solve
