"""Factorisations of symmetric matrices, and conjugate gradients. Each returns a solver."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg.blas import daxpy, dtrsv
from scipy.linalg.lapack import dgetrf, dgetrs, dpotrf
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, gmres

from ..base import EPS, Array, Matrix, SubproblemError

Solver = Callable[[Array], Array]

_LARGE = 100
_JITTERS = 100.0 ** np.arange(-7, 2)  # shares of the diagonal, from the level of rounding upwards
_DEFINITE = 1e-8  # the root of ε, below which a saddle system's factors lose all their digits
_FULL_ROW = 10  # times the root of the size, in entries
_GMRES_CUT, _GMRES_STEPS = 1e-9, 20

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
    U, failed = dpotrf(M.T, clean=0)
    return None if failed else U


def lu_solver(M: Array) -> Solver:
    factors, pivots, singular = dgetrf(M)
    if singular and len(M) >= _LARGE:
        raise SubproblemError("a linear system is singular")
    return lambda rhs: dgetrs(factors, pivots, rhs)[0]


class LDL:
    """M = LDLᵀ without pivoting, with the row and column j of M both moved to `place[j]`."""

    def __init__(self, M: Matrix) -> None:
        self._solver = qdldl.Solver(sp.triu(M, format="csc"), upper=True)

    def solve(self, rhs: Array) -> Array:
        return self._solver.solve(np.ascontiguousarray(rhs))

    @cached_property
    def _parts(self) -> tuple[Matrix, Array, Array]:
        return self._solver.factors()

    @cached_property
    def L(self) -> Matrix:
        return sp.csc_array(self._parts[0]) + sp.eye_array(self.D.size, format="csc")

    @property
    def D(self) -> Array:
        return self._parts[1]

    @cached_property
    def place(self) -> Array:
        return np.argsort(self._parts[2])


def ldl(M: Matrix) -> LDL | None:
    """Of a sparse symmetric matrix; None if a pivot is zero."""
    try:
        return LDL(M)
    except (RuntimeError, ValueError):
        return None


def envelope(M: Matrix) -> tuple[Array, int]:
    """A banded order for the factor of a symmetric M, which a good order improves on: the lengths
    of its rows, and the number of nearly full rows that are put after them."""
    M = sp.csr_array((M != 0) + sp.eye_array(M.shape[0], dtype=bool))
    thin = np.flatnonzero(np.diff(M.indptr) <= _FULL_ROW * M.shape[0] ** 0.5)
    if not thin.size:
        return np.zeros(0), M.shape[0]
    K = sp.csr_matrix(M[thin][:, thin])
    place = np.argsort(reverse_cuthill_mckee(K, symmetric_mode=True))
    lengths = place - np.minimum.reduceat(place[K.indices], K.indptr[:-1])
    return lengths.astype(float), M.shape[0] - thin.size


def sparse_solver(M: Matrix) -> Solver:
    """For a positive definite M."""
    if (factor := ldl(M)) is None:
        raise SubproblemError("a sparse system is singular")
    return factor.solve


def saddle_solver(K: Matrix, positive: int) -> Solver:
    """For a symmetric K with entries near 1, which is ⪰ 0 in its first rows and ⪯ 0 in the rest.

    Pivoting would ruin the sparsity. With both blocks made definite none is needed, and GMRES
    takes that change out again.
    """
    signs = np.where(np.arange(K.shape[0]) < positive, 1.0, -1.0)
    nearly = sparse_solver(K + sp.diags_array(_DEFINITE * signs))
    mended = LinearOperator(K.shape, lambda v: K @ nearly(v), dtype=float)

    def solve(rhs: Array) -> Array:
        return nearly(gmres(mended, rhs, rtol=_GMRES_CUT, restart=_GMRES_STEPS, maxiter=1)[0])

    return solve


def conjugate_gradients(product: Solver, diagonal: Array, accuracy: float) -> Solver:
    """Jacobi-preconditioned CG. SciPy's stops on the plain residual, which sees column scales."""
    inverse, steps = jacobi(diagonal), most_steps(diagonal.size)
    return lambda rhs: preconditioned(product, inverse, rhs, accuracy, steps)[0]


def jacobi(diagonal: Array) -> Solver:
    inverse = 1 / diagonal
    return lambda rhs: inverse * rhs


def most_steps(unknowns: int) -> int:
    return min(_CG_STEPS_PER_UNKNOWN * unknowns + _SPARE_CG_STEPS, _MOST_CG_STEPS)


def preconditioned(
    product: Solver, inverse: Solver, rhs: Array, accuracy: float, steps: int
) -> tuple[Array, bool]:
    """At most so many steps of CG, and whether they cut the residual by the factor `accuracy`."""
    x, residual, direction = np.zeros_like(rhs), rhs.copy(), inverse(rhs)
    size = float(residual @ direction)
    target = max(accuracy, _FINEST_CG) ** 2 * size
    for _ in range(steps):
        if size <= target:
            break
        image = product(direction)
        if not (curvature := float(direction @ image)) > 0:
            break
        x = daxpy(direction, x, a=size / curvature)
        residual = daxpy(image, residual, a=-size / curvature)
        scaled = inverse(residual)
        size, previous = float(residual @ scaled), size
        direction = daxpy(direction, scaled, a=size / previous)
    return x, size <= target
