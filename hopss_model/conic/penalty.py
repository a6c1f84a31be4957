"""Any ψ that CVXPY accepts, through Clarabel. No subproblem here has a row for each row of data."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..base import EPS, Array, Matrix, SubproblemError, largest
from ..penalties import Minorant, Penalty, QuadraticModel
from ..penalties.penalty import spread_metric
from .form import ConicForm
from .program import Infeasible, Program, Solution

_TRUSTED = 1e-8  # no bound rests on a solve with a larger relative residual


class ConicMinorant(Minorant):
    """The Lagrangian of ψ's cone program, linearised at the solution."""

    def __init__(self, psi: ConicPenalty, z: Array, solution: Solution, sizes: Array) -> None:
        self.form, self.solution, program = psi.form, solution, psi.form.program
        self.z, self.d = z, solution.y[: psi.n]
        y, dual = np.r_[self.z, solution.y[psi.n : program.q.size]], solution.z[: program.b.size]
        Py = program.P @ y
        slope = Py + program.q + program.A.T @ dual
        size = np.abs(Py) + np.abs(program.q) + psi.magnitudes.T @ np.abs(dual)
        self._g = slope[: psi.n]
        self._noise = 16 * EPS * size[: psi.n] + 4 * solution.error * solution.unit / sizes
        value = psi.form.offset + (Py / 2 + program.q) @ y + dual @ (program.A @ y - program.b)
        # The auxiliary variables should have no slope; what they keep is charged to the bound.
        self.charge = 2 * np.abs(slope[psi.n :]) @ np.abs(y[psi.n :]) + EPS * (size @ np.abs(y))
        self._value = float(value) if solution.error <= _TRUSTED else -math.inf

    def subgradient(self, wish: Array) -> Array:
        return self._g

    def lowest(self, slope: Array, mu: Array, noise: Array | float) -> tuple[float, Array]:
        residual = slope + self._g
        absorbed = (mu > 0) & (np.abs(residual) > noise)
        cost = float((residual[absorbed] ** 2 / mu[absorbed]).sum()) / 2
        return self._value - cost, np.where(absorbed, 0.0, residual)

    def noise(self) -> Array:
        return self._noise


class ConicPenalty(Penalty):
    def __init__(self, form: ConicForm, lower: Array, upper: Array) -> None:
        self.form, self.lower, self.upper, self.n = form, lower, upper, lower.size
        self.magnitudes = abs(form.program.A)
        self._values: dict[bytes, float] = {}
        self._inside: Array | None = None
        self._A = form.program.A[:, : self.n]
        self._reach = abs(self._A)

    def value(self, x: Array) -> float:
        # CVXPY is slow to evaluate, and the solver asks about the same few points.
        key = x.tobytes()
        if key not in self._values:
            self._values = {**dict(list(self._values.items())[-3:]), key: self.form.value(x)}
        return self._values[key]

    def contains(self, x: Array) -> bool:
        return self.form.contains(x)

    def least(self) -> float:
        if not self.form.program.q.any():
            return self.form.offset
        return 0.0 if self.form.objective.is_nonneg() else -math.inf

    def complete_metric(self, metric: Array) -> Array:
        return spread_metric(metric + self.form.program.P.diagonal()[: self.n], self._A)

    def centred(self, x: Array) -> Program:
        """ψ's program in the step from x."""
        program = self.form.program
        q = program.q + program.P @ np.r_[x, np.zeros(program.q.size - self.n)]
        return replace(program, q=q, b=program.b - self._A @ x)

    def sizes(self, x: Array, gradient: Array, metric: Array) -> Array:
        """How large each coordinate of a step from x may be expected to be."""
        root, program = np.sqrt(metric), self.form.program
        b, reach = program.b - self._A @ x, self._reach @ (1 / root)
        binding = (reach > 0) & (~program.cones.rows_of("nonneg") | (b < 0))
        # One huge coordinate should not coarsen the others, so it gets its own size.
        typical = float(np.median(np.abs(x * root)[x != 0])) if x.any() else 0.0
        length = min(float(np.linalg.norm(x * root)), 1e2 * typical)
        length = max(length, float(np.linalg.norm(gradient / root))) / math.sqrt(self.n)
        length = max(length, largest(b[binding] / reach[binding])) or 1.0
        return np.maximum(length / root, np.abs(x))

    def minimize(self, model: QuadraticModel, hint: Minorant | None = None) -> ConicMinorant:
        x = model.centre
        program, sizes = self._with_model(self.centred(x), model)
        guess = None
        if isinstance(hint, ConicMinorant):
            guess = hint.solution._replace(y=np.r_[hint.z - x, hint.solution.y[self.n :]])
        solution = program.solve(sizes, guess)
        z = end = self._clipped(x + solution.y[: self.n])
        # On the edge of a term's domain, a rounding makes its value infinite: step back inside.
        for retreat in 10.0 ** np.arange(-15, -6):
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

    def project(self, model: QuadraticModel) -> Array:
        if self.contains(x := model.centre):
            return x
        program, sizes = self._with_model(self.domain(x), model)
        for stretch in (1.0, 1e5, 1e10):  # a nonlinear constraint can hide how far away it lies
            try:
                return self._clipped(x + program.solve(stretch * sizes).y[: self.n])
            except Infeasible:
                raise
            except SubproblemError as error:
                failure = error
        raise failure

    def _with_model(self, program: Program, model: QuadraticModel) -> tuple[Program, Array]:
        """The program plus the model, and the sizes to expect of the step."""
        S, A, W = model.Q.lifted()
        P = sp.csr_array(S + sp.diags_array(model.shift))
        P.resize(program.P.shape)
        q = program.q.copy()
        q[: self.n] += model.gradient
        program = replace(program, P=program.P + P, q=q)
        if rows := A.shape[0]:
            # Wide data: t = Ad as new variables is smaller than AᵀWA.
            gap = sp.csr_array((rows, q.size - self.n))
            link = sp.hstack([A, gap, -sp.eye_array(rows)])
            program = program.with_columns(W, np.zeros(rows)).with_rows(
                "zero", link, np.zeros(rows)
            )
        height = model.Q.diagonal() + model.shift
        sizes = self.sizes(model.centre, model.gradient, model.metric)
        sizes *= np.sqrt(model.metric / np.maximum(model.metric, 1e-2 * height))
        return program, sizes

    def recede(
        self, d: Array, still: Matrix, slope: Array, metric: Array
    ) -> tuple[Array, float] | None:
        own = self.form.program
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
            if (kept := largest(e / sizes)) < 1e-4:
                return None
            e = e / kept
            # A curved cone lets a direction stray by the square root of the solve's error.
            e[np.abs(e) <= (1e-7 if own.cones.polyhedral else 1e-5) * sizes] = 0.0
            # ψ∞(e) itself: the cheapest auxiliary variables that go with e.
            fixed = replace(own, P=0 * P, b=np.zeros_like(own.b))
            fixed = fixed.with_rows("zero", curved, np.zeros(curved.shape[0]))
            answer = fixed.with_rows("zero", sp.eye_array(self.n), e).solve(sizes)
        except SubproblemError:
            return None
        # A coefficient too small for the solve to see still ends the ray: check row by row.
        y = np.r_[e, answer.y[self.n :]]
        rows, equal = own.A @ y, own.cones.rows_of("zero")
        checked = (equal | own.cones.rows_of("nonneg")) & (self._reach @ np.abs(e) > 0)
        broken = np.where(equal, np.abs(rows), rows) > 1e-11 * (self.magnitudes @ np.abs(y))
        if answer.error > 1e-10 or broken[checked].any():
            return None
        growth = float(own.q @ answer.y)
        noise = 100 * max(answer.error, 1e-13) * answer.unit
        return e, 0.0 if abs(growth) <= noise else growth
