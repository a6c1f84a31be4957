"""The interface of a loss: a smooth convex function of a whole block of row values."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...base import Array, Matrix
from ...kernels import Ball, RowLoss, Wide

ESCAPING = 0.9  # a dual value that keeps less of its distance from a limit is heading for it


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


class Spread(NamedTuple):
    """A loss near row values t, each of which is known to within some radius."""

    value: Ball  # at t; it also covers the radii of the rows that may be on the domain's edge
    terms: float  # the sum of the magnitudes behind the value
    steepest: Array  # moving the other rows by δ changes the value by at most ⟨steepest, |δ|⟩


class DualMetric(NamedTuple):
    """The form W = LᵀKL, by which a dual point u may be corrected. L is None for the identity.

    For any s with ⟨Ws, s⟩ ≤ ρ², the conjugate is finite between u − Ws and u + Ws, and bends there
    by no more than ⟨Ws, s⟩. K is a vector if it is diagonal.
    """

    L: Matrix
    K: Matrix


class Tail(NamedTuple):
    """How a loss ends along t + αs as α → ∞."""

    slopes: Array | None  # the limit of the gradient; None if it grows without bound
    sinking: int = 0  # rows that fall without bound below their straight line, as −log and −√ do
    settling: int = 0  # rows that approach their straight line and never reach it


class Loss(ABC):
    size: int  # the number of rows
    quadratic: bool = False  # the curvature is constant
    peaked: bool = False  # as for an atom
    coupling: float = 1.0  # entries of the Hessian in each row
    edge: float = -math.inf  # the loss is smooth where every row is above this
    compiled: RowLoss | None = None  # the same loss, as the compiled kernels know it

    @abstractmethod
    def times(self, factor: float) -> Loss:
        """A positive multiple, with the same dual points."""

    @abstractmethod
    def evaluate(self, t: Array) -> tuple[float, Array]:
        """The value and the gradient. Outside the domain the value is infinite."""

    @abstractmethod
    def curvature(self, t: Array, overshoots: Sequence[Array] = ()) -> RowForm:
        """The Hessian, stiffened in the rows that the steps `overshoots` carry too far."""

    @abstractmethod
    def form(self, t: Array, s: Array, k: int) -> RowForm:
        """The k-th derivative with k − 2 of its arguments set to s."""

    @abstractmethod
    def bound(self, k: int) -> tuple[float, RowForm]:
        """C and W with |Dᵏloss(t)[s]ᵏ| ≤ C ‖s‖∞^(k−2) ⟨Ws, s⟩; for k = 1, ≤ C ‖Ws‖₁."""

    # A dual point v stands for a tangent of the loss. What it holds is each loss's own affair.

    @abstractmethod
    def dual_point(self, t: Array, s: Array | None) -> Array:
        """The dual point whose slope is about ∇loss(t) + ∇²loss(t)s."""

    @abstractmethod
    def dual_at_rest(self, linear_term: Array | None) -> Array:
        """The dual point whose slope cancels the linear term, or one near it."""

    def escaping(self, t: Array, v: Array) -> int:
        """The rows in which v is much nearer than t to a slope that the loss never attains."""
        return 0

    # What a proof relies on

    @abstractmethod
    def admitted(self, v: Array) -> Array:
        """A valid dual point near v, for any finite v."""

    @abstractmethod
    def slope(self, v: Array) -> Ball:
        """The slope u of a valid dual point's tangent."""

    @abstractmethod
    def exact_slope(self, v: Array) -> Wide:
        """The same in extended precision."""

    @abstractmethod
    def tangent(self, t: Array, v: Array, precise: bool, roundings: float = 0.0) -> Ball:
        """⟨u, t⟩ − loss*(u): that tangent's height at t, for weights within so many roundings."""

    @abstractmethod
    def dual_metric(self, v: Array, rho: float) -> DualMetric: ...

    @abstractmethod
    def spread(self, t: Array, radius: Array | float, precise: bool) -> Spread: ...

    @abstractmethod
    def tail(self, s: Array, noise: Array, linear_term: Array | None) -> Tail:
        """The behaviour at infinity along s, where `ties` is taken to hold exactly."""

    @abstractmethod
    def ties(self, s: Array, noise: Array) -> Matrix:
        """Sparse T, for the equations Ts = 0 that hold within the noise and that the tail needs."""

    # What the search for rays and starts asks

    @abstractmethod
    def tied(self, earlier: Array, t: Array, tries: Sequence[Array]) -> RowForm:
        """A form whose null space holds still the rows that cannot be running off to infinity.

        These are the rows that showed no such sign between `earlier` and `t`, and the rows that
        one of the directions `tries` moves against their sign.
        """

    def finite_slopes(self, s: Array, noise: Array) -> Array:
        """The limit of the gradient along s, in the rows where it is finite."""
        return np.zeros(self.size)

    def at_infinity(self, s: Array, noise: Array) -> tuple[Loss, Array, float]:
        """The limit along s: the loss that remains, plus slopes and a constant for the rest."""
        return self, np.zeros(self.size), 0.0

    def with_limits(self, v: Array, s: Array, noise: Array) -> Array:
        """A dual point of this loss, from one of its limit along s."""
        return v

    def idle(self) -> Array:
        """The rows on which the loss does not depend."""
        return np.zeros(self.size, bool)

    def room(self, t: Array) -> Array:
        """Each row's distance from the edge of the domain."""
        return t - self.edge

    def without_edge_rows(self, rows: Array) -> tuple[Loss, float]:
        """The loss of the other rows, and the value of these rows at the edge of the domain."""
        raise NotImplementedError

    def bounded_below(self, linear_term: Array | None) -> bool:
        """Whether loss(t) + ⟨linear_term, t⟩ is."""
        return False


class Rigid(Loss):
    """A loss for which only the rays that hold every row still are recognised."""

    def tail(self, s: Array, noise: Array, linear_term: Array | None) -> Tail:
        return Tail(np.zeros(self.size) if np.all(np.abs(s) <= noise) else None)

    def ties(self, s: Array, noise: Array) -> Matrix:
        return sp.eye_array(self.size, format="csr")

    def tied(self, earlier: Array, t: Array, tries: Sequence[Array]) -> RowForm:
        return RowForm(np.ones(self.size))
