"""Algorithm 4: the composite gradient method in the Bregman distance of ρ_{y,H}."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import count

from ....base import EPS, Array, SubproblemError
from ...oracle import Point
from ..problem import Composite, Found, Stalled
from .level import ROUNDING, LevelPair
from .newton import minimize
from .objective import Objective, Polynomial, Pull, Regularised

MU, L = 0.5, 1.5
_PATIENCE = 15  # steps in which the residual must halve; it usually falls by a third in each
_STEP_ACCURACY = 1e-6  # far inside β, so that each step is as good as exact
_VALUE_ROUNDING = 16 * EPS  # of |f| + |F|
_STILL = 1e-12  # of ‖z‖; a shorter move is rounding


def theory_H(M: float, p: int) -> float:
    """The H of Algorithm 5, from M = M_{p+1}(f)."""
    return 6 * M / math.factorial(p - 1)


def scaling(problem: Composite, y: Array, H: float) -> tuple[Polynomial, Pull]:
    """The two parts of ρ_{y,H}: the even terms of f's Taylor polynomial, and H·d_{p+1}."""
    oracle, p = problem.oracle, problem.p
    even = Polynomial(oracle, y, Objective(oracle).hessian(y), range(4, p + 1, 2))
    return even, Pull(problem.norm, p, H, y)


def bregman(problem: Composite, y: Point, H: float) -> Found:
    even, pull = scaling(problem, y.x, H)
    rho = Regularised(even, pull)
    z, grad_f, grad_rho = y, y.gradient, rho.at(y.x).gradient  # of f_{y,H} and of ρ, at z
    path: list[Array] = []
    hint, mark, least, waited = None, y, math.inf, 0
    for i in count(1):
        # z₊ minimises ⟨∇f_{y,H}(z), ·⟩ + ψ + 2L·β_ρ(z, ·).
        base = replace(even, slope=grad_f - 2 * L * grad_rho, scale=2 * L)
        model = Regularised(base, replace(pull, H=2 * L * H))
        step = minimize(problem, model, z.x, _STEP_ACCURACY, hint)
        after, hint = problem.oracle.at(step.x), step.minorant
        if after.value == math.inf:
            raise SubproblemError("a step left the domain of f")
        path.append(step.x)
        found = problem.found(LevelPair(y.x, step.x, step.g, H, i, tuple(path)), after, hint)
        if problem.accepts(found):
            return found
        next_f, next_rho = after.gradient + pull.at(step.x).gradient, rho.at(step.x).gradient
        d = step.x - z.x
        noise = _VALUE_ROUNDING * (abs(z.value) + abs(problem.F(z)))
        if (next_f - grad_f) @ d > 2 * L * (next_rho - grad_rho) @ d + noise:
            raise SubproblemError("f is not smooth relative to ρ with this H")
        z, grad_f, grad_rho = after, next_f, next_rho
        residual, waited = problem.residual(found), waited + 1
        if residual < least / 2:
            mark, least, waited = z, residual, 0
        if problem.out_of_time():
            raise Stalled(z, "time_limit was reached")
        if waited >= _PATIENCE:
            break
    still = problem.norm(z.x - mark.x) <= _STILL * problem.norm(z.x)
    if still or abs(problem.F(mark) - problem.F(z)) <= noise:
        raise Stalled(z, ROUNDING)
    raise SubproblemError("f is not strongly convex relative to ρ with this H")
