"""ψ built from l1, group norms, a ridge, a linear term, a box and linear equalities."""

from __future__ import annotations

import copy
import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...base import EPS, Array, Matrix, SubproblemError, dense, filled
from ...form.description import Multipliers
from ...form.psi import Psi
from ...form.quadratic import Ridge
from ...form.simple import Simple
from ...kernels import Coordinates
from ..oracle import Diagonal
from .active_set import ActiveSet
from .conic import ConicPenalty
from .multipliers import dual_newton
from .penalty import NEWCOMERS, TERM_ROUNDING, Minorant, Penalty, QuadraticModel, spread_metric

_DENSE_ENTRIES = 50_000  # so small a matrix is faster dense, however few entries it has
_FEW_COORDINATES = 200  # with fewer coordinates, a working set saves nothing
FEW_EQUALITIES = 30  # with more, there are no working sets and pivoting gives up sooner
_MOST_MULTIPLIERS = 1000  # for Newton's method on the dual, whose Hessian is dense
_MOST_DEFEATS = 2  # of pivoting, before every subproblem goes to Clarabel
_CROWDED = 0.7  # with this share of the coordinates free, a working set saves nothing
_EQUALITY_MISS = 1e3 * EPS  # of the sizes of an equality's terms

# The linear systems that pivoting may solve for one model.
_PIVOT_SOLVES = 100
_COORDINATES_PER_SOLVE = 4  # without equalities, it gets one more for every so many
_ROUGH_DIRECT_SOLVES, _ROUGH_CG_SOLVES = 10, 3  # with no exact end, a new model is worth more
_DEAR_SOLVES = 25  # many equalities make many degenerate faces: Clarabel is then quicker
_TRIAL_SOLVES = 4  # before Newton's method on the multipliers takes over


@dataclass(frozen=True)
class Equalities:
    """E x = e."""

    E: Matrix
    e: Array

    def hold(self, x: Array) -> bool:
        size = abs(self.E) @ np.abs(x) + np.abs(self.e)
        return bool(np.all(np.abs(self.E @ x - self.e) <= _EQUALITY_MISS * size))


class StructuredMinorant(Minorant):
    """ψ with its equalities replaced by the multipliers ν."""

    psi: Structured

    def __init__(self, psi: Structured, z: Array, d: Array, nu: Array) -> None:
        self.psi, self.z, self.d, self.nu = psi, z, d, nu

    def smooth_slope(self) -> Array | float:
        """The gradient at z of all but the simple part."""
        psi = self.psi
        slope = 0.0 if psi.smooth is None else psi.smooth.gradient(self.z)
        return slope + psi.equalities.E.T @ self.nu if psi.equalities else slope

    def subgradient(self, near: Array) -> Array:
        if self.psi.smooth is None and self.psi.equalities is None:
            return self.psi.simple.subgradient(self.z, near)
        slope = self.smooth_slope()
        return slope + self.psi.simple.subgradient(self.z, near - slope)

    def multipliers(self) -> Multipliers:
        return Multipliers(False, self.nu)

    def sparser_multipliers(self) -> list[Multipliers]:
        # An equality may only pin down what f leaves open, as the mean of some ratings.
        return [Multipliers(False, 0 * self.nu)] if self.nu.any() else []

    def simple_subgradient(self, near: Array) -> Array:
        return self.psi.simple.subgradient(self.z, near - self.smooth_slope())

    def noise(self) -> Array | float:
        psi = self.psi
        size = 0.0 if psi.smooth is None else np.abs(psi.smooth.linear)
        if psi.equalities:
            size = size + abs(psi.equalities.E).T @ np.abs(self.nu)
        return TERM_ROUNDING * size


@dataclass(frozen=True)
class RidgeAndSlope:
    """ridge + ⟨linear, x⟩ + constant."""

    ridge: Ridge
    linear: Array
    constant: float

    def value(self, x: Array) -> float:
        return self.ridge.value(x) + float(self.linear @ x) + self.constant

    def gradient(self, x: Array) -> Array:
        return self.ridge.gradient(x) + self.linear


class Structured(Penalty):
    """For a ψ with a closed form. The rare subproblem that defeats pivoting goes to `conic`."""

    def __init__(self, form: Psi) -> None:
        own, self.form, self.n = form.description, form, form.n
        assert not own.conic
        self.lower, self.upper = form.limits.box
        self.simple = Simple(own.simple.l1, self.lower, self.upper, own.simple.groups)
        self.equalities: Equalities | None = None
        self.smooth: RidgeAndSlope | None = None
        if own.b.size:
            small = own.b.size * self.n <= max(_DENSE_ENTRIES, 3 * own.A.nnz)
            self.equalities = Equalities(own.A.toarray() if small else copy.copy(own.A), own.b)
        if own.ridge or own.linear is not None or own.constant:
            linear = filled(self.n, 0.0) if own.linear is None else own.linear
            self.smooth = RidgeAndSlope(own.ridge or Ridge.nothing(self.n), linear, own.constant)
        self._defeats = 0

    @cached_property
    def conic(self) -> ConicPenalty:
        return ConicPenalty(self.form)

    @property
    def pivots(self) -> bool:
        return not self.simple.vanishes and self._defeats < _MOST_DEFEATS

    @property
    def is_smooth(self) -> bool:
        return self.simple.vanishes and not self.equalities

    @property
    def by_coordinates(self) -> bool:
        return self.pivots and not (self.simple.groups or self.equalities)

    def distrust_pivoting(self, distrust: bool) -> None:
        self._defeats = _MOST_DEFEATS if distrust and not self.simple.vanishes else 0

    def value(self, x: Array) -> float:
        return self.simple.value(x) + (self.smooth.value(x) if self.smooth else 0.0)

    def contains(self, x: Array) -> bool:
        inside = ((self.lower <= x) & (x <= self.upper) if self.simple.boxed else x == x).all()
        return bool(inside and (self.equalities is None or self.equalities.hold(x)))

    def modulus(self) -> Array | float:
        return self.smooth.ridge.mu if self.smooth else 0.0

    def minimize(self, model: QuadraticModel, hint: Minorant | None = None) -> Minorant:
        closed = self.equalities is None and isinstance(model.Q, Diagonal)
        if self._defeats >= _MOST_DEFEATS and model.columns is None and not closed:
            return self.conic.minimize(model, hint)
        try:
            return self._minimize(model, hint)
        except SubproblemError:
            self._defeats += 1
            if model.columns is None:
                return self.conic.minimize(model, hint)
            raise

    def _minimize(self, model: QuadraticModel, hint: Minorant | None) -> Minorant:
        x, columns = model.centre, model.columns
        if self.smooth:
            gradient, shift = model.gradient + self.smooth.gradient(x), model.shift + self.modulus()
            model = replace(model, gradient=gradient, shift=shift)
        simple, E, nu, residual = self.simple, None, np.zeros(0), np.zeros(0)
        if self.equalities:
            E, residual = self.equalities.E, self.equalities.e - self.equalities.E @ x
            nu = hint.nu if isinstance(hint, StructuredMinorant) else np.zeros(residual.size)
        if columns is not None:
            simple, E = simple.restricted(columns), None if E is None else E[:, columns]
            x_own, gradient = x[columns], model.gradient[columns]
            shift, metric = model.shift[columns], model.metric[columns]
            model = QuadraticModel(x_own, gradient, model.Q, shift, metric, None, model.accuracy)
        if E is None and isinstance(model.Q, Diagonal):
            z, d = _closed_form(simple, model)
        else:
            z, d, nu = _by_faces(simple, model, E, residual, nu)
        if columns is not None:
            moved, step, z, d = z, d, x.copy(), np.zeros(self.n)
            z[columns], d[columns] = moved, step
        return StructuredMinorant(self, z, d, nu)

    def project(self, model: QuadraticModel, stretch: float = 1.0) -> Array:
        constraints = copy.copy(self)
        constraints.simple = Simple(np.zeros(self.n), self.lower, self.upper)
        constraints.smooth = None
        try:
            return constraints._minimize(model, None).z
        except SubproblemError:
            return self.conic.project(model, stretch)

    def tangent(self, x: Array) -> Minorant | None:
        if self.equalities:
            return None
        return StructuredMinorant(self, x, filled(self.n, 0.0), np.zeros(0))

    def working_set(
        self,
        x: Array,
        gradient: Array,
        metric: Array,
        last: Array | None = None,
        newcomers: int = NEWCOMERS,
    ) -> Array | None:
        if self.n <= _FEW_COORDINATES or self.simple.vanishes or self._defeats:
            return None
        if self.smooth:
            gradient = gradient + self.smooth.gradient(x)
        if self.equalities:
            # The multipliers that best balance the coordinates that are already free.
            free = ~self.simple.kinks(x)
            E, root = self.equalities.E, np.sqrt(metric[free])
            if E.shape[0] > FEW_EQUALITIES or np.count_nonzero(free) < E.shape[0]:
                return None
            force = (gradient + np.sign(x) * self.simple.l1)[free] / root
            gradient = gradient - E.T @ np.linalg.lstsq((dense(E[:, free]) / root).T, force)[0]
        free, violators, urge = self.simple.restless(x, gradient)
        if free.size > _CROWDED * self.n:
            return None
        if violators.size > (room := max(free.size, newcomers)):
            violators = violators[np.argpartition(urge**2 / -metric[violators], room)[:room]]
        chosen = np.zeros(self.n, bool)
        chosen[free] = chosen[violators] = True
        if groups := self.simple.groups:
            chosen[groups.members] = (groups.sums(chosen[groups.members]) > 0)[groups.label]
        chosen[0] |= not (free.size or violators.size)
        columns = chosen.nonzero()[0]
        if last is not None and np.count_nonzero(chosen[last]) == columns.size > last.size / 2:
            return last
        return columns

    def confined(self, with_penalties: bool) -> Array:
        confined = super().confined(with_penalties) | (np.asarray(self.modulus()) > 0)
        if with_penalties and not (self.smooth and self.smooth.linear.any()):
            confined |= self.simple.l1 > 0
            if self.simple.groups:
                confined[self.simple.groups.members] = True
        return confined

    def shrinkage(self, slope: Array) -> float:
        return self.simple.shrinkage(slope)

    def restricts(self, d: Array) -> bool:
        blocked = np.isfinite(np.where(d > 0, self.upper, self.lower)) & (d != 0)
        return bool(blocked.any() or self.equalities or self.smooth or self.simple.value(d))

    def recede(
        self, d: Array, still: Matrix, slope: Array, metric: Array
    ) -> tuple[Array, Array] | None:
        return self.conic.recede(d, still, slope, metric)

    def complete_metric(self, metric: Array) -> Array:
        E = self.equalities.E if self.equalities else np.zeros((0, self.n))
        return spread_metric(metric + self.modulus() if self.smooth else metric, E)


def _by_faces(
    simple: Simple, model: QuadraticModel, E: Matrix, residual: Array, nu: Array
) -> tuple[Array, Array, Array]:
    """Pivot. With a diagonal model, turn to the multipliers unless pivoting ends at once."""
    if E is None and simple.vanishes:
        d = model.Q.step(model.shift, -model.gradient, model.accuracy)
        return model.centre + d, d, nu
    start = simple.clip(model.centre)
    if E is None and (found := _by_coordinates(simple, model, start)):
        start, cut = found
        if cut <= model.accuracy:
            return start, start - model.centre, nu
        model = replace(model, accuracy=model.accuracy / min(cut, 1.0))
    solves = _allowed_solves(simple, model, E)
    if isinstance(model.Q, Diagonal) and nu.size <= _MOST_MULTIPLIERS:
        with suppress(SubproblemError):
            return ActiveSet(simple, model, E, residual, _TRIAL_SOLVES).solve(start, nu)
        start, nu = dual_newton(simple, model, E, residual, nu)
    return ActiveSet(simple, model, E, residual, solves).solve(start, nu)


def _by_coordinates(
    simple: Simple, model: QuadraticModel, start: Array
) -> tuple[Array, float] | None:
    """A rough minimiser, with its accuracy. Where that is too poor, it still tells the face."""
    inside = start is model.centre or np.array_equal(start, model.centre)
    if simple.groups or not (model.accuracy and inside and (descent := model.Q.descent())):
        return None
    box = simple.l1, simple.lower, simple.upper
    terms = Coordinates(start, model.gradient, model.shift, *box, model.metric)
    # On a formed matrix, more digits cost less than the step that they save.
    z, cut = descent.run(terms, model.accuracy ** (2 if model.Q.direct else 1))
    return None if math.isnan(cut) else (z, cut)


def _allowed_solves(simple: Simple, model: QuadraticModel, E: Matrix) -> int:
    if E is not None:
        return _DEAR_SOLVES if E.shape[0] > FEW_EQUALITIES else _PIVOT_SOLVES
    ends_exactly = model.Q.direct and not simple.groups
    if model.accuracy and not ends_exactly:
        return _ROUGH_DIRECT_SOLVES if model.Q.direct else _ROUGH_CG_SOLVES
    return _PIVOT_SOLVES + model.centre.size // _COORDINATES_PER_SOLVE


def _closed_form(simple: Simple, model: QuadraticModel) -> tuple[Array, Array]:
    h, x = model.Q.diagonal() + model.shift, model.centre
    if simple.vanishes:
        d = -model.gradient / h
        return x + d, d
    z = simple.minimizer(h * x - model.gradient, h)
    if model.accuracy:
        return z, z - x
    near = -model.gradient - h * (z - x)
    return z, np.where(simple.kinks(z), z - x, -(model.gradient + simple.subgradient(z, near)) / h)
