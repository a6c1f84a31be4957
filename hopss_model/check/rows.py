"""One block of f, enclosed: its value, and its part in the Lagrangian."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..base import EPS, Array
from ..form.atoms import QuadraticForm
from ..form.maps.enclosed import length, precise_rows, precise_transposed, row_error, transposed
from ..form.rows import Rows
from ..kernels import UP, Ball, Wide, enclosed_sum

# A row that is below its domain's edge by no more than this share of its terms is on the edge.
EDGE_NOISE = 4 * EPS


class RowValues(NamedTuple):
    """Ax + b = t + low + an error, which is within `radius`: row by row, or in norm if a number."""

    t: Array
    low: Array | None
    radius: Array | float

    def worst(self, weights: Array) -> float:
        """At least ⟨weights, |error|⟩, for weights that are not negative."""
        if isinstance(self.radius, float):
            return UP * length(weights) * self.radius if weights.any() else 0.0
        return UP * float(weights @ self.radius)


def row_values(block: Rows, x: Array, precise: bool) -> RowValues:
    if not precise:
        t = block.A.affine(x, block.b)
        return RowValues(t, None, row_error(block.A, x, t))
    rows = precise_rows(block.A, x, block.b).normalised()
    t, low, radius = rows.high, rows.low, rows.radius
    # Rows that count for nothing may hold junk that overflows.
    idle = block.loss.idle() if block.tilt is None else block.loss.idle() & (block.tilt == 0)
    t[idle], low[idle], radius[idle] = 0.0, 0.0, 0.0
    if (outside := block.loss.room(t) < 0).any():
        terms = block.A.absolute(x, np.zeros(t.size))[0] + np.abs(block.b)
        outside &= block.loss.edge - t <= EDGE_NOISE * terms
        low[outside] += t[outside] - block.loss.edge
        t[outside] = block.loss.edge
    return RowValues(t, low, radius + EPS * np.abs(low))


class RowsValue(NamedTuple):
    value: Ball
    terms: float  # the size of the value's terms, and of what one rounding of t does to them


def value_of_rows(block: Rows, rows: RowValues, precise: bool) -> RowsValue:
    if rows.low is not None:
        rows = RowValues(rows.t, None, rows.radius + np.abs(rows.low))
    value, terms, steepest = block.loss.spread(rows.t, rows.radius, precise)
    if precise:
        terms += float(steepest @ np.abs(rows.t)) / 4
    if block.tilt is not None:
        products = block.tilt * rows.t
        value += enclosed_sum(products, 1, precise)
        terms += float(np.abs(products).sum())
        steepest = steepest + np.abs(block.tilt)
    return RowsValue(value.widened(rows.worst(steepest)), terms)


def noise_of_data(block: Rows, t: Array, share: float) -> float:
    """What moving b by this share would do to the value, and a quadratic form's matrix too."""
    loss = block.loss
    radius = share * np.abs(block.b) + np.zeros(loss.size)
    noise = float(loss.spread(t, radius, False).steepest @ radius)
    if isinstance(loss, QuadraticForm):
        noise += share * float(np.abs(t) @ (abs(loss.matrix) @ np.abs(t))) / 2
    return noise if math.isfinite(noise) else 0.0


class RowsTangent(NamedTuple):
    """The block is at least height + ⟨slope, x' − x⟩ at every x'."""

    height: Ball
    slope: Ball | Wide


def tangent_of_rows(block: Rows, rows: RowValues, v: Array, precise: bool) -> RowsTangent:
    """By Fenchel's inequality, loss(t') + ⟨tilt, t'⟩ ≥ ⟨u + tilt, t'⟩ − loss*(u) for every t'."""
    loss = block.loss
    height, u = loss.tangent(rows.t, v, precise), loss.slope(v)
    if block.tilt is not None:
        height += enclosed_sum(block.tilt * rows.t, 1, precise)
        u += Ball(block.tilt)
    height = height.widened(rows.worst(u.size))
    if rows.low is None:
        return RowsTangent(height, transposed(block.A, u))
    height += enclosed_sum(u.mid * rows.low, 1).widened(UP * float(u.radius @ np.abs(rows.low)))
    exact = loss.exact_slope(v)
    exact = exact if block.tilt is None else exact + Wide.of(block.tilt)
    return RowsTangent(height, precise_transposed(block.A, exact))


def slope_terms(block: Rows, v: Array) -> Array:
    """The size of the terms in each entry of the block's slope."""
    u = np.abs(block.loss.slope(v).mid)
    u = u if block.tilt is None else u + np.abs(block.tilt)
    return block.A.absolute(np.zeros(block.A.shape[1]), u)[1]


def columns_in_rows(block: Rows) -> Array:
    """Positive in the columns that occur in a row of the block."""
    return block.A.absolute(np.zeros(block.A.shape[1]), 1.0 * ~block.loss.idle())[1]
