"""Constraints g(x) ≤ 0 whose rows stay out of the cones.

For any prices λ ≥ 0, f + Σλg is at most f where they hold, and it is again a sum of atoms. So a
lower bound for that sum is one for the problem.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..base import EPS, Array
from ..form.blocks import Blocks
from ..form.measured import Violation
from ..form.quadratic import Folding
from ..form.rows import Budget, Smooth
from ..kernels import UP, Ball
from .evaluated import Evaluated

_NUDGE = 64 * EPS  # the share of itself by which a price may differ from the float that is given


def roundings_in_price(g: Smooth) -> float:
    """Only the price of a budget with a linear term can be nudged."""
    return _NUDGE / (EPS / 2) if g.has_linear or np.any(g.folding.linear) else 0.0


def priced(f: Smooth, budgets: Sequence[Budget], prices: Array) -> Smooth:
    """f + Σλg. The terms keep their names."""
    terms, ridge = list(f.rows.items), f.ridge
    linear = Ball(f.linear, f.folding.linear)
    constant = Ball(f.constant, f.folding.constant)
    for (g, *_), price in zip(budgets, prices, strict=True):
        if not price > 0:
            continue
        terms += [rows.times(price) for rows in g.rows.items]
        linear += Ball(price * g.linear, UP * price * (g.folding.linear + EPS * np.abs(g.linear)))
        constant += Ball(
            price * g.constant, UP * price * (g.folding.constant + EPS * abs(g.constant))
        )
        if g.has_ridge:
            ridge, merged = ridge.merged(g.ridge.times(price, roundings_in_price(g)))
            constant += merged
    if budgets:
        linear = _cancelled(linear, f, budgets, prices)
        constant = constant.widened(_NUDGE * sum(map(_constant, budgets, prices)))
    folding = Folding(linear.radius if np.any(linear.radius) else 0.0, float(constant.radius))
    return Smooth(Blocks(terms), linear.mid, float(constant.mid), ridge, folding)


def _constant(budget: Budget, price: float) -> float:
    return 2 * max(price, 0.0) * (abs(budget.g.constant) + budget.g.folding.constant)


def _cancelled(linear: Ball, f: Smooth, budgets: Sequence[Budget], prices: Array) -> Ball:
    """A level has no rows to take up a slope, so the prices must cancel its cost exactly.

    No floats may do so. Where they come within rounding, real numbers beside them do: one factor
    on the prices of the budgets that hold the level, each of which is rescaled once at most.
    """
    live = [(b.g, price) for b, price in zip(budgets, prices, strict=True) if price > 0]
    slopes = np.array([price * g.linear for g, price in live]).reshape(-1, f.n)
    doubts = sum(price * g.folding.linear for g, price in live)
    total, sizes = np.abs(slopes.sum(axis=0)), np.abs(slopes).sum(axis=0)
    near = (linear.size < _NUDGE * total / 2) & (sizes + doubts <= 1.5 * total)
    free, exact = np.ones(len(live), bool), np.zeros(f.n, bool)
    for j in np.flatnonzero(near):
        held = np.array([g.linear[j] != 0 or np.any(g.folding.linear) for g, _ in live])
        if free[held].all() and not slopes[held][:, exact].any():
            free[held], exact[j] = False, True
    radius = UP * (linear.radius + 2 * _NUDGE * (sizes + doubts) * exact.any())
    return Ball(np.where(exact, 0.0, linear.mid), np.where(exact, 0.0, radius))


def excesses(point: Evaluated) -> list[float]:
    """By how much the point misses each budget in all."""
    values = (float(value.ball.mid) for value in point.budget_values)
    return [max(value, 0.0) if value == value else math.inf for value in values]


def missed_budgets(point: Evaluated) -> Iterator[tuple[Budget, Violation]]:
    for k, (budget, miss) in enumerate(zip(point.form.budgets, excesses(point), strict=True)):
        name = f"the constraint {budget.name}"
        if miss and budget.rowwise:
            [at] = point.budget_terms[k].items
            t = at.row_values(False).t
            missed = np.flatnonzero(~(t <= 0))
            sides = np.abs(at.rows.b + np.zeros(t.size))[missed]
            terms = abs(at.rows.A.explicit(missed)) @ np.abs(point.x) + sides
            yield budget, Violation(name, t[missed], sides, terms)
        elif miss:
            terms = np.nan_to_num(np.array(point.budget_values[k].written), posinf=0)
            yield budget, Violation(name, np.array(miss), np.array(abs(budget.g.constant)), terms)
