"""A lower model of F from a witness, enclosed.

With dual points for the rows of f, and multipliers z in the dual cone, every feasible y' has

    F(y') ≥ height + ⟨slope, y' − y⟩ + ½ Σ μⱼ(y' − y)ⱼ² + simple(y') − simple(y).

The rows obey Fenchel's inequality, ⟨z, b − Ay'⟩ ≥ 0, and the ridges and linear terms are exact.
"""

from __future__ import annotations

from copy import deepcopy
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from ..base import Array, filled, frozen, is_zero
from ..base.sealing import fact, read_only
from ..form.atoms import QuadraticForm
from ..form.blocks import Blocks
from ..form.description import Description
from ..form.maps import LinearMap
from ..form.quadratic import Ridge
from ..form.rows import Rows, Smooth
from ..form.witness import Dual, Radius
from ..kernels import UP, Ball, Wide, enclosed_sum, exact_product
from .budgets import priced, roundings_in_price
from .enclosures import RowsTangent, RowsValue, columns_in_rows, slope_terms, tangent_of_rows
from .evaluated import Evaluated, RowsAt
from .implied import with_implied_box
from .membership import into_dual, room_in_dual, sizes_in_cones
from .penalised import gap, inside_balls
from .value import beside_rows, described

Slope = Ball | Wide


class DualRows:
    """One term at x, with a valid dual point of its own."""

    def __init__(self, at: RowsAt, v: Array) -> None:
        self.at, self.rows, loss = at, at.rows, at.rows.loss
        self.v = read_only(loss.admitted(np.array(v, dtype=float).reshape(loss.size)))

    def tangent(self, precise: bool) -> RowsTangent:
        return tangent_of_rows(self.rows, self.at.row_values(precise), self.v, precise)

    def value(self, precise: bool) -> RowsValue:
        return self.at.value(precise)

    def slope_terms(self) -> Array:
        return slope_terms(self.rows, self.v)

    def entries(self) -> int:
        return self.rows.A.entries


@dataclass(frozen=True, eq=False)
class Pricing:
    """The multipliers of ψ's rows and of the budgets, at the Lagrangian's point y."""

    psi: Description
    y: Array
    z: Array
    prices: Array

    @fact
    def slack(self) -> Ball:
        """b − Ay."""
        psi = self.psi
        slack = exact_product(psi.A, -self.y, psi.b).rounded().widened(psi.b_error)
        if psi.A_error is None:
            return slack
        return slack.widened(UP * (psi.A_error @ np.abs(self.y)))


def budget_terms(point: Evaluated, dual: Dual) -> list[DualRows]:
    """Those of the budgets that have a price, times that price."""
    return [
        DualRows(at.times(price, roundings_in_price(budget.g)), v)
        for budget, terms, points, price in zip(
            point.form.budgets, point.budget_terms, dual.budget_rows, dual.prices, strict=True
        )
        if price > 0
        for at, v in zip(terms.items, points.items, strict=True)
    ]


class Lagrangian:
    """Of f + ψ, at the witness's point. `terms` are the rows of f there.

    With `implied`, the box is narrowed to what the constraints imply.
    """

    def __init__(
        self, f: Smooth, terms: Blocks[DualRows], psi: Description, dual: Dual, implied: bool = True
    ) -> None:
        self.f, self.psi, self.precise = f, psi, dual.precise
        auxiliary = dual.multipliers.auxiliary
        self.y = y = frozen(np.concatenate([dual.x, auxiliary]) if auxiliary.size else dual.x)
        self.x = y if y.size == f.n else y[: f.n]
        if y.size != psi.size:
            raise ValueError("a witness has the wrong size")
        self.z = z = read_only(into_dual(psi.cones, dual.multipliers.z.reshape(psi.b.size)))
        self.prices = read_only(np.fmax(dual.prices, 0.0))
        self.pricing = read_only(Pricing(psi, y, z, self.prices))
        simple = with_implied_box(psi) if implied else psi.simple
        if simple.boxed:
            # A wider box gives a weaker bound, never a false one.
            simple = replace(simple, lower=np.fmin(simple.lower, y), upper=np.fmax(simple.upper, y))
        self.simple = read_only(simple)
        self.g = frozen(inside_balls(simple, self.padded(dual.subgradient.reshape(f.n))))
        self.radius: Radius | None = read_only(deepcopy(dual.radius))
        self.terms = [terms]
        if psi.P is not None:
            quadratic = Rows(QuadraticForm(psi.P / 2), LinearMap.identity(y.size), 0.0, "psi")
            self.terms.append(Blocks([DualRows(RowsAt(y, quadratic), y)]))
        self._tangents = read_only(
            tuple(own.sum(DualRows.tangent, self.precise) for own in self.terms)
        )

    @staticmethod
    def of(point: Evaluated, dual: Dual) -> Lagrangian:
        """Of the point's form, with its budgets at their prices."""
        assert dual.rows is not None
        form, f, terms = point.form, point.form.f, point.terms.map(DualRows, dual.rows)
        dual = replace(dual, x=point.x)
        if form.budgets:
            f = priced(f, form.budgets, dual.prices)
            terms = Blocks([*terms.items, *budget_terms(point, dual)])
        return Lagrangian(f, terms, form.description(dual.multipliers.conic), dual)

    @fact
    def height(self) -> Ball:
        height = reduce(add, (tangent.height for tangent in self._tangents))
        height += described(self.psi, self.y, self.precise).ball
        height += beside_rows(self.f, self.x, self.precise).ball
        if not self.z.any():
            return height
        slack = self.pricing.slack
        held = enclosed_sum(self.z * slack.mid, 1, self.precise)
        return height - held.widened(UP * float(np.abs(self.z) @ slack.radius))

    @fact
    def _is_plain(self) -> bool:
        return self.simple.vanishes and not self.g.any()

    @fact
    def matched(self) -> Array:
        """What each column would cost if its slope were −g."""
        if self._is_plain:
            return filled(self.y.size, 0.0)
        return gap(self.simple, self.y, Ball(self.g))

    @fact
    def imbalance(self) -> Ball:
        """The slope plus g."""
        return self.slope if self._is_plain else self._rounded(self.g)

    @fact
    def _values(self) -> tuple[RowsValue, ...]:
        return tuple(own.sum(DualRows.value, self.precise) for own in self.terms)

    @fact
    def curved(self) -> bool:
        """Whether there are rows or ridges, and not only linear terms and constraints."""
        return bool(self._ridges or self.psi.P is not None or self.terms[0].sum(DualRows.entries))

    @property
    def fenchel_gap(self) -> float:
        """At least the height of the rows' own value at y above their tangent."""
        pairs = zip(self._values, self._tangents, strict=True)
        return UP * sum(abs((own.value - tangent.height).upper) for own, tangent in pairs)

    @fact
    def scale(self) -> float:
        """The size of the Lagrangian's terms."""
        size = sum(own.terms for own in self._values) + described(self.psi, self.y, False).terms
        size += beside_rows(self.f, self.x, False).terms
        return size + float(np.abs(self.z) @ self.psi.row_terms(self.y))

    @fact
    def in_rows(self) -> Array:
        """The columns that occur in a row of f."""
        return self.padded(self.f.rows.sum(columns_in_rows)) != 0

    def padded(self, v: Array) -> Array:
        """From the columns of f to all of them."""
        return v if v.size == self.y.size else np.concatenate([v, np.zeros(self.y.size - v.size)])

    @fact
    def _ridges(self) -> tuple[Ridge, ...]:
        ridges = [self.f.ridge.padded(self.y.size)] if self.f.has_ridge else []
        return (*ridges,) if self.psi.ridge is None else (*ridges, self.psi.ridge)

    @fact
    def mu(self) -> Array | None:
        """A little under the ridges' curvature."""
        return reduce(add, (ridge.mu for ridge in self._ridges)) / UP if self._ridges else None

    @fact
    def linear(self) -> tuple[Ball, ...]:
        """The linear terms of f and of ψ."""
        f, psi, parts = self.f, self.psi, []
        if f.has_linear or not is_zero(f.folding.linear):
            error = f.folding.linear + np.zeros(f.n)
            parts.append(Ball(self.padded(f.linear), self.padded(error)))
        return (*parts,) if psi.linear is None else (*parts, Ball(psi.linear, psi.folding.linear))

    @fact
    def _slope(self) -> Slope:
        parts: list[Slope] = [self._extended(tangent.slope) for tangent in self._tangents]
        parts += [ridge.enclosed_gradient(self.y) for ridge in self._ridges]
        parts += self.linear
        if self.z.any():
            parts.append(exact_product(self.psi.transposed, self.z))
            if self.psi.A_error is not None:
                parts.append(Ball(np.zeros(self.y.size), self.reading_error))
        if self.precise or self.z.any():
            return reduce(add, map(_widened, parts))
        return reduce(add, parts)

    @fact
    def reading_error(self) -> Array | float:
        """What the errors of ψ's matrix add to the slope's radius."""
        return 0.0 if self.psi.A_error is None else UP * (np.abs(self.z) @ self.psi.A_error)

    def _extended(self, slope: Slope) -> Slope:
        if isinstance(slope, Ball):
            return Ball(self.padded(slope.mid), self.padded(slope.radius))
        return Wide(self.padded(slope.high), self.padded(slope.low), self.padded(slope.radius))

    @fact
    def slope(self) -> Ball:
        return self._rounded(None)

    def _rounded(self, plus: Array | None) -> Ball:
        """The slope, with a vector added to it before it is rounded."""
        slope = self._slope
        if isinstance(slope, Ball):
            return slope if plus is None else slope + Ball(plus)
        return (slope if plus is None else slope + Wide.of(plus)).rounded()

    @fact
    def uses_curved_cones(self) -> bool:
        """Whether one of them has a multiplier."""
        return bool(self.z[~self.psi.cones.linear].any())

    @fact
    def room(self) -> Array:
        """That the multipliers have in their cones."""
        return room_in_dual(self.psi.cones, self.z)

    @fact
    def z_sizes(self) -> Array:
        return sizes_in_cones(self.psi.cones, self.z)

    @fact
    def terms_beside_rows(self) -> Array:
        """The size of the terms that the linear parts and the constraints add to the slope."""
        return sum((np.abs(part.mid) for part in self.linear), self.z_sizes @ self.psi.magnitudes)

    @fact
    def slope_terms(self) -> Array:
        """The size of all the terms in each entry of the slope."""
        terms = [self.padded(own.sum(DualRows.slope_terms)) for own in self.terms]
        terms += [np.abs(ridge.gradient(self.y)) for ridge in self._ridges]
        return sum(terms, self.terms_beside_rows)


def _widened(part: Slope) -> Wide:
    return part if isinstance(part, Wide) else Wide.of(part.mid, part.radius)
