"""ψ compiled once by CVXPY into a cone program."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from operator import attrgetter
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ...base import EPS, Array, ModelError, dense
from ...form.cones import Cone
from ...form.quadratic import EXACT, Folding
from .balance import balanced, shifted
from .compiling import compiled
from .cones import Cones
from .program import Program

_ROUNDING = 16 * EPS  # of a constraint's sides


class ConicForm:
    """ψ(x) = offset + the minimum of `program` over all but its first columns, which are x.

    `x` is a plain stand-in variable, so that the user's own are never touched.
    """

    def __init__(
        self,
        x: cp.Variable,
        objective: cp.Expression,
        constraints: list[Any],
        folding: Folding = EXACT,
        domain: Callable[[cp.Expression], list[Any]] = attrgetter("domain"),
    ) -> None:
        self._domain_of = domain
        self.x, self.objective, self.constraints, self.folding = x, objective, constraints, folding
        try:
            data, self._chain, self._inverse = compiled(x, objective, constraints)
        except (ValueError, NotImplementedError, cp.DCPError, cp.SolverError) as error:
            raise ModelError(f"CVXPY cannot put psi in conic form: {error}") from error
        finite = np.isfinite(data["c"]).all() and np.isfinite(data["A"].data).all()
        if not (finite and np.all(data["b"] > -np.inf)):
            raise ModelError("a constant expression in psi or a constraint is NaN or infinite")
        self.offset = float(self._inverse[-1]["offset"])
        width, first = data["c"].size, data["param_prob"].var_id_to_col[x.id]
        self._order = np.r_[first : first + x.size, :first, first + x.size : width]
        dims, b = data["dims"], data["b"]
        self._kept = np.ones(b.size, bool)
        limits = slice(dims.zero, dims.zero + dims.nonneg)
        self._kept[limits] = b[limits] < np.inf
        cones = [Cone("zero", dims.zero), Cone("nonneg", int(self._kept[limits].sum()))]
        cones += [Cone("soc", size) for size in dims.soc]
        cones += [Cone("psd", side * (side + 1) // 2, side) for side in dims.psd]
        cones += [Cone("exp", 3)] * dims.exp + [Cone("power", 3, alpha) for alpha in dims.p3d]
        P = sp.csr_array(data.get("P", (width, width)))
        A = sp.csr_array(data["A"])[self._kept][:, self._order]
        P, q = P[self._order][:, self._order], data["c"][self._order]
        program = Program((P + P.T) / 2, q, A, b[self._kept], Cones(tuple(cones)))
        # The first change of rows is exact, so a proof may use it. The second is for the search.
        self.exact, self._unbalance = balanced(program)
        self.program, self._unshift = shifted(self.exact)

    def described(self, z: Array) -> Array:
        """The multipliers of `exact`, from those of `program` or of one with further rows."""
        return self._unshift @ z[: self.program.b.size]

    @cached_property
    def bounds(self) -> Array:
        """The linear rows of a single variable."""
        return self.exact.cones.linear & ((self.exact.A != 0).sum(axis=1) == 1)

    def value(self, x: Array) -> float:
        self.x.save_value(x)
        try:
            with np.errstate(all="ignore"):
                value = float(np.real(self.objective.value))
        except (ValueError, np.linalg.LinAlgError):
            # Atoms of matrices refuse a point outside their domain.
            return math.inf
        return math.inf if math.isnan(value) else value

    @cached_property
    def _conditions(self) -> list[Any]:
        sides = [side for c in self.constraints for side in c.args if not side.is_affine()]
        parts = (self.objective, *sides)
        return self.constraints + [c for part in parts for c in self._domain_of(part)]

    def contains(self, x: Array) -> bool:
        """Whether every constraint and domain holds to rounding; False if CVXPY cannot tell."""
        self.x.save_value(x)
        with np.errstate(all="ignore"):
            return all(map(_holds, self._conditions)) and self.value(x) < math.inf

    def duals(self, z: Array) -> dict[int, Any]:
        """The dual values by constraint id, in CVXPY's shapes and signs."""
        return self.duals_of_exact(self.described(z))

    def duals_of_exact(self, z: Array) -> dict[int, Any]:
        padded = np.zeros(self._kept.size)
        padded[self._kept] = self._unbalance @ z[: self.exact.b.size]
        answer = SimpleNamespace(
            status="Solved", x=np.zeros(self._order.size), z=padded, obj_val=0.0
        )
        answer.solve_time = answer.iterations = 0
        with np.errstate(all="ignore"):
            return dict(self._chain.invert(answer, self._inverse).dual_vars)


def _holds(constraint: Any) -> bool:
    if type(constraint).__name__ not in ("Equality", "Inequality"):
        return False
    try:
        left, right = (dense(side.value) for side in constraint.args)
    except (ValueError, np.linalg.LinAlgError):
        return False
    excess = np.abs(left - right) if type(constraint).__name__ == "Equality" else left - right
    return bool(np.all(excess <= _ROUNDING * np.minimum(np.abs(left), np.abs(right))))
