"""A positive semidefinite matrix Q in the form that suits its size: dense, sparse or implicit."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..base import Array, Matrix
from .factor import Solver, cholesky_solver, conjugate_gradients, sparse_solver, triangular_solver

Lifter = Callable[[], tuple[Matrix, Matrix, Matrix]]

# Wide data leave a cluster of eigenvalues at the ridge, which a full Jacobi scaling smears.
_JACOBI_SHARE = 0.1  # of the data's diagonal, in the preconditioner


class Curvature(ABC):
    direct: bool = True  # `solver` factorises, so it is accurate and cheap to call again
    rounding: float = 1e-13  # the share of its diagonal that covers Q's rounding errors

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


class _Stored(Curvature):
    array: Matrix

    def dot(self, v: Array) -> Array:
        return self.array @ v

    def diagonal(self) -> Array:
        return self.array.diagonal()

    def matrix(self) -> Matrix:
        return self.array


class Dense(_Stored):
    def __init__(self, array: Array, lifted: Lifter | None = None) -> None:
        self.array, self._lifted = array, lifted

    def lifted(self) -> tuple[Matrix, Matrix, Matrix]:
        return self._lifted() if self._lifted else super().lifted()

    def part(self, free: Array) -> Matrix:
        if free.size == len(self.array):
            return self.array.copy()
        return self.array.take(free, axis=0).take(free, axis=1)

    def solver(self, free: Array, shift: Array, accuracy: float) -> Solver:
        M = self.part(free)
        M.flat[:: free.size + 1] += shift
        return cholesky_solver(M)


class Factored(Dense):
    """Q = RᵀR. Working with R keeps the digits that forming Q loses to nearly collinear columns."""

    rounding = 1e-19

    def __init__(self, R: Array) -> None:
        super().__init__(R.T @ R)
        self.R = R

    def dot(self, v: Array) -> Array:
        return self.R.T @ (self.R @ v)

    def solver(self, free: Array, shift: Array, accuracy: float) -> Solver:
        stacked = np.vstack([self.R[:, free], np.diag(np.sqrt(shift))])
        return triangular_solver(np.asfortranarray(np.linalg.qr(stacked, mode="r")))


class Sparse(_Stored):
    def __init__(self, array: Matrix) -> None:
        self.array = sp.csr_array(array)

    def solver(self, free: Array, shift: Array, accuracy: float) -> Solver:
        return sparse_solver(self.part(free) + sp.diags_array(shift))


class Operator(Curvature):
    """Q known through its products; systems are solved by conjugate gradients."""

    direct = False

    def __init__(
        self,
        product: Solver,
        diagonal: Callable[[], Array],
        lifted: Lifter,
        part: Callable[[Array], Array],
        ridge: Array,
    ) -> None:
        self._part, self._ridge = part, ridge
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
        of_data = (self.diagonal() - self._ridge)[free]
        diagonal = self._ridge[free] + shift + _JACOBI_SHARE * of_data
        product = restricted_product(self, free, shift)
        return conjugate_gradients(product, diagonal, accuracy)


def restricted_product(Q: Curvature, free: Array, shift: Array) -> Solver:
    padded = np.zeros(Q.diagonal().size)
    if free.size == padded.size:
        return lambda v: Q.dot(v) + shift * v

    def product(v: Array) -> Array:
        padded[free] = v
        return Q.dot(padded)[free] + shift * v

    return product
