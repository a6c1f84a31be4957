"""A quadratic model plus a simple ψ and linear equalities, minimised by Newton steps on faces.

A face is a set of free coordinates with their signs; ψ is smooth on it. Each round frees every
coordinate that wants to move and solves on that face. The bold move pins all the coordinates
that overshoot and solves again. If that does not lower the objective, the careful move walks to
the first obstacle, which always does.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...base import EPS, Array, Matrix, SubproblemError, dense
from ...form.simple import Simple
from ...kernels.factor import Solver, cholesky_solver, conjugate_gradients
from ..oracle import Diagonal
from ..oracle.curvature import restricted_product
from .kkt import solve_with_equalities
from .multipliers import dual_newton
from .penalty import QuadraticModel

_BOLD_SOLVES = 8
_CHEAP_EQUALITIES = 10  # with no more, it is cheap to return to them after passing obstacles
_MANY_OBSTACLES = 10  # with more, that return is worth its price
_STIFFNESSES = 4.0 ** np.arange(12)  # on Q's diagonal, tried in turn until a gradient step descends
_MOST_SHORTENINGS = 20
_SHORTENING = 0.3  # the share of its length that a refused step keeps
_FINEST_SOLVE = 1e-6  # asked of conjugate gradients on one face; later rounds refine it

_FORCE_ROUNDING = 4 * EPS  # of the sizes of a force's terms
_SPENT = 1e-24  # of the first squared force; what is left below it is rounding
_FEASIBLE = 1e-11  # of the sizes of an equality's terms
_STEP_SHARE = 1e-4  # of a scaled gradient step: the size that a coordinate at zero is given


class _Iterate(NamedTuple):
    z: Array
    d: Array
    gradient: Array  # of the quadratic model
    nu: Array


@dataclass
class _Face:
    free: Array
    lower: Array  # the interval in which each coordinate keeps its sign
    upper: Array
    slope: Array  # the gradient of ψ on the face
    direction: Array  # of each group, as unit vectors side by side
    bend: Array  # ω/‖z_G‖ for the members of groups


class ActiveSet:
    """E d = residual are the equalities, if E is given. At most `solves` systems are solved."""

    def __init__(
        self, simple: Simple, model: QuadraticModel, E: Matrix, residual: Array, solves: int
    ) -> None:
        self.simple, self.model, self.E, self.residual = simple, model, E, residual
        self.height = model.Q.diagonal() + model.shift
        # What rounding in the step is relative to, even where the point itself is zero.
        least_reach = _STEP_SHARE * np.abs(model.gradient) / (self.height + model.metric)
        self._reach = np.abs(model.centre) + least_reach
        self.solves_left = solves

    def solve(self, start: Array, nu: Array) -> tuple[Array, Array, Array]:
        """z, d and ν, from a point in the box and a guess at the multipliers."""
        model, simple = self.model, self.simple
        now = self._iterate(start, start - model.centre, nu)
        feasible = self.E is None
        settled = stuck = False
        first_size = None
        while True:
            urge, g, kinks = self._forces(now)
            size = float(urge @ (urge / model.metric))
            if first_size is None:
                first_size = size
            accurate = feasible and size <= model.accuracy**2 * first_size
            if accurate or (settled and not urge[kinks].any()):
                break
            # Without equalities any iterate is a fair answer, and on groups there is no exact end.
            spent = not settled and size < _SPENT * first_size
            if self.E is None and (self.solves_left <= 0 or spent):
                break
            if simple.groups and (stuck or urge[kinks].any()):
                now = self._proximal_step(now)
                urge, g, kinks = self._forces(now)
            face = self._face(now, urge, g, kinks)
            if not (face.free.any() or self._feasible(now)):
                face.free = face.lower < face.upper
            after, whole = self._move(now, face)
            if after is now and (stuck or not simple.groups):
                break
            now, feasible, stuck = after, True, after is now
            settled = whole and (model.Q.direct or self.E is not None) and not simple.groups
        return now.z, now.d, now.nu

    def _forces(self, now: _Iterate) -> tuple[Array, Array, Array]:
        """The least subgradient of the whole, the simple part's share in it, and the kinks."""
        slope = now.gradient if self.E is None else now.gradient + self.E.T @ now.nu
        g = self.simple.subgradient(now.z, -slope)
        urge = slope + g
        urge[np.abs(urge) <= self._noise(now, g)] = 0.0
        return urge, g, self.simple.kinks(now.z)

    def _noise(self, now: _Iterate, g: Array) -> Array:
        size = np.abs(self.model.gradient) + np.abs(g) + self.height * np.abs(now.d)
        if self.E is not None:
            size = size + abs(self.E).T @ np.abs(now.nu)
        return _FORCE_ROUNDING * size

    def _iterate(self, z: Array, d: Array, nu: Array) -> _Iterate:
        model = self.model
        return _Iterate(z, d, model.gradient + model.Q.dot(d) + model.shift * d, nu)

    def _proximal_step(self, now: _Iterate) -> _Iterate:
        """Newton's method cannot lead a group out of zero; a scaled gradient step can."""
        for stiffness in _STIFFNESSES:
            h = stiffness * self.height
            z = self.simple.minimizer(h * now.z - now.gradient, h)
            if self._lowers(now, trial := self._iterate(z, now.d + (z - now.z), now.nu)):
                return trial
        return now

    def _face(self, now: _Iterate, urge: Array, g: Array, kinks: Array) -> _Face:
        simple, z = self.simple, now.z
        sign = np.sign(np.where(z == 0, -urge, z))
        signed = sign * simple.l1
        lower = np.where(signed > 0, np.maximum(simple.lower, 0.0), simple.lower)
        upper = np.where(signed < 0, np.minimum(simple.upper, 0.0), simple.upper)
        face = _Face(~kinks | (urge != 0), lower, upper, signed, z, z)
        if groups := simple.groups:
            norms = groups.norms(z)[groups.label]
            safe = np.where(norms > 0, norms, np.inf)
            face.direction, face.bend, face.slope = np.zeros_like(z), np.zeros_like(z), g
            face.direction[groups.members] = z[groups.members] / safe
            face.bend[groups.members] = groups.weights[groups.label] / safe
            face.free[groups.members] = ~kinks[groups.members]
        return face

    def _move(self, now: _Iterate, face: _Face) -> tuple[_Iterate, bool]:
        """A better iterate (or `now`), and whether it minimises its face."""
        exact = self.model.Q.direct or self.E is not None
        first_step, first_nu = self._newton(now, face, face.free)
        step, nu = first_step, first_nu
        trial, free = now, face.free
        for solves in range(_BOLD_SOLVES):
            if step is None:
                break
            trial, pinned = self._projected(trial, face, step, nu)
            if not (pinned & free).any():
                if (not solves and not self.simple.groups) or self._lowers(now, trial):
                    return trial, True
                break
            if not exact:
                break
            free = free & ~pinned
            step, nu = self._newton(trial, face, free)
        if exact and not self.simple.groups:
            return self._walk(now, face, first_step, first_nu)
        assert first_step is not None
        return self._backtrack(now, face, first_step, nu), False

    def _backtrack(self, now: _Iterate, face: _Face, step: Array, nu: Array) -> _Iterate:
        """The first of ever shorter projected steps that lowers the objective, or `now`."""
        for k in range(_MOST_SHORTENINGS):
            trial, _ = self._projected(now, face, step * _SHORTENING**k, nu)
            if self._lowers(now, trial):
                return trial
        return now

    def _projected(
        self, at: _Iterate, face: _Face, step: Array, nu: Array
    ) -> tuple[_Iterate, Array]:
        """The step's end, put back on the face's closure, and the coordinates that this moved."""
        end = at.z + step
        z = np.minimum(np.maximum(end, face.lower), face.upper)
        if groups := self.simple.groups:
            reversed_ = groups.sums((z * face.direction)[groups.members]) <= 0
            z[groups.members[reversed_[groups.label]]] = 0.0
        pinned = z != end
        return self._iterate(z, np.where(pinned, z - self.model.centre, at.d + step), nu), pinned

    def _walk(
        self, now: _Iterate, face: _Face, step: Array | None, nu: Array
    ) -> tuple[_Iterate, bool]:
        """From obstacle to obstacle, to the minimiser of what is left of the face."""
        free = face.free
        while step is not None and self._feasible(now):
            wall = np.where(step > 0, face.upper, face.lower)
            reach = np.divide(wall - now.z, step, out=np.full_like(step, np.inf), where=step != 0)
            ahead = np.sort(reach[reach < 1])
            # It may pay to run past many obstacles at once.
            worth_returning = (
                self.residual.size <= _CHEAP_EQUALITIES and ahead.size > _MANY_OBSTACLES
            )
            may_pass = self.E is None or worth_returning
            passed = ahead.size // 2 if may_pass and ahead.size and ahead[0] > 0 else 0
            while True:
                length = max(ahead[passed], 0.0) if ahead.size else 1.0
                blocked, move = reach <= length, length * step
                z = np.where(blocked, wall, np.clip(now.z + move, face.lower, face.upper))
                if passed and self.E is not None:
                    z = self._onto_equalities(z, face, free & ~blocked)
                    blocked, move = free & ((z == face.lower) | (z == face.upper)), z - now.z
                trial = self._iterate(z, np.where(blocked, z - self.model.centre, now.d + move), nu)
                if not passed or (self._feasible(trial) and self._lowers(now, trial)):
                    break
                passed //= 2
            now = trial
            if length == 1 or self.solves_left <= 0:
                return now, length == 1
            free = free & ~blocked
            step, nu = self._newton(now, face, free)
        raise SubproblemError("pivoting found no face on which the equalities hold")

    def _onto_equalities(self, z: Array, face: _Face, free: Array) -> Array:
        """The nearest point of the face that meets them, or z if there is none."""
        zeros, residual = np.zeros_like(z), self.residual - self.E @ (z - self.model.centre)
        box = Simple(zeros, np.where(free, face.lower, z), np.where(free, face.upper, z))
        nearest = QuadraticModel(z, zeros, Diagonal(zeros), self.height, self.height)
        try:
            return dual_newton(box, nearest, self.E, residual, 0 * residual)[0]
        except SubproblemError:
            return z

    def _feasible(self, now: _Iterate) -> bool:
        if self.E is None:
            return True
        size = abs(self.E) @ (np.abs(now.z) + self._reach)
        return bool(np.all(np.abs(self.E @ now.d - self.residual) <= _FEASIBLE * size))

    def _lowers(self, now: _Iterate, trial: _Iterate) -> bool:
        if not self._feasible(now):
            return True
        move = trial.d - now.d
        change = float((now.gradient + trial.gradient) @ move) / 2
        # ψ's change is formed from the move, so that a small one is not lost beside ψ itself.
        same = now.z * trial.z > 0
        grown = np.where(same, np.sign(now.z) * move, np.abs(trial.z) - np.abs(now.z))
        change += float(self.simple.l1 @ grown)
        if groups := self.simple.groups:
            lengths = groups.norms(now.z) + groups.norms(trial.z)
            squares = groups.sums((move * (now.z + trial.z))[groups.members])
            change += float(groups.weights @ (squares / np.where(lengths > 0, lengths, 1.0)))
        return change < 0

    def _newton(self, at: _Iterate, face: _Face, free: Array) -> tuple[Array | None, Array]:
        """The Newton step in the free coordinates; None if they cannot meet the equalities."""
        self.solves_left -= 1
        if self.solves_left < 0 and self.E is not None:
            raise SubproblemError("pivoting did not settle")
        index, step = np.flatnonzero(free), np.zeros_like(at.z)
        rhs = -(at.gradient + face.slope)[index]
        if self.E is not None:
            step[index], nu = solve_with_equalities(
                self.model, index, self.E[:, index], rhs, self.residual - self.E @ at.d, at.nu
            )
            reached = at._replace(z=at.z + step, d=at.d + step)
            return step if self._feasible(reached) else None, nu
        if index.size:
            step[index] = self._face_solver(face, index)(rhs)
        return step, at.nu

    def _face_solver(self, face: _Face, index: Array) -> Solver:
        model, groups = self.model, self.simple.groups
        accuracy = max(model.accuracy / 2, _FINEST_SOLVE)
        if not groups:
            return model.Q.solver(index, model.shift[index], accuracy)
        # A group's norm adds (ω/‖z_G‖)(I − n nᵀ), with n its direction.
        label = np.zeros(face.bend.size, int)
        label[groups.members] = groups.label
        label, shift = label[index], (model.shift + face.bend)[index]
        v = (np.sqrt(face.bend) * face.direction)[index]
        M = model.Q.part(index) if model.Q.direct else None
        if M is not None and not sp.issparse(M):
            M = dense(M) + np.diag(shift) - np.outer(v, v) * (label[:, None] == label)
            return cholesky_solver(M)
        plain = restricted_product(model.Q, index, shift)

        def product(s: Array) -> Array:
            return plain(s) - v * np.bincount(label, v * s)[label]

        diagonal = model.Q.diagonal()[index] + shift
        return conjugate_gradients(product, diagonal, accuracy)
