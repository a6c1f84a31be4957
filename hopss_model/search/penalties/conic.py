"""Any ψ that CVXPY accepts, through Clarabel. No subproblem here has a row for each row of data."""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from ...base import Array, Matrix, SubproblemError, largest
from ...check.implied import with_implied_box
from ...form.builder import Triplets
from ...form.description import Description, Multipliers
from ...form.psi import Psi
from ...form.terms import Restriction
from ...kernels import exact_product
from ..conic.calling import ITERATIONS, spend
from ..conic.polish import Solution
from ..conic.program import Program
from ..conic.shifting import shifted
from ..oracle import Factored
from .penalty import TERM_ROUNDING, Minorant, Penalty, QuadraticModel, spread_metric

_RETREATS = 10.0 ** np.arange(-15, -6)  # shares of the way to an interior point
_NO_WIDTH = 1e-9  # of a coordinate: a narrower box fixes it, and tells no scale
_ERRORS = 4  # a subgradient's noise, in the solve's errors
_OUTLIER = 1e2  # times the typical coordinate
_STIFF = 1e-2  # of a model's diagonal, from which it shortens the step to expect
# Of a direction's size: what its projection must keep; the noise in its entries, with flat cones
# and with curved ones, which let it stray by the root of the solve's error; and in auxiliary ones.
_RAY_KEPT, _FLAT_NOISE, _CURVED_NOISE, _RAY_NOISE = 1e-4, 1e-7, 1e-5, 1e-11


class ConicMinorant(Minorant):
    """The Lagrangian of ψ's cone program, linearised at the solution."""

    psi: ConicPenalty

    def __init__(self, psi: ConicPenalty, z: Array, solution: Solution, sizes: Array) -> None:
        self.psi, self.solution, program = psi, solution, psi.program
        self._program, self._sizes = program, sizes
        self.z, self.d = z, solution.y[: psi.n]
        self._auxiliary = solution.y[psi.n : program.q.size]
        y, dual = np.r_[z, self._auxiliary], solution.z[: program.b.size]
        Py = program.P @ y
        size = np.abs(Py) + np.abs(program.q) + psi.magnitudes.T @ np.abs(dual)
        self._g = (Py + program.q + program.A.T @ dual)[: psi.n]
        self._noise = (
            TERM_ROUNDING * size[: psi.n] + _ERRORS * solution.error * solution.unit / sizes
        )
        # ψ is about at least this at z, plus ⟨g, · − z⟩.
        self.height = psi.offset + (Py / 2 + program.q) @ y + dual @ (program.A @ y - program.b)

    def subgradient(self, near: Array) -> Array:
        return self._g

    def multipliers(self) -> Multipliers:
        return self._described(self.solution.z)

    def all_multipliers(self) -> Multipliers:
        return Multipliers(True, self.psi.described(self.solution.z), self._auxiliary)

    def sparser_multipliers(self) -> list[Multipliers]:
        z = self.solution.z[: self._program.b.size]
        versions = self._program.cleaned(z, self._sizes)
        return [self._described(version) for version in versions if np.any(version != z)]

    def _described(self, z: Array) -> Multipliers:
        # The box takes the force on a bound, with any rounding in it. But an interior point has
        # some force on every bound, and a proof can use that as room.
        kept = self.solution.interior | ~self.psi.bounds
        return Multipliers(True, self.psi.described(z) * kept, self._auxiliary)

    def simple_subgradient(self, near: Array) -> Array:
        return np.zeros_like(near)

    def noise(self) -> Array:
        return self._noise


class Valuer(Protocol):
    """Of the part of ψ that only CVXPY can evaluate."""

    def value(self, x: Array) -> float: ...

    def contains(self, x: Array) -> bool: ...


class ConicPenalty(Penalty):
    """ψ(x) is `offset` plus the least of `program` over all but its first columns, which are x.

    That is the conic description in other rows, and perhaps with half-spaces at its end.
    """

    def __init__(self, form: Psi, rest: Valuer | None = None) -> None:
        if form.cones and rest is None:
            raise ValueError("this psi has a part that only CVXPY can evaluate")
        self.form, self.n, self.offset = form, form.n, form.conic.constant
        self.lower, self.upper = form.limits.box
        self._rest = rest if form.cones else None
        own, self._unshift = shifted(Program.describing(form.conic))
        self._take(own)
        self._values: dict[bytes, float] = {}

    def _take(self, program: Program) -> None:
        self.program, self.magnitudes = program, abs(program.A)
        self._A, self._reach = program.A[:, : self.n], self.magnitudes[:, : self.n]
        self._inside: Array | None = None

    @property
    def description(self) -> Description:
        return self.form.conic

    @property
    def conic(self) -> ConicPenalty:
        return self

    def described(self, z: Array) -> Array:
        """The description's multipliers, from those of `program` or of one with further rows."""
        return self._unshift @ z[: self.description.b.size]

    @cached_property
    def bounds(self) -> Array:
        """The description's linear rows of a single variable."""
        return self.description.cones.linear & (np.diff(self.description.A.indptr) == 1)

    def with_half_spaces(self, A: Matrix, b: Array) -> ConicPenalty:
        """And Ax + b ≥ 0."""
        other = copy.copy(self)
        other._take(self.program.with_rows("nonneg", -A, b))
        return other

    def half_space_multipliers(self, minorant: Minorant) -> Array:
        assert isinstance(minorant, ConicMinorant)
        return minorant.solution.z[self.description.b.size : self.program.b.size]

    def value(self, x: Array) -> float:
        # CVXPY is slow to evaluate, and the solver asks about the same few points.
        key = x.tobytes()
        if key not in self._values:
            value, cones = self.form.estimate(x), self.form.cones
            value += self._rest.value(x) if self._rest and cones and cones.has_terms else 0.0
            value = math.inf if math.isnan(value) else value
            self._values = {**dict(list(self._values.items())[-3:]), key: value}
        return self._values[key]

    def contains(self, x: Array) -> bool:
        for term in self.form.terms:
            if isinstance(term, Restriction):
                excess, size = term.excess(x)
                if not np.all(excess <= TERM_ROUNDING / 2 * size):
                    return False
        return (self._rest is None or self._rest.contains(x)) and self.value(x) < math.inf

    def complete_metric(self, metric: Array) -> Array:
        return spread_metric(metric + self.program.P.diagonal()[: self.n], self._A)

    def centred(self, x: Array) -> Program:
        """ψ's program in the step from x."""
        program = self.program
        q = program.q + program.P @ np.r_[x, np.zeros(program.q.size - self.n)]
        return replace(program, q=q, b=program.b - self._A @ x)

    def height(self, x: Array) -> float:
        """The constant that `centred` leaves out."""
        y = np.pad(x, (0, self.program.q.size - self.n))
        return self.offset + float((self.program.q + self.program.P @ y / 2) @ y)

    def sizes(self, x: Array, gradient: Array, metric: Array) -> Array:
        """How large each coordinate of a step from x may be expected to be."""
        root, program = np.sqrt(metric), self.program
        b, reach = program.b - self._A @ x, self._reach @ (1 / root)
        binding = (reach > 0) & (~program.cones.rows_of("nonneg") | (b < 0))
        # One huge coordinate should not coarsen the others, so it gets its own size.
        typical = float(np.median(np.abs(x * root)[x != 0])) if x.any() else 0.0
        length = min(float(np.linalg.norm(x * root)), _OUTLIER * typical)
        length = max(length, float(np.linalg.norm(gradient / root))) / math.sqrt(self.n)
        length = max(length, largest(b[binding] / reach[binding])) or 1.0
        sizes, (lower, upper) = np.maximum(length / root, np.abs(x)), self._implied_box
        width = np.maximum(upper, x) - np.minimum(lower, x)
        return np.where(width > _NO_WIDTH * np.abs(x), np.minimum(sizes, width), sizes)

    @cached_property
    def _implied_box(self) -> tuple[Array, Array]:
        box = with_implied_box(self.description)
        return box.lower[: self.n], box.upper[: self.n]

    def minimize(self, model: QuadraticModel, hint: Minorant | None = None) -> ConicMinorant:
        x = model.centre
        program, sizes = self._with_model(self.centred(x), model)
        guess = None
        if isinstance(hint, ConicMinorant):
            guess = hint.solution._replace(y=np.r_[hint.z - x, hint.solution.y[self.n :]])
        return self.minorant(x, program.solve(sizes, guess), sizes)

    def minimize_whitened(
        self,
        model: QuadraticModel,
        length: float,
        hint: Minorant | None = None,
        moving: Array | None = None,
    ) -> ConicMinorant:
        """For a model with a factor R, in a basis that R and the rows make well conditioned.

        A step d is expected to have ‖Rd‖ of about `length`. Only the coordinates `moving` change.
        The auxiliary variables move from the hint's, so that large ones keep their digits too.
        """
        assert isinstance(model.Q, Factored)
        x, R = model.centre, np.vstack([model.Q.R, np.diag(np.sqrt(model.shift))])
        program, sizes = self.program, length / np.sqrt(model.metric)
        rest = hint.multipliers().auxiliary if hint else np.zeros(program.q.size - self.n)
        b = exact_product(program.A, -np.r_[x, rest], program.b).rounded().mid
        program = replace(program, q=program.q + program.P @ np.r_[x, rest], b=b)
        moving = np.arange(self.n) if moving is None else moving
        chosen = np.eye(self.n)[:, moving]
        T = program.in_basis(chosen).whitening(sizes[moving], R[:, moving] / length)
        if T is None:
            raise SubproblemError("psi is too large for a change of basis")
        T = chosen @ T
        program.q[: self.n] += model.gradient
        program, RT = program.in_basis(T), R @ T
        P = sp.csr_array(RT.T @ RT)
        P.resize(program.P.shape)
        # The basis fills the program in, so each of its iterations counts as many.
        spend(ITERATIONS * (program.A.nnz + P.nnz) // (self.program.A.nnz + P.shape[0]))
        solution = replace(program, P=program.P + P).solve(np.ones(moving.size))
        y = np.r_[T @ solution.y[: moving.size], rest + solution.y[moving.size :]]
        return self.minorant(x, solution._replace(y=y), sizes)

    def minorant(self, x: Array, solution: Solution, sizes: Array) -> ConicMinorant:
        """From the solution of a program in the step from x, which begins with ψ's own."""
        z = end = self._clipped(x + solution.y[: self.n])
        # On the edge of a term's domain, a rounding makes its value infinite: step back inside.
        for retreat in _RETREATS:
            if self.value(z) < math.inf:
                return ConicMinorant(self, z, solution, sizes)
            if self._inside is None:
                self._inside = x + self.domain(x).solve(sizes, polish=False).y[: self.n]
            z = self._clipped(end + retreat * (self._inside - end))
        raise SubproblemError("a subproblem's solution is outside the domain of psi")

    def domain(self, x: Array) -> Program:
        """`centred`, with no objective."""
        program = self.centred(x)
        return replace(program, P=0 * program.P, q=0 * program.q)

    def _clipped(self, x: Array) -> Array:
        return np.clip(x, self.lower, self.upper)

    def project(self, model: QuadraticModel, stretch: float = 1.0) -> Array:
        if self.contains(x := model.centre):
            return x
        program, sizes = self._with_model(self.domain(x), model)
        return self._clipped(x + program.solve(stretch * sizes).y[: self.n])

    def any_point(self, x: Array, metric: Array, whitened: bool = False) -> Array:
        """Some point of dom ψ. In a whitened basis, nearly parallel rows stand apart."""
        program, sizes = self.domain(x), self.sizes(x, np.zeros(self.n), metric)
        if not whitened:
            return self._clipped(x + program.solve(sizes).y[: self.n])
        if (T := program.whitening(sizes)) is None:
            raise SubproblemError("psi is too large for a change of basis")
        return self._clipped(x + T @ program.in_basis(T).solve(np.ones(self.n)).y[: self.n])

    def _with_model(self, program: Program, model: QuadraticModel) -> tuple[Program, Array]:
        """The program plus the model, and the sizes to expect of the step."""
        S, A, W = model.Q.lifted()
        builder = program.builder()
        builder.add_cost(model.gradient)
        builder.add_curvature(S)
        builder.add_curvature(model.shift)
        if A.shape[0]:
            # Wide data: t = Ad as new variables is smaller than AᵀWA.
            t = builder.variables(A.shape[0])
            builder.add_curvature(W, t)
            builder.require("zero", np.zeros(t.size), Triplets.of(A), Triplets.picking(t, -1))
        height = model.Q.diagonal() + model.shift
        sizes = self.sizes(model.centre, model.gradient, model.metric)
        sizes *= np.sqrt(model.metric / np.maximum(model.metric, _STIFF * height))
        return Program.of(builder.build()), sizes

    def recede(
        self, d: Array, still: Matrix, slope: Array, metric: Array
    ) -> tuple[Array, Array] | None:
        own = self.program
        pad = np.zeros(own.q.size - self.n)
        P = sp.diags_array(np.r_[metric, pad], format="csr")
        program = replace(own, P=P, q=-np.r_[metric * d, pad], b=np.zeros_like(own.b))
        curved = own.P[own.P.diagonal() > 0]
        for rows in (still, curved):
            program = program.with_rows("zero", rows, np.zeros(rows.shape[0]))
        program = program.with_rows("nonneg", (own.q + np.r_[slope, pad])[None], np.zeros(1))
        root = np.sqrt(metric)
        sizes = largest(d * root) / root
        try:
            e = program.solve(sizes).y[: self.n]
            if (kept := largest(e / sizes)) < _RAY_KEPT:
                return None
            e = e / kept
            # A curved cone lets a direction stray by the square root of the solve's error.
            e[np.abs(e) <= (_FLAT_NOISE if own.cones.polyhedral else _CURVED_NOISE) * sizes] = 0.0
            # ψ∞(e) itself: the cheapest auxiliary variables that go with e.
            fixed = replace(own, P=0 * P, b=np.zeros_like(own.b))
            fixed = fixed.with_rows("zero", curved, np.zeros(curved.shape[0]))
            answer = fixed.with_rows("zero", sp.eye_array(self.n), e).solve(sizes)
        except SubproblemError:
            return None
        auxiliary = answer.y[self.n :]
        noise = _RAY_NOISE * fixed.scales(sizes).columns[self.n :]
        return e, np.where(np.abs(auxiliary) <= noise, 0.0, auxiliary)
