"""One tensor step: the minimiser of f's Taylor polynomial of order p + H·d_{p+1} + ψ."""

from __future__ import annotations

import math

import numpy as np

from ....base import SubproblemError
from ...oracle import Point
from ..problem import Composite, Found
from .level import LevelPair
from .newton import minimize
from .objective import Objective, Polynomial, Pull, Regularised

_STEP_ACCURACY = 1e-9  # the theory is about the model's exact minimiser


def theory_H(M: float, p: int, beta: float) -> float:
    """From this H on, the model is convex and its minimiser acceptable. M is M_{p+1}(f)."""
    return (1 + beta) / beta * M / math.factorial(p)


def tensor_step(problem: Composite, y: Point, H: float) -> Found:
    oracle, p = problem.oracle, problem.p
    Q = Objective(oracle).hessian(y.x) if p > 1 else np.zeros((oracle.n, oracle.n))
    taylor = Polynomial(oracle, y.x, Q, range(3, p + 1), y.gradient)
    model = Regularised(taylor, Pull(problem.norm, p, H, y.x))
    T = minimize(problem, model, y.x, _STEP_ACCURACY)
    return problem.found(LevelPair(y.x, T.x, T.g, H, 1), oracle.at(T.x), T.minorant)


def tensor(problem: Composite, y: Point, H: float) -> Found:
    found = tensor_step(problem, y, H)
    if found.point.value == math.inf or not problem.accepts(found):
        raise SubproblemError("the tensor step is not acceptable with this H")
    return found
