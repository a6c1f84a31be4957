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
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..base import EPS, Array, SubproblemError
from ..oracle import Oracle, Point
from ..penalties import Minorant, Penalty, QuadraticModel
from . import blocks

_RESIDUAL = 16 * EPS  # the residual allowed, relative to the terms that it is summed from
_REFINEMENTS = 6
_LARGEST_ALLOWANCE = 1e-7  # relative to the terms of F
_NEGLIGIBLE = 1e-12  # the largest gap that cancellation inside Ax may excuse
_NO_COLUMNS = np.zeros(0, int)


@dataclass(frozen=True)
class Bound:
    """`value` ≤ F*. It has been lowered by `allowance`, for rounding."""

    value: float = -math.inf
    allowance: float = 0.0
    escaping: bool = False  # the dual point hints that there is no minimiser
    minorant: Minorant | None = None  # of ψ, with the multipliers
    slope: Array | None = None  # what the multipliers balance


class _Dual(NamedTuple):
    slope: Array  # at x, of f's lower model
    gap: float  # Δ
    escaping: bool


class _Rounding(NamedTuple):
    """Three sources of error in the value, and the size of the terms in the gradient."""

    summing: float
    rows: float  # from rounding t = Ax + b
    cancellation: float  # inside Ax
    size: Array


@dataclass(frozen=True)
class _Duality:
    """Bounds from one point. A linear system balances the slope in `columns` (None: in all)."""

    oracle: Oracle
    psi: Penalty
    point: Point
    columns: Array | None

    @cached_property
    def rounding(self) -> _Rounding:
        oracle, x = self.oracle, self.point.x
        terms, rows, cancellation, size = oracle.rows.sum(blocks.rounding, x, self.columns)
        terms += abs(float(oracle.linear @ x)) + abs(oracle.constant) + oracle.ridge.value(x)
        return _Rounding(float(4 * EPS * terms), rows, cancellation, size + np.abs(oracle.linear))

    def model(self, metric: Array, careful: bool = False) -> QuadraticModel:
        """f's Taylor model."""
        x, _, gradient = self.point
        route = self.oracle.route(self.columns, self.psi.pivots, careful)
        Q, height = self.oracle.curvature(x, self.columns, route=route), np.zeros(x.size)
        height[slice(None) if self.columns is None else self.columns] = Q.diagonal()
        # The shift keeps the system definite; refinement removes its effect.
        shift = np.where(height > 0, Q.rounding * height, 1e-16 * metric)
        return QuadraticModel(x, gradient, Q, shift, metric, self.columns)

    def dual(self, steps: Sequence[Array]) -> _Dual:
        """u = φ' + φ''·AΣsteps."""
        if not steps:
            return _Dual(self.point.gradient, 0.0, False)
        change, gap, escaping = self.oracle.rows.sum(blocks.dual, self.point.x, steps)
        return _Dual(self.point.gradient + change, gap, escaping > 0)

    def scaled(self, dual: _Dual, steps: Sequence[Array], theta: float) -> _Dual:
        """θu, which takes no pass over the data."""
        gap, escaping = self.oracle.rows.sum(blocks.scaled_dual, self.point.x, steps, theta)
        simple = self.oracle.linear + self.oracle.ridge.gradient(self.point.x)
        return _Dual(simple + theta * (dual.slope - simple), gap, escaping > 0)

    def bound(self, dual: _Dual, minorant: Minorant) -> Bound:
        point, mu, (summing, rows, cancellation, size) = (
            self.point,
            self.oracle.ridge.mu,
            self.rounding,
        )
        noise: Array | float = 0.0
        if self.columns is None or self.columns.size:
            size = size + np.abs(dual.slope) + np.abs(point.gradient)
            noise = _RESIDUAL * size + minorant.noise()
        move = minorant.z - point.x
        slope = dual.slope + mu * move
        lowest, residual = minorant.lowest(slope, mu, noise)
        value = point.value - dual.gap + float((dual.slope + slope) @ move) / 2 + lowest
        own = summing + rows + 4 * EPS * abs(lowest)
        distance = np.abs(point.x) + np.abs(move)
        allowance = own + cancellation + minorant.charge + 2 * float(np.abs(residual) @ distance)
        # The allowance takes x* to be about as large as x, so it must not matter much.
        sound = allowance <= max(_LARGEST_ALLOWANCE * own / EPS, _NEGLIGIBLE)
        if not (sound and math.isfinite(value) and np.all(np.abs(residual) <= noise)):
            return Bound(-math.inf, 0.0, dual.escaping, minorant, slope)
        return Bound(value - allowance, allowance, dual.escaping, minorant, slope)


def newton_bound(
    oracle: Oracle,
    psi: Penalty,
    point: Point,
    metric: Array,
    enough: float,
    hint: Minorant | None = None,
    careful: bool = False,
) -> Bound:
    """The bound from u = φ' + φ''·Ad, where x + d minimises f's Taylor model plus ψ.

    Near the optimum, its gap equals the true error to leading order. The step is refined until the
    bound reaches `enough` or stops improving. `careful` solves by QR.
    """
    duality = _Duality(oracle, psi, point, psi.working_set(point.x, point.gradient, metric))
    model, value = duality.model(metric, careful), point.value + psi.value(point.x)
    steps: list[Array] = []
    best, previous = Bound(), math.inf
    for _ in range(_REFINEMENTS):
        try:
            hint = psi.minimize(model, hint)
        except SubproblemError:
            break
        steps.append(hint.d)
        bound = duality.bound(dual := duality.dual(steps), hint)
        best = bound if bound.value >= best.value else best
        # The Fenchel gap is the point's own error, and no refinement lowers it.
        settled = best.value >= enough or (best.value > -math.inf and value - dual.gap < enough)
        length = float(hint.d @ (metric * hint.d))
        if settled or bound.slope is None or not length < previous / 2:
            break
        model, previous = replace(model, centre=hint.z, gradient=bound.slope), length
    return best


class OnePass:
    """The bound from u = θφ', for models whose penalties can balance any small gradient.

    A ridge or a box absorbs the imbalance. For l1 and groups, θ < 1 pulls it inside their dual
    balls. A few unpenalised coordinates, such as an intercept, get a Newton step of their own.
    """

    def __init__(self, oracle: Oracle, psi: Penalty, metric: Array) -> None:
        self.oracle, self.psi, self.metric = oracle, psi, metric
        absorbing, penalised = psi.confined(False) | (oracle.ridge.mu > 0), psi.confined(True)
        self._scaled, self._loose = penalised & ~absorbing, np.flatnonzero(~(absorbing | penalised))
        self._scales = bool(self._scaled.any())
        # Scaling u shrinks the slope only where the slope has no linear term.
        scalable = not (self._scales and oracle.linear[~absorbing].any())
        few = self._loose.size <= min(psi.n / 4, 200)
        self.applies = scalable and few and psi.tangent(np.zeros(psi.n)) is not None

    def linear_gap(self, point: Point) -> float | None:
        """If θ is needed, the gap falls only as fast as the gradient: this is its estimate."""
        tangent, (x, _, gradient) = self.psi.tangent(point.x), point
        if not (self.applies and self._scales and tangent):
            return None
        theta = self.psi.shrinkage(gradient * self._scaled)
        imbalance = theta * gradient + tangent.subgradient(-gradient)
        return abs(float(imbalance @ (x * self._scaled)))

    def bound(self, point: Point) -> Bound:
        tangent, psi = self.psi.tangent(point.x), self.psi
        if not (self.applies and tangent):
            return Bound()
        duality = _Duality(self.oracle, psi, point, self._loose)
        try:
            steps = [psi.minimize(duality.model(self.metric)).d] if self._loose.size else []
        except SubproblemError:
            return Bound()
        dual = duality.dual(steps)
        if self._scales and (theta := psi.shrinkage(dual.slope * self._scaled)) < 1:
            dual = duality.scaled(dual, steps, theta * (1 - 1e-12))
        return duality.bound(dual, tangent)


def zero_bound(oracle: Oracle, psi: Penalty, point: Point) -> Bound:
    """The bound from u = 0: every term at its own infimum. It is tight for a perfect fit."""
    if oracle.linear.any() or psi.least() == -math.inf or oracle.rows.sum(blocks.unbounded_below):
        return Bound()
    excess = oracle.rows.sum(blocks.scaled_dual, point.x, [], 0.0)[0] + oracle.ridge.value(point.x)
    rounding = _Duality(oracle, psi, point, _NO_COLUMNS).rounding
    allowance = rounding.summing + rounding.rows
    return Bound(point.value - excess + psi.least() - allowance, allowance)


def rounding_level(oracle: Oracle, psi: Penalty, point: Point) -> float:
    """The gap below which F at this point cannot be told from the optimum in floating point.

    Rounding in t grows with x and b, so that a far-off point could excuse any gap by it. It counts
    only up to a negligible size, or where it is all that is left of F.
    """
    summing, rows, cancellation, size = _Duality(oracle, psi, point, None).rounding
    cancellation += 4 * EPS * float((size + np.abs(point.gradient)) @ np.abs(point.x))
    penalty = psi.value(point.x)
    level = 4 * (summing + 4 * EPS * abs(penalty))
    perfect = abs(point.value + penalty) <= level + 4 * rows
    return level + max(min(4 * (rows + cancellation), _NEGLIGIBLE), 4 * rows * perfect)
