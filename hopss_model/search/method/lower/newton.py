"""Damped proximal Newton steps on h + ψ, which solve each of the paper's subproblems."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ....base import EPS, Array, SubproblemError
from ...oracle import Dense, Point
from ...penalties import Minorant, QuadraticModel
from ..norm import Norm
from ..problem import Composite
from .objective import Regularised

_MOST_STEPS = 200
_MOST_MISSES = 3  # idle steps in a row that do not halve the residual
_NOISE = 1e3 * EPS  # a relative change of a value or a point that may be rounding
_HESSIAN_ROUNDING = 1e-14  # the share of its diagonal that covers a Hessian's rounding
_STILL_CONVEX = 1e-9  # negative curvature up to this share of the largest is forgiven

# Caution is the factor on the damping. It falls after a full step, and rises after any other.
_FIRST_CAUTION = 0.1
_CAUTION_FALL, _CAUTION_RISE = 10, 30
_LEAST_TO_RISE_FROM = 1e-6  # so that a long run of full steps is soon undone
_MOST_CAUTION = 1e6

_MOST_BACKTRACKS = 60
_BACKTRACK = 0.4  # the share of its length that a refused step keeps
_MOST_EXCESS = 0.9  # the share of the promised decrease that h's curvature may take back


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
    residual = norm.dual(z.gradient) or 1.0
    caution, misses = _FIRST_CAUTION, 0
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
        idle = after is z or _is_noise(norm, z, d, decrease)
        misses = misses + 1 if idle and not here < least / 2 else 0
        accurate = best is not None and best.accuracy <= accuracy
        if accurate or misses >= _MOST_MISSES or problem.out_of_time():
            break
        if after is trial:
            caution /= _CAUTION_FALL
            residual = here
        else:
            raised = _CAUTION_RISE * max(caution, _LEAST_TO_RISE_FROM)
            caution = min(raised, _MOST_CAUTION)
        z = after
    if best is None:
        raise SubproblemError("no Newton step stayed inside the domain of f")
    return best


def _is_noise(norm: Norm, z: Point, d: Array, decrease: float) -> bool:
    """Whether the step d from z, or the decrease that it promises, is lost in rounding."""
    value_size = abs(z.value) + float(np.abs(z.gradient) @ np.abs(z.x))
    return decrease <= _NOISE * value_size or norm(d) <= _NOISE * norm(z.x)


def _model(problem: Composite, z: Point, Q: Array, damping: float) -> QuadraticModel:
    if not (z.value < math.inf and np.isfinite(Q).all()):
        raise SubproblemError("a derivative of f is not finite")
    B = problem.norm.diagonal
    height = float(np.abs(Q.diagonal() / B).max())
    try:
        np.linalg.cholesky(Q + np.diag((_STILL_CONVEX * height or 1.0) * B))
    except np.linalg.LinAlgError:
        raise NotConvex("the model is not convex with this H") from None
    total, shift = problem.norm.added_to(Dense(Q), damping + EPS**2 * height)
    shift = shift + _HESSIAN_ROUNDING * np.abs(Q.diagonal())
    return QuadraticModel(z.x, z.gradient, total, shift, B)


def _search(h: Regularised, z: Point, trial: Point, decrease: float) -> Point:
    """Backtrack. With h linearised, the full step gains at least `decrease`, ψ included."""
    d, length = trial.x - z.x, 1.0
    for _ in range(_MOST_BACKTRACKS):
        if trial.value < math.inf:
            most = length * float((trial.gradient - z.gradient) @ d)
            excess = trial.value - z.value - length * float(z.gradient @ d)
            if not 0 <= excess <= most or most <= _NOISE * abs(z.value):
                excess = most / 2  # the values are rounding, and the slopes are not
            if excess <= _MOST_EXCESS * length * decrease:
                return trial
        length *= _BACKTRACK
        trial = h.at(z.x + length * d)
    return z
