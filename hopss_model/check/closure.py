"""When a gap counts as closed."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..base import EPS, Array, largest
from .bound import Bound
from .budgets import excess
from .feasibility import worth_of_misses
from .kept import noise_of_data
from .lagrangian import Lagrangian
from .statement import Statement
from .value import Value, described, value_at

WITHIN_TOL = "the gap is within tol"
AT_ROUNDING = "the gap is at the rounding level of F"
AT_ZERO = "the optimum cannot be told from zero, and the gap is negligible on the scale of the data"

# Around an optimum of zero, a gap is measured by what moving x and the constraints' data by a
# share of themselves does to F: the first for a search that can do no more, the second for a point
# that is given. It is never above the last.
STALLED, GIVEN = 2.0**-36, 64 * EPS
_LARGEST_AT_ZERO = 1e-10
_PATTERNS = 3
_DATA_ROUNDING = 8 * EPS  # of the data, in a perfect fit
_BLURRED = 32  # times the error of a quick value, that this rounding may be


class Closure(NamedTuple):
    value: Value
    error: float  # of the value, with what misses of the constraints may be worth
    reason: str = ""  # empty if the gap is open


def closure(statement: Statement, x: Array, bound: Bound, tol: float, share: float = 0) -> Closure:
    """The gap is the farthest that F(x), as enclosed, can be from the bound.

    It is closed at tol·|F|, or at the rounding level. With `share`, an optimum of zero counts too.
    """
    share = 0 if statement.logarithmic else share  # a logarithm's zero is a value like any other
    misses = worth_of_misses(bound.lagrangian, x) if bound.lagrangian else 0.0
    priced = zip(statement.budgets, bound.prices, strict=False)
    misses += sum(price * excess(budget, x) for budget, price in priced if price)
    for precise in (False, True):
        value = value_at(statement, x, precise)
        size, apart = abs(value.ball.mid), abs(value.ball.mid - bound.value)
        error = float(value.ball.radius) + misses
        allowed = statement.allowance(tol, size)
        if apart + error <= allowed < math.inf:
            return Closure(value, error, WITHIN_TOL)
        level = rounding_level(statement, x, value, bound)
        zero = resolution(statement, x, bound, share) if share and size <= apart + error else 0.0
        if precise and apart + error <= max(level, zero) < math.inf:
            return Closure(value, error, AT_ROUNDING if apart + error <= level else AT_ZERO)
        clear = min(apart / 2, allowed + misses)  # the value is reported even if the gap is open
        if apart - value.ball.radius > max(allowed, level, zero) and error <= clear:
            break
    return Closure(value, error)


def rounding_level(statement: Statement, x: Array, value: Value, bound: Bound) -> float:
    """Of the terms of F; and of the data, where that is all that is left of F.

    The rounding of Ax grows with x, so that a far-off point could excuse any gap by it.
    """
    level, lagrangian = value.level, bound.lagrangian
    if lagrangian and statement.psi.description.conic:
        level += described(lagrangian.psi, lagrangian.y, False).level
    if bound.value <= level + _BLURRED * value.ball.radius or value.precise:
        oracle = statement.oracle
        noise = oracle.rows.sum(noise_of_data, x, _DATA_ROUNDING)
        noise += float(oracle.ridge.mu @ np.square(_DATA_ROUNDING * oracle.ridge.centre))
        if abs(value.ball.mid) - value.ball.radius <= level + noise:
            return level + noise
    return level


def resolution(statement: Statement, x: Array, bound: Bound, share: float) -> float:
    """How much F changes when x, or the data in the constraints, move by this share."""

    def F(point: Array) -> float:
        return statement.oracle.value(point) + statement.psi.value(point)

    moves = np.random.default_rng(0).uniform(-1, 1, (_PATTERNS, x.size))
    moves *= share * np.where(x == 0, largest(x) or 1.0, np.abs(x))
    changes = np.abs(np.array([F(x + move) for move in (*moves, *-moves)]) - F(x))
    change = float(np.max(changes, where=np.isfinite(changes), initial=0.0))
    if lagrangian := bound.lagrangian:
        change += share * _worth_of_rows(lagrangian)
    return min(change, _LARGEST_AT_ZERO)


def _worth_of_rows(lagrangian: Lagrangian) -> float:
    """A curved cone's rows are CVXPY's combinations, such as t ± s, which only move together."""
    psi, z, y = lagrangian.psi, lagrangian.z, lagrangian.y
    curved = z.copy()
    curved[psi.cones.linear] = 0.0
    constants = np.abs(np.bincount(psi.cones.label, curved * psi.b)).sum()
    together = constants + np.abs(psi.transposed @ curved) @ np.abs(y)
    return float(together + np.abs(z - curved) @ psi.row_terms(y))
