"""Damped proximal Newton steps on h + ψ, which solve each of the paper's subproblems."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...base import EPS, Array, SubproblemError
from ...oracle import Dense, Point
from ...penalties import Minorant, QuadraticModel
from ..problem import Composite
from .smooth import Regularised

_MOST_STEPS = 200
_ROUNDING = 1e-14  # the share of its diagonal that covers a Hessian's rounding


class NotConvex(SubproblemError):
    """H is too small to make a Taylor model convex."""


class Minimizer(NamedTuple):
    x: Array
    g: Array  # in ∂ψ(x)
    residual: float  # ‖∇h(x) + g‖*
    accuracy: float  # the residual over H‖x − y‖^p
    minorant: Minorant
    steps: int


def minimize(
    problem: Composite, h: Regularised, x: Array, accuracy: float, hint: Minorant | None = None
) -> Minimizer:
    """From x in dom h, to this accuracy or as near as rounding and the time limit allow.

    Raises NotConvex if h turns out not to be, and SubproblemError if no step succeeds.
    """
    norm, p, z = problem.norm, problem.p, h.at(x)
    best: Minimizer | None = None
    residual, caution, misses = norm.dual(z.gradient) or 1.0, 0.1, 0
    for steps in range(1, _MOST_STEPS + 1):
        # The pull has no curvature at y, so the model gets what it would have after the step.
        damping = caution * h.pull.H ** (1 / p) * residual ** (1 - 1 / p)
        model = _model(problem, z, h.hessian(z.x), damping)
        try:
            hint = problem.psi.minimize(model, hint)
        except SubproblemError:
            if best is None:
                raise
            break
        trial, d = h.at(hint.z), hint.d
        least = math.inf if best is None else best.residual
        here = math.inf
        if trial.value < math.inf:
            g = hint.subgradient(-trial.gradient)
            here = norm.dual(trial.gradient + g)
            if here < least:
                best = Minimizer(trial.x, g, here, h.pull.relative(here, trial.x), hint, steps)
        decrease = float(d @ (model.Q.dot(d) + model.shift * d))
        after = _search(h, z, trial, decrease)
        noise = 1e3 * EPS * (abs(z.value) + float(np.abs(z.gradient) @ np.abs(z.x)))
        idle = decrease <= noise or norm(d) <= 1e3 * EPS * norm(z.x) or after is z
        misses = misses + 1 if idle and not here < least / 2 else 0
        if (best and best.accuracy <= accuracy) or misses >= 3 or problem.out_of_time():
            break
        caution = caution / 10 if after is trial else min(30 * max(caution, 1e-6), 1e6)
        residual, z = here if after is trial else residual, after
    if best is None:
        raise SubproblemError("no Newton step stayed inside the domain of f")
    return best


def _model(problem: Composite, z: Point, Q: Array, damping: float) -> QuadraticModel:
    if not (z.value < math.inf and np.isfinite(Q).all()):
        raise SubproblemError("a derivative of f is not finite")
    B = problem.norm.diagonal
    height = float(np.abs(Q.diagonal() / B).max())
    try:
        np.linalg.cholesky(Q + np.diag((1e-9 * height or 1.0) * B))
    except np.linalg.LinAlgError:
        raise NotConvex("the model is not convex with this H") from None
    total, shift = problem.norm.added_to(Dense(Q), damping + EPS**2 * height)
    return QuadraticModel(z.x, z.gradient, total, shift + _ROUNDING * np.abs(Q.diagonal()), B)


def _search(h: Regularised, z: Point, trial: Point, decrease: float) -> Point:
    """Backtrack. With h linearised, the full step gains at least `decrease`, ψ included."""
    d, length = trial.x - z.x, 1.0
    for _ in range(60):
        if trial.value < math.inf:
            most = length * float((trial.gradient - z.gradient) @ d)
            excess = trial.value - z.value - length * float(z.gradient @ d)
            if not 0 <= excess <= most or most <= 1e3 * EPS * abs(z.value):
                excess = most / 2  # the values are rounding, and the slopes are not
            if excess <= 0.9 * length * decrease:
                return trial
        length *= 0.4
        trial = h.at(z.x + length * d)
    return z
