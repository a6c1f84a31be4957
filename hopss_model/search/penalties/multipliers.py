"""Newton's method on the multipliers of equalities, for a diagonal model.

For given ν the minimiser z(ν) has a closed form, and the dual function is concave and piecewise
quadratic. One exact line search can carry any number of coordinates across their kinks, so this
is quick where pivoting is slow: on a nearly linear objective, and from an infeasible start.
"""

from __future__ import annotations

import bisect

import numpy as np

from ...base import Array, Matrix, SubproblemError, dense
from ...form.simple import Simple
from ...kernels.factor import cholesky_solver
from .penalty import TERM_ROUNDING, QuadraticModel

_MOST_DUAL_STEPS = 60
_REDUNDANCY = (
    1e-12  # of the Hessian's diagonal: equalities may be redundant on the free coordinates
)


def dual_newton(
    simple: Simple, model: QuadraticModel, E: Matrix, residual: Array, nu: Array
) -> tuple[Array, Array]:
    """z and ν on the optimal face, for the equalities E(z − centre) = residual."""
    h, x = model.Q.diagonal() + model.shift, model.centre
    base, magnitudes = h * x - model.gradient, abs(E)
    # The scale of a row without a free coordinate: its curvature if all were free, or else 1.
    all_free = (E * E) @ (1 / h)
    fallback = all_free + (all_free == 0)
    for _ in range(_MOST_DUAL_STEPS):
        s = base - E.T @ nu
        z = simple.minimizer(s, h)
        excess, free = E @ (z - x) - residual, ~simple.kinks(z)
        rounding = (np.abs(base) + magnitudes.T @ np.abs(nu) + simple.l1) * free / h
        size = magnitudes @ (rounding + np.abs(z) + np.abs(x))
        if np.all(np.abs(excess) <= TERM_ROUNDING * size):
            return z, nu
        hessian = dense((E * (free / h)) @ E.T)
        jitter = _REDUNDANCY * np.where(hessian.diagonal() > 0, hessian.diagonal(), fallback)
        direction = cholesky_solver(hessian + np.diag(jitter))(excess)
        along = E.T @ direction
        nu = nu + _root(simple, s, h, along, float(along @ x + direction @ residual)) * direction
    raise SubproblemError("the multipliers did not settle")


def _root(simple: Simple, s: Array, h: Array, along: Array, level: float) -> float:
    """The α > 0 at which ⟨along, z⟩ falls to `level`, where z minimises with s − α·along."""

    def surplus(alpha: float) -> float:
        return float(along @ simple.minimizer(s - alpha * along, h)) - level

    corners = [h * side + np.sign(side) * simple.l1 for side in (simple.lower, simple.upper)]
    kinks = ((s - np.array([*corners, simple.l1, -simple.l1])) / along).ravel()
    kinks = np.sort(kinks[np.isfinite(kinks) & (kinks > 0)])
    kinks = np.r_[0.0, kinks, 2 * kinks.max(initial=1.0)]
    k = bisect.bisect_left(kinks, 0.0, 1, kinks.size - 1, key=lambda alpha: -surplus(alpha))
    before, after = surplus(kinks[k - 1]), surplus(kinks[k])
    if not after < before:
        raise SubproblemError("the equalities seem to be inconsistent with the bounds")
    return float(kinks[k - 1] + (kinks[k] - kinks[k - 1]) * before / (before - after))
