"""Semismooth Newton steps on a cone program's optimality conditions.

An interior point is only as near the solution as the square root of its gap. In the unknowns y and
w = s − z, s and z are complementary by construction, and the equations converge to rounding.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...base import Array, Matrix, SubproblemError, dense, largest
from ...kernels.factor import lu_solver, saddle_solver
from .calling import spend
from .cone_product import Cones

POLISHED = 1e-13  # a relative residual at the level of rounding
_PERFECT = 1e-15  # one that no further step can improve
_CONVERGING = 4  # a step that divides the residual by less has met rounding
_PROXIMAL = 1e-12  # for degenerate solutions
_STEP_COST = 5  # in Clarabel's iterations
_DENSE_POLISH = 250
_FULL = 0.03  # of a system's entries, in P and the Jacobian alone: then it is solved as dense


class Solution(NamedTuple):
    y: Array
    s: Array
    z: Array
    error: float = np.inf  # the largest relative residual of the optimality conditions
    unit: float = 1.0  # the size of the objective, to which `error` is relative
    interior: bool = False  # z was moved strictly inside its cone


@dataclass(frozen=True)
class Conditions:
    """Py + q + Aᵀz = 0, Ay + s = b and ⟨s, z⟩ = 0, for a program whose numbers are near 1."""

    P: Matrix
    q: Array
    A: Matrix
    b: Array
    cones: Cones

    @cached_property
    def _matrices(self) -> tuple[Matrix, Matrix]:
        """Dense for a small program, whose time would go to the overhead of sparse matrices."""
        small = self.q.size < _DENSE_POLISH and self.b.size < 2 * _DENSE_POLISH
        return (self.P.toarray(), self.A.toarray()) if small else (self.P, self.A)

    def _residuals(self, y: Array, s: Array, z: Array) -> tuple[Array, Array]:
        P, A = self._matrices
        return P @ y + self.q + A.T @ z, A @ y + s - self.b

    def measured(self, y: Array, s: Array, z: Array) -> Solution:
        dual, primal = self._residuals(y, s, z)
        reach, force = max(1.0, largest(y)), max(1.0, largest(z))
        slack = abs(float(s @ z)) / (force * reach)
        error = float(np.max([largest(dual) / force, largest(primal) / reach, slack]))
        return Solution(y, s, z, error if error == error else np.inf)

    def polished(self, start: Solution, steps: int) -> Solution:
        y, w = start.y, start.s - start.z
        best = start._replace(error=np.inf)
        for step in range(steps + 1):
            if not np.isfinite(w).all():
                break
            s, z, J = self.cones.project(w)
            found, previous = self.measured(y, s, z), best.error
            best = min(best, found, key=lambda one: one.error)
            exhausted = found.error < _PERFECT or found.error > previous / _CONVERGING
            converged = best.error <= POLISHED and exhausted
            if (converged and step) or step == steps or found.error == np.inf:
                break
            try:
                spend(_STEP_COST)
                dy, dw = self._newton_step(J, *self._residuals(y, s, z))
            except SubproblemError:
                break
            y, w = y + dy, w + dw
        return best

    def _newton_step(self, J: Matrix, dual: Array, primal: Array) -> tuple[Array, Array]:
        """Solve P·dy + Aᵀ(J − I)·dw = −dual and A·dy + J·dw = −primal."""
        # A row that is strictly inside its cone only follows the others.
        label, n, (P, A) = self.cones.label, dual.size, self._matrices
        binding = np.flatnonzero(np.bincount(label, J.diagonal() < 1)[label])
        B, size = A[binding], n + binding.size
        J = J[binding][:, binding] if sp.issparse(A) else J.toarray()[np.ix_(binding, binding)]
        if size < _DENSE_POLISH or J.size + P.size > _FULL * size**2:
            J = dense(J)
            K = np.block([[dense(P), B.T @ J - dense(B).T], [dense(B), J]])
            move = lu_solver(K + _PROXIMAL * np.eye(size))(-np.r_[dual, primal[binding]])
            dw = -primal - A @ move[:n]
            dw[binding] = move[n:]
            return move[:n], dw
        # The second equation times J − I makes the system symmetric. It then tells dz, but not ds.
        M = sp.csr_array(J) - sp.eye_array(binding.size)
        MB = M @ sp.csr_array(B)
        K = sp.bmat([[self.P, MB.T], [MB, M @ sp.csr_array(J)]], "csc")
        K += sp.diags_array(np.where(np.arange(size) < n, _PROXIMAL, -_PROXIMAL))
        move = saddle_solver(K, n)(-np.r_[dual, M @ primal[binding]])
        dw = -primal - A @ move[:n]
        dw[binding] -= M @ move[n:]
        return move[:n], dw
