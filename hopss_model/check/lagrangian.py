"""A lower model of F from a dual candidate, enclosed.

With dual points for the rows of f, and multipliers z in the dual cone, every feasible y' has

    F(y') ≥ height + ⟨slope, y' − y⟩ + ½ Σ μⱼ(y' − y)ⱼ² + simple(y') − simple(y).

The rows obey Fenchel's inequality, ⟨z, b − Ay'⟩ ≥ 0, and the ridges and linear terms are exact.
"""

from __future__ import annotations

import uuid
from dataclasses import replace
from functools import cached_property, reduce
from operator import add

import numpy as np

from ..base import Array, frozen, is_zero
from ..form.atoms import QuadraticForm
from ..form.blocks import Blocks
from ..form.description import Description
from ..form.maps import LinearMap
from ..form.quadratic import Ridge
from ..form.rows import Rows
from ..form.simple import Simple
from ..kernels import UP, Ball, Wide, enclosed_sum, exact_product, summing_error
from ..search.oracle import Block, Oracle
from .candidates import Dual
from .cones import into_dual, sizes_in_cones
from .kept import DualRows, slope_terms, tangent_of_rows, value_of_rows
from .value import beside_rows, described

Slope = Ball | Wide


class Lagrangian:
    """`simple` is ψ's simple part, in any box that holds the feasible points."""

    def __init__(self, oracle: Oracle, psi: Description, simple: Simple, dual: Dual) -> None:
        self.oracle, self.psi, self.precise = oracle, psi, dual.precise
        auxiliary = dual.multipliers.auxiliary
        self.y = y = frozen(np.concatenate([dual.x, auxiliary]) if auxiliary.size else dual.x)
        self.x = y if y.size == oracle.n else y[: oracle.n]
        if y.size != psi.size:
            raise ValueError("a candidate has the wrong size")
        self.z = into_dual(psi.cones, dual.multipliers.z.reshape(psi.b.size))
        if simple.boxed:
            # A wider box gives a weaker bound, never a false one.
            simple = replace(simple, lower=np.fmin(simple.lower, y), upper=np.fmax(simple.upper, y))
        self.simple = simple
        self.rows = [(oracle.rows, DualRows(uuid.uuid4().hex, dual.rows))]
        if psi.P is not None:
            quadratic = Rows(QuadraticForm(psi.P / 2), LinearMap.identity(y.size), 0.0, "psi")
            self.rows.append((Blocks([Block(quadratic)]), DualRows("psi", lambda _: y)))
        self._tangents = [
            rows.sum(tangent_of_rows, point, own, self.precise)
            for (rows, own), point in zip(self.rows, (self.x, y), strict=False)
        ]

    @cached_property
    def slack(self) -> Ball:
        """b − Ay."""
        return exact_product(self.psi.A, -self.y, self.psi.b).rounded()

    @cached_property
    def height(self) -> Ball:
        height = reduce(add, (tangent.height for tangent in self._tangents))
        height += described(self.psi, self.y, self.precise).ball
        height += beside_rows(self.oracle, self.x, self.precise).ball
        if not self.z.any():
            return height
        held = enclosed_sum(self.z * self.slack.mid, 1, self.precise)
        return height - held.widened(UP * float(np.abs(self.z) @ self.slack.radius))

    @cached_property
    def _values(self) -> list[tuple[Ball, float]]:
        pairs = zip(self.rows, (self.x, self.y), strict=False)
        return [rows.sum(value_of_rows, point, self.precise) for (rows, _), point in pairs]

    @property
    def curved(self) -> bool:
        """Whether there are rows or ridges, and not only linear terms and constraints."""
        return bool(self._ridges or self.psi.P is not None or self.oracle.costs().entries)

    @property
    def fenchel_gap(self) -> float:
        """At least the height of the rows' own value at y above their tangent."""
        pairs = zip(self._values, self._tangents, strict=True)
        return UP * sum(abs((value - tangent.height).upper) for (value, _), tangent in pairs)

    @cached_property
    def scale(self) -> float:
        """The size of the Lagrangian's terms."""
        own = sum(terms for _, terms in self._values) + described(self.psi, self.y, False).terms
        own += beside_rows(self.oracle, self.x, False).terms
        return own + float(np.abs(self.z) @ self.psi.row_terms(self.y))

    def padded(self, v: Array) -> Array:
        """From the columns of f to all of them."""
        return v if v.size == self.y.size else np.concatenate([v, np.zeros(self.y.size - v.size)])

    @cached_property
    def _ridges(self) -> list[Ridge]:
        own = self.oracle.ridge
        low = None if own.low is None else self.padded(own.low)
        ridges = [Ridge(self.padded(own.mu), self.padded(own.centre), low)] * self.oracle.has_ridge
        return ridges if self.psi.ridge is None else [*ridges, self.psi.ridge]

    @cached_property
    def mu(self) -> Array | None:
        """A little under the ridges' curvature."""
        return reduce(add, (ridge.mu for ridge in self._ridges)) / UP if self._ridges else None

    @cached_property
    def linear(self) -> list[Ball]:
        """The linear terms of f and of ψ."""
        oracle, psi, parts = self.oracle, self.psi, []
        if oracle.has_linear or not is_zero(oracle.folding.linear):
            error = oracle.folding.linear + np.zeros(oracle.n)
            parts.append(Ball(self.padded(oracle.linear), self.padded(error)))
        return parts if psi.linear is None else [*parts, Ball(psi.linear, psi.folding.linear)]

    @cached_property
    def _slope(self) -> Slope:
        parts: list[Slope] = [self._extended(tangent.slope) for tangent in self._tangents]
        for ridge in self._ridges:
            gradient = ridge.gradient(self.y)
            parts.append(Ball(gradient, summing_error(3) * np.abs(gradient)))
        parts += self.linear
        if self.z.any():
            parts.append(exact_product(self.psi.transposed, self.z))
        if self.precise or self.z.any():
            return reduce(add, map(_widened, parts))
        return reduce(add, parts)

    def _extended(self, slope: Slope) -> Slope:
        if isinstance(slope, Ball):
            return Ball(self.padded(slope.mid), self.padded(slope.radius))
        return Wide(self.padded(slope.high), self.padded(slope.low), self.padded(slope.radius))

    def slope(self, plus: Array | None = None) -> Ball:
        """The slope, with a vector added to it before it is rounded."""
        slope = self._slope
        if isinstance(slope, Ball):
            return slope if plus is None else slope + Ball(plus)
        return (slope if plus is None else slope + Wide.of(plus)).rounded()

    @cached_property
    def z_sizes(self) -> Array:
        return sizes_in_cones(self.psi.cones, self.z)

    @cached_property
    def terms_beside_rows(self) -> Array:
        """The size of the terms that the linear parts and the constraints add to the slope."""
        return sum((np.abs(part.mid) for part in self.linear), self.z_sizes @ self.psi.magnitudes)

    @cached_property
    def slope_terms(self) -> Array:
        """The size of all the terms in each entry of the slope."""
        terms = [self.padded(rows.sum(slope_terms, dual)) for rows, dual in self.rows]
        terms += [np.abs(ridge.gradient(self.y)) for ridge in self._ridges]
        return sum(terms, self.terms_beside_rows)


def _widened(part: Slope) -> Wide:
    return part if isinstance(part, Wide) else Wide.of(part.mid, part.radius)
