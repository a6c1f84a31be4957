"""The interface of a loss: a smooth convex function of a whole block of row values."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..base import Array, Matrix


@dataclass(frozen=True)
class RowForm:
    """A symmetric form on row values: W = diag(diagonal) + matrix − left·rightᵀ."""

    diagonal: Array | None = None
    matrix: Matrix = None
    left: Matrix = None
    right: Matrix = None

    def dot(self, s: Array) -> Array:
        if self.diagonal is None:
            return self.matrix @ s
        product = self.diagonal * s
        return product if self.left is None else product - self.left @ (self.right.T @ s)

    def majorant(self) -> Array:
        """A diagonal of W's size, for scaling and preconditioning."""
        return self.matrix.diagonal() if self.diagonal is None else self.diagonal

    def explicit(self) -> Matrix:
        if self.diagonal is None:
            return sp.csr_array(self.matrix)
        W = sp.diags_array(self.diagonal, format="csr")
        return W if self.left is None else W - self.left @ self.right.T

    def entries(self) -> float:
        """The number of entries that `explicit` would store."""
        if self.diagonal is None:
            return float(self.matrix.size)
        return self.diagonal.size if self.left is None else self.left.nnz**2 / self.left.shape[1]


class Dual(NamedTuple):
    """A dual point u near the loss's gradient."""

    change: Array  # u − ∇loss(t)
    gap: float  # loss(t) + loss*(θu) − θ⟨t, u⟩
    escaping: int  # rows whose u came close to a slope that the loss never attains


class Tail(NamedTuple):
    """How a loss ends along t + αs as α → ∞."""

    slope: float  # the limit of loss/α
    size: float  # the sum of magnitudes behind `slope`
    sinking: int  # rows that fall without bound below their straight line, as −log and −√ do
    settling: int  # rows that approach their straight line and never reach it


class Loss(ABC):
    size: int  # the number of rows
    quadratic: bool = False  # the curvature is constant
    peaked: bool = False  # as for an atom
    coupling: float = 1.0  # entries of the Hessian in each row
    edge: float = -math.inf  # the loss is smooth where every row is above this

    @abstractmethod
    def evaluate(self, t: Array) -> tuple[float, Array]:
        """The value and the gradient. Outside the domain the value is infinite."""

    @abstractmethod
    def magnitude(self, t: Array) -> float:
        """The sum of the magnitudes of the terms that make up the value."""

    @abstractmethod
    def curvature(self, t: Array, overshoots: Sequence[Array] = ()) -> RowForm:
        """The Hessian, stiffened in the rows that the steps `overshoots` carry too far."""

    @abstractmethod
    def form(self, t: Array, s: Array, k: int) -> RowForm:
        """The k-th derivative with k − 2 of its arguments set to s."""

    @abstractmethod
    def bound(self, k: int) -> tuple[float, RowForm]:
        """C and W with |Dᵏloss(t)[s]ᵏ| ≤ C ‖s‖∞^(k−2) ⟨Ws, s⟩; for k = 1, ≤ C ‖Ws‖₁."""

    @abstractmethod
    def dual(self, t: Array, s: Array | None, theta: float) -> Dual:
        """u = ∇loss(t) + ∇²loss(t)s, moved into the conjugate's domain, and the gap of θu."""

    @abstractmethod
    def tied(self, earlier: Array, t: Array, tries: Sequence[Array]) -> RowForm:
        """A form whose null space holds still the rows that cannot be running off to infinity.

        These are the rows that showed no such sign between `earlier` and `t`, and the rows that
        one of the directions `tries` moves against their sign.
        """

    @abstractmethod
    def tail(self, s: Array, noise: Array) -> Tail:
        """The behaviour at infinity along s, whose entries are known up to `noise`."""

    def tail_slopes(self, s: Array, noise: Array) -> Array:
        """The limit of the gradient along s, in the rows where it is finite."""
        return np.zeros(self.size)

    def at_infinity(self, s: Array, noise: Array) -> tuple[Loss, Array, float]:
        """The limit along s: the loss that remains, plus slopes and a constant for the rest."""
        return self, np.zeros(self.size), 0.0

    def gradient_size(self, t: Array, gradient: Array) -> Array:
        """The size of the terms in each entry of the gradient."""
        return gradient

    def room(self, t: Array) -> Array:
        """Each row's distance from the edge of the domain."""
        return t - self.edge

    def without_edge_rows(self, rows: Array) -> tuple[Loss, float]:
        """The loss of the other rows, and the value of these rows at the edge of the domain."""
        raise NotImplementedError

    def bounded_below(self) -> bool:
        return False
