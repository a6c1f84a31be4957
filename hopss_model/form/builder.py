"""The builder of cone programs."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..base import Array, Matrix, is_zero
from ..kernels.error_free import triplets
from .cones import LINEAR, Cone, ConeLayout


@dataclass(frozen=True, eq=False)
class ConeProgram:
    """Minimise ½⟨Py, y⟩ + ⟨q, y⟩ with b − Ay in the cones.

    The exact b, A and q are within their errors of these, entry by entry.
    """

    P: Matrix
    q: Array
    A: Matrix
    b: Array
    cones: ConeLayout
    b_error: Array | float = 0.0
    A_error: Matrix | None = None
    q_error: Array | float = 0.0

    def in_columns(self, at: Array) -> ConeProgram:
        errors = None if self.A_error is None else self.A_error[:, at]
        P, q, q_error = self.P[at][:, at], self.q[at], (self.q_error + np.zeros(self.q.size))[at]
        return replace(self, P=P, q=q, A=self.A[:, at], A_error=errors, q_error=q_error)

    def in_rows(self, at: Array, cones: ConeLayout) -> ConeProgram:
        b_error = 0.0 if is_zero(self.b_error) else np.asarray(self.b_error)[at]
        errors = None if self.A_error is None else self.A_error[at]
        return replace(
            self, A=self.A[at], b=self.b[at], cones=cones, b_error=b_error, A_error=errors
        )


class Triplets(NamedTuple):
    """Some entries of a sparse matrix."""

    rows: Array
    columns: Array
    values: Array

    @staticmethod
    def of(M: Matrix, columns: Array | None = None) -> Triplets:
        """M applied to these variables, or to the first ones."""
        i, j, values = triplets(M)
        return Triplets(i, j if columns is None else columns[j], values)

    @staticmethod
    def picking(columns: Array, value: float = 1.0) -> Triplets:
        """Row i is `value` times the variable columns[i]."""
        return Triplets(np.arange(columns.size), columns, np.full(columns.size, value))

    @staticmethod
    def joined(parts: Sequence[Triplets]) -> Triplets:
        nothing = (np.zeros(0, int), np.zeros(0, int), np.zeros(0))
        return Triplets(*map(np.concatenate, zip(nothing, *parts, strict=True)))

    def times(self, factor: float) -> Triplets:
        return self if factor == 1 else self._replace(values=factor * self.values)

    def in_rows(self, rows: Array) -> Triplets:
        """With row i moved to rows[i]."""
        return self._replace(rows=rows[self.rows])

    def matrix(self, height: int, width: int) -> Matrix:
        M = sp.csr_array((self.values, (self.rows, self.columns)), shape=(height, width))
        M.eliminate_zeros()
        return M


class ConeBuilder:
    """Variables and rows keep the order in which they are added. The first `width` are given."""

    def __init__(self, width: int) -> None:
        self.width, self.height = width, 0
        self._P, self._q, self._A = list[Triplets](), list[Triplets](), list[Triplets]()
        self._b = [np.zeros(0)]
        self._errors: list[tuple[slice, Array | float]] = []
        self._A_errors, self._q_errors = list[Triplets](), list[Triplets]()
        self._cones: list[Cone] = []

    def variables(self, count: int) -> Array:
        self.width += count
        return np.arange(self.width - count, self.width)

    def add_cost(
        self, costs: Array, columns: Array | None = None, error: Array | float = 0.0
    ) -> None:
        columns = np.arange(costs.size) if columns is None else columns
        self._q.append(Triplets(columns, columns, costs))
        if not is_zero(error):
            self._q_errors.append(Triplets(columns, columns, np.asarray(error)))

    def add_curvature(self, P: Matrix, columns: Array | None = None) -> None:
        """P is a symmetric matrix, or a vector for a diagonal one."""
        part = Triplets(np.arange(P.size), np.arange(P.size), P) if P.ndim == 1 else Triplets.of(P)
        if columns is not None:
            part = Triplets(columns[part.rows], columns[part.columns], part.values)
        self._P.append(part)

    def require(
        self, cones: str | Iterable[Cone], b: Array, *parts: Triplets, error: Array | float = 0.0
    ) -> slice:
        """b − Σ parts·y lies in the cones: "zero", "nonneg", or a list. Gives the rows' place."""
        rows = slice(self.height, self.height + b.size)
        for cone in [Cone(cones, b.size)] if isinstance(cones, str) else cones:
            if cone.kind in LINEAR and self._cones and self._cones[-1].kind == cone.kind:
                self._cones[-1] = Cone(cone.kind, self._cones[-1].size + cone.size)
            elif cone.size:
                self._cones.append(cone)
        self._A += [Triplets(i + self.height, j, values) for i, j, values in parts]
        self._b.append(b)
        if not is_zero(error):
            self._errors.append((rows, error))
        self.height = rows.stop
        return rows

    def widen(self, rows: slice, errors: Matrix | None, at: Array | None = None) -> slice:
        """Add to the errors of A in these rows, or in those of them that are `at`."""
        if errors is not None:
            i, j, values = Triplets.of(errors)
            self._A_errors.append(Triplets(rows.start + (i if at is None else at[i]), j, values))
        return rows

    def include(self, program: ConeProgram) -> slice:
        """A program whose first variables are all that there are so far."""
        self.variables(program.q.size - self.width)
        self.add_cost(program.q, error=program.q_error)
        self.add_curvature(program.P)
        A = Triplets.of(program.A)
        rows = self.require(program.cones.parts, program.b, A, error=program.b_error)
        return self.widen(rows, program.A_error)

    def build(self) -> ConeProgram:
        costs, error = Triplets.joined(self._q), np.zeros(self.height)
        for rows, own in self._errors:
            error[rows] = own
        A_error, q_error = Triplets.joined(self._A_errors), Triplets.joined(self._q_errors)
        return ConeProgram(
            Triplets.joined(self._P).matrix(self.width, self.width),
            np.bincount(costs.columns, costs.values, self.width).astype(float, copy=False),
            Triplets.joined(self._A).matrix(self.height, self.width),
            np.concatenate(self._b),
            ConeLayout(tuple(self._cones)),
            error if self._errors else 0.0,
            A_error.matrix(self.height, self.width) if A_error.values.any() else None,
            np.bincount(q_error.columns, q_error.values, self.width) if self._q_errors else 0.0,
        )
