"""Questions about ψ that the checks put to its cone program, not to the solver's formulas."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...base import Array
from ...form.builder import Triplets
from ...form.cones import Cone
from ..method.norm import Norm
from ..penalties import ConicMinorant, ConicPenalty, QuadraticModel
from .exact_operator import whitener
from .polish import POLISHED
from .program import Program
from .tight import Reference, best_attempt

_RESIDUAL_MARGIN = 10  # on a solve's own measure of its residual
_CONDITIONING = 100  # allowed between that residual and the error of a polished point
_FINEST_REFERENCE = 1e-11  # Clarabel's value is never trusted further, on an objective near 1


def _proximal(psi: ConicPenalty, norm: Norm, x: Array, slope: Array, t: float) -> ConicMinorant:
    """The minimiser of ⟨slope, z⟩ + ψ(z) + ‖z − x‖²/2t."""
    return psi.minimize(QuadraticModel(x, slope, *norm.added_to(None, 1 / t), norm.diagonal / t))


def subgradient_error(
    psi: ConicPenalty, norm: Norm, T: Array, g: Array, t: float
) -> tuple[float, float]:
    """‖prox_{tψ}(T + tB⁻¹g) − T‖/t, which is zero just if g ∈ ∂ψ(T), and its relative accuracy."""
    step = _proximal(psi, norm, T, -g, t)
    residual = max(_RESIDUAL_MARGIN * step.solution.error, POLISHED)
    polished = psi.program.cones.projectable
    # Without a polish, an interior point is only as near as the square root of its gap.
    accuracy = _CONDITIONING * residual if polished else math.sqrt(residual)
    return norm(step.d) / t, accuracy


def least_estimate(
    psi: ConicPenalty, norm: Norm, x0: Array, slope: Array, A: float, near: Array
) -> tuple[float, float]:
    """Bounds from below and above on the minimum of ⟨slope, x − x₀⟩ + ψ(x) + ‖x − x₀‖²/2A."""
    step = _proximal(psi, norm, near, slope + norm.apply(near - x0) / A, A)
    d = step.z - x0
    smooth = float(slope @ d) + norm(d) ** 2 / (2 * A)
    residual = slope + norm.apply(d) / A + step.subgradient(d)
    return smooth + step.height - A * norm.dual(residual) ** 2 / 2, smooth + psi.value(step.z)


def least_linear(
    psi: ConicPenalty, norm: Norm, x0: Array, slope: Array, radius: float, ball: bool
) -> Reference:
    """The minimum of ⟨slope, x − x₀⟩ + ψ(x), with `ball` over ‖x − x₀‖ ≤ radius. Without, the
    radius only tells how far away to expect the minimiser."""
    # Clarabel's tolerances are absolute, so the ball is made round and the objective near 1.
    length, n = radius or 1.0, psi.n
    size = norm.dual(slope) * length + abs(psi.value(x0)) or 1.0
    builder = psi.centred(x0).builder()
    builder.add_cost(slope)
    w = builder.variables(n)
    link = Triplets.picking(np.arange(n)), Triplets.of(-length * whitener(norm).T, w)
    builder.require("zero", np.zeros(n), *link)
    if ball:
        tail = Triplets.picking(w, -1).in_rows(1 + np.arange(n))
        builder.require([Cone("soc", 1 + n)], np.r_[radius / length, np.zeros(n)], tail)
    program = Program.of(builder.build())
    program = replace(program, P=program.P / size, q=program.q / size)

    def read(y: Array) -> tuple[Array, float]:
        return x0 + y[:n], (float(slope @ y[:n]) + psi.value(x0 + y[:n])) / size

    least = best_attempt(program, psi.height(x0) / size, read)
    return replace(least, accuracy=max(least.accuracy, _FINEST_REFERENCE)).times(size)


def is_bounded(psi: ConicPenalty) -> bool:
    """Whether the constraints bound each coordinate from below, and their sum from above."""
    own = Program.describing(psi.form.without_terms.conic)

    def has_least(goal: Array) -> bool:
        q = np.pad(goal, (0, own.q.size - psi.n))
        least = best_attempt(replace(own, q=q), 0.0, lambda y: (y, float(q @ y)))
        return least.status == "optimal"

    below = (1.0 * (np.arange(psi.n) == j) for j in np.flatnonzero(np.isinf(psi.lower)))
    return all(map(has_least, below)) and (
        bool(np.isfinite(psi.upper).all()) or has_least(-np.ones(psi.n))
    )
