"""Lower bounds on F* by weak duality.

For any u in dom φ*, with s = Aᵀ(w∘u) + c and the Fenchel gap Δ = Σ wᵢ[φ(tᵢ) + φ*(uᵢ) − tᵢuᵢ],

    f(x') ≥ f(x) − Δ + ⟨s, x' − x⟩   for every x'.

Adding ψ and minimising over x' gives the bound. The minimum is finite only if ψ balances s. What
it leaves unbalanced is the residual r; a bound stands only if r is at the level of rounding.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._base import EPS, Array, SubproblemError
from ..oracle import Curvature, Oracle, Point
from ..penalties import Minorant, Penalty, QuadraticModel

_RESIDUAL = 16 * EPS  # the residual allowed, relative to the terms that it is summed from
_SHIFT = 1e-13  # keeps the Newton system definite; refinement removes its effect
_REFINEMENTS = 6
_LARGEST_ALLOWANCE = 1e-7  # relative to the terms of F
_NEGLIGIBLE = 1e-12  # the largest gap that cancellation inside Ax may excuse


@dataclass(frozen=True)
class Bound:
    """`value` ≤ F*. It has been lowered by `allowance`, for rounding."""

    value: float = -math.inf
    allowance: float = 0.0
    escaping: bool = False  # the dual point hints that there is no minimiser
    minorant: Minorant | None = None  # of ψ, with the multipliers
    slope: Array | None = None  # what the multipliers balance
    hope: float = -math.inf  # an estimate, where the bound was not worth computing


class _Duality:
    """The bounds at one point."""

    def __init__(self, oracle: Oracle, psi: Penalty, point: Point, metric: Array) -> None:
        self.oracle, self.psi, self.point, self.metric = oracle, psi, point, metric
        self._rounding: tuple[float, float, Array] | None = None

    def rounding(self) -> tuple[float, float, Array]:
        if self._rounding is None:
            self._rounding = self.oracle.rows.gather("rounding", self.point.x, True)
        return self._rounding

    def dual(self, steps: Sequence[Array], theta: float) -> tuple[Array, float, bool]:
        """The slope at x of f's lower model, the Fenchel gap, and the hint of escape."""
        if theta == 1 and not steps:
            return self.point.gradient, 0.0, False
        change, gap, escaping = self.oracle.rows.gather("dual", self.point.x, steps, theta)
        return self.point.gradient + change, gap, escaping > 0

    def noise(self, slope: Array, minorant: Minorant) -> Array:
        """The residual that rounding explains, in each coordinate."""
        size = self.rounding()[2] + np.abs(self.oracle.linear)
        return _RESIDUAL * (size + np.abs(slope) + np.abs(self.point.gradient)) + minorant.noise()

    def bound(self, dual: tuple[Array, float, bool], minorant: Minorant, solved: bool) -> Bound:
        """`solved` says that a linear system balanced the slope, and left its rounding."""
        (slope, gap, escaping), point, mu = dual, self.point, self.oracle.ridge.mu
        move = minorant.z - point.x
        slope_at_z = slope + mu * move
        noise = self.noise(slope, minorant) if solved else 0.0
        lowest, residual = minorant.lowest(slope_at_z, mu, noise)
        value = point.value - gap + float((slope + mu * move / 2) @ move) + lowest
        allowance = own = _own_rounding(self.oracle, point) + 4 * EPS * abs(lowest)
        if solved:
            distance = np.abs(point.x) + np.abs(move)
            allowance += self.rounding()[1] + 2 * float(np.abs(residual) @ distance)
        # The allowance takes x* to be about as large as x, so it must not matter much.
        sound = allowance <= max(_LARGEST_ALLOWANCE * own / EPS, _NEGLIGIBLE)
        if not (sound and math.isfinite(value) and np.all(np.abs(residual) <= noise)):
            return Bound(-math.inf, 0.0, escaping, minorant, slope_at_z)
        return Bound(value - allowance, allowance, escaping, minorant, slope_at_z)

    def model(self, Q: Curvature, columns: Array | None) -> QuadraticModel:
        height = np.zeros(self.psi.n)
        height[slice(None) if columns is None else columns] = Q.diagonal()
        shift = _SHIFT * np.where(height > 0, height, 1e-3 * self.metric)
        return QuadraticModel(self.point.x, self.point.gradient, Q, shift, self.metric, columns)


def _own_rounding(oracle: Oracle, point: Point, rows: float | None = None) -> float:
    if rows is None:
        rows = oracle.rows.gather("rounding", point.x, False)[0]
    simple = abs(oracle.linear @ point.x) + abs(oracle.constant) + oracle.ridge.value(point.x)
    return float(rows + 4 * EPS * simple)


def rounding_level(oracle: Oracle, psi: Penalty, point: Point, gradient: Array) -> float:
    """The gap below which F at this point cannot be told from the optimum in floating point.

    Cancellation inside Ax grows with x, so a far-off point could excuse any gap by it. It counts
    only up to a negligible size.
    """
    rows, cancellation, size = oracle.rows.gather("rounding", point.x, True)
    cancellation += (
        4 * EPS * float((size + np.abs(oracle.linear) + np.abs(gradient)) @ np.abs(point.x))
    )
    own = _own_rounding(oracle, point, rows) + 4 * EPS * abs(psi.value(point.x))
    return 4 * own + min(4 * cancellation, _NEGLIGIBLE)


def newton_bound(
    oracle: Oracle,
    psi: Penalty,
    point: Point,
    metric: Array,
    enough: float,
    hint: Minorant | None = None,
) -> Bound:
    """The bound from u = φ' + φ''·Ad, where x + d minimises f's Taylor model plus ψ.

    Near the optimum, its gap equals the true error to leading order. The step is refined until the
    bound reaches `enough` or stops improving.
    """
    duality = _Duality(oracle, psi, point, metric)
    columns = psi.working_set(point.x, point.gradient, metric)
    model = duality.model(oracle.curvature(point.x, columns), columns)
    steps: list[Array] = []
    best, previous = Bound(), math.inf
    for _ in range(_REFINEMENTS):
        try:
            hint = psi.minimize(model, hint)
        except SubproblemError:
            break
        steps.append(hint.d)
        dual = duality.dual(steps, 1.0)
        bound = duality.bound(dual, hint, solved=True)
        best = bound if bound.value >= best.value else best
        length = float(hint.d @ (metric * hint.d))
        # The Fenchel gap is the point's own error, and no refinement lowers it.
        reachable = best.value == -math.inf or point.value + psi.value(point.x) - dual[1] >= enough
        if (
            best.value >= enough
            or not reachable
            or bound.slope is None
            or not length < previous / 2
        ):
            break
        model, previous = replace(model, centre=hint.z, gradient=bound.slope), length
    return best


def one_pass_bound(
    oracle: Oracle, psi: Penalty, point: Point, metric: Array, enough: float
) -> Bound | None:
    """The bound from u = θφ', for models whose penalties can balance any small gradient.

    A few unpenalised coordinates, such as an intercept, get a Newton step of their own. None if
    the model is not of this kind. The pass is saved if the bound cannot reach `enough`.
    """
    tangent = psi.tangent(point.x)
    if tangent is None:
        return None
    absorbing, penalised = psi.confined(False) | (oracle.ridge.mu > 0), psi.confined(True)
    # Scaling u shrinks the slope only where the slope has no linear term.
    scalable = bool((penalised & ~absorbing).any())
    if scalable and oracle.linear[~absorbing].any():
        return None
    loose = np.flatnonzero(~(absorbing | penalised))
    if 4 * loose.size > psi.n or loose.size > 200:
        return None
    if scalable:
        theta = psi.shrinkage(np.where(absorbing, 0.0, point.gradient))
        value = psi.value(point.x)
        hope = point.value + value - abs(value + theta * float(point.gradient @ point.x))
        if hope < enough and not (loose.size or absorbing.any()):
            return Bound(hope=hope)
    duality, steps = _Duality(oracle, psi, point, metric), []
    if loose.size:
        model = duality.model(oracle.curvature(point.x, loose), loose)
        try:
            steps = [psi.minimize(model).d]
        except SubproblemError:
            return None
    dual = duality.dual(steps, 1.0)
    if scalable:
        theta = psi.shrinkage(np.where(absorbing, 0.0, dual[0]))
        if theta < 1:
            dual = duality.dual(steps, theta * (1 - 1e-12))
    return duality.bound(dual, tangent, solved=bool(steps))


def zero_bound(oracle: Oracle, psi: Penalty, point: Point) -> Bound:
    """The bound from u = 0: every term at its own infimum. It is tight for a perfect fit."""
    if oracle.linear.any() or psi.least() == -math.inf or oracle.rows.gather("unbounded_below"):
        return Bound()
    excess = oracle.rows.gather("dual", point.x, [], 0.0)[1] + oracle.ridge.value(point.x)
    allowance = _own_rounding(oracle, point)
    return Bound(point.value - excess + psi.least() - allowance, allowance)
