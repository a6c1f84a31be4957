"""Dual points at a point, from the cheapest up, offered until one closes the gap."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...base import Array, SubproblemError, filled, is_zero
from ...form.description import Multipliers
from ..oracle import Oracle, Point
from ..penalties import Minorant, Penalty, QuadraticModel
from ..workspace import Offers, Workspace
from .proposal import Proposal, Reply, offer
from .tangents import Tangents, escaping_rows, slope_of, unbounded_below

_REFINEMENTS = 6
_FLAT = 1e-16  # of the metric: the curvature that a coordinate without any is given
_ROWS_PER_COLUMN, _LEAST_SAMPLE = 40, 1000  # that show the curvature of the loose columns
_MOST_LOOSE = 200  # coordinates that get a Newton step of their own in the cheap bound
_MARGIN = 0.1  # of the target, spent on keeping the slope strictly inside the dual balls
_WIDEST_MARGIN = 1e-6
_CHEAP_PRECISION = 1e4  # entries of data, for which extended precision costs nothing to speak of


class CheapGap(NamedTuple):
    """An estimate of the gap that `by_gradient` leaves, in two parts that fall as these powers of
    the imbalance."""

    linear: float = 0.0  # from θ
    quadratic: float = 0.0  # in the ridges

    def cut(self, target: float) -> float:
        """The factor on the imbalance at which their sum meets the target."""
        spread = self.linear + math.sqrt(self.linear * self.linear + 4 * self.quadratic * target)
        return 2 * target / spread if spread else math.inf


class DualSearch:
    """Remembers the proposal behind the best bound, and the multipliers nearest to optimal."""

    def __init__(self, work: Workspace, psi: Penalty, metric: Array) -> None:
        self.work, self.progress, self.oracle = work, work.progress, work.oracle
        self.psi, self.metric = psi, metric
        absorbing = psi.confined(False) | (self.oracle.ridge.mu > 0)
        self._penalised = psi.confined(True) & ~absorbing
        self._loose = ~(absorbing | self._penalised)
        # Shrinking u shrinks the slope only where the slope has no linear term.
        self._shrinks = bool(self._penalised.any()) and not (
            self.oracle.has_linear and self.oracle.linear[~absorbing].any()
        )
        few = np.count_nonzero(self._loose) <= min(psi.n / 4, _MOST_LOOSE)
        closed = psi.tangent(filled(psi.n, 0.0)) is not None
        self.has_cheap_bound = few and closed and (self._shrinks or not self._penalised.any())
        self.best: Proposal | None = None
        self.latest: tuple[Minorant, Array] | None = None  # with the slope that it balances
        self._tangents: Tangents | None = None
        self._ideal = -math.inf  # of the last one
        # Shrinking u costs its share of ψ, or of all F where rows are at the limit of their slope.
        self._by_margin, self._saturated = False, False
        self._absorbs = bool(absorbing.all())

    @cached_property
    def may_escape(self) -> bool:
        """A norm holds its coordinates too, if nothing else falls without bound."""
        held = self._shrinks and not self._loose.any()
        return not (self._absorbs or (held and not self.oracle.rows.sum(unbounded_below)))

    @property
    def escaping(self) -> bool:
        """Whether the last dual point hints that there is no minimiser."""
        return bool(self._tangents and self.oracle.rows.sum(escaping_rows, self._tangents))

    def offer(self, dual: Proposal) -> Offers[Reply]:
        reply = yield from offer(self.work, dual)
        if reply.bound == self.progress.bound > -math.inf:
            self.best = dual
        return reply

    def offer_sampled(self, dual: Proposal, value: float) -> Offers[Reply]:
        """Offer a proposal with a sample of the rows, and then with all if that would help."""
        loose = np.count_nonzero(dual.balanced) if dual.balanced is not None else 0
        sample = sample_for(int(loose))
        reply = yield from self.offer(replace(dual, sample=sample))
        sampled = loose and self.oracle.costs().rows > 2 * sample
        if sampled and self._care_would_help(dual.x, value, reply.ideal):
            reply = yield from self.offer(dual)
        if self._by_margin and value - reply.ideal > (allowed := self.progress.allowance(value)):
            self._saturated |= bool(reply.lagrangian and reply.lagrangian.fenchel_gap > allowed / 2)
        self._ideal = reply.ideal
        return reply

    def offer_with_care(self, dual: Proposal, value: float, insist: bool = False) -> Offers[None]:
        """Go on from `offer_sampled` to extended precision.

        With `insist`, any finite bound is worth that trouble.
        """
        wanted = insist and self.progress.bound == -math.inf < self._ideal
        if wanted and self.oracle.costs().entries > _CHEAP_PRECISION:
            yield from self.offer(dual)
            wanted = self.progress.bound == -math.inf
        if wanted or self._care_would_help(dual.x, value, self._ideal):
            yield from self.offer_precisely(dual, value)

    def offer_precisely(self, dual: Proposal, value: float) -> Offers[None]:
        """`dual` is the latest proposal. A multiplier that should be zero may have to be so."""
        dual = dual.with_care()
        reply = yield from self.offer(dual)
        if self.latest and self._care_would_help(dual.x, value, reply.ideal):
            for multipliers in self.latest[0].sparser_multipliers():
                if self.progress.closes(dual.x):
                    break
                yield from self.offer(replace(dual, multipliers=multipliers))

    def _care_would_help(self, x: Array, value: float, ideal: float) -> bool:
        progress = self.progress
        if progress.bound > -math.inf and progress.closes_rigorously(x):
            return False
        slack = progress.allowance(value)
        return value - ideal <= slack or value - ideal <= slack + progress.level(x)

    # The cheap bounds

    def cheap_gap(self, point: Point) -> CheapGap:
        x, _, gradient = point
        if not (self.has_cheap_bound and (tangent := self.psi.tangent(x))):
            return CheapGap()
        linear, g = 0.0, tangent.subgradient(-gradient)
        if self._shrinks:
            theta = self.psi.shrinkage(gradient * self._penalised)
            linear = abs(float((theta * gradient + g) @ (x * self._penalised)))
        if self._yielding is None:
            return CheapGap(linear)
        return CheapGap(linear, float(np.square(gradient + g) @ self._yielding) / 2)

    @cached_property
    def _yielding(self) -> Array | None:
        """1/μ where a ridge takes the imbalance, unless a box might do so for less."""
        if not self.oracle.has_ridge and is_zero(self.psi.modulus()):
            return None
        mu = self.oracle.ridge.mu + self.psi.modulus()
        alone = (mu > 0) & (np.isinf(self.psi.lower) | np.isinf(self.psi.upper))
        return np.divide(1, mu, out=np.zeros(mu.size), where=alone) if alone.any() else None

    def by_gradient(self, point: Point, value: float) -> Offers[Reply]:
        """u = θφ', for models whose penalties can balance any small gradient.

        A ridge or a box absorbs the imbalance. For l1 and groups, θ < 1 pulls it inside their dual
        balls. A few unpenalised coordinates, such as an intercept, get a Newton step of their own.
        """
        tangent, tangents, slope = self.psi.tangent(point.x), Tangents(point.x), point.gradient
        if not (self.has_cheap_bound and tangent):
            return Reply()
        if self._loose.any():
            try:
                step = self.psi.minimize(self.model(point, np.flatnonzero(self._loose)))
            except SubproblemError:
                return Reply()
            tangents = Tangents(point.x, (step.d,))
            slope = self._slope(tangents, point.x) if self._shrinks else slope
        dual = self.proposal(point.x, value, tangents, tangent, slope, self._loose)
        reply = yield from self.offer_sampled(dual, value)
        outside = self._shrinks and reply.bound == -math.inf  # of the balls, by its rounding
        if (
            outside
            and self.psi.n > _MOST_LOOSE
            and self._care_would_help(point.x, value, reply.ideal)
        ):
            reply = yield from self.offer(dual.with_care())  # far cheaper than a Newton step
        return reply

    def at_rest(self, x: Array, precise: bool = False) -> Offers[None]:
        """u = 0: every term at its own infimum. It is tight for a perfect fit."""
        oracle, psi = self.oracle, self.psi.description
        if oracle.has_linear or oracle.rows.sum(unbounded_below):
            return
        nothing = Multipliers(psi.conic, np.zeros(psi.b.size), np.zeros(psi.size - x.size))
        rest = Tangents(x, theta=0.0)
        yield from self.offer(Proposal(x, rest, np.zeros(x.size), nothing, precise=precise))

    # By Newton's method

    def model(self, point: Point, columns: Array | None, careful: bool = False) -> QuadraticModel:
        """f's Taylor model."""
        x, _, gradient = point
        route = self.oracle.route(columns, self.psi.pivots, careful)
        Q, height = self.oracle.curvature(x, columns, route=route), np.zeros(x.size)
        height[slice(None) if columns is None else columns] = Q.diagonal()
        # The shift keeps the system definite; refinement removes its effect.
        shift = np.where(height > 0, Q.rounding * height, _FLAT * self.metric)
        return QuadraticModel(x, gradient, Q, shift, self.metric, columns)

    def newton_steps(
        self,
        model: QuadraticModel,
        hint: Minorant | None,
        tangents: Tangents | None = None,
        minimize: Callable[[QuadraticModel, Minorant | None], Minorant] | None = None,
        pull: Array | float = 0.0,
    ) -> Iterator[tuple[Tangents, Minorant, Array]]:
        """u = φ' + φ''·Ad, where x + d minimises the model plus ψ, with the slope it has there.

        Near the optimum, its gap equals the true error to leading order. Each further item is a
        refinement, for as long as they converge. `pull` is a linear term beside f.
        """
        tangents, previous = tangents or Tangents(model.centre), math.inf
        for _ in range(_REFINEMENTS):
            try:
                hint = (minimize or self.psi.minimize)(model, hint)
            except SubproblemError:
                return
            length = float(hint.d @ (self.metric * hint.d))
            if not length < previous / 2:
                return
            tangents = replace(tangents, steps=(*tangents.steps, hint.d))
            slope = self._slope(tangents, hint.z) + pull
            yield tangents, hint, slope
            model, previous = replace(model, centre=hint.z, gradient=slope), length

    def _slope(self, tangents: Tangents, z: Array) -> Array:
        oracle = self.oracle
        return oracle.rows.sum(slope_of, tangents) + oracle.linear + oracle.ridge.gradient(z)

    def proposal(
        self,
        x: Array,
        value: float,
        tangents: Tangents,
        minorant: Minorant,
        slope: Array,
        balanced: Array,
    ) -> Proposal:
        """To be evaluated at x, where F has this value."""
        self.latest, self._tangents = (minorant, slope), tangents
        multipliers = minorant.multipliers()
        if self._shrinks and not multipliers.conic:
            pull = (
                slope + self.psi.description.transposed @ multipliers.z
                if multipliers.z.size
                else slope
            )
            theta = self.psi.shrinkage(pull * self._penalised)
            spare = _MARGIN * self.progress.allowance(value)
            worth = max(abs(self.psi.value(x)), abs(value) * self._saturated)
            margin = spare / max(worth, spare / _WIDEST_MARGIN, math.ulp(0))
            theta, self._by_margin = theta * (1 - margin), margin > 1 - theta
            self._tangents = tangents = replace(tangents, theta=theta)
            multipliers = multipliers._replace(z=theta * multipliers.z)
            slope = np.where(self._penalised, theta * slope, slope)
        return Proposal(x, tangents, minorant.simple_subgradient(-slope), multipliers, balanced)


def mask_of(columns: Array | None, oracle: Oracle) -> Array:
    mask = np.full(oracle.n, columns is None)
    mask[slice(0) if columns is None else columns] = True
    return mask


def sample_for(columns: int) -> int:
    return max(_ROWS_PER_COLUMN * columns, _LEAST_SAMPLE)
