"""The terms and constraints that the reader leaves to CVXPY, which values and compiles them."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..base import EPS, Array, ModelError, dense
from ..form.builder import ConeProgram
from ..form.cones import Cone, ConeLayout
from ..form.remainder import Remainder
from .compiling import ProblemData, compiled
from .placeholders import Placeholders
from .read.names import name_of
from .read.tree import domain_of

_SIDE_ROUNDING = 16 * EPS  # of a constraint's sides


def remainder_of(
    x: cp.Variable, found: ProblemData, has_terms: bool, placeholders: Placeholders | None = None
) -> Remainder:
    """CVXPY's program with x first, and without the rows whose limit is infinite."""
    data, dims = found.data, found.data["dims"]
    width, places = data["c"].size, data["param_prob"].var_id_to_col
    P, A = sp.csr_array(data.get("P", (width, width))), sp.csr_array(data["A"])
    program = ConeProgram((P + P.T) / 2, data["c"], A, data["b"], ConeLayout())
    whole = Remainder(program, float(found.inverse[-1]["offset"]), np.zeros(0, int), has_terms)
    if placeholders:
        whole = placeholders.taken_out(whole, places)
        own = whole.program
    else:
        first = places[x.id]
        own = program.in_columns(np.r_[first : first + x.size, :first, first + x.size : width])
    if not (np.isfinite(own.q).all() and np.isfinite(own.A.data).all() and np.all(own.b > -np.inf)):
        raise ModelError("a constant expression in psi or a constraint is NaN or infinite")
    kept, limits = np.ones(own.b.size, bool), slice(dims.zero, dims.zero + dims.nonneg)
    kept[limits] = own.b[limits] < np.inf
    cones = [Cone("zero", dims.zero), Cone("nonneg", int(kept[limits].sum()))]
    cones += [Cone("soc", size) for size in dims.soc]
    cones += [Cone("psd", side * (side + 1) // 2, side) for side in dims.psd]
    cones += [Cone("exp", 3)] * dims.exp + [Cone("power", 3, alpha) for alpha in dims.p3d]
    own = own.in_rows(kept, ConeLayout(tuple(cones)))
    if own.A_error is not None:
        # A linear row 0 = 0 has any multiplier. Without its errors it is just left out.
        said = ~own.cones.linear | (own.b != 0) | (abs(own.A).sum(axis=1) != 0)
        own = replace(own, A_error=sp.csr_array(sp.diags_array(1.0 * said) @ own.A_error))
    return replace(whole, program=own, rows=np.flatnonzero(kept))


class Leftover:
    """They are written in `x`, a plain variable, so that the user's own are never touched."""

    def __init__(
        self,
        x: cp.Variable,
        terms: list[tuple[cp.Expression, Array]],
        constraints: list[Any],
        share: float,
    ) -> None:
        """The terms' weights may be off by this `share`."""
        parts = [
            w[0] * cp.sum(node) if (w == w[0]).all() else w @ cp.vec(node, order="F")
            for node, w in terms
        ]
        self.x, self.constraints, self._has_terms = x, constraints, bool(terms)
        self.objective = cp.sum(parts) if parts else cp.Constant(0.0)
        self._placeholders = Placeholders(x, share)

    @cached_property
    def _compiled(self) -> ProblemData:
        try:
            return compiled(self.x, self.objective, self.constraints, self._placeholders.put_in)
        except (ValueError, NotImplementedError, cp.DCPError, cp.SolverError) as error:
            raise ModelError(f"CVXPY cannot put psi in conic form: {error}") from error

    def remainder(self) -> Remainder:
        return remainder_of(self.x, self._compiled, self._has_terms, self._placeholders)

    @property
    def singular(self) -> list[int]:
        return self._compiled.singular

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
        return self.constraints + [c for part in (self.objective, *sides) for c in domain_of(part)]

    def contains(self, x: Array) -> bool:
        """Whether every constraint and domain holds to rounding; False if CVXPY cannot tell."""
        self.x.save_value(x)
        with np.errstate(all="ignore"):
            return all(map(_holds, self._conditions)) and self.value(x) < math.inf

    def duals(self, rows: Array, z: Array) -> dict[int, Any]:
        """From the multipliers of these of CVXPY's rows, the dual values by constraint id."""
        data, chain, inverse, _ = self._compiled
        padded = np.zeros(data["b"].size)
        padded[rows] = z
        answer = SimpleNamespace(status="Solved", x=np.zeros(data["c"].size), z=padded, obj_val=0.0)
        answer.solve_time = answer.iterations = 0
        with np.errstate(all="ignore"):
            return dict(chain.invert(answer, inverse).dual_vars)


def _holds(constraint: Any) -> bool:
    if (name := name_of(constraint)) not in ("Equality", "Inequality"):
        return False
    try:
        left, right = (dense(side.value) for side in constraint.args)
    except (ValueError, np.linalg.LinAlgError):
        return False
    excess = np.abs(left - right) if name == "Equality" else left - right
    return bool(np.all(excess <= _SIDE_ROUNDING * np.minimum(np.abs(left), np.abs(right))))
