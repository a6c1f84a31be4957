"""A cone program: scaled, solved by Clarabel, polished, and judged by its own residuals."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular

from ...base import EPS, Array, Matrix, SubproblemError, largest
from ...form.builder import ConeBuilder, ConeProgram, Triplets
from ...form.description import Description
from . import hints
from .calling import ClarabelAnswer, OutOfTime, call_clarabel
from .cone_product import Cones
from .polish import POLISHED, Conditions, Solution
from .restoring import restored_duals

_GOOD = 1e-10  # no retry below this
_GOOD_IF_SOLVED = 10 * _GOOD  # nor below this, after a polish of what Clarabel calls solved
_WORST_ERROR = 1e-6
_WARM_POLISH_STEPS = 4  # from the last solution; if they fail, Clarabel starts afresh
POLISH_STEPS = 8  # from Clarabel's answer
_SCALING_ROUNDS = 6  # each carries the known sizes through one more layer of auxiliary variables
_MOST_WHITENED = 1e7  # entries
_COLLINEAR = 4 * EPS  # columns that are nearer than this are not told apart
_TOLERANCES = ("tol_gap_abs", "tol_gap_rel", "tol_feas", "tol_infeas_abs", "tol_infeas_rel")
TIGHT: dict[str, Any] = dict.fromkeys(_TOLERANCES, 1e-12)  # about the least that Clarabel can reach
# Shorter steps mend the stalls on exponential cones.
RETRIES: tuple[dict[str, float], ...] = (
    {},
    {"max_step_fraction": 0.9, "min_switch_step_length": 1e-3},
    {
        "max_step_fraction": 0.8,
        "equilibrate_enable": False,
        "static_regularization_constant": 1e-11,
    },
)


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

    def into(self, found: Solution) -> Solution:
        return Solution(
            found.y / self.columns, found.s * self.rows, self.cost * found.z / self.rows
        )

    def out_of(self, found: Solution) -> Solution:
        y, s, z = self.columns * found.y, found.s / self.rows, self.rows * found.z / self.cost
        return Solution(y, s, z, found.error, max(1.0, largest(found.z)) / self.cost)


@dataclass(frozen=True, eq=False)
class Program(ConeProgram):
    """The slack is s = b − Ay."""

    cones: Cones

    @staticmethod
    def of(built: ConeProgram) -> Program:
        return Program(built.P, built.q, built.A, built.b, Cones(built.cones.parts))

    @staticmethod
    def describing(psi: Description) -> Program:
        """A copy of a conic description, without its constant."""
        assert psi.conic and psi.linear is not None
        mu = psi.ridge.mu if psi.ridge else np.zeros(psi.size)
        P = sp.diags_array(mu.copy(), format="csr") if psi.P is None else psi.P.copy()
        return Program(P, psi.linear.copy(), psi.A.copy(), psi.b.copy(), Cones(psi.cones.parts))

    def builder(self) -> ConeBuilder:
        """One that begins with this program."""
        builder = ConeBuilder(0)
        builder.include(self)
        return builder

    def with_rows(self, kind: str, A: Matrix, b: Array) -> Program:
        """Append Ay = b ("zero") or Ay ≤ b ("nonneg"). A may lack the last columns."""
        builder = self.builder()
        builder.require(kind, b, Triplets.of(A))
        return Program.of(builder.build())

    def solve(self, sizes: Array, guess: Solution | None = None, polish: bool = True) -> Solution:
        """`sizes` are the typical magnitudes of the first columns."""
        scales = self.scales(sizes)
        scaled, polish = self._in_units(scales), polish and self.cones.projectable
        best = None
        if polish and guess is not None and (guess.y.size, guess.s.size) == self.A.shape[::-1]:
            best = scaled._conditions().polished(scales.into(guess), _WARM_POLISH_STEPS)
        if best is None or best.error > POLISHED:
            try:
                best = scaled._by_clarabel(polish)
            except Infeasible as hint:
                raise Infeasible([scales.rows * z for z in hint.multipliers]) from None
        return scales.out_of(best)

    def polished(self, found: Solution, sizes: Array, steps: int) -> Solution | None:
        """None unless that brings it nearer to the optimality conditions."""
        scales = self.scales(sizes)
        conditions = self._in_units(scales)._conditions()
        start = conditions.measured(*scales.into(found)[:3])
        best = conditions.polished(start, steps)
        return scales.out_of(best) if best.error < start.error else None

    def inside(self, found: Solution, sizes: Array, spare: float) -> Solution | None:
        """With multipliers that balance to rounding, and that lie strictly inside their cones.

        That may widen the gap by about `spare`.
        """
        scales = self.scales(sizes)
        conditions = self._in_units(scales)._conditions()
        moved = restored_duals(conditions, scales.into(found), scales.cost * spare)
        return moved and scales.out_of(moved)._replace(interior=True)

    def _in_units(self, scales: Scales) -> Program:
        columns, rows, cost = scales
        P, A = _scaled(self.P, cost * columns, columns), _scaled(self.A, rows, columns)
        return Program(P, cost * columns * self.q, A, rows * self.b, self.cones)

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
        if not cost < np.inf:
            raise SubproblemError("the subproblem's terms overflow")
        return Scales(columns, 1 / np.where(size > 0, size, 1.0), 1 / (cost or 1.0))

    def _by_clarabel(self, polish: bool) -> Solution:
        best, hint, status, conditions = None, None, "", self._conditions()
        for answer in self.answers(TIGHT | retry | {"max_threads": 1} for retry in RETRIES):
            status = answer.status
            if "PrimalInfeasible" in status and hints.is_plausible(self.A, self.b, answer.z):
                hint = hint or Infeasible([*hints.cleaned(self.cones, answer.z), answer.z])
            if "Infeasible" in status or not answer.finite:
                continue
            found = conditions.measured(answer.y, answer.s, answer.z)
            if polish:
                polished = conditions.polished(found, POLISH_STEPS)
                found = min(found, polished, key=lambda one: one.error)
            if best is None or found.error < best.error:
                best = found
            enough = _GOOD_IF_SOLVED if polish and status == "Solved" else _GOOD
            if best.error <= enough:
                break
        if best is None or best.error > _WORST_ERROR:
            raise hint or SubproblemError(f"Clarabel did not solve a subproblem ({status})")
        return best

    def answers(self, attempts: Iterable[Mapping[str, Any]]) -> Iterator[ClarabelAnswer]:
        """One call for each of these settings, for as long as more are asked for."""
        for settings in attempts:
            answer = self.by_clarabel(settings)
            if answer.interruption or answer.late:
                raise answer.interruption or OutOfTime
            yield answer

    def by_clarabel(
        self, settings: Mapping[str, Any], enough: Callable[[Any], bool] | None = None
    ) -> ClarabelAnswer:
        """One call, on the program as it stands."""
        return call_clarabel(self.P, self.q, self.A, self.b, self.cones, settings, enough)

    def _conditions(self) -> Conditions:
        return Conditions(self.P, self.q, self.A, self.b, self.cones)


def _scaled(M: Matrix, rows: Array, columns: Array) -> Matrix:
    M = sp.csr_array(M)
    entries = M.data * columns[M.indices] * np.repeat(rows, np.diff(M.indptr))
    return sp.csr_array((entries, M.indices, M.indptr), shape=M.shape)
