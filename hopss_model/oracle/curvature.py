"""A positive semidefinite matrix Q in the form that suits its size: dense, sparse or implicit."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dpotrf
from scipy.sparse.linalg import splu

from .._base import EPS, Array, Matrix, SubproblemError

Solver = Callable[[Array], Array]
SINGLE_THREADED = 100  # OpenBLAS factors a smaller matrix on one thread


class Curvature(ABC):
    direct: bool = True  # `solver` factorises, so it is accurate and cheap to call again

    @abstractmethod
    def dot(self, v: Array) -> Array: ...

    @abstractmethod
    def diagonal(self) -> Array: ...

    @abstractmethod
    def matrix(self) -> Matrix: ...

    @abstractmethod
    def solver(self, free: Array, shift: Array, accuracy: float) -> Solver:
        """Solves with the rows and columns `free` of Q, plus diag(shift)."""

    def part(self, free: Array) -> Matrix:
        return self.matrix()[free][:, free]

    def lifted(self) -> tuple[Matrix, Matrix, Matrix]:
        """Sparse S, A and W with Q = S + AᵀWA: the form that a conic solver takes."""
        S = sp.csc_array(self.matrix())
        return S, sp.csc_array((0, S.shape[0])), sp.csc_array((0, 0))


class Diagonal(Curvature):
    def __init__(self, entries: Array) -> None:
        self.entries = entries

    def dot(self, v: Array) -> Array:
        return self.entries * v

    def diagonal(self) -> Array:
        return self.entries

    def matrix(self) -> Matrix:
        return sp.diags_array(self.entries, format="csr")

    def part(self, free: Array) -> Matrix:
        return sp.diags_array(self.entries[free], format="csr")

    def solver(self, free: Array, shift: Array, accuracy: float) -> Solver:
        entries = self.entries[free] + shift
        return lambda rhs: rhs / entries


class Dense(Curvature):
    def __init__(self, array: Array) -> None:
        self.array = array

    def dot(self, v: Array) -> Array:
        return self.array @ v

    def diagonal(self) -> Array:
        return self.array.diagonal()

    def matrix(self) -> Matrix:
        return self.array

    def part(self, free: Array) -> Matrix:
        if free.size == len(self.array):
            return self.array.copy()
        return self.array.take(free, axis=0).take(free, axis=1)

    def solver(self, free: Array, shift: Array, accuracy: float) -> Solver:
        M = self.part(free)
        M.flat[:: free.size + 1] += shift
        return cholesky_solver(M)


def cholesky_solver(M: Array) -> Solver:
    """Factor M, raising its diagonal in place if rounding has made it indefinite."""
    n, diagonal = len(M), M.diagonal().copy()
    for jitter in 100.0 ** np.arange(-7, 2):
        if (U := _upper_factor(M)) is not None:
            return lambda rhs: dtrsv(U, dtrsv(U, rhs, trans=1), overwrite_x=1)
        M.flat[:: n + 1] = diagonal + jitter * (np.abs(diagonal) + EPS * diagonal.max())
    raise SubproblemError("the curvature is not positive definite")


def _upper_factor(M: Array) -> Array | None:
    # NumPy and SciPy each ship a BLAS with its own busy-waiting threads, and the two pools fight
    # for the cores. So anything large enough to be threaded goes to NumPy's.
    if len(M) < SINGLE_THREADED:
        U, failed = dpotrf(M.T, clean=0)
        return None if failed else U
    try:
        return np.linalg.cholesky(M).T
    except np.linalg.LinAlgError:
        return None


class Sparse(Curvature):
    def __init__(self, array: Matrix) -> None:
        self.array = sp.csr_array(array)

    def dot(self, v: Array) -> Array:
        return self.array @ v

    def diagonal(self) -> Array:
        return self.array.diagonal()

    def matrix(self) -> Matrix:
        return self.array

    def solver(self, free: Array, shift: Array, accuracy: float) -> Solver:
        return sparse_solver(self.part(free) + sp.diags_array(shift), pivoting=0.0)


def sparse_solver(M: Matrix, pivoting: float) -> Solver:
    """Factor a sparse matrix with a symmetric pattern."""
    try:
        return splu(
            sp.csc_array(M),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=pivoting,
            options={"SymmetricMode": True},
        ).solve
    except RuntimeError as error:
        raise SubproblemError(f"a sparse factorisation failed: {error}") from error


class Operator(Curvature):
    """Q known through its products; systems are solved by conjugate gradients."""

    direct = False

    def __init__(
        self,
        product: Solver,
        diagonal: Callable[[], Array],
        lifted: Callable[[], tuple[Matrix, Matrix, Matrix]],
        part: Callable[[Array], Array],
    ) -> None:
        self._part = part
        self._product, self._find_diagonal, self._lifted = product, diagonal, lifted

    @cached_property
    def _diagonal(self) -> Array:
        return self._find_diagonal()

    def dot(self, v: Array) -> Array:
        return self._product(v) if v.any() else np.zeros_like(v)

    def diagonal(self) -> Array:
        return self._diagonal

    def lifted(self) -> tuple[Matrix, Matrix, Matrix]:
        return self._lifted()

    def part(self, free: Array) -> Matrix:
        return self._part(free)

    def matrix(self) -> Matrix:
        S, A, W = self.lifted()
        return S + A.T @ (W @ A)

    def solver(self, free: Array, shift: Array, accuracy: float) -> Solver:
        product, diagonal = restricted_product(self, free, shift), self.diagonal()[free] + shift
        return lambda rhs: conjugate_gradients(product, diagonal, rhs, accuracy)


def restricted_product(Q: Curvature, free: Array, shift: Array) -> Solver:
    padded = np.zeros(Q.diagonal().size)
    if free.size == padded.size:
        return lambda v: Q.dot(v) + shift * v

    def product(v: Array) -> Array:
        padded[free] = v
        return Q.dot(padded)[free] + shift * v

    return product


def conjugate_gradients(product: Solver, diagonal: Array, rhs: Array, accuracy: float) -> Array:
    """Jacobi-preconditioned CG. SciPy's stops on the plain residual, which sees column scales."""
    x, residual = np.zeros_like(rhs), rhs.copy()
    direction = residual / diagonal
    size = float(residual @ direction)
    target = max(accuracy, 1e-12) ** 2 * size
    for _ in range(min(5 * rhs.size + 20, 2000)):
        if size <= target:
            break
        image = product(direction)
        curvature = float(direction @ image)
        if not curvature > 0:
            break
        x += size / curvature * direction
        residual -= size / curvature * image
        scaled = residual / diagonal
        size, previous = float(residual @ scaled), size
        direction *= size / previous
        direction += scaled
    return x
