"""Constraints g(x) ≤ 0 whose rows stay out of the cones.

For any prices λ ≥ 0, f + Σλg is at most f where they hold, and it is again a sum of atoms. So a
lower bound for that sum is one for the problem. The products of λ and the weights are taken as
computed, like the weights themselves.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..base import EPS, Array
from ..form.blocks import Blocks
from ..form.measured import Violation
from ..form.quadratic import Folding
from ..kernels import UP, Ball
from ..search.oracle import Block, Oracle
from .kept import value_of_rows
from .statement import Budget
from .value import Value, beside_rows

_NUDGE = 64 * EPS  # the share of itself by which a price may differ from the float that is given


def priced(oracle: Oracle, budgets: Sequence[Budget], prices: Array) -> Oracle:
    """f + Σλg. The blocks keep their names."""
    blocks, ridge = list(oracle.rows.items), oracle.ridge
    linear = Ball(oracle.linear, oracle.folding.linear)
    constant = Ball(oracle.constant, oracle.folding.constant)
    for (g, *_), price in zip(budgets, prices, strict=True):
        if not price > 0:
            continue
        blocks += [Block(block.rows.times(price)) for block in g.rows.items]
        linear += Ball(price * g.linear, UP * price * (g.folding.linear + EPS * np.abs(g.linear)))
        constant += Ball(
            price * g.constant, UP * price * (g.folding.constant + EPS * abs(g.constant))
        )
        if g.has_ridge:
            ridge, merged = ridge.merged(g.ridge.times(price))
            constant += Ball(merged, 8 * EPS * merged)
    if budgets:
        linear = _cancelled(linear, oracle, budgets, prices)
        constant = constant.widened(_NUDGE * sum(map(_constant, budgets, prices)))
    folding = Folding(linear.radius if np.any(linear.radius) else 0.0, float(constant.radius))
    return Oracle(Blocks(blocks), linear.mid, float(constant.mid), ridge, folding)


def _constant(budget: Budget, price: float) -> float:
    return 2 * max(price, 0.0) * (abs(budget.oracle.constant) + budget.oracle.folding.constant)


def _cancelled(linear: Ball, oracle: Oracle, budgets: Sequence[Budget], prices: Array) -> Ball:
    """A level has no rows to take up a slope, so the prices must cancel its cost exactly.

    No floats may do so. Where they come within rounding, real numbers beside them do: one factor
    on the prices of the budgets that hold the level, each of which is rescaled once at most.
    """
    live = [(b.oracle, price) for b, price in zip(budgets, prices, strict=True) if price > 0]
    slopes = np.array([price * g.linear for g, price in live]).reshape(-1, oracle.n)
    doubts = sum(price * g.folding.linear for g, price in live)
    total, sizes = np.abs(slopes.sum(axis=0)), np.abs(slopes).sum(axis=0)
    near = (linear.size < _NUDGE * total / 2) & (sizes + doubts <= 1.5 * total)
    free, exact = np.ones(len(live), bool), np.zeros(oracle.n, bool)
    for j in np.flatnonzero(near):
        held = np.array([g.linear[j] != 0 or np.any(g.folding.linear) for g, _ in live])
        if free[held].all() and not slopes[held][:, exact].any():
            free[held], exact[j] = False, True
    radius = UP * (linear.radius + 2 * _NUDGE * (sizes + doubts) * exact.any())
    return Ball(np.where(exact, 0.0, linear.mid), np.where(exact, 0.0, radius))


def _value(g: Oracle, x: Array) -> Value:
    return Value(*g.rows.sum(value_of_rows, x, False)).plus(beside_rows(g, x, False))


def excess(budget: Budget, x: Array) -> float:
    """By how much x misses it in all."""
    value = budget.oracle.value(x)
    return (
        max(value, 0.0) if value < math.inf else max(float(_value(budget.oracle, x).ball.mid), 0.0)
    )


def violation(budget: Budget, x: Array) -> Violation | None:
    g, name = budget.oracle, f"the constraint {budget.name}"
    if (miss := excess(budget, x)) == 0:
        return None
    if not budget.rowwise:
        terms, side = np.array(_value(g, x).terms), np.array(abs(g.constant))
        return Violation(
            name, np.array(miss if miss == miss else math.inf), side, np.nan_to_num(terms, posinf=0)
        )
    [block] = g.rows.items
    at = np.flatnonzero(~((t := block.at(x).t) <= 0))
    sides = np.abs(block.b + np.zeros(t.size))[at]
    return Violation(name, t[at], sides, abs(block.A.explicit(at)) @ np.abs(x) + sides)
