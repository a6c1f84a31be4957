"""One block of f, enclosed: its value, and its part in the Lagrangian."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..base import EPS, Array, is_zero
from ..form.atoms import QuadraticForm
from ..form.maps.enclosed import (
    column_norms,
    exact_rows,
    length,
    precise_rows,
    precise_transposed,
    row_error,
    transposed,
)
from ..form.rows import Rows
from ..kernels import UP, Ball, Wide, enclosed_sum, summing_error

# A row that is below its domain's edge by no more than this share of its terms is on the edge.
EDGE_NOISE = 4 * EPS
# A constant that a rewrite adds is met again in the rows, their linear term and their rounding.
ADDED_TERMS = 4
# Entries that are known to this share of themselves are known in twice the digits.
_TWICE_THE_DIGITS = EPS**1.5


class RowValues(NamedTuple):
    """The exact rows are t + low + an error within `radius`, row by row, + one within `norm`."""

    t: Array
    low: Array | None
    radius: Array | None
    norm: float

    @property
    def reach(self) -> Array | float:
        """At least each row's error."""
        return self.norm if self.radius is None else self.radius + self.norm

    def worst(self, weights: Array) -> float:
        """At least ⟨weights, |error|⟩, for weights that are not negative."""
        error = length(weights) * self.norm if self.norm and weights.any() else 0.0
        return UP * (error if self.radius is None else error + float(weights @ self.radius))


def _column_errors(block: Rows) -> Array | float:
    """At least the norm of each column of the exact A less ours."""
    rounding = block.rounding
    share = rounding.A_share + (0.0 if rounding.A_low is None else EPS)
    return rounding.A_norms + share * column_norms(block.A) if share else rounding.A_norms


def _weighted(errors: Array | float, x: Array) -> float:
    return 0.0 if is_zero(errors) else UP * float(np.sum(errors * np.abs(x), where=x != 0))


def _share_left(block: Rows, count: int) -> float:
    """Of |A|: what stays in doubt when A_low is applied in sums of this many products."""
    return block.rounding.A_share + summing_error(count + 2 * block.A.overlap + 2) * EPS


def lacking(block: Rows, d: Array) -> Wide:
    """(The exact A less ours)·d. It is zero where the two agree along d in twice the digits."""
    rounding, zeros = block.rounding, np.zeros(block.loss.size)
    doubt = zeros.copy()
    if not is_zero(norms := rounding.A_norms):
        doubt += _weighted(np.where(norms > _TWICE_THE_DIGITS * column_norms(block.A), norms, 0), d)
    if rounding.A_share > _TWICE_THE_DIGITS:
        doubt += UP * rounding.A_share * block.A.absolute(d, zeros)[0]
    left = Wide.of(zeros, doubt)
    return left if rounding.A_low is None else left + exact_rows(rounding.A_low, d)


def row_values(block: Rows, x: Array, precise: bool) -> RowValues:
    rounding = block.rounding
    if not precise:
        t = block.A.affine(x, block.b)
        norm = row_error(block.A, x, t) + _weighted(_column_errors(block), x)
        if not (is_zero(rounding.b_low) and is_zero(rounding.b_radius)):
            norm += UP * length(np.abs(rounding.b_low) + rounding.b_radius)
        return RowValues(t, None, None, norm)
    rows, zeros = precise_rows(block.A, x, block.b), np.zeros(block.loss.size)
    if not (is_zero(rounding.b_low) and is_zero(rounding.b_radius)):
        rows += Wide.of(zeros + rounding.b_low, rounding.b_radius)
    if rounding.A_share:
        low = zeros if rounding.A_low is None else rounding.A_low.dot(x)
        rows += Wide.of(low, UP * _share_left(block, x.size) * block.A.absolute(x, zeros)[0])
    rows = rows.normalised()
    t, low, radius = rows.high, rows.low, rows.radius
    # Rows that count for nothing may hold junk that overflows.
    idle = (
        block.loss.idle()
        if block.linear_term is None
        else block.loss.idle() & (block.linear_term == 0)
    )
    t[idle], low[idle], radius[idle] = 0.0, 0.0, 0.0
    if (outside := block.loss.room(t) < 0).any():
        terms = block.A.absolute(x, zeros)[0] + np.abs(block.b)
        outside &= block.loss.edge - t <= EDGE_NOISE * terms
        low[outside] += t[outside] - block.loss.edge
        t[outside] = block.loss.edge
    return RowValues(t, low, radius + EPS * np.abs(low), _weighted(rounding.A_norms, x))


class RowsValue(NamedTuple):
    value: Ball
    terms: float  # the size of the value's terms, and of what one rounding of t does to them
    added: float  # as in `Rounding`


def value_of_rows(block: Rows, rows: RowValues, precise: bool) -> RowsValue:
    if rows.low is not None:
        rows = rows._replace(radius=rows.radius + np.abs(rows.low))
    value, terms, steepest = block.loss.spread(rows.t, rows.reach, precise)
    moved = float(steepest @ np.abs(rows.t)) / 4 if precise else 0.0
    if block.linear_term is not None:
        products = block.linear_term * rows.t
        value += enclosed_sum(products, 1, precise)
        terms += float(np.abs(products).sum())
        steepest = steepest + np.abs(block.linear_term)
    if roundings := block.rounding.weights:
        value = value.widened(summing_error(roundings) * (terms + value.radius))
    return RowsValue(value.widened(rows.worst(steepest)), terms + moved, block.rounding.added)


def noise_of_data(block: Rows, t: Array, share: float) -> float:
    """What moving b by this share would do to the value, and a quadratic form's matrix too."""
    loss = block.loss
    radius = share * np.abs(block.b) + np.zeros(loss.size)
    noise = float(loss.spread(t, radius, False).steepest @ radius)
    if isinstance(loss, QuadraticForm):
        noise += share * float(np.abs(t) @ (abs(loss.matrix) @ np.abs(t))) / 2
    noise -= share * ADDED_TERMS * block.rounding.added
    return noise if 0 < noise < math.inf else 0.0


class RowsTangent(NamedTuple):
    """The block is at least height + ⟨slope, x' − x⟩ at every x'."""

    height: Ball
    slope: Ball | Wide


def tangent_of_rows(block: Rows, rows: RowValues, v: Array, precise: bool) -> RowsTangent:
    """By Fenchel's inequality, loss(t') + ⟨c, t'⟩ ≥ ⟨u + c, t'⟩ − loss*(u) for every t'.

    That is taken with the exact weights and the exact A, which ours are within `Rounding` of.
    """
    loss, rounding = block.loss, block.rounding
    height, u = loss.tangent(rows.t, v, precise, rounding.weights), loss.slope(v)
    sizes = u.size
    if block.linear_term is not None:
        height += enclosed_sum(block.linear_term * rows.t, 1 + rounding.weights, precise)
        u, sizes = u + Ball(block.linear_term), sizes + np.abs(block.linear_term)
    doubt = summing_error(rounding.weights) * sizes if rounding.weights else 0.0
    u = u.widened(doubt) if rounding.weights else u
    height = height.widened(rows.worst(u.size))
    if rows.low is None:
        slope, errors = transposed(block.A, u), _column_errors(block)
        return RowsTangent(
            height, slope if is_zero(errors) else slope.widened(UP * length(u.size) * errors)
        )
    height += enclosed_sum(u.mid * rows.low, 1).widened(UP * float(u.radius @ np.abs(rows.low)))
    exact = loss.exact_slope(v)
    exact = exact if block.linear_term is None else exact + Wide.of(block.linear_term)
    if rounding.A_share:
        doubt = doubt + _share_left(block, loss.size) * sizes
    if block.linear_term is not None and not is_zero(doubt):
        # A linear term that cancels its row's slope exactly has that row's weight, as rounded.
        doubt = np.where(exact.high + exact.low == 0, 0.0, doubt)
    total = precise_transposed(block.A, Wide(exact.high, exact.low, exact.radius + doubt))
    if rounding.A_share:
        low = np.zeros(total.high.size) if rounding.A_low is None else rounding.A_low.tdot(u.mid)
        total += Wide.of(low, UP * length(u.size) * rounding.A_norms)
    return RowsTangent(height, total)


def slope_terms(block: Rows, v: Array) -> Array:
    """The size of the terms in each entry of the block's slope."""
    u = np.abs(block.loss.slope(v).mid)
    u = u if block.linear_term is None else u + np.abs(block.linear_term)
    return block.A.absolute(np.zeros(block.A.shape[1]), u)[1]


def columns_in_rows(block: Rows) -> Array:
    """Positive in the columns that occur in a row of the block."""
    return block.A.absolute(np.zeros(block.A.shape[1]), 1.0 * ~block.loss.idle())[1]
