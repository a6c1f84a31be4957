"""A lower bound on F*: the least value of the Lagrangian, with every residual charged to something.

In each coordinate the slope is charged to a penalty or a box, or to a ridge. Where that is
impossible or dear, a correction of the dual point must leave it no slope but that of a subgradient.
Nothing is assumed of the size of x*.
"""

from __future__ import annotations

import math

import numpy as np

from ..base import Array, is_zero
from ..form.witness import Radius
from ..kernels import UP, Ball, enclosed_sum, summing_error
from .assumptions import RADIUS, Assumption
from .correction import Corrected
from .lagrangian import Lagrangian
from .penalised import by_ridge, gap


def lower_bound(
    lagrangian: Lagrangian, correction: Corrected
) -> tuple[float, tuple[Assumption, ...], Array]:
    """The bound, what it assumes, and what each column costs beyond a subgradient's share."""
    simple, y, n, leak = lagrangian.simple, lagrangian.y, lagrangian.f.n, correction.leak
    matched, mu, radius = lagrangian.matched, lagrangian.mu, lagrangian.radius
    costs = gap(simple, y, -(lagrangian.slope if is_zero(leak) else lagrangian.slope.widened(leak)))
    if mu is not None:
        costs = np.fmin(costs, matched + by_ridge(simple, lagrangian.imbalance.widened(leak), mu))
    if radius:
        costs[:n] = matched[:n]
    if correction.columns is not None:
        costs = np.where(correction.columns, matched, costs)
    total = lagrangian.height - enclosed_sum(costs[costs != 0]) - Ball(correction.cost)
    if not radius:
        return total.lower, correction.assumptions, costs - matched
    imbalance = lagrangian.imbalance.widened(leak)[:n]
    total += _within(radius, y[:n], imbalance, None if mu is None else mu[:n])
    return total.lower, (*correction.assumptions, RADIUS), costs - matched


def _within(ball: Radius, x: Array, r: Ball, mu: Array | None) -> Ball:
    """The least ⟨r, x' − x⟩ + ½Σμ(x' − x)² in the ball, where ⟨r, x' − centre⟩ ≥ −R‖r‖*."""
    cost = 0.0
    if mu is not None:
        cost = UP * float(np.sum(np.square((r + Ball(ball.normal)).size) / (2 * mu), where=mu > 0))
        r = Ball(np.where(mu > 0, -ball.normal, r.mid), np.where(mu > 0, 0.0, r.radius))
    inverse = 1 / ball.B if ball.B.ndim == 1 else np.linalg.inv(ball.B)
    apply = np.multiply if ball.B.ndim == 1 else np.matmul
    length = math.sqrt(r.mid @ apply(inverse, r.mid)) * (1 + summing_error(x.size + 8))
    length += UP * math.sqrt(r.radius @ apply(np.abs(inverse), r.radius))
    offset = ball.centre - x
    total = enclosed_sum(r.mid * offset, 2).widened(UP * float(r.radius @ np.abs(offset)))
    return total - Ball(ball.radius * length) - Ball(cost)
