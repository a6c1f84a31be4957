"""A form at one point, enclosed. Every product with the data is the check's own."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from ..base import Array, frozen
from ..base.sealing import fact, read_only
from ..form.blocks import Blocks
from ..form.form import Form
from ..form.rows import Rows, Smooth
from ..kernels import Ball
from .enclosures import RowsValue, RowValues, row_values, value_of_rows
from .value import Value, beside_rows, described


class RowsAt:
    """One term at x. A multiple of a term shares the row values of its `source`."""

    def __init__(self, x: Array, rows: Rows, source: RowsAt | None = None) -> None:
        self.x, self.rows = x, rows
        self._row_values: dict[bool, RowValues] = source._row_values if source else {}
        self._values: dict[bool, RowsValue] = {}

    def times(self, factor: float, roundings: float) -> RowsAt:
        return RowsAt(self.x, self.rows.times(factor, roundings), self)

    def row_values(self, precise: bool) -> RowValues:
        if precise not in self._row_values:
            self._row_values[precise] = read_only(row_values(self.rows, self.x, precise))
        return self._row_values[precise]

    def value(self, precise: bool) -> RowsValue:
        if precise not in self._values:
            self._values[precise] = value_of_rows(self.rows, self.row_values(precise), precise)
        return self._values[precise]


def terms_at(f: Smooth, x: Array) -> Blocks[RowsAt]:
    return f.rows.map(partial(RowsAt, x))


class Evaluated:
    """`cones` is the value at x of the terms of ψ that only CVXPY can read. It is trusted."""

    def __init__(self, form: Form, x: Array, cones: float = math.nan) -> None:
        self.form, self.x, self._cones = form, frozen(np.reshape(x, form.n)), cones
        self._values: dict[bool, Value] = {}

    @fact
    def terms(self) -> Blocks[RowsAt]:
        """Of f."""
        return terms_at(self.form.f, self.x)

    @fact
    def budget_terms(self) -> tuple[Blocks[RowsAt], ...]:
        return tuple(terms_at(budget.g, self.x) for budget in self.form.budgets)

    @fact
    def budget_values(self) -> tuple[Value, ...]:
        pairs = zip(self.form.budgets, self.budget_terms, strict=True)
        return tuple(self._smooth(budget.g, terms, False) for budget, terms in pairs)

    def _smooth(self, f: Smooth, terms: Blocks[RowsAt], precise: bool) -> Value:
        return Value(*terms.sum(RowsAt.value, precise)).plus(beside_rows(f, self.x, precise))

    def value(self, precise: bool) -> Value:
        """F(x), taking the constraints as met."""
        if precise not in self._values:
            total = self._smooth(self.form.f, self.terms, precise).plus(self._psi(precise))
            self._values[precise] = total._replace(precise=precise)
        return self._values[precise]

    def _psi(self, precise: bool) -> Value:
        psi = self.form.psi
        if psi.closed:
            return described(psi.closed, self.x, precise)
        parts = psi.summands(self.x) + ([Ball(self._cones)] if psi.cones else [])
        return Value(sum(parts[1:], parts[0]), sum(abs(float(part.mid)) for part in parts))
