"""A positive semidefinite matrix Q in the form that suits its size: dense, sparse or implicit."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dgemm

from ...base import Array, Matrix
from ...kernels import COMPILED, Descent
from ...kernels.factor import (
    Solver,
    cholesky_solver,
    conjugate_gradients,
    jacobi,
    most_steps,
    preconditioned,
    sparse_solver,
    triangular_solver,
)
from .preconditioner import across_factors, centred, correlations

Lifter = Callable[[], tuple[Matrix, Matrix, Matrix]]

# Wide data leave a cluster of eigenvalues at the ridge, which a full Jacobi scaling smears.
_JACOBI_SHARE = 0.5  # of the data's diagonal, in the preconditioner
_WOODBURY_FLOOR = 1e-11  # of the same; a smaller ridge would cancel the digits of a free column
_COLUMNS_PER_STEP = 64  # a factorisation costs as much as one step of CG for every so many
_PIVOT, _PIVOT_OVERHEAD = 0.3, 1e6  # what coordinate descent may spend in place of pivoting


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

    def descent(self) -> Descent | None:
        """Compiled coordinate descent, if this form suits it."""
        return None

    def step(self, shift: Array, rhs: Array, accuracy: float) -> Array:
        """The solution of (Q + diag shift)d = rhs."""
        return self.solver(np.arange(rhs.size), shift, accuracy)(rhs)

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
        self.factor: Solver | None = None  # of a matrix near this one

    def add_outer(self, left: Array, right: Array) -> None:
        """Adds leftᵀ·right, which is symmetric."""
        self.array = dgemm(1.0, left.T, right.T, 1.0, self.array.T, trans_b=1, overwrite_c=1).T

    def descent(self) -> Descent | None:
        budget = _PIVOT_OVERHEAD + _PIVOT * len(self.array) ** 3
        return Descent.on_gram(self.array, budget) if COMPILED else None

    def step(self, shift: Array, rhs: Array, accuracy: float) -> Array:
        """A few conjugate gradients on the last factor are cheaper than a new one."""
        if accuracy and (steps := rhs.size // _COLUMNS_PER_STEP) > 1:
            inverse = self.factor or jacobi(self.diagonal() + shift)
            product = restricted_product(self, np.arange(rhs.size), shift)
            d, reached = preconditioned(product, inverse, rhs, accuracy, steps)
            if reached:
                return d
        self.factor = None
        self.factor = self.solver(np.arange(rhs.size), shift, accuracy)
        return self.factor(rhs)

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

    def descent(self) -> None:
        return None

    def step(self, shift: Array, rhs: Array, accuracy: float) -> Array:
        return super().step(shift, rhs, 0.0)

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
    """Q less its ridge is known by its products; systems are solved by conjugate gradients."""

    direct = False
    jacobi_share = _JACOBI_SHARE
    patience: int | None = None  # the most products for one step
    runs = np.zeros(0, int)  # the starts of those that may be one-hot factors
    correlations: Array | None = None  # they change little from one Hessian to the next
    by_rows: Callable[[Array], Solver | None] | None = None  # for a diagonal in the ridge's place
    _exhausted = False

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

    def assume_diagonal(self, diagonal: Array) -> None:
        self._diagonal = diagonal

    def dot(self, v: Array) -> Array:
        return self._product(v) + self._ridge * v if v.any() else np.zeros_like(v)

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
        diagonal = self._ridge[free] + shift + self.jacobi_share * of_data
        return conjugate_gradients(restricted_product(self, free, shift), diagonal, accuracy)

    def step(self, shift: Array, rhs: Array, accuracy: float) -> Array:
        ridge, steps = self._ridge + shift, self.patience or most_steps(rhs.size)
        inverse = self._preconditioner(ridge)
        d, reached = preconditioned(
            lambda v: self._product(v) + ridge * v, inverse, rhs, accuracy, steps
        )
        self._exhausted |= not reached
        return d

    def _preconditioner(self, ridge: Array) -> Solver:
        of_data, share = np.maximum(self.diagonal() - self._ridge, 0.0), self.jacobi_share
        if self.by_rows and (inverse := self.by_rows(ridge + _WOODBURY_FLOOR * of_data)):
            return inverse
        if self.runs.size and (
            inverse := across_factors(ridge + share * of_data, of_data, ridge, self.runs)
        ):
            return inverse
        if self.correlations is None:
            self.correlations = correlations(self._product, of_data, ridge)
        return centred(of_data, ridge, share, self.correlations)

    @property
    def exhausted(self) -> bool:
        """Whether a solve has run out of patience, so that a factorisation would do better."""
        return self._exhausted


class Columns(Operator):
    """An operator with a copy of its columns, for coordinate descent."""

    def __init__(self, Q: Operator, descent: Descent) -> None:
        diagonal = descent.diagonal + Q._ridge
        descent.ridge = Q._ridge
        super().__init__(Q._product, lambda: diagonal, Q._lifted, Q._part, Q._ridge)
        self._descent = descent

    def descent(self) -> Descent:
        return self._descent

    @property
    def exhausted(self) -> bool:
        return self._descent.exhausted


def restricted_product(Q: Curvature, free: Array, shift: Array) -> Solver:
    padded = np.zeros(Q.diagonal().size)
    if free.size == padded.size:
        return lambda v: Q.dot(v) + shift * v

    def product(v: Array) -> Array:
        padded[free] = v
        return Q.dot(padded)[free] + shift * v

    return product
