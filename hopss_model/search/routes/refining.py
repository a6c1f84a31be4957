"""Newton's method in extended precision and in a whitened basis, for when the method has stalled.

Columns that are nearly collinear, and points far from the origin, cost the ordinary steps more
digits than there are. Here Ax + b and Aᵀu are right to their last digit, and the Hessian is used
through its QR factor alone.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...base import EPS, Array, SubproblemError
from ...check.evaluated import RowsAt
from ...form.maps.enclosed import AccurateMap
from ..oracle import Block, Factored, Oracle, Point, hessian
from ..oracle.hessian import Where
from ..penalties import Minorant, QuadraticModel
from ..penalties.conic import ConicPenalty
from ..projecting import restored
from ..witnesses.duals import DualSearch
from ..witnesses.proposal import Proposal
from ..witnesses.tangents import Tangents
from ..workspace import Attempt, Offers, Workspace
from .start import squared

_MOST_COLUMNS, _MOST_ENTRIES = 1000, 5e7
_MOST_STEPS, _MOST_IDLE = 60, 3
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-6, 1e-18, 1e4  # of the rows' own Gram matrix
_DAMPING_FALL, _DAMPING_RISE = 1e3, 30
_SHIFT = (4 * EPS) ** 2  # of the diagonal: columns that are nearer than this count as collinear
_ARMIJO, _BACKTRACK, _MOST_BACKTRACKS = 1e-4, 0.4, 30
_NEAR = 100  # targets of gain, within which a step is taken whole and offered for a bound
_ZOOM = 10  # times the last step, that its refinement is expected to be at most
_COARSE = 0.1  # of the target, that one rounding of a coordinate may be worth to the constraints


def _accurate(block: Block) -> list[Block]:
    return [Block(replace(block.rows, A=AccurateMap(block.A)))]


def _can_refine(oracle: Oracle) -> bool:
    return oracle.n <= _MOST_COLUMNS and oracle.costs().rows * oracle.n <= _MOST_ENTRIES


def refined_by_pivoting(work: Workspace) -> Offers[Attempt | None]:
    psi = work.psi.description
    if psi.conic or psi.b.size or psi.simple.groups or not _can_refine(work.oracle):
        return None
    work.psi.distrust_pivoting(False)
    return (yield from Refinement(work, None).improved())


def refined_by_clarabel(work: Workspace) -> Offers[Attempt | None]:
    psi = work.psi.description
    if (psi.simple.vanishes and not psi.b.size) or not _can_refine(work.oracle):
        return None
    return (yield from Refinement(work, work.psi.conic).improved())


class Refinement:
    def __init__(self, work: Workspace, conic: ConicPenalty | None) -> None:
        """Steps go through `conic`, which is the same ψ, or else through ψ's own pivoting."""
        assert work.problem is not None
        problem, self.work, self.progress = work.problem, work, work.progress
        self.psi, self.conic = work.psi, conic
        self.oracle, self.metric = problem.oracle.transformed(_accurate), problem.norm.diagonal
        self.duals = DualSearch(work, work.psi, self.metric)
        # Damping in the rows' own geometry holds no direction back more than another.
        x = np.zeros(self.oracle.n)
        R = np.vstack(problem.oracle.rows.transform(squared).sum(hessian.root, Where(x)))
        squares = np.square(R).sum(axis=0)
        levels = (self.metric / np.where(squares > 0, squares, np.inf))[squares > 0]
        self._geometry = R * math.sqrt(levels.min() if levels.size else 0.0)
        self._damping, self._length = _FIRST_DAMPING, 1.0
        self._last: Minorant | None = None

    def F(self, x: Array) -> float:
        return self.oracle.value(x) + self.psi.value(x)

    def improved(self) -> Offers[Attempt]:
        stalled = self.work.best
        assert stalled is not None
        progress, x, idle = self.progress, stalled.x, 0
        points = [x]
        for _ in range(_MOST_STEPS):
            before = progress.bound
            try:
                x, moved = yield from self._step(self.oracle.at(x))
            except SubproblemError:
                break
            done = progress.closes(x) and not progress.objection(x)
            points = [x] if done else [*points, x]
            idle = (
                0 if moved else idle + (not progress.bound - before > progress.allowance(self.F(x)))
            )
            if done or idle >= _MOST_IDLE or self.work.out_of_time():
                break
        duals = self.duals
        found = replace(stalled, x=min(points, key=self._rank), dual=duals.best or stalled.dual)
        return replace(found, multipliers=duals.latest or stalled.multipliers)

    def _rank(self, x: Array) -> tuple[bool, float]:
        """A value below the bound owes that to the rounding of the constraints, and is no merit."""
        value = self.F(x)
        return bool(self.progress.objection(x)), max(value, 2 * self.progress.bound - value)

    def _model(self, point: Point) -> QuadraticModel:
        if point.value == math.inf:
            raise SubproblemError("the point is outside the domain")
        exact = self.oracle.curvature(point.x, route=Factored)
        assert isinstance(exact, Factored)
        Q = Factored(np.vstack([exact.R, math.sqrt(self._damping) * self._geometry]))
        if not np.isfinite(Q.R).all():
            raise SubproblemError("the curvature overflows")
        shift = _SHIFT * np.where(Q.diagonal() > 0, Q.diagonal(), self.metric)
        terms = self.progress.at(point.x).terms.sum(RowsAt.value, True).terms
        self._length = math.sqrt(terms + self.oracle.ridge.value(point.x)) or 1.0
        return QuadraticModel(point.x, point.gradient, Q, shift, self.metric)

    def _minimize(self, model: QuadraticModel, hint: Minorant | None = None) -> Minorant:
        if self.conic is None:
            return self.psi.minimize(model, hint)
        length = self._length
        if hint is not None:
            # A solve's error is relative to its scale, so a refinement needs a finer one.
            length = min(length, _ZOOM * math.sqrt(hint.d @ model.Q.dot(hint.d))) or length
        self._last = self.conic.minimize_whitened(model, length, self._last)
        return self._last

    def _step(self, point: Point) -> Offers[tuple[Array, bool]]:
        """The next point, and whether it is clearly better."""
        x, model = point.x, self._model(point)
        step, value = self._minimize(model), self.F(x)
        slope = float(point.gradient @ step.d) + self.psi.value(step.z) - self.psi.value(x)
        blur = EPS * float(np.abs(point.gradient) @ np.abs(x))
        near = _NEAR * max(
            self.progress.allowance(value), self.progress.level(x, precise=True), blur
        )
        if -slope <= near and self.F(step.z) < math.inf:
            settled, self._damping = self._damping == _LEAST_DAMPING, _LEAST_DAMPING
            return (yield from self._conclude(model, step.z)), not settled
        for k in range(_MOST_BACKTRACKS):
            trial = x + _BACKTRACK**k * step.d if k else step.z
            if self.F(trial) <= value + _ARMIJO * _BACKTRACK**k * slope:
                damping = self._damping * (_DAMPING_RISE if k > 1 else 1 / _DAMPING_FALL)
                self._damping = min(max(damping, _LEAST_DAMPING), _MOST_DAMPING)
                return trial, value - self.F(trial) > near / _NEAR
        self._damping = max(self._damping, _FIRST_DAMPING) * _DAMPING_FALL
        return x, False

    def _conclude(self, model: QuadraticModel, z: Array) -> Offers[Array]:
        """Offer the step's dual points, and return the best version of its end."""
        progress, duals, balanced = self.progress, self.duals, np.ones(z.size, bool)
        start, dual = Tangents(model.centre, accurate=True), None
        for tangents, step, slope in duals.newton_steps(model, None, start, self._minimize):
            z = step.z if self.F(step.z) < math.inf else z
            dual = duals.proposal(z, self.F(z), tangents, step, slope, balanced)
            yield from duals.offer_precisely(dual, self.F(z))
            if progress.closes(z):
                break
        z = restored(self.psi.description, z)
        if dual is None or (progress.closes(z) and not progress.objection(z)):
            return z
        return self._on_grid(model, z, dual)

    def _on_grid(self, model: QuadraticModel, z: Array, dual: Proposal) -> Array:
        """Where rounding a large coordinate breaks a constraint, let the others make up for it."""
        if self.conic is None:
            return z
        force = np.abs(dual.multipliers.z) @ self.conic.description.magnitudes
        coarse = EPS * np.abs(z) * force[: z.size] > _COARSE * self.progress.allowance(self.F(z))
        if coarse.all() or not coarse.any():
            return z
        model = replace(model, centre=z, gradient=self.oracle.at(z).gradient)
        try:
            fine = np.flatnonzero(~coarse)
            mended = self.conic.minimize_whitened(model, self._length, self._last, fine).z
        except SubproblemError:
            return z
        return mended if self.progress.closes(mended) else z
