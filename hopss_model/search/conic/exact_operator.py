"""The exact segment-search operator: a rescaled conic solve, then Newton steps."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ...base import Array, Matrix, SubproblemError
from ..method.lower.exact import EXACT, polish
from ..method.lower.newton import Minimizer
from ..method.lower.objective import Pull
from ..method.norm import Norm
from ..method.problem import Composite
from ..oracle import Point
from .tight import ATTEMPTS, solve_tightly

Conic = tuple[cp.Variable, cp.Expression, list[Any]]  # a flat variable, F and the constraints


@dataclass(frozen=True, eq=False)
class Sprox:
    """The minimiser of F(x) + H·d_{p+1}(x − y) over x and y = x̄ + τū, 0 ≤ τ ≤ 1."""

    x: Array
    tau: float
    g: Array  # in ∂ψ(x)
    value: float  # the minimum
    residual: float  # ‖∇f(x) + g + H∇d_{p+1}(x − y)‖*
    accuracy: float  # the residual over H‖x − y‖^p


def exact_sprox(problem: Composite, conic: Conic | None, pull: Pull, inside: Point) -> Sprox:
    """`inside` is in dom F. Newton's method starts there if Clarabel's answer is of no use."""
    # The pull balances the gradient at this distance, unless f bends first.
    scale = (problem.norm.dual(inside.gradient) / pull.H) ** (1 / pull.p)
    scale = max(scale, problem.norm(inside.x - pull.nearest(inside.x)[1])) or 1.0
    found: list[Minimizer] = []
    for x in (conic and _conic_point(conic, pull, scale), inside.x):
        if x is not None and not any(T.accuracy <= EXACT for T in found):
            with suppress(SubproblemError):
                found.append(polish(problem, pull, x))
    if not found:
        raise SubproblemError("neither Clarabel nor Newton's method solved the proximal problem")
    T = min(found, key=lambda T: T.residual)
    value = problem.F(problem.oracle.at(T.x)) + pull.at(T.x).value
    # A subgradient that Clarabel found is only as good as that solve.
    residual = T.residual + problem.norm.dual(T.minorant.noise() * np.ones_like(T.g))
    return Sprox(T.x, pull.nearest(T.x)[0], T.g, value, residual, pull.relative(residual, T.x))


def _conic_point(conic: Conic, pull: Pull, scale: float) -> Array | None:
    """In units of `scale`, which keep the cone of the power well scaled at any H."""
    x, F, constraints = conic
    w, tau, p = cp.Variable(x.size), cp.Variable(), pull.p
    weight = pull.H * np.float64(scale) ** (p + 1) / (p + 1)
    if not math.isfinite(weight):
        return None
    u = np.zeros(x.size) if pull.u is None else pull.u
    link = [x == pull.y + tau * u + scale * whitener(pull.norm).T @ w, tau >= 0, tau <= 1]
    objective = F + weight * cp.power(cp.norm(w), p + 1)
    return solve_tightly(x, objective, constraints + link, ATTEMPTS[1:2]).x


def whitener(norm: Norm) -> Matrix:
    """W with W·B·Wᵀ = I, so that ‖Wᵀw‖ is the plain length of w."""
    if norm.is_diagonal:
        return sp.diags_array(norm.B**-0.5, format="csr")
    return np.linalg.inv(np.linalg.cholesky(norm.B))
