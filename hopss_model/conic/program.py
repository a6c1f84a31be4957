"""A cone program: scaled, solved by Clarabel, polished, and judged by its own residuals."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular

from ..base import EPS, Array, Matrix, SubproblemError, largest
from ..oracle.factor import lu_solver, sparse_solver
from ..penalties.cones import Cone
from . import hints
from .cones import Cones

POLISHED = 1e-13  # a relative residual at the level of rounding
_DENSE = 250
_PROXIMAL = 1e-12  # in the polish, for degenerate solutions
_GOOD = 1e-10  # no retry below this
_GOOD_IF_SOLVED = 10 * _GOOD  # nor below this, after a polish of what Clarabel calls solved
_USABLE = 1e-6
_WARM_POLISH_STEPS = 4  # from the last solution; if they fail, Clarabel starts afresh
_POLISH_STEPS = 8  # from Clarabel's answer
_PERFECT = 1e-15  # a relative residual that no further step can improve
_CONVERGING = 4  # a step that divides the residual by less has met rounding
_PIVOT_THRESHOLD = 1e-3  # SuperLU's; the polish's system has nearly zero entries on its diagonal
_SCALING_ROUNDS = 6  # each carries the known sizes through one more layer of auxiliary variables
_MOST_WHITENED = 1e7  # entries
_COLLINEAR = 4 * EPS  # columns that are nearer than this are not told apart
_TOLERANCES = ("tol_gap_abs", "tol_gap_rel", "tol_feas", "tol_infeas_abs", "tol_infeas_rel")
_TIGHT = 1e-12  # about the least that an interior-point method can reach
_SETTINGS = {"verbose": False, "max_threads": 1, **dict.fromkeys(_TOLERANCES, _TIGHT)}
_RETRIES: tuple[dict[str, float], ...] = (
    {},
    {"max_step_fraction": 0.9, "min_switch_step_length": 1e-3},
    {
        "max_step_fraction": 0.8,
        "equilibrate_enable": False,
        "static_regularization_constant": 1e-11,
    },
)


class Solution(NamedTuple):
    y: Array
    s: Array
    z: Array
    error: float  # the largest relative residual of the optimality conditions
    unit: float = 1.0  # the size of the objective, to which `error` is relative


class Infeasible(SubproblemError):
    """A hint, in several versions, of a z in the dual cone with Aᵀz = 0 and ⟨b, z⟩ < 0."""

    def __init__(self, multipliers: list[Array]) -> None:
        super().__init__("the constraints seem to be inconsistent")
        self.multipliers = multipliers


class Scales(NamedTuple):
    """Factors that bring the variables, the rows and the objective near 1."""

    columns: Array  # divide the variables
    rows: Array
    cost: float


@dataclass(frozen=True)
class Program:
    """Minimise ½⟨Py, y⟩ + ⟨q, y⟩ subject to Ay + s = b, with s in the cones."""

    P: Matrix
    q: Array
    A: Matrix
    b: Array
    cones: Cones

    def with_columns(self, P: Matrix, q: Array, A: Matrix = None) -> Program:
        A = sp.hstack([self.A, sp.csr_array((self.b.size, q.size) if A is None else A)], "csr")
        return Program(sp.block_diag([self.P, P], "csr"), np.r_[self.q, q], A, self.b, self.cones)

    def with_rows(self, kind: str, A: Matrix, b: Array) -> Program:
        """Append Ay = b ("zero") or Ay ≤ b ("nonneg"). A may lack the last columns."""
        A = sp.csr_array(A, copy=True)
        A.resize((b.size, self.q.size))
        cones = self.cones + Cones((Cone(kind, b.size),))
        return Program(self.P, self.q, sp.vstack([self.A, A], "csr"), np.r_[self.b, b], cones)

    def solve(self, sizes: Array, guess: Solution | None = None, polish: bool = True) -> Solution:
        """`sizes` are the typical magnitudes of the first columns."""
        columns, rows, cost = self.scales(sizes)
        scaled = Program(
            _scaled(self.P, cost * columns, columns),
            cost * columns * self.q,
            _scaled(self.A, rows, columns),
            rows * self.b,
            self.cones,
        )
        polish = polish and self.cones.projectable
        best = None
        if polish and guess is not None and (guess.y.size, guess.s.size) == self.A.shape[::-1]:
            start = Solution(guess.y / columns, guess.s * rows, cost * guess.z / rows, np.inf)
            best = scaled._polished(start, _WARM_POLISH_STEPS)
        if best is None or best.error > POLISHED:
            try:
                best = scaled._by_clarabel(polish)
            except Infeasible as hint:
                raise Infeasible([rows * z for z in hint.multipliers]) from None
        unit = max(1.0, largest(best.z)) / cost
        return Solution(columns * best.y, best.s / rows, rows * best.z / cost, best.error, unit)

    def cleaned(self, z: Array, sizes: Array) -> list[Array]:
        """Versions of these multipliers without what is noise at the scale of their rows."""
        rows = self.scales(sizes).rows
        return [rows * version for version in hints.cleaned(self.cones, z / rows)]

    def whitening(self, sizes: Array, R: Array | None = None) -> Array | None:
        """T such that the scaled rows and R, times T, have orthonormal columns.

        It is for as many columns as there are sizes. None if they are too many for a dense QR.
        """
        n = sizes.size
        if n * (n + self.b.size) > _MOST_WHITENED:
            return None
        rows = self.scales(sizes).rows[:, None] * self.A[:, :n].toarray()
        stack = np.vstack([rows] if R is None else [R, rows]) * sizes
        floor = _COLLINEAR * np.linalg.norm(stack, axis=0)
        factor = np.linalg.qr(np.vstack([stack, np.diag(np.where(floor > 0, floor, 1.0))]), "r")
        return sizes[:, None] * solve_triangular(factor, np.eye(n), check_finite=False)

    def in_basis(self, T: Array) -> Program:
        """With T·w in place of the first variables."""
        M = sp.block_diag([sp.csr_array(T), sp.eye_array(self.q.size - len(T))], "csr")
        return Program(M.T @ self.P @ M, M.T @ self.q, self.A @ M, self.b, self.cones)

    def scales(self, sizes: Array) -> Scales:
        A, label = abs(self.A).tocoo(), self.cones.label
        columns = np.zeros(self.q.size)
        columns[: sizes.size] = sizes

        def row_sizes() -> Array:
            reach = np.zeros(self.b.size)
            np.maximum.at(reach, label[A.row], A.data * columns[A.col])
            size = reach.copy()
            np.maximum.at(size, label, np.abs(self.b))
            return np.where(reach > 0, size, 0.0)[label]

        # An auxiliary variable takes the size at which it matters in its tightest row.
        for _ in range(_SCALING_ROUNDS):
            if columns.all():
                break
            size, implied = row_sizes()[A.row], np.full(self.q.size, np.inf)
            known = (size > 0) & (A.data > 0)
            np.minimum.at(implied, A.col[known], size[known] / A.data[known])
            columns = np.where((columns == 0) & np.isfinite(implied), implied, columns)
        columns[columns == 0] = 1.0
        size = row_sizes()
        cost = max(largest(columns * self.q), largest(columns**2 * self.P.diagonal()))
        return Scales(columns, 1 / np.where(size > 0, size, 1.0), 1 / (cost or 1.0))

    def _by_clarabel(self, polish: bool) -> Solution:
        P, A = sp.triu(self.P, format="csc"), sp.csc_array(self.A)
        best, hint, status = None, None, ""
        for retry in _RETRIES:
            settings = clarabel.DefaultSettings()
            for name, value in (_SETTINGS | retry).items():
                setattr(settings, name, value)
            cones = self.cones.for_clarabel()
            answer = clarabel.DefaultSolver(P, self.q, A, self.b, cones, settings).solve()
            status = str(answer.status)
            y, s, z = (np.array(v, dtype=float) for v in (answer.x, answer.s, answer.z))
            if "PrimalInfeasible" in status and hints.is_plausible(self.A, self.b, z):
                hint = hint or Infeasible([*hints.cleaned(self.cones, z), z])
            if "Infeasible" in status or not np.isfinite(np.r_[y, s, z]).all():
                continue
            found = Solution(y, s, z, self._error(y, s, z))
            if polish:
                polished = self._polished(found, _POLISH_STEPS)
                found = min(found, polished, key=lambda one: one.error)
            if best is None or found.error < best.error:
                best = found
            enough = _GOOD_IF_SOLVED if polish and status == "Solved" else _GOOD
            if best.error <= enough:
                break
        if best is None or best.error > _USABLE:
            raise hint or SubproblemError(f"Clarabel did not solve a subproblem ({status})")
        return best

    @cached_property
    def _dense(self) -> tuple[Array, Array] | None:
        """For a small program, whose time would go to the overhead of sparse matrices."""
        small = self.q.size < _DENSE and self.b.size < 2 * _DENSE
        return (self.P.toarray(), self.A.toarray()) if small else None

    def _residuals(self, y: Array, s: Array, z: Array) -> tuple[Array, Array]:
        P, A = self._dense or (self.P, self.A)
        return P @ y + self.q + A.T @ z, A @ y + s - self.b

    def _error(self, y: Array, s: Array, z: Array) -> float:
        dual, primal = self._residuals(y, s, z)
        reach, force = max(1.0, largest(y)), max(1.0, largest(z))
        slack = abs(float(s @ z)) / (force * reach)
        error = float(np.max([largest(dual) / force, largest(primal) / reach, slack]))
        return error if error == error else np.inf

    def _polished(self, start: Solution, steps: int) -> Solution:
        """Semismooth Newton steps on the optimality conditions, in the unknowns y and s − z.

        An interior point is only as near the solution as the square root of its gap. Here s and z
        are complementary by construction, and the equations converge to rounding.
        """
        y, w = start.y, start.s - start.z
        best = start._replace(error=np.inf)
        for step in range(steps + 1):
            if not np.isfinite(w).all():
                break
            s, z, J = self.cones.project(w)
            error, previous = self._error(y, s, z), best.error
            if error < best.error:
                best = Solution(y, s, z, error)
            exhausted = error < _PERFECT or error > previous / _CONVERGING
            converged = best.error <= POLISHED and exhausted
            if (converged and step) or step == steps or not np.isfinite(error):
                break
            try:
                dy, dw = self._newton_step(J, *self._residuals(y, s, z))
            except SubproblemError:
                break
            y, w = y + dy, w + dw
        return best

    def _newton_step(self, J: Matrix, dual: Array, primal: Array) -> tuple[Array, Array]:
        """Solve P·dy + Aᵀ(J − I)·dw = −dual and A·dy + J·dw = −primal."""
        # A row that is strictly inside its cone only follows the others.
        label, n = self.cones.label, dual.size
        binding = np.flatnonzero(np.bincount(label, J.diagonal() < 1)[label])
        rhs, size = -np.concatenate([dual, primal[binding]]), n + binding.size
        if self._dense and size < _DENSE:
            P, A, J = self._dense[0], self._dense[1][binding], J.toarray()[np.ix_(binding, binding)]
            K = np.block([[P, A.T @ J - A.T], [A, J]])
            move = lu_solver(K + _PROXIMAL * np.eye(size))(rhs)
        else:
            A, J = self.A[binding], J[binding][:, binding]
            K = sp.bmat([[self.P, A.T @ J - A.T], [A, J]], "csc")
            K = K + _PROXIMAL * sp.eye_array(size, format="csc")
            move = sparse_solver(K, _PIVOT_THRESHOLD)(rhs)
        dw = -primal - self.A @ move[:n]
        dw[binding] = move[n:]
        return move[:n], dw


def _scaled(M: Matrix, rows: Array, columns: Array) -> Matrix:
    M = sp.csr_array(M)
    entries = M.data * columns[M.indices] * np.repeat(rows, np.diff(M.indptr))
    return sp.csr_array((entries, M.indices, M.indptr), shape=M.shape)
