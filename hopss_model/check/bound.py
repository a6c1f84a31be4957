"""A lower bound on F*: the least value of the Lagrangian, with every residual charged to something.

In each coordinate the slope is charged to a penalty or a box, or to a ridge. Where that is
impossible or dear, the coordinate is loose, and `Balance` proves that a small correction of the
dual point leaves it no slope but that of a subgradient. Nothing is assumed of the size of x*.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..base import Array, filled, is_zero
from ..kernels import UP, Ball, enclosed_sum, summing_error
from .assumptions import RADIUS, Assumption
from .balance import Balance, Correction
from .candidates import Dual, Radius
from .lagrangian import Lagrangian
from .penalised import by_ridge, gap, inside_balls

_ROUNDS = 4  # a correction moves the other slopes, so that more coordinates may come loose
_SHARE = 0.25  # of the budget, which may go to coordinates that a correction would serve better


@dataclass(frozen=True, eq=False)
class Bound:
    """`value` ≤ F*, if the assumptions hold. The other fields only inform the search."""

    value: float = -math.inf
    assumptions: tuple[Assumption, ...] = ()
    hope: float = -math.inf  # the value, were there no rounding and no imbalance
    lagrangian: Lagrangian | None = None
    prices: tuple[float, ...] = ()  # of the budgets


def lower_bound(lagrangian: Lagrangian, dual: Dual, budget: float) -> Bound:
    """`budget` is the gap that would be good enough. It steers the effort, and not the truth."""
    simple, y, n = lagrangian.simple, lagrangian.y, lagrangian.oracle.n
    g = inside_balls(simple, lagrangian.padded(dual.subgradient.reshape(n)))
    plain = simple.vanishes and not g.any()
    matched = filled(y.size, 0.0) if plain else gap(simple, y, Ball(g))
    slope = lagrangian.slope()

    @cache
    def imbalance() -> Ball:
        return slope if plain else lagrangian.slope(g)

    def absorbed(leak: Array | float) -> Array:
        costs = gap(simple, y, -(slope if is_zero(leak) else slope.widened(leak)))
        if lagrangian.mu is not None:
            ridge = by_ridge(simple, imbalance().widened(leak), lagrangian.mu)
            costs = np.fmin(costs, matched + ridge)
        if dual.radius:
            costs[:n] = matched[:n]
        return costs

    eligible = np.ones(y.size, bool)
    eligible[:n] = False if dual.balanced is None or dual.radius else dual.balanced
    costs, correction = absorbed(0.0), Correction(0.0, 0.0)
    loose, balance = np.zeros(y.size, bool), None
    for _ in range(_ROUNDS):
        if not (open_ := eligible & ~loose).any():
            break
        excess = np.where(open_, costs - matched, 0.0)
        if not np.nansum(excess) > _SHARE * budget:
            break
        balance = balance or Balance(lagrangian, dual, g, budget)
        wider = _whole_groups(lagrangian, loose | (excess > _SHARE * budget / excess.size))
        if not (found := balance.correction(wider)):
            break
        loose, correction = wider, found
        costs = np.where(loose, matched, absorbed(found.leak))
    total = lagrangian.height - enclosed_sum(costs[costs != 0]) - Ball(correction.cost)
    assumptions = correction.assumptions
    if dual.radius:
        mu = None if lagrangian.mu is None else lagrangian.mu[:n]
        total += _within(dual.radius, y[:n], imbalance().widened(correction.leak)[:n], mu)
        assumptions += (RADIUS,)
    hope = float(lagrangian.height.mid - matched.sum())
    return Bound(total.lower, assumptions, hope if hope == hope else -math.inf, lagrangian)


def _whole_groups(lagrangian: Lagrangian, loose: Array) -> Array:
    if groups := lagrangian.simple.groups:
        loose[groups.members] = (groups.sums(loose[groups.members]) > 0)[groups.label]
    return loose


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
