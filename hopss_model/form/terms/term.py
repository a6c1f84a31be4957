"""What all simple terms share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import scipy.sparse as sp

from ...base import EPS, Array, Matrix, is_zero
from ...base.sealing import Sealed
from ...kernels import UP, Ball, enclosed_sum, exact_product
from ..builder import ConeBuilder, Triplets


@dataclass(frozen=True, eq=False)
class Argument(Sealed):
    """t = Mx + d, with M in CSR. The exact d and M are within `error` and `M_error` of these."""

    M: Matrix
    d: Array
    error: Array | float = 0.0
    M_error: Matrix | None = None

    @staticmethod
    def stacked(parts: Sequence[Argument]) -> Argument:
        if len(parts) == 1:
            return parts[0]
        error = np.concatenate([part.error + np.zeros(part.size) for part in parts])
        M, d = sp.vstack([p.M for p in parts], "csr"), np.concatenate([p.d for p in parts])
        errors = None
        if any(part.M_error is not None for part in parts):
            each = [sp.csr_array(p.M.shape) if p.M_error is None else p.M_error for p in parts]
            errors = sp.vstack(each, "csr")
        return Argument(M, d, error if error.any() else 0.0, errors)

    @property
    def size(self) -> int:
        return self.d.size

    def at(self, x: Array) -> Array:
        return self.M @ x + self.d

    def enclosed(self, x: Array) -> Ball:
        t = exact_product(self.M, x, self.d).rounded().widened(self.error)
        return t if self.M_error is None else t.widened(UP * (self.M_error @ np.abs(x)))

    def magnitudes(self, x: Array) -> Array:
        """The size of the terms of each entry."""
        return abs(self.M) @ np.abs(x) + np.abs(self.d)

    def some(self, rows: Array) -> Argument:
        error = self.error[rows] if isinstance(self.error, np.ndarray) else self.error
        errors = None if self.M_error is None else self.M_error[rows]
        return Argument(self.M[rows], self.d[rows], error, errors)

    def selection(self) -> tuple[Array, Array] | None:
        """(columns, scale) if every row of M has one entry at most. An empty row has scale 0."""
        M = self.M
        if M.nnz > self.size:
            return None
        used = M.indptr[1:] > M.indptr[:-1]
        if np.count_nonzero(used) < M.nnz:
            return None
        if M.nnz == self.size:
            return M.indices, M.data
        columns, scale = np.zeros(self.size, int), np.zeros(self.size)
        columns[used], scale[used] = M.indices, M.data
        return columns, scale

    def require(self, builder: ConeBuilder, kind: str, sign: int, *others: Triplets) -> slice:
        """sign·t + Σ others·y is zero ("zero"), or at most zero ("nonneg"). The sign may be 0."""
        if not sign:
            return builder.require(kind, np.zeros(self.size), *others)
        own = Triplets.of(self.M).times(sign)
        rows = builder.require(kind, 0.0 - sign * self.d, own, *others, error=self.error)
        return builder.widen(rows, self.M_error)

    @property
    def is_linear(self) -> bool:
        return is_zero(self.d) and is_zero(self.error)


@dataclass(frozen=True, eq=False)
class SimpleTerm(Sealed, ABC):
    """g(Mx + d). By `source`, the reader finds the user's term or constraint."""

    argument: Argument
    source: int | None = field(default=None, kw_only=True)

    @abstractmethod
    def add_to(self, builder: ConeBuilder) -> slice:
        """Add its cones and costs. Gives the rows whose multipliers are its dual values."""


@dataclass(frozen=True, eq=False)
class SimpleFunction(SimpleTerm):
    """⟨weights, outputs(t)⟩, with weights ≥ 0. Each output is finite and convex."""

    weights: Array
    share: float = field(default=0.0, kw_only=True)  # that a weight times a slope may be off by

    @abstractmethod
    def outputs(self, t: Array) -> Array: ...

    @abstractmethod
    def enclosed_outputs(self, t: Ball) -> Ball: ...

    @abstractmethod
    def epigraph(self, builder: ConeBuilder) -> Triplets:
        """Add variables and cones, under which the least of each given row is an output."""

    @abstractmethod
    def some(self, outputs: Array) -> Self:
        """With only these outputs, which rise."""

    def estimate(self, x: Array) -> float:
        return float(self.weights @ self.outputs(self.argument.at(x)))

    def value(self, x: Array) -> Ball:
        outputs = self.enclosed_outputs(self.argument.enclosed(x))
        total = enclosed_sum(self.weights * outputs.mid, 1, precise=True)
        radius = outputs.radius + self.share * np.abs(outputs.mid)
        return total.widened(UP * float(np.sum(self.weights * radius)))

    def add_to(self, builder: ConeBuilder) -> slice:
        rows, columns, values = self.epigraph(builder)
        costs, share = self.weights[rows] * values, self.share + EPS * (np.abs(values) != 1)
        builder.add_cost(costs, columns, UP * share * np.abs(costs))
        return slice(0)


@dataclass(frozen=True, eq=False)
class Restriction(SimpleTerm):
    """Zero on a closed convex set, and infinite outside it."""

    @abstractmethod
    def excess(self, x: Array) -> tuple[Array, Array]:
        """For each of its conditions, by how much x misses it, and the size of its terms."""
